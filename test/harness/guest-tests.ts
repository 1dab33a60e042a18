/** Runs test files inside a guest, against a cluster on the host. */
import { existsSync, readFileSync, rmSync } from 'node:fs';
import { mkdtemp, symlink, writeFile } from 'node:fs/promises';
import { join, relative } from 'node:path';
import type { KernelName } from './guest-kernels.js';
import { GuestNetwork, type Guest } from './guest.js';
import { projectRoot, run, toolsDirectory } from './process.js';
import { startCluster, type OwnedCluster } from './start-cluster.js';

const FILE_TIMEOUT_MS = 30 * 60_000;

/** Why a test file cannot run in a guest, if it cannot. */
export function needsHost(file: string) {
  const source = readFileSync(file, 'utf8');
  if (/\b(GuestNetwork|TestGuest)\b/.test(source)) return 'it boots a guest';
  return /\b(privateCluster|startCluster)\b/.test(source) ? 'it starts Ceph daemons of its own' : undefined;
}

export interface FileOptions {
  /** A regular expression for the names of the tests to run. */
  name?: string;
  env?: Record<string, string>;
  /** Gets the report while it grows. */
  onOutput?(this: void, bytes: Buffer): void;
}

/** The count that Node's `spec` reporter gives at its end, such as that of `pass`. */
export const countOf = (kind: string, report: string) =>
  Number(new RegExp(`^ℹ ${kind} (\\d+)$`, 'm').exec(report)?.[1] ?? 0);

/** Makes `tree` a likeness of the project in which the tests are JavaScript. A guest would take minutes to load tsx. */
async function compileInto(tree: string) {
  await run(['cp', '-r', join(projectRoot, 'src'), join(projectRoot, 'test'), tree]);
  for (const name of ['build', 'dist', 'proto', 'package.json'])
    await symlink(join(projectRoot, name), join(tree, name));
  const flags = ['--noEmit', 'false', '--declaration', 'false', '--noCheck', '--outDir', tree];
  await run([join(projectRoot, 'node_modules/.bin/tsc'), '-p', join(projectRoot, 'test'), ...flags]);
}

export class TestGuest {
  #tree = '';
  readonly #removeTree = () => rmSync(this.#tree, { recursive: true, force: true });
  #network: GuestNetwork | undefined;
  #cluster: OwnedCluster | undefined;
  #guest!: Guest;

  /** Returns the kernel's release. Call `remove` even if this fails. */
  async start(kernel: KernelName) {
    // Inside the project, so that its packages are found.
    this.#tree = await mkdtemp(join(projectRoot, 'build/guest-tests-'));
    process.once('exit', this.#removeTree);
    await compileInto(this.#tree);
    const network = (this.#network = await GuestNetwork.create());
    const { netns, host } = network;
    const cluster = (this.#cluster = await startCluster({ netns, host, osds: 1, mgr: false, store: 'memstore' }));
    this.#guest = await network.boot({ kernel, memory: '2G', modules: ['fuse'] });
    // The guest is on the cluster's network, and has no namespace to enter.
    await writeFile(
      join(this.#guest.directory, 'cluster.json'),
      JSON.stringify({ ...cluster.layout, netns: undefined }),
    );
    return (await this.#guest.run('mkdir -m 1777 /mnt/tmp; uname -r')).trim();
  }

  /** The output is the report of Node's `spec` reporter. */
  async runFile(file: string, { name, env, onOutput }: FileOptions = {}) {
    const variables = {
      ...Object.fromEntries(Object.entries(process.env).filter(([key]) => key.startsWith('CEPHLET_TEST_'))),
      ...{ CEPHLET_TEST_CLUSTER: this.#guest.directory, CEPHLET_TEST_GUEST: '1', TMPDIR: '/mnt/tmp' },
      // The guest has a home directory of its own.
      PATH: `${toolsDirectory}:${process.env.PATH}`,
      ...env,
    };
    const flags = ['--test-reporter=spec', ...(name ? [`--test-name-pattern=${name}`] : [])];
    const assignments = Object.entries(variables).map(([key, value]) => `${key}=${value}`);
    const compiled = join(this.#tree, relative(projectRoot, file).replace(/\.ts$/, '.js'));
    const job = await this.#guest.start(['env', ...assignments, process.execPath, ...flags, compiled]);
    let shown = 0;
    const show = () => {
      const bytes = existsSync(job.outputFile) ? readFileSync(job.outputFile).subarray(shown) : Buffer.alloc(0);
      shown += bytes.length;
      onOutput?.(bytes);
    };
    const timer = setInterval(show, 1000);
    try {
      return await job.finished(FILE_TIMEOUT_MS);
    } finally {
      clearInterval(timer);
      show();
    }
  }

  async remove() {
    await this.#network?.remove();
    await this.#cluster?.stop();
    process.off('exit', this.#removeTree);
    this.#removeTree();
  }
}
