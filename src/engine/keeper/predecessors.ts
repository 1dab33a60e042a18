/**
 * The engines that have handed over and may still linger in their pods. If a rollout is undone, Kubernetes keeps such a
 * pod, which is still Ready, and deletes the one that has the volumes. A lingering engine of any release ends on SIGTERM,
 * the kubelet then starts it again, and it takes the volumes back as any new engine would.
 */
import { readFileSync, readlinkSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { z } from 'zod';
import { tolerate } from '../../ceph/support/errors.js';
import { parseJson } from '../control/line-link.js';
import { replaceFile } from '../state-directory.js';

const listSchema = z.array(z.object({ pid: z.int().positive(), identity: z.string() }));
/** Of the fields of /proc/PID/stat that follow the command's name. */
const START_TIME_FIELD = 19;

/** Tells a process from any that has its id later, or in another namespace. Undefined if it is gone. */
function identityOf(pid: number): string | undefined {
  try {
    const stat = readFileSync(`/proc/${pid}/stat`, 'utf8');
    const startTime = stat.slice(stat.lastIndexOf(')') + 2).split(' ')[START_TIME_FIELD];
    const boot = readFileSync('/proc/sys/kernel/random/boot_id', 'utf8').trim();
    return `${boot} ${readlinkSync('/proc/self/ns/pid')} ${startTime}`;
  } catch {
    return undefined;
  }
}

export class Predecessors {
  readonly #path: string;

  constructor(stateDirectory: string) {
    this.#path = join(stateDirectory, 'predecessors.json');
  }

  /** `pid` is 0 for a keeper outside our PID namespace, which cannot be reached. */
  async add(pid: number): Promise<void> {
    const identity = pid > 0 ? identityOf(pid) : undefined;
    if (identity) await replaceFile(this.#path, JSON.stringify([...(await this.#alive()), { pid, identity }]));
  }

  /** Only for the engine that has the volumes. Returns how many there were. */
  async end(): Promise<number> {
    const alive = (await this.#alive()).filter(({ pid }) => pid !== process.pid);
    for (const { pid } of alive) process.kill(pid, 'SIGTERM');
    return alive.length;
  }

  async #alive(): Promise<z.infer<typeof listSchema>> {
    const list = listSchema.safeParse(parseJson((await tolerate(readFile(this.#path, 'utf8'), 'ENOENT')) ?? ''));
    return (list.data ?? []).filter(({ pid, identity }) => identityOf(pid) === identity);
  }
}
