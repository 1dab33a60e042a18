/** Where a file's bytes lie among its objects. */
import type { Layout } from '../wire/fields.js';

/** A run of a file that is also a run of one object. */
export interface Piece {
  object: number;
  objectOffset: number;
  fileOffset: number;
  length: number;
}

export function pieceAt({ stripeUnit, stripeCount, objectSize }: Layout, fileOffset: number, end: number): Piece {
  // With one stripe, the units of an object follow each other in the file too.
  const unit = stripeCount === 1 ? objectSize : stripeUnit;
  const unitsPerObject = objectSize / unit;
  const block = Math.floor(fileOffset / unit);
  const stripe = Math.floor(block / stripeCount);
  const withinUnit = fileOffset % unit;
  return {
    object: Math.floor(stripe / unitsPerObject) * stripeCount + (block % stripeCount),
    objectOffset: (stripe % unitsPerObject) * unit + withinUnit,
    fileOffset,
    length: Math.min(unit - withinUnit, end - fileOffset),
  };
}

/** How long an object is when its file is `fileSize` long and has no holes. */
export function objectLength(layout: Layout, object: number, fileSize: number): number {
  if (fileSize === Infinity) return Infinity;
  const { stripeUnit, stripeCount, objectSize } = layout;
  const withinSet = fileSize - Math.floor(object / stripeCount) * stripeCount * objectSize;
  if (withinSet <= 0) return 0;
  const stripeWidth = stripeUnit * stripeCount;
  const lastStripe = (withinSet % stripeWidth) - (object % stripeCount) * stripeUnit;
  const length = Math.floor(withinSet / stripeWidth) * stripeUnit + Math.max(0, Math.min(lastStripe, stripeUnit));
  return Math.min(length, objectSize);
}

export const objectName = (inode: bigint, object: number): string =>
  `${inode.toString(16)}.${object.toString(16).padStart(8, '0')}`;
