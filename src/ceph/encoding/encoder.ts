import { CephError } from '../support/errors.js';
import type { Timestamp } from './decoder.js';

export const EMPTY: Buffer = Buffer.alloc(0);

const TWO_TO_32 = 2 ** 32;

export function totalLength(buffers: readonly Uint8Array[]): number {
  let length = 0;
  for (const buffer of buffers) length += buffer.length;
  return length;
}

export function timestampOf(epochMilliseconds: number): Timestamp {
  const seconds = Math.floor(epochMilliseconds / 1000);
  return { seconds, nanoseconds: Math.floor((epochMilliseconds - seconds * 1000) * 1e6) };
}

/** Writes Ceph's little-endian encoding into a buffer that grows. A value that does not fit its width throws. */
export class Encoder {
  #buffer: Buffer;
  #length = 0;

  constructor(expectedLength = 128) {
    this.#buffer = Buffer.allocUnsafe(expectedLength);
  }

  get length(): number {
    return this.#length;
  }

  finish(): Buffer {
    return this.#length === this.#buffer.length ? this.#buffer : this.#buffer.subarray(0, this.#length);
  }

  /** May replace the buffer, so call it before reading `#buffer`. */
  #reserve(length: number): number {
    const start = this.#length;
    this.#length += length;
    if (this.#length > this.#buffer.length) {
      const larger = Buffer.allocUnsafe(Math.max(this.#length, this.#buffer.length * 2));
      this.#buffer.copy(larger, 0, 0, start);
      this.#buffer = larger;
    }
    return start;
  }

  bool(value: boolean): this {
    return this.u8(value ? 1 : 0);
  }

  u8(value: number): this {
    const at = this.#reserve(1);
    this.#buffer.writeUInt8(value, at);
    return this;
  }

  u16(value: number): this {
    const at = this.#reserve(2);
    this.#buffer.writeUInt16LE(value, at);
    return this;
  }

  u32(value: number): this {
    const at = this.#reserve(4);
    this.#buffer.writeUInt32LE(value, at);
    return this;
  }

  i32(value: number): this {
    const at = this.#reserve(4);
    this.#buffer.writeInt32LE(value, at);
    return this;
  }

  u64(value: number | bigint): this {
    if (typeof value === 'number') return this.u32(lowWord(value)).u32(Math.floor(value / TWO_TO_32));
    const at = this.#reserve(8);
    this.#buffer.writeBigUInt64LE(value, at);
    return this;
  }

  i64(value: number): this {
    return this.u32(lowWord(value)).i32(Math.floor(value / TWO_TO_32));
  }

  time(value: Timestamp): this {
    return this.u32(value.seconds).u32(value.nanoseconds);
  }

  uuid(value: string): this {
    return this.raw(Buffer.from(value.replaceAll('-', ''), 'hex'));
  }

  zeros(length: number): this {
    const at = this.#reserve(length);
    for (let index = at; index < this.#length; index++) this.#buffer[index] = 0;
    return this;
  }

  raw(bytes: Uint8Array): this {
    const at = this.#reserve(bytes.length);
    this.#buffer.set(bytes, at);
    return this;
  }

  /** A length-prefixed bufferlist. */
  blob(bytes: Uint8Array): this {
    return this.u32(bytes.length).raw(bytes);
  }

  string(value: string, encoding: 'utf8' | 'latin1' = 'utf8'): this {
    const length = Buffer.byteLength(value, encoding);
    const at = this.u32(length).#reserve(length);
    this.#buffer.write(value, at, encoding);
    return this;
  }

  /** A counted container. For a std::map, pass the entries and encode key and value in `element`. */
  list<T>(elements: Iterable<T>, element: (encoder: this, value: T) => unknown): this {
    const at = this.#reserve(4);
    let count = 0;
    for (const value of elements) {
      element(this, value);
      count++;
    }
    this.#buffer.writeUInt32LE(count, at);
    return this;
  }

  /** A versioned struct (ENCODE_START). */
  struct(version: number, oldestReader: number, body: (encoder: this) => unknown): this {
    const at = this.u8(version).u8(oldestReader).#reserve(4);
    body(this);
    this.#buffer.writeUInt32LE(this.#length - at - 4, at);
    return this;
  }
}

function lowWord(value: number): number {
  if (!Number.isSafeInteger(value)) throw new CephError('EINVAL', `${value} is not a whole number below 2^53`);
  return value >>> 0;
}
