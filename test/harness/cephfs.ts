/** A scratch directory of a CephFS, and clients of it: our library, our mount, and ceph-fuse. */
import assert from 'node:assert/strict';
import type { ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { chmod, mkdir, mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import type { TestContext } from 'node:test';
import { CephFs, type MountOptions } from '../../src/ceph/cephfs/index.js';
import { MdsSession } from '../../src/ceph/cephfs/mds/session.js';
import { MessageType } from '../../src/ceph/cephfs/wire/constants.js';
import { featureMask, OUR_FEATURES, type Feature } from '../../src/ceph/cephfs/wire/features.js';
import { Encoder } from '../../src/ceph/encoding/encoder.js';
import { deferred, type Deferred } from '../../src/ceph/support/wait.js';
import { uniqueName, type Cluster } from './cluster.js';
import { removeLeftovers } from './leftovers.js';
import { cephletCommand, eventually, projectRoot, run, start, stop } from './process.js';

export const MIB = 2 ** 20;

/** A Python process whose working directory is on a mount. See cephfs-program.py for what it has defined. */
export class Program {
  readonly child: ChildProcess;
  readonly #answers: Deferred<any>[] = [];

  constructor(directory: string) {
    this.child = start(['/usr/bin/python3', join(projectRoot, 'test/harness/cephfs-program.py')], {
      stdio: ['pipe', 'pipe', 'inherit'],
    });
    createInterface(this.child.stdout!).on('line', (line) => {
      const { value, code, message } = JSON.parse(line);
      const answer = this.#answers.shift()!;
      if (message) answer.reject(Object.assign(new Error(message), { code }));
      else answer.resolve(value);
    });
    this.child.on('close', (status, signal) => {
      for (const answer of this.#answers) answer.reject(new Error(`the program is gone, with ${signal ?? status}`));
    });
    void this.run(`os.chdir(${JSON.stringify(directory)})`);
  }

  /** The value of the last expression, with bytes as a latin1 string. An OSError becomes an error with its `code`. */
  run(code: string) {
    const answer = deferred<any>();
    this.#answers.push(answer);
    const indent = /^\n( *)/.exec(code)?.[1] ?? '';
    this.child.stdin!.write(`${JSON.stringify(code.replaceAll(`\n${indent}`, '\n'))}\n`);
    return answer.promise;
  }

  /** The errno name with which the code fails, or 'ok'. */
  outcome(code: string): Promise<string> {
    return this.run(code).then(
      () => 'ok',
      (error) => error.code ?? error.message,
    );
  }

  /** Waits until it is in a system call that the mount has not answered. */
  async blocked() {
    // User-mode Linux gives the wrong function in wchan, and not every host's kernel shows stacks.
    const file = process.env.CEPHLET_TEST_GUEST ? 'stack' : 'wchan';
    await eventually('the program to wait for the mount', () =>
      /request_wait|fuse/.test(readFileSync(`/proc/${this.child.pid}/${file}`, 'utf8')),
    );
  }
}

export interface Mounted {
  directory: string;
  server: ChildProcess;
  log: string[];
  program(): Program;
  /** Ends its programs, unmounts, and resolves with the server's exit status. */
  unmount(): Promise<number>;
}

export const isMounted = (directory: string) => readFileSync('/proc/self/mountinfo', 'utf8').includes(` ${directory} `);

export class Scratch {
  readonly #cleanups: (() => unknown)[] = [];
  #mounts = 0;

  private constructor(
    readonly cluster: Cluster,
    /** In the file system. */
    readonly path: string,
    /** On this machine. */
    readonly directory: string,
  ) {}

  /** At a path that exists, such as the root of a cluster that the test has to itself. */
  static async at(cluster: Cluster, path: string) {
    const directory = await mkdtemp(join(tmpdir(), 'cephlet-cephfs-'));
    await chmod(directory, 0o755);
    return new Scratch(cluster, path, directory);
  }

  static async create(cluster: Cluster) {
    const scratch = await Scratch.at(cluster, `/${uniqueName('test')}`);
    const fs = await CephFs.mount(cluster.admin);
    await fs.mkdir(fs.root, scratch.path.slice(1));
    await fs.unmount();
    return scratch;
  }

  /** One that goes when the test ends. */
  static async during(t: { after(hook: () => unknown): void }, cluster: Cluster) {
    const scratch = await Scratch.create(cluster);
    t.after(() => scratch.remove());
    return scratch;
  }

  async library(options: Partial<MountOptions> = {}) {
    const fs = await CephFs.mount({ ...this.cluster.admin, path: this.path, ...options });
    this.#cleanups.push(() => fs.unmount({ signal: AbortSignal.timeout(60_000) }).catch(() => fs.abort()));
    return fs;
  }

  async newMountPoint() {
    const directory = join(this.directory, `${++this.#mounts}`);
    await mkdir(directory);
    return directory;
  }

  program(directory: string) {
    const program = new Program(directory);
    this.#cleanups.push(() => program.child.kill('SIGKILL'));
    return program;
  }

  mount(...flags: string[]) {
    return this.#serve((directory) => [...cephletCommand, 'mount', directory, '--path', this.path, ...flags]);
  }

  /** By default with no page cache: ceph-fuse does not wait for its invalidations, so that may be stale. */
  cephFuse({ pageCache = false } = {}) {
    return this.#serve((directory) => [
      'ceph-fuse',
      '-f',
      directory,
      '-r',
      this.path,
      '--client_dirsize_rbytes=false',
      `--fuse_disable_pagecache=${!pageCache}`,
    ]);
  }

  /** Mounts it with the kernel's own client, which only a guest has, as a client of its own. Returns the mount point. */
  async kernelClient() {
    const directory = await this.newMountPoint();
    const { monitors, user, key } = this.cluster.admin;
    const options = `name=${user},secret=${key},ms_mode=crc,noshare`;
    await run(['mount', '-i', '-t', 'ceph', `${monitors[0]}:${this.path}`, directory, '-o', options]);
    return directory;
  }

  async #serve(command: (directory: string) => string[]): Promise<Mounted> {
    const directory = await this.newMountPoint();
    const server = start(this.cluster.command(...command(directory)), { stdio: ['ignore', 'ignore', 'pipe'] });
    const log: string[] = [];
    createInterface(server.stderr!).on('line', (line) => {
      log.push(line);
      if (process.env.CEPHLET_TEST_LOG) console.error(line);
    });
    const closed = once(server, 'close');
    const programs: Program[] = [];
    const unmount = async () => {
      await Promise.all(programs.map(({ child }) => stop(child, 'SIGKILL')));
      if (isMounted(directory)) await run(['umount', '--no-canonicalize', '--lazy', directory]);
      return (await closed)[0];
    };
    this.#cleanups.push(async () => {
      server.kill('SIGCONT');
      const timer = setTimeout(() => server.kill('SIGKILL'), 30_000);
      await unmount().finally(() => clearTimeout(timer));
    });
    await eventually(`${directory} to be mounted`, () => isMounted(directory) || server.exitCode !== null);
    if (server.exitCode !== null) await closed.then(() => assert.fail(log.join('\n')));
    const program = () => programs[programs.push(new Program(directory)) - 1];
    return { directory, server, log, program, unmount };
  }

  async remove() {
    for (const cleanup of this.#cleanups.reverse()) await cleanup();
    await removeLeftovers(this.directory);
    await rm(this.directory, { recursive: true });
  }
}

