import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import { CephError } from '../ceph/support/errors.js';

export type CallName =
  | 'accept4'
  | 'bind'
  | 'close'
  | 'connect'
  | 'fcntl'
  | 'flock'
  | 'fsconfig'
  | 'fsopen'
  | 'fsync'
  | 'getsockopt'
  | 'ioctl'
  | 'listen'
  | 'mknodat'
  | 'mount'
  | 'mount_setattr'
  | 'move_mount'
  | 'open_tree'
  | 'openat'
  | 'prctl'
  | 'pread64'
  | 'pwrite64'
  | 'read'
  | 'readlinkat'
  | 'setsockopt'
  | 'shutdown'
  | 'socket'
  | 'socketpair'
  | 'statfs'
  | 'statx'
  | 'umount2'
  | 'write';

/** A number stands for itself, a typed array for its address. Nothing checks that the array is large enough. */
export type Word = number | Uint8Array | Int32Array;

/** The functions of native/. Each number that they return is the kernel's result, or a negative errno. */
interface Addon {
  numbers: Record<CallName, number>;
  call(number: number, ...words: Word[]): number;
  callInThread(number: number, words: Word[]): Promise<number>;
  keepFreedMemory(bytes: number): void;
  writeIsolated(descriptor: number, messages: readonly Buffer[]): Promise<number>;
  writeUnlessStuck(descriptor: number, message: Buffer): number;
  touchByHandle(device: number, buffers: readonly [mountPoint: Buffer, handle: Buffer, times: Buffer]): Promise<number>;
  writev(descriptor: number, pieces: readonly Buffer[]): number;
  send(socket: number, bytes: Buffer, descriptors: readonly number[]): number;
  /** Appends the descriptors that arrive. */
  receive(socket: number, bytes: Buffer, descriptors: number[]): number;
  watchOpen(descriptor: number, onReady: () => void): object | number;
  watchSet(watch: object, readable: boolean, writable: boolean): number;
  watchClose(watch: object): void;
}

let loaded: Addon | undefined;

/** Loaded on first use, so that commands which need no system calls work without it. */
export function addon(): Addon {
  return (loaded ??= load());
}

function load(): Addon {
  const root = fileURLToPath(new URL('../..', import.meta.url));
  try {
    return createRequire(import.meta.url)(`${root}build/Release/linux.node`) as Addon;
  } catch (cause) {
    const reason = String((cause as Error).message).split('\n')[0];
    throw new CephError(
      'ENOEXEC',
      `cephlet's native addon is not built for this machine, as happens when install scripts are skipped (${reason}). ` +
        `Build it with "npx node-gyp rebuild" in ${root}; that needs gcc, g++, make and python3`,
      { cause },
    );
  }
}
