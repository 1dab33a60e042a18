import { getSystemErrorMap } from 'node:util';
import { CephError } from '../ceph/support/errors.js';
import { throwIfCancelled, waitFor } from '../ceph/support/wait.js';
import { addon, type CallName, type Word } from './addon.js';

export const AT_FDCWD = -100;
export const O_PATH = 0o10000000;
/** The same bit as SOCK_CLOEXEC and OPEN_TREE_CLOEXEC. */
export const O_CLOEXEC = 0o2000000;

type Argument = Word | string;

/** The error for a negative errno, as "cannot `action`: reason (CODE)". */
export function systemError(result: number, action: string, reason?: string): CephError {
  const { code } = CephError.fromResult(result, action);
  const explanation = reason ?? getSystemErrorMap().get(result)?.[1] ?? 'failed';
  return new CephError(code, `cannot ${action}: ${explanation} (${code})`);
}

export function check(result: number, action: string): number {
  if (result < 0) throw systemError(result, action);
  return result;
}

export function cString(text: string): Buffer {
  if (text.includes('\0')) throw new CephError('EINVAL', `${JSON.stringify(text)} contains a NUL character`);
  return Buffer.from(`${text}\0`);
}

const toWord = (argument: Argument): Word => (typeof argument === 'string' ? cString(argument) : argument);

/** Makes a system call that cannot block. Returns its result, or a negative errno. */
export function call(name: CallName, ...args: Argument[]): number {
  return addon().call(addon().numbers[name], ...args.map(toWord));
}

/** Makes a system call on a thread of its own, so that it holds up nothing however long it blocks. */
export async function callInThread(name: CallName, ...args: Argument[]): Promise<number> {
  return addon().callInThread(addon().numbers[name], args.map(toWord));
}

/** Opens a device, or a file on a mount that may be stuck, for as long as `use` runs. */
export async function withOpen<T>(path: string, flags: number, use: (descriptor: number) => Promise<T>): Promise<T> {
  const descriptor = check(await callInThread('openat', AT_FDCWD, path, flags | O_CLOEXEC), `open ${path}`);
  try {
    return await use(descriptor);
  } finally {
    await callInThread('close', descriptor);
  }
}

/** Starts `work` unless the signal has aborted. A system call cannot be taken back, so an abort only ends the wait. */
export async function abandonable<T>(
  subject: string,
  signal: AbortSignal | undefined,
  work: () => Promise<T>,
): Promise<T> {
  throwIfCancelled(signal, subject);
  return waitFor(work(), subject, signal);
}
