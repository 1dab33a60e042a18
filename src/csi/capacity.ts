import { CsiError, invalid } from './errors.js';
import type { CapacityRange } from './messages.js';

export const MiB = 2 ** 20;
export const GiB = 2 ** 30;

/** Beyond 4 PiB, rounding could leave the integers that a number holds exactly. */
const LARGEST = 2 ** 52;

export interface SizeRules {
  /** Sizes are multiples of this. */
  unit: number;
  /** The size when none is asked for. Zero means unlimited. */
  fallback: number;
}

const roundUp = (bytes: number, unit: number): number => Math.ceil(bytes / unit) * unit;

export function parseRange(range: CapacityRange | null): CapacityRange {
  const { requiredBytes = 0, limitBytes = 0 } = range ?? {};
  if (requiredBytes < 0 || limitBytes < 0) throw invalid('capacity_range', 'must not be negative');
  if (limitBytes > 0 && limitBytes < requiredBytes) {
    throw invalid('capacity_range.limit_bytes', 'is below required_bytes');
  }
  if (requiredBytes > LARGEST) throw new CsiError('OUT_OF_RANGE', 'capacity_range.required_bytes exceeds 4 PiB');
  return { requiredBytes, limitBytes };
}

/** The part of a range that a file system of at least `smallest` bytes fits in. */
export function withRoomFor(smallest: number, { requiredBytes, limitBytes }: CapacityRange): CapacityRange {
  if (limitBytes > 0 && limitBytes < smallest) {
    throw new CsiError('OUT_OF_RANGE', `capacity_range.limit_bytes is too low: fs_type needs ${smallest / MiB} MiB`);
  }
  // Zero leaves the size to the default, which is large enough.
  return { requiredBytes: requiredBytes && Math.max(requiredBytes, smallest), limitBytes };
}

/** Rounds as ceph-csi does, to whole GiB from 1 GiB on, unless that would pass the limit. */
export function chooseSize({ requiredBytes, limitBytes }: CapacityRange, { unit, fallback }: SizeRules): number {
  const rounded = requiredBytes === 0 ? fallback : roundUp(requiredBytes, requiredBytes < GiB ? unit : GiB);
  if (limitBytes === 0 || (rounded > 0 && rounded <= limitBytes)) return rounded;
  const size = Math.floor(Math.min(limitBytes, LARGEST) / unit) * unit;
  if (size > 0 && size >= requiredBytes) return size;
  throw new CsiError('OUT_OF_RANGE', `capacity_range holds no multiple of ${unit / MiB} MiB, which sizes must be`);
}

/** A size of zero is unlimited. */
export function inRange(size: number, { requiredBytes, limitBytes }: CapacityRange): boolean {
  return size === 0 ? limitBytes === 0 : size >= requiredBytes && (limitBytes === 0 || size <= limitBytes);
}
