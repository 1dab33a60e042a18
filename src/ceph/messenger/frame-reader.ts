import { DecodeError } from '../encoding/decoder.js';
import { EMPTY } from '../encoding/encoder.js';
import { crcCodec } from './crc-codec.js';
import type { Frame, FrameCodec, FrameLayout } from './frame.js';

/** Small frames share buffers of this size. */
const SLAB_LENGTH = 128 * 1024;
/** Room behind a large frame for the start of the next, so that its length is known before much of it is read. */
const LOOKAHEAD = 512;

/**
 * Cuts a byte stream into frames. The socket reads straight into `space()`, and frames are views of that memory, which
 * is never reused.
 */
export class FrameReader {
  codec: FrameCodec = crcCodec;
  /** The longest frame body to accept. */
  limit = 64 * 1024;
  /** While set, gathers every byte that is consumed. */
  transcript: Buffer[] | undefined;
  #buffer = EMPTY;
  #start = 0;
  #end = 0;
  /** How many unconsumed bytes the last unsuccessful call needed. */
  #wanted = 0;
  #layout: FrameLayout | undefined;

  /** Where the next bytes should go. Never empty. */
  space(): Buffer {
    const pending = this.#end - this.#start;
    const wanted = Math.max(this.#wanted, pending + 1);
    if (this.#start + wanted > this.#buffer.length) {
      const next = Buffer.allocUnsafeSlow(wanted > SLAB_LENGTH / 2 ? wanted + LOOKAHEAD : SLAB_LENGTH);
      this.#buffer.copy(next, 0, this.#start, this.#end);
      this.#buffer = next;
      this.#start = 0;
      this.#end = pending;
    }
    return this.#buffer.subarray(this.#end);
  }

  /** Says that `length` bytes were put at the start of `space()`. */
  received(length: number): void {
    this.#end += length;
  }

  /** Bytes that are no frame, as in the banner; undefined until they are all there. */
  bytes(length: number): Buffer | undefined {
    const start = this.#consume(length);
    return start < 0 ? undefined : this.#buffer.subarray(start, start + length);
  }

  /** The next frame, or undefined until it is all there. */
  frame(): Frame | undefined {
    for (;;) {
      if (!this.#layout) {
        const start = this.#consume(this.codec.headLength);
        if (start < 0) return undefined;
        this.#layout = this.codec.decodeHead(this.#buffer, start);
      }
      const layout = this.#layout;
      const length = this.codec.bodyLength(layout);
      if (length > this.limit) throw new DecodeError(`a frame of ${length} bytes exceeds the limit of ${this.limit}`);
      const start = this.#consume(length);
      if (start < 0) return undefined;
      this.#layout = undefined;
      const segments = this.codec.decodeBody(layout, this.#buffer, start);
      if (segments) return { tag: layout.tag, segments };
    }
  }

  /** Where the bytes start, or -1 if too few have come. */
  #consume(length: number): number {
    const start = this.#start;
    if (this.#end - start < length) {
      this.#wanted = length;
      return -1;
    }
    this.#wanted = 0;
    this.#start += length;
    this.transcript?.push(this.#buffer.subarray(start, this.#start));
    return start;
  }
}
