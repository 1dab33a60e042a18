/**
 * An entry's position in a listing follows from its name alone: the MDS's hash, by which it orders entries, and a second
 * hash to tell apart names that share the first. So a listing can go on from any position, in any process, however the
 * directory has changed.
 */
import type { ByteString } from '../wire/fields.js';
import type { Fragments } from './fragments.js';

/** Lower positions are free for `.` and `..`. */
const FIRST_POSITION = 3;
const POSITIONS_PER_HASH = 2 ** 28;

interface Positioned {
  position: number;
}

export const hashAt = (position: number): number =>
  Math.max(0, Math.floor((position - FIRST_POSITION) / POSITIONS_PER_HASH));

export function positionOf(fragments: Fragments, name: ByteString): number {
  let fnv = 0x811c9dc5;
  for (let index = 0; index < name.length; index++) fnv = Math.imul(fnv ^ name.charCodeAt(index), 0x01000193);
  const second = ((fnv >>> 28) ^ fnv) & (POSITIONS_PER_HASH - 1);
  return FIRST_POSITION + fragments.hash(name) * POSITIONS_PER_HASH + second;
}

export const inOrder = <Entry extends Positioned>(entries: Entry[]): Entry[] =>
  entries.sort((a, b) => a.position - b.position);

/** The index of the first entry that lies after a position, among entries that are in order. */
export function firstAfter(entries: readonly Positioned[], position: number): number {
  let low = 0;
  for (let high = entries.length; low < high;) {
    const middle = (low + high) >>> 1;
    if (entries[middle]!.position > position) high = middle;
    else low = middle + 1;
  }
  return low;
}
