import { setFlagsFromString } from 'node:v8';
import { addon } from './addon.js';

/** Above what V8 lets large buffers take between two young-generation collections. */
const KEPT_BYTES = 64 * 2 ** 20;

/**
 * Suits the process to moving data through short-lived buffers. With the defaults, 1 MiB I/O spends more on page faults
 * and full garbage collections than on the I/O. This is for a program to call, never a library.
 */
export function tuneMemoryForData(): void {
  // A request allocated straight into the old generation holds on to its buffers until a full collection.
  setFlagsFromString('--no-allocation-site-pretenuring');
  // Buffers that a background thread has yet to free still count towards the next full collection.
  setFlagsFromString('--no-concurrent-array-buffer-sweeping');
  // Little survives, so waking helper threads costs more than they save.
  setFlagsFromString('--no-parallel-scavenge');
  addon().keepFreedMemory(KEPT_BYTES);
}
