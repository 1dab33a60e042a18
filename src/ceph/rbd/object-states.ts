import { DecodeError, Decoder } from '../encoding/decoder.js';

/** `pending` objects are being removed. `clean` ones exist and have not changed since the snapshot before. */
export const ObjectState = { absent: 0, exists: 1, pending: 2, clean: 3 } as const;
export type ObjectState = (typeof ObjectState)[keyof typeof ObjectState];

/** The most that the OSD lets an object map hold. */
export const MOST_MAPPED_OBJECTS = 256_000_000;

const shiftOf = (object: number): number => 6 - 2 * (object & 3);

/** BitVector<2>: two bits for each object, the first in the top of its byte. */
export class ObjectStates {
  readonly #bits: Buffer;

  constructor(
    readonly count: number,
    bits: Buffer,
  ) {
    this.#bits = bits;
  }

  /** From the reply to `object_map_load`. The OSD has checked the CRCs. */
  static decode(bytes: Buffer): ObjectStates {
    const decoder = new Decoder(bytes);
    const header = new Decoder(decoder.blob());
    const count = header.struct('object map', 1, () => header.u64());
    if (count > MOST_MAPPED_OBJECTS) throw new DecodeError(`an object map claims ${count} objects`);
    return new ObjectStates(count, Buffer.from(decoder.raw(Math.ceil(count / 4))));
  }

  /** An object beyond the map may exist, for all that the map knows. */
  get(object: number): ObjectState {
    if (object >= this.count) return ObjectState.pending;
    return ((this.#bits[object >>> 2]! >> shiftOf(object)) & 3) as ObjectState;
  }

  set(object: number, state: ObjectState): void {
    const shift = shiftOf(object);
    this.#bits[object >>> 2] = (this.#bits[object >>> 2]! & ~(3 << shift)) | (state << shift);
  }
}
