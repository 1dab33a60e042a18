/** What the engine keeps on disk. None of it is secret. */
import { createHash, randomUUID } from 'node:crypto';
import { mkdir, open, readdir, readFile, rename, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { z } from 'zod';
import { toError, tolerate } from '../ceph/support/errors.js';
import type { Log } from '../ceph/support/log.js';
import { parseJson } from './control/line-link.js';
import { labelsSchema, parse, volumeSpecSchema } from './control/protocol.js';

/** Fields are only ever added, and are optional, so that each release reads the others' records. */
export const recordSchema = z.object({
  version: z.literal(1),
  volumeId: z.string(),
  spec: volumeSpecSchema,
  labels: labelsSchema,
  /** False until the first attach has finished. */
  attached: z.boolean(),
  /** Tells this use of the volume's descriptors from earlier ones. The first release drops it, and so voids their copies. */
  attachmentId: z.string().optional(),
  /** The cluster that the volume is in, and where its monitors were last known to be. */
  cluster: z.object({ fsid: z.string().optional(), monitors: z.array(z.string()) }).optional(),
  /** Whatever the volume's kind saved. */
  state: z.unknown().optional(),
});
export type VolumeRecord = z.infer<typeof recordSchema>;

/** Held by the running keeper. */
export const lockPath = (stateDirectory: string): string => join(stateDirectory, 'engine.lock');
/** Each node plugin's descriptor store has a socket here. */
export const storesDirectory = (stateDirectory: string): string => join(stateDirectory, 'stores');

/** The volumes' records, a file each. Changes to one volume reach the disk in the order in which they were made. */
export class RecordFiles {
  readonly #directory: string;
  readonly #pending = new Map<string, Promise<void>>();

  constructor(stateDirectory: string) {
    this.#directory = join(stateDirectory, 'volumes');
  }

  /** A file that cannot be understood is reported and left as it is. */
  async readAll(log: Log): Promise<VolumeRecord[]> {
    await mkdir(this.#directory, { recursive: true, mode: 0o700 });
    const records: VolumeRecord[] = [];
    for (const name of await readdir(this.#directory)) {
      if (!name.endsWith('.json')) continue;
      const path = join(this.#directory, name);
      try {
        records.push(parse(recordSchema, parseJson(await readFile(path, 'utf8')), 'unusable record'));
      } catch (error) {
        log.error({ path, error: toError(error).message }, 'ignoring a volume record');
      }
    }
    return records;
  }

  write(record: VolumeRecord): Promise<void> {
    return this.#change(record.volumeId, (path) => replaceFile(path, `${JSON.stringify(record)}\n`));
  }

  remove(volumeId: string): Promise<void> {
    return this.#change(volumeId, (path) => rm(path, { force: true }));
  }

  #change(volumeId: string, change: (path: string) => Promise<void>): Promise<void> {
    // Named by a hash, so that no id can point outside the directory.
    const path = join(this.#directory, `${createHash('sha256').update(volumeId).digest('hex').slice(0, 32)}.json`);
    const run = (): Promise<void> => change(path);
    const done = (this.#pending.get(volumeId) ?? Promise.resolve()).then(run, run).finally(() => {
      if (this.#pending.get(volumeId) === done) this.#pending.delete(volumeId);
    });
    this.#pending.set(volumeId, done);
    return done;
  }
}

/** The name by which the engines of this directory know each other's entries in a writers' record. Only the lock's holder may ask. */
export async function engineId(stateDirectory: string): Promise<string> {
  const path = join(stateDirectory, 'engine-id');
  const known = (await tolerate(readFile(path, 'utf8'), 'ENOENT'))?.trim();
  if (known) return known;
  const id = randomUUID();
  await replaceFile(path, `${id}\n`);
  return id;
}

export async function replaceFile(path: string, text: string): Promise<void> {
  const file = await open(`${path}.new`, 'w', 0o600);
  try {
    await file.writeFile(text);
    await file.datasync();
  } finally {
    await file.close();
  }
  await rename(`${path}.new`, path);
}
