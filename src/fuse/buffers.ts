import { copyToKeep } from '../ceph/support/bytes.js';
import { READ_BUFFER_BYTES, SMALLEST_PAGE } from './protocol.js';

/** Below this a write is copied, or it would pin far more memory than it holds. */
const WORTH_THE_BUFFER = (READ_BUFFER_BYTES * 3) / 4;

/**
 * Gives each page of the bytes real memory, without changing them. The kernel will not fault a page in for a process
 * that is being killed: it fails the request that it was copying with EIO, where it would otherwise resend it.
 */
export function makeResident(bytes: Buffer): Buffer {
  for (let index = 0; index < bytes.length + SMALLEST_PAGE; index += SMALLEST_PAGE) {
    const at = Math.min(index, bytes.length - 1);
    // Only a page that reads as zeros can be one that was never written.
    if (bytes[at] === 0) Atomics.or(bytes, at, 0);
  }
  return bytes;
}

/** Shared by every mount of the process, since a request is decoded before the next is read. */
let current: Buffer | undefined;

export function readBuffer(): Buffer {
  return (current ??= makeResident(Buffer.allocUnsafeSlow(READ_BUFFER_BYTES)));
}

/** Makes part of a request safe to keep. A large write takes the read buffer with it. */
export function keep(view: Buffer): Buffer {
  if (view.length < WORTH_THE_BUFFER || view.buffer !== current?.buffer) return copyToKeep(view);
  current = undefined;
  return view;
}
