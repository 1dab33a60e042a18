/** One fixed-length piece of a stream. Whoever makes a step has bounded its length. */
export interface Step {
  length: number;
  /** Whether `take` may keep the bytes. Otherwise they are good only during the call. */
  keeps?: boolean;
  /** Returns what follows, or undefined if nothing does. */
  take(bytes: Buffer): Step | undefined;
}

const SLAB_LENGTH = 128 * 1024;
/** A piece this long is read straight into a buffer of its own, unless it has arrived whole already. */
const LONG_PIECE = SLAB_LENGTH / 4;

/**
 * Cuts a byte stream into steps without a socket, and with next to no copying: it says where the next bytes go, and
 * hands out views of them. Memory that a step kept is never written again.
 */
export class StreamParser {
  #step: Step | undefined;
  #slab = Buffer.allocUnsafeSlow(SLAB_LENGTH);
  #start = 0;
  #end = 0;
  /** The slab's bytes before this offset may have been kept. */
  #keptUpTo = 0;
  #long: { bytes: Buffer; filled: number } | undefined;
  #followsLong = false;

  constructor(first: Step) {
    this.#step = first;
  }

  get finished(): boolean {
    return !this.#step;
  }

  /** Whether `step` is next, and none of it has arrived. */
  isBefore(step: Step): boolean {
    return this.#step === step && this.#start === this.#end;
  }

  /** Where the next bytes go; never empty. With `exact`, it ends where the current step does. */
  space(exact = false): Buffer {
    if (this.#long) return this.#long.bytes.subarray(this.#long.filled);
    const needed = this.#step?.length ?? 1;
    if (this.#start + Math.max(needed, LONG_PIECE) > SLAB_LENGTH) this.#rewind();
    // Long writes come in runs. Reading only the next header keeps the next payload out of the slab.
    const end = exact || this.#followsLong ? this.#start + needed : SLAB_LENGTH;
    return this.#slab.subarray(this.#end, end);
  }

  /** Takes `count` bytes that were put into the last `space()`. Throws what a step throws. */
  advance(count: number): void {
    this.#followsLong = false;
    if (this.#long) {
      const { bytes } = this.#long;
      if ((this.#long.filled += count) < bytes.length) return;
      this.#long = undefined;
      this.#followsLong = true;
      this.#step = this.#step?.take(bytes);
    } else {
      this.#end += count;
    }
    while (this.#step && this.#end - this.#start >= this.#step.length) {
      const bytes = this.#slab.subarray(this.#start, (this.#start += this.#step.length));
      if (this.#step.keeps) this.#keptUpTo = this.#start;
      this.#step = this.#step.take(bytes);
    }
    if (this.#step && this.#step.length > LONG_PIECE) {
      const bytes = Buffer.allocUnsafeSlow(this.#step.length);
      this.#long = { bytes, filled: this.#slab.copy(bytes, 0, this.#start, this.#end) };
      this.#start = this.#end;
    }
    if (!this.#step || this.#start === this.#end) this.#start = this.#end = this.#keptUpTo;
  }

  #rewind(): void {
    const slab = this.#keptUpTo > 0 ? Buffer.allocUnsafeSlow(SLAB_LENGTH) : this.#slab;
    this.#end = this.#slab.copy(slab, 0, this.#start, this.#end);
    this.#slab = slab;
    this.#start = this.#keptUpTo = 0;
  }
}
