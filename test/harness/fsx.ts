import assert from 'node:assert/strict';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { uniqueName } from './cluster.js';
import { run } from './process.js';

const WEIGHTS = {
  ...{ close_open: 1, read: 10, write: 10, mapread: 5, mapwrite: 5, invalidate: 1, truncate: 2, fsync: 1 },
  ...{ fdatasync: 1, posix_fallocate: 1, punch_hole: 2, sendfile: 1, posix_fadvise: 1, copy_file_range: 1 },
};

export interface FsxOptions {
  fileLength: number;
  largestOperation: number;
  operations: number;
  weights?: Partial<typeof WEIGHTS>;
}

/** Runs fsx on `file`, which must pass. `directory` is local, and takes its settings and the evidence of a failure. */
export async function fsx(file: string, directory: string, options: FsxOptions) {
  const weights = Object.entries({ ...WEIGHTS, ...options.weights }).map(([name, weight]) => `${name} = ${weight}`);
  const settings = [
    `flen = ${options.fileLength}`,
    '[opsize]',
    `max = ${options.largestOperation}`,
    '[weights]',
    ...weights,
  ];
  const config = join(directory, `${uniqueName('fsx')}.toml`);
  await writeFile(config, settings.join('\n'));
  const seed = process.env.CEPHLET_TEST_SEED ?? '7';
  const command = ['fsx', '-f', config, '-N', `${options.operations}`, '-S', seed, '-P', directory, file];
  assert.match(await run(command, { timeoutMs: 600_000 }), /All operations completed A-OK/);
}
