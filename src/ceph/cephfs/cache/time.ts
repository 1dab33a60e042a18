import type { Timestamp } from '../../encoding/decoder.js';
import { timestampOf } from '../../encoding/encoder.js';

export const EPOCH: Timestamp = { seconds: 0, nanoseconds: 0 };

let origin = performance.timeOrigin;

/** The wall clock, finer than Date's: other clients notice a write by its mtime. */
export function now(): Timestamp {
  const elapsed = performance.now();
  const wall = Date.now();
  if (Math.abs(origin + elapsed - wall) > 2) origin = wall - elapsed;
  return timestampOf(origin + elapsed);
}

export function later(a: Timestamp, b: Timestamp): Timestamp {
  return (a.seconds - b.seconds || a.nanoseconds - b.nanoseconds) > 0 ? a : b;
}
