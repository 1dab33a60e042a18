import { constants } from 'node:os';
import { redact } from './redact.js';

/** A Linux errno name. Ceph puts Linux's numbers on the wire, and cephlet runs on Linux only. */
export type ErrorCode = keyof typeof constants.errno | 'ESHUTDOWN' | 'ERESTART';

const NUMBERS: Readonly<Record<string, number>> = { ...constants.errno, ERESTART: 85, ESHUTDOWN: 108 };
const NAMES = new Map<number, ErrorCode>();
for (const [name, errno] of Object.entries(NUMBERS)) {
  if (!NAMES.has(errno)) NAMES.set(errno, name as ErrorCode);
}

/** Ceph reuses ESHUTDOWN for "this client is on the blocklist". */
export const BLOCKLISTED = 'ESHUTDOWN';

/**
 * Every failure of the Ceph clients. Callers branch on `code`; the edges turn it into a gRPC, NBD or FUSE status. Its
 * message never holds a cephx key.
 */
export class CephError extends Error {
  override name = 'CephError';

  constructor(
    readonly code: ErrorCode,
    message: string,
    options?: ErrorOptions,
  ) {
    super(redact(message), options);
  }

  /** The positive errno. */
  get errno(): number {
    return NUMBERS[this.code] ?? constants.errno.EIO;
  }

  /** The error for a daemon's negative result, as "`action`: CODE". */
  static fromResult(result: number, action: string): CephError {
    const code = NAMES.get(-result);
    if (code === BLOCKLISTED) return new CephError(code, `${action}: this client is blocklisted`);
    return new CephError(code ?? 'EIO', `${action}: ${code ?? `error ${-result}`}`);
  }
}

/** Whether `error`, ours or Node's, carries one of the codes. */
export function hasCode(error: unknown, ...codes: ErrorCode[]): boolean {
  return error instanceof Error && 'code' in error && codes.includes(error.code as ErrorCode);
}

/** The promise's value, or undefined when it fails with one of the codes. */
export async function tolerate<T>(promise: Promise<T>, ...codes: ErrorCode[]): Promise<T | undefined> {
  try {
    return await promise;
  } catch (error) {
    if (hasCode(error, ...codes)) return undefined;
    throw error;
  }
}

export function toError(thrown: unknown): Error {
  return thrown instanceof Error ? thrown : new Error(String(thrown));
}
