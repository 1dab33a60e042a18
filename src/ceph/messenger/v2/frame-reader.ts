import { checkLength, LARGEST_GREETING } from '../channel.js';
import type { ReceiveBuffer } from '../receive-buffer.js';
import { CrcCodec } from './crc-codec.js';
import type { Frame, FrameCodec, FrameLayout } from './frame.js';

/** Cuts a byte stream into frames. */
export class FrameReader {
  codec: FrameCodec = new CrcCodec();
  /** The longest frame body to accept. */
  limit = LARGEST_GREETING;
  #layout: FrameLayout | undefined;

  constructor(private readonly input: ReceiveBuffer) {}

  /** The next frame, or undefined until it is all there. */
  next(): Frame | undefined {
    const { input, codec } = this;
    for (;;) {
      if (!this.#layout) {
        const start = input.consume(codec.headLength);
        if (start < 0) return undefined;
        this.#layout = codec.decodeHead(input.bytes, start);
      }
      const layout = this.#layout;
      const start = input.consume(checkLength(codec.bodyLength(layout), this.limit));
      if (start < 0) return undefined;
      this.#layout = undefined;
      const segments = codec.decodeBody(layout, input.bytes, start);
      if (segments) return { tag: layout.tag, segments };
    }
  }
}
