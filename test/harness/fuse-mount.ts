/** A real FUSE mount whose descriptor the test keeps, served by one child process after another. */
import type { ChildProcess } from 'node:child_process';
import { closeSync } from 'node:fs';
import { chmod, mkdir, mkdtemp, readdir, readFile, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { deferred, type Deferred } from '../../src/ceph/support/wait.js';
import { mountFuse, type FuseMount, type FuseMountOptions } from '../../src/fuse/index.js';
import { Channel, socketPair, unmount } from '../../src/linux/index.js';
import type { commands } from './fuse-worker.js';
import { eventually, projectRoot, start, stop } from './process.js';

type Commands = typeof commands;

export class FuseWorker {
  /** The descriptors that it has sent. */
  readonly received: number[] = [];
  readonly child: ChildProcess;
  readonly #channel: Channel;
  readonly #closed = deferred();
  readonly #answers: Deferred<any>[] = [];

  constructor() {
    const [ours, theirs] = socketPair();
    const command = [process.execPath, '--import', 'tsx', join(projectRoot, 'test/harness/fuse-worker.ts')];
    this.child = start(command, { cwd: projectRoot, stdio: ['ignore', 'inherit', 'inherit', theirs] });
    closeSync(theirs);
    this.#channel = new Channel(ours, {
      onMessage: ({ id, value, error }: any, descriptors) => {
        this.received.push(...descriptors);
        if (error) this.#answers[id].reject(new Error(error));
        else this.#answers[id].resolve(value);
      },
      onClose: () => {
        for (const answer of this.#answers) answer.reject(new Error('the worker is gone'));
        this.#closed.resolve();
      },
    });
  }

  send(name: keyof Commands, args: unknown[], descriptors: number[] = []) {
    const answer = deferred<any>();
    this.#channel.send({ id: this.#answers.push(answer) - 1, name, args }, descriptors);
    return answer.promise;
  }

  ask<Name extends keyof Commands>(
    name: Name,
    ...args: Parameters<Commands[Name]>
  ): Promise<Awaited<ReturnType<Commands[Name]>>> {
    return this.send(name, args);
  }

  /** Waits until `method` has been called that often since `clearCalls`. */
  async called(method: string, times = 1) {
    await eventually(`${times} calls of ${method}`, async () => (await this.ask('calls', method)).length >= times);
  }

  /** Waits until so many of its threads are in an uninterruptible sleep inside FUSE. */
  async blockedInKernel(threads = 1) {
    const tasks = `/proc/${this.child.pid}/task`;
    await eventually(`${threads} blocked threads`, async () => {
      const states = await Promise.all((await readdir(tasks)).map((task) => readFile(`${tasks}/${task}/stat`, 'utf8')));
      return states.filter((state) => /\) D /.test(state)).length >= threads;
    });
  }

  /** Waits for its descriptors to close, which may be before it can be reaped. */
  async kill() {
    this.child.kill('SIGKILL');
    await this.#closed.promise;
  }
}

export class TestMount {
  readonly #workers: FuseWorker[] = [];
  #held = true;

  private constructor(
    /** For the test's own files. */
    readonly scratch: string,
    readonly path: string,
    readonly fuse: FuseMount,
  ) {}

  static async create(options: Partial<FuseMountOptions> = {}) {
    const scratch = await mkdtemp(join(tmpdir(), 'cephlet-fuse-'));
    const path = join(scratch, 'mount point');
    await mkdir(path);
    await chmod(scratch, 0o755);
    return new TestMount(scratch, path, await mountFuse(path, { source: 'test', subtype: 'cephlet-test', ...options }));
  }

  /** The latest. */
  get worker() {
    return this.#workers.at(-1)!;
  }

  /** Starts a worker that has the mount, and serves nothing yet. */
  async startWorker(handover?: { descriptor: number; requests: string[] }) {
    this.#workers.push(new FuseWorker());
    const { connection, descriptor } = this.fuse;
    if (handover) await this.worker.send('prepare', [connection, handover.requests], [descriptor, handover.descriptor]);
    else await this.worker.send('prepare', [connection], [descriptor]);
    return this.worker;
  }

  /** With no worker left either, this kills the mount. */
  dropDescriptor() {
    if (this.#held) closeSync(this.fuse.descriptor);
    this.#held = false;
  }

  async remove() {
    await unmount(this.path, { force: true, lazy: true });
    this.dropDescriptor();
    for (const worker of this.#workers) await stop(worker.child, 'SIGKILL');
    await rm(this.scratch, { recursive: true });
  }
}

const PYTHON_PRELUDE = `
import ctypes, errno, fcntl, mmap, os, signal, struct, sys
os.chdir(sys.argv[1])
libc = ctypes.CDLL(None, use_errno=True)
def failure(call, *args):
    try:
        call(*args)
    except OSError as error:
        return errno.errorcode[error.errno]
`;

/** A command that runs Python in a directory, for the system calls that Node lacks. */
export const python = (directory: string, script: string) => [
  '/usr/bin/python3',
  '-uc',
  PYTHON_PRELUDE + script,
  directory,
];
