import { CephError } from '../support/errors.js';

/** Bytes that do not hold what they should. */
export class DecodeError extends CephError {
  override name = 'DecodeError';

  constructor(message: string) {
    super('EBADMSG', message);
  }
}

/** Ceph's utime_t. */
export interface Timestamp {
  seconds: number;
  nanoseconds: number;
}

const TWO_TO_32 = 2 ** 32;

/** Reads Ceph's little-endian encoding. Every length is checked against the bytes at hand before it is used. */
export class Decoder {
  readonly #buffer: Buffer;
  #offset = 0;
  #end: number;

  constructor(buffer: Buffer) {
    this.#buffer = buffer;
    this.#end = buffer.length;
  }

  /** Bytes left in the innermost `struct`, or else in the buffer. */
  get remaining(): number {
    return this.#end - this.#offset;
  }

  get offset(): number {
    return this.#offset;
  }

  /** Steps over `length` bytes and returns where they start. */
  skip(length: number): number {
    const start = this.#offset;
    if (!(length >= 0 && length <= this.#end - start)) {
      throw new DecodeError(`truncated data: ${length} bytes wanted at offset ${start}, ${this.remaining} left`);
    }
    this.#offset = start + length;
    return start;
  }

  bool(): boolean {
    return this.u8() !== 0;
  }

  u8(): number {
    return this.#buffer[this.skip(1)]!;
  }

  u16(): number {
    return this.#buffer.readUInt16LE(this.skip(2));
  }

  u32(): number {
    return this.#buffer.readUInt32LE(this.skip(4));
  }

  i32(): number {
    return this.#buffer.readInt32LE(this.skip(4));
  }

  /** A u64 size, offset or counter. A value that a number cannot hold exactly is an error: see `bigU64`. */
  u64(): number {
    const low = this.u32();
    return this.#exact(low, this.u32());
  }

  i64(): number {
    const low = this.u32();
    return this.#exact(low, this.i32());
  }

  #exact(low: number, high: number): number {
    const value = high * TWO_TO_32 + low;
    if (!Number.isSafeInteger(value)) {
      throw new DecodeError(`the 64-bit value at offset ${this.#offset - 8} is beyond 2^53`);
    }
    return value;
  }

  /** A u64 that may use every bit: features, snapshot ids, inode numbers, cookies. */
  bigU64(): bigint {
    return this.#buffer.readBigUInt64LE(this.skip(8));
  }

  time(): Timestamp {
    return { seconds: this.u32(), nanoseconds: this.u32() };
  }

  uuid(): string {
    const hex = this.raw(16).toString('hex');
    return hex.replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');
  }

  /** A view, not a copy: it keeps the whole source buffer alive. */
  raw(length: number): Buffer {
    const start = this.skip(length);
    return this.#buffer.subarray(start, start + length);
  }

  /** A length-prefixed bufferlist, as a view. */
  blob(): Buffer {
    return this.raw(this.u32());
  }

  string(encoding: 'utf8' | 'latin1' = 'utf8'): string {
    const start = this.skip(this.u32());
    return this.#buffer.toString(encoding, start, this.#offset);
  }

  /** The element count of a container. Each element takes at least a byte, which bounds it. */
  count(): number {
    const count = this.u32();
    if (count > this.remaining) {
      throw new DecodeError(`truncated data: ${count} elements declared, ${this.remaining} bytes left`);
    }
    return count;
  }

  list<T>(element: (decoder: Decoder) => T): T[] {
    const elements: T[] = [];
    for (let left = this.count(); left > 0; left--) elements.push(element(this));
    return elements;
  }

  map<K, V>(key: (decoder: Decoder) => K, value: (decoder: Decoder) => V): Map<K, V> {
    const entries = new Map<K, V>();
    for (let left = this.count(); left > 0; left--) entries.set(key(this), value(this));
    return entries;
  }

  /**
   * A versioned struct (ENCODE_START). `known` is the newest version that `body` understands. Fields that it leaves
   * unread are skipped, because newer daemons append without asking.
   */
  struct<T>(name: string, known: number, body: (version: number) => T): T {
    const version = this.u8();
    const oldestReader = this.u8();
    if (oldestReader > known) {
      throw new DecodeError(`${name} version ${version} needs a reader of version ${oldestReader}; ours is ${known}`);
    }
    const outerEnd = this.#end;
    const start = this.skip(this.u32());
    const end = this.#offset;
    this.#offset = start;
    this.#end = end;
    try {
      return body(version);
    } finally {
      this.#offset = end;
      this.#end = outerEnd;
    }
  }

  skipStruct(): void {
    this.skip(2);
    this.skip(this.u32());
  }
}
