import { closeSync, constants, openSync } from 'node:fs';
import { constants as os } from 'node:os';
import { addon } from './addon.js';
import { call, check, systemError } from './system-call.js';

const F_DUPFD_CLOEXEC = 1030;
const LOCK_EXCLUSIVE_NOW = 2 | 4;
const IOV_MAX = 1024;

/** What a call on a non-blocking descriptor returns when it would have to wait. */
export const WOULD_BLOCK = -os.errno.EAGAIN;

/** Another descriptor for the same open file. Like all that this folder makes, it is closed on exec. */
export function duplicate(descriptor: number): number {
  return check(call('fcntl', descriptor, F_DUPFD_CLOEXEC, 3), `duplicate descriptor ${descriptor}`);
}

/** Creates the file and locks it, until every copy of the returned descriptor is closed. Undefined if it is taken. */
export function tryLockFile(path: string): number | undefined {
  const descriptor = openSync(path, constants.O_RDWR | constants.O_CREAT, 0o600);
  const result = call('flock', descriptor, LOCK_EXCLUSIVE_NOW);
  if (result === 0) return descriptor;
  closeSync(descriptor);
  if (result === WOULD_BLOCK) return undefined;
  throw systemError(result, `lock ${path}`);
}

/** Reads from a non-blocking descriptor. Returns a negative errno where Node would build an exception. */
export function readNow(descriptor: number, buffer: Buffer): number {
  const native = addon();
  return native.call(native.numbers.read, descriptor, buffer, buffer.length);
}

/** Writes all the pieces in one system call. Returns the bytes written, or a negative errno. */
export function writeNow(descriptor: number, pieces: readonly Buffer[]): number {
  return addon().writev(descriptor, pieces.length > IOV_MAX ? [Buffer.concat(pieces)] : pieces);
}

/**
 * Writes each message in turn, on a thread that holds none of the process's other descriptors: if the process is killed
 * while the write is stuck, they close all the same. Returns 0, or the last negative errno other than ENOENT.
 */
export function writeIsolated(descriptor: number, messages: readonly Buffer[]): Promise<number> {
  return addon().writeIsolated(descriptor, messages);
}

/** An ioctl that cannot block. Returns its result, or a negative errno. */
export function ioctlNow(descriptor: number, request: number, argument: Int32Array): number {
  return call('ioctl', descriptor, request, argument);
}

/** Calls `onReady` from the event loop while a descriptor is ready or broken. Makes the descriptor non-blocking. */
export class DescriptorWatch {
  #handle: object | undefined;
  #readable = false;
  #writable = false;

  constructor(descriptor: number, onReady: () => void) {
    const handle = addon().watchOpen(descriptor, onReady);
    if (typeof handle === 'number') throw systemError(handle, `watch descriptor ${descriptor}`);
    this.#handle = handle;
  }

  /** Says what to wait for. While that is anything, the process stays alive. */
  want(readable: boolean, writable = false): void {
    if (!this.#handle || (readable === this.#readable && writable === this.#writable)) return;
    check(addon().watchSet(this.#handle, readable, writable), 'watch a descriptor');
    this.#readable = readable;
    this.#writable = writable;
  }

  /** Must come before the descriptor is closed. */
  close(): void {
    if (this.#handle) addon().watchClose(this.#handle);
    this.#handle = undefined;
  }
}

/**
 * As `writeNow`, for a message of at most 64 bytes whose write could come to wait for a kernel lock. If it does, this
 * returns `WOULD_BLOCK`, and a thread carries the write on.
 */
export function writeUnlessStuck(descriptor: number, message: Buffer): number {
  return addon().writeUnlessStuck(descriptor, message);
}