/** The warnings and errors that a mount of ours has logged. */
export const complaints = ({ log }: Mounted) => log.filter((line) => !/"level":"(info|debug)"/.test(line));

/** Asks an MDS through its admin socket, which is much quicker than `ceph tell`, but is out of a guest's reach. */
export async function askMds(cluster: Cluster, name: string, ...command: string[]) {
  const socket = join(cluster.layout.directory, `run/ceph-mds.${name}.asok`);
  const way = process.env.CEPHLET_TEST_GUEST ? ['tell', `mds.${name}`] : ['--admin-daemon', socket];
  const output = await cluster.ceph(...way, ...command);
  return output.trim() ? JSON.parse(output) : undefined;
}

/** A seeded generator of whole numbers below a limit (mulberry32). */
export function seeded(seed: number) {
  return (limit: number) => {
    seed = (seed + 0x6d2b79f5) | 0;
    let mixed = Math.imul(seed ^ (seed >>> 15), seed | 1);
    mixed ^= mixed + Math.imul(mixed ^ (mixed >>> 7), mixed | 61);
    return Math.floor((((mixed ^ (mixed >>> 14)) >>> 0) / 2 ** 32) * limit);
  };
}

/** Has this process's clients leave a feature out of what they tell an MDS, until the test ends. */
export function withholdFeature(t: TestContext, feature: Feature) {
  const { send } = MdsSession.prototype;
  const ours = new Encoder().u32(8).u64(OUR_FEATURES).finish();
  t.mock.method(MdsSession.prototype, 'send', function (this: MdsSession, type, front: Buffer, extras) {
    const at = type === MessageType.session ? front.indexOf(ours) : -1;
    if (at >= 0) front.writeUInt32LE(OUR_FEATURES & ~featureMask(feature), at + 4);
    send.call(this, type, front, extras);
  });
}
