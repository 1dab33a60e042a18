import type { status } from '@grpc/grpc-js';
import { BLOCKLISTED, CephError, type ErrorCode } from '../ceph/support/errors.js';

export type Status = Exclude<keyof typeof status, 'OK'>;

/** A failure whose status the CSI specification prescribes. */
export class CsiError extends Error {
  override name = 'CsiError';

  constructor(
    readonly status: Status,
    message: string,
  ) {
    super(message);
  }
}

export function invalid(field: string, problem: string): CsiError {
  return new CsiError('INVALID_ARGUMENT', `${field} ${problem}`);
}

/** Takes fields under the names that the specification gives them. */
export function requireFields(fields: Record<string, unknown>): void {
  for (const [field, value] of Object.entries(fields)) {
    if (!value) throw invalid(field, 'is required');
  }
}

const STATUS_OF_CODE: Partial<Record<ErrorCode, Status>> = {
  ECANCELED: 'CANCELLED',
  ETIMEDOUT: 'DEADLINE_EXCEEDED',
  EINVAL: 'INVALID_ARGUMENT',
  ENOENT: 'NOT_FOUND',
  EEXIST: 'ALREADY_EXISTS',
  EACCES: 'PERMISSION_DENIED',
  EPERM: 'PERMISSION_DENIED',
  ENOSPC: 'RESOURCE_EXHAUSTED',
  EDQUOT: 'RESOURCE_EXHAUSTED',
  EBUSY: 'FAILED_PRECONDITION',
  ENOTEMPTY: 'FAILED_PRECONDITION',
  ENOTSUP: 'FAILED_PRECONDITION',
  EOPNOTSUPP: 'FAILED_PRECONDITION',
  EMLINK: 'FAILED_PRECONDITION',
  EROFS: 'FAILED_PRECONDITION',
  EAGAIN: 'ABORTED',
  EFBIG: 'OUT_OF_RANGE',
  [BLOCKLISTED]: 'UNAVAILABLE',
  ECONNREFUSED: 'UNAVAILABLE',
  ECONNRESET: 'UNAVAILABLE',
  EHOSTUNREACH: 'UNAVAILABLE',
  ENOTCONN: 'UNAVAILABLE',
};

export function statusOf(error: unknown): Status {
  if (error instanceof CsiError) return error.status;
  return (error instanceof CephError ? STATUS_OF_CODE[error.code] : undefined) ?? 'INTERNAL';
}

const UNSETTLED = new Set<Status>(['CANCELLED', 'DEADLINE_EXCEEDED', 'UNAVAILABLE', 'RESOURCE_EXHAUSTED', 'ABORTED']);

/** After a final error the sidecars take it that nothing was made, and may never ask again. */
export function isFinal(error: unknown): boolean {
  return !UNSETTLED.has(statusOf(error));
}
