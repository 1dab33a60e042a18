import { constants } from 'node:os';
import { call, check } from './system-call.js';

const PR_SET_IO_FLUSHER = 57;

/**
 * Tells the kernel that I/O depends on the calling thread, so that its allocations never wait for I/O. Threads and
 * children made afterwards inherit it. Returns false if the process lacks CAP_SYS_RESOURCE.
 */
export function setIoFlusher(): boolean {
  const result = call('prctl', PR_SET_IO_FLUSHER, 1);
  if (result === -constants.errno.EPERM) return false;
  check(result, 'set PR_SET_IO_FLUSHER');
  return true;
}
