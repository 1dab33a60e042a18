import { EMPTY } from '../encoding/encoder.js';

/** Small messages share buffers of this size. */
const SLAB_LENGTH = 128 * 1024;
/** Room behind a large message for the start of the next, so that its length is known before much of it is read. */
const LOOKAHEAD = 512;

/** The socket reads straight into `space()`, and messages are views of that memory, which is never reused. */
export class ReceiveBuffer {
  /** What the offsets of `consume` refer to, until the next call of `space`. */
  bytes = EMPTY;
  /** While set, gathers every byte that is consumed. */
  transcript: Buffer[] | undefined;
  #start = 0;
  #end = 0;
  /** How many unconsumed bytes the last unsuccessful call needed. */
  #wanted = 0;
  /** Whether `bytes` was made for one large message. */
  #dedicated = false;

  /** Where the next bytes should go. Never empty. */
  space(): Buffer {
    const pending = this.#end - this.#start;
    const wanted = Math.max(this.#wanted, pending + 1);
    if (this.#start + wanted > this.bytes.length) {
      this.#dedicated = wanted > SLAB_LENGTH / 2;
      this.#moveTo(Buffer.allocUnsafeSlow(this.#dedicated ? wanted + LOOKAHEAD : SLAB_LENGTH));
    } else if (this.#dedicated && this.#start > 0 && wanted <= LOOKAHEAD) {
      // An idle socket holds on to this space, and would keep the whole of its last message with it.
      this.#dedicated = false;
      this.#moveTo(Buffer.allocUnsafeSlow(LOOKAHEAD));
    }
    return this.bytes.subarray(this.#end);
  }

  #moveTo(next: Buffer): void {
    this.#end = this.bytes.copy(next, 0, this.#start, this.#end);
    this.#start = 0;
    this.bytes = next;
  }

  /** Says that `length` bytes were put at the start of `space()`. */
  received(length: number): void {
    this.#end += length;
  }

  /** Where the next `length` bytes start, or -1 if too few have come. The caller must have bounded the length. */
  consume(length: number): number {
    const start = this.#start;
    if (this.#end - start < length) {
      this.#wanted = length;
      return -1;
    }
    this.#wanted = 0;
    this.#start += length;
    this.transcript?.push(this.bytes.subarray(start, this.#start));
    return start;
  }

  /** `consume`, as a view. */
  take(length: number): Buffer | undefined {
    const start = this.consume(length);
    return start < 0 ? undefined : this.bytes.subarray(start, start + length);
  }
}
