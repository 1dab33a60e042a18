import { CephError } from '../support/errors.js';

/** One contiguous range of one object. */
export interface Extent {
  object: number;
  offset: number;
  length: number;
}

/** The part of an extent that lies in one stripe unit, and so is contiguous in the image too. */
export interface Unit {
  imageOffset: number;
  length: number;
}

const SMALLEST_ORDER = 12;
const LARGEST_ORDER = 25;
const SMALLEST_STRIPE_UNIT = 512;
const LARGEST_STRIPE_COUNT = 65_536;

const roundUp = (value: number, step: number): number => Math.ceil(value / step) * step;

/** How an image's bytes are dealt out to objects: a stripe unit to each of `stripeCount` objects in turn. */
export class Layout {
  readonly objectSize: number;
  /** Bytes in one full set of `stripeCount` objects. */
  readonly #period: number;

  constructor(
    readonly order: number,
    readonly stripeUnit: number = 2 ** order,
    readonly stripeCount: number = 1,
  ) {
    checkWhole('order', order, SMALLEST_ORDER, LARGEST_ORDER);
    this.objectSize = 2 ** order;
    checkWhole('stripeUnit', stripeUnit, SMALLEST_STRIPE_UNIT, this.objectSize);
    checkWhole('stripeCount', stripeCount, 1, LARGEST_STRIPE_COUNT);
    if (this.objectSize % stripeUnit !== 0) {
      throw new CephError('EINVAL', `stripeUnit: ${stripeUnit} does not divide the object size, ${this.objectSize}`);
    }
    this.#period = this.objectSize * stripeCount;
  }

  /** How many objects an image of this size may have. */
  objectCount(size: number): number {
    const inLastSet = Math.min(Math.ceil((size % this.#period) / this.stripeUnit), this.stripeCount);
    return Math.floor(size / this.#period) * this.stripeCount + inLastSet;
  }

  /** The least multiple of a whole object set that is not below `offset`. */
  endOfSet(offset: number): number {
    return roundUp(offset, this.#period);
  }

  imageOffset(object: number, offset: number): number {
    const { stripeUnit, stripeCount } = this;
    const setStart = Math.floor(object / stripeCount) * this.#period;
    const unit = Math.floor(offset / stripeUnit) * stripeCount + (object % stripeCount);
    return setStart + unit * stripeUnit + (offset % stripeUnit);
  }

  /** How many of an object's bytes lie below an offset in the image. */
  bytesBelow(object: number, imageOffset: number): number {
    const { stripeUnit, stripeCount } = this;
    const distance = imageOffset - this.imageOffset(object, 0);
    if (distance <= 0) return 0;
    const stripe = stripeUnit * stripeCount;
    const bytes = Math.floor(distance / stripe) * stripeUnit + Math.min(distance % stripe, stripeUnit);
    return Math.min(bytes, this.objectSize);
  }

  /** The range's only extent, if it is in one piece there. This is the usual case, and needs no sorting out. */
  singleExtent(offset: number, length: number): Extent | undefined {
    const { stripeCount, objectSize } = this;
    const stripeUnit = stripeCount === 1 ? objectSize : this.stripeUnit;
    const inUnit = offset % stripeUnit;
    if (inUnit + length > stripeUnit) return undefined;
    const unit = (offset - inUnit) / stripeUnit;
    const stripe = Math.floor(unit / stripeCount);
    return {
      object: Math.floor(offset / this.#period) * stripeCount + (unit % stripeCount),
      offset: ((stripe * stripeUnit) % objectSize) + inUnit,
      length,
    };
  }

  /** One extent for each object that a range of the image touches, by rising object number. */
  *extents(offset: number, length: number): Generator<Extent> {
    const end = offset + length;
    const objectLimit = this.objectCount(end);
    for (let object = Math.floor(offset / this.#period) * this.stripeCount; object < objectLimit; object++) {
      const start = this.bytesBelow(object, offset);
      const stop = this.bytesBelow(object, end);
      if (stop > start) yield { object, offset: start, length: stop - start };
    }
  }

  /** Where an extent's bytes lie in the image, in the extent's order. */
  units({ object, offset, length }: Extent): Unit[] {
    const step = this.stripeCount === 1 ? this.objectSize : this.stripeUnit;
    const units: Unit[] = [];
    for (let at = offset; at < offset + length;) {
      const next = Math.min(roundUp(at + 1, step), offset + length);
      units.push({ imageOffset: this.imageOffset(object, at), length: next - at });
      at = next;
    }
    return units;
  }
}

export function checkWhole(field: string, value: number, least: number, most: number): void {
  if (!Number.isInteger(value) || value < least || value > most) {
    throw new CephError('EINVAL', `${field}: ${value} is not a whole number from ${least} to ${most}`);
  }
}
