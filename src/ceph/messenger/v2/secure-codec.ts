import { createCipheriv, createDecipheriv, createSecretKey, type KeyObject } from 'node:crypto';
import { DecodeError } from '../../encoding/decoder.js';
import { EMPTY } from '../../encoding/encoder.js';
import {
  isComplete,
  LateStatus,
  PREAMBLE_LENGTH,
  readPreamble,
  segmentLengths,
  writePreamble,
  type FrameCodec,
  type FrameLayout,
  type Segments,
} from './frame.js';

const KEY_LENGTH = 16;
const NONCE_LENGTH = 12;
const TAG_LENGTH = 16;
const BLOCK = 16;
/** This much of the first segment travels in the preamble's record. */
const INLINE_LENGTH = 48;
/** Up to this size, joining a record's pieces costs less than a cipher call for each. */
const JOIN_LIMIT = 16 * 1024;
/** Node clears and copies a cipher's output, which costs far less while that stays in the processor's cache. */
const CIPHER_STEP = 128 * 1024;

const PADDINGS = Array.from({ length: BLOCK }, (_, length) => Buffer.alloc(length));
const EPILOGUE = Buffer.alloc(BLOCK).fill(LateStatus.complete, 0, 1);

const padded = (length: number): number => Math.ceil(length / BLOCK) * BLOCK;

/** The sealed lengths, without tags, of the two records that may follow the preamble's. */
function recordLengths(lengths: readonly number[]): { overflow: number; rest: number } {
  let rest = lengths.length > 1 ? EPILOGUE.length : 0;
  for (let index = 1; index < lengths.length; index++) rest += padded(lengths[index]!);
  return { overflow: Math.max(0, padded(lengths[0]!) - INLINE_LENGTH), rest };
}

/** The last eight bytes of a nonce are a little-endian counter. */
function advance(nonce: Buffer): void {
  for (let index = 4; index < NONCE_LENGTH; index++) {
    nonce[index]!++;
    if (nonce[index] !== 0) return;
  }
}

/**
 * Messenger v2.1's secure mode. A frame is up to three AES-128-GCM records: the preamble with the start of the first
 * segment, the rest of that segment, and the other segments with the epilogue.
 */
export class SecureCodec implements FrameCodec {
  readonly headLength = PREAMBLE_LENGTH + INLINE_LENGTH + TAG_LENGTH;
  readonly #key: KeyObject;
  readonly #receiveNonce: Buffer;
  readonly #sendNonce: Buffer;
  #inline = EMPTY;

  /** `secret` is the connection secret: the key, then the server's nonce, then the client's. */
  constructor(secret: Buffer) {
    if (secret.length < KEY_LENGTH + 2 * NONCE_LENGTH) {
      throw new DecodeError(`a connection secret of ${secret.length} bytes is too short for secure mode`);
    }
    const nonceAt = (start: number): Buffer => Buffer.from(secret.subarray(start, start + NONCE_LENGTH));
    this.#key = createSecretKey(secret.subarray(0, KEY_LENGTH));
    this.#receiveNonce = nonceAt(KEY_LENGTH);
    this.#sendNonce = nonceAt(KEY_LENGTH + NONCE_LENGTH);
  }

  encode(tag: number, segments: Segments, out: Buffer[]): void {
    const lengths = segmentLengths(segments);
    const { overflow, rest } = recordLengths(lengths);
    const headEnd = PREAMBLE_LENGTH + INLINE_LENGTH;
    const first = Buffer.allocUnsafe(headEnd + overflow);
    writePreamble(first, tag, lengths);
    let end = PREAMBLE_LENGTH;
    for (const piece of segments[0]!) end += piece.copy(first, end);
    first.fill(0, end);
    this.#seal([first.subarray(0, headEnd)], out);
    if (overflow > 0) this.#seal([first.subarray(headEnd)], out);
    if (rest === 0) return;

    const pieces: Buffer[] = [];
    for (let index = 1; index < lengths.length; index++) {
      pieces.push(...segments[index]!, PADDINGS[padded(lengths[index]!) - lengths[index]!]!);
    }
    pieces.push(EPILOGUE);
    this.#seal(rest <= JOIN_LIMIT ? [Buffer.concat(pieces, rest)] : pieces, out);
  }

  #seal(pieces: readonly Buffer[], out: Buffer[]): void {
    const cipher = createCipheriv('aes-128-gcm', this.#key, this.#sendNonce);
    advance(this.#sendNonce);
    for (const piece of pieces) {
      for (let at = 0; at < piece.length; at += CIPHER_STEP) {
        out.push(cipher.update(piece.length <= CIPHER_STEP ? piece : piece.subarray(at, at + CIPHER_STEP)));
      }
    }
    cipher.final();
    out.push(cipher.getAuthTag());
  }

  #open(buffer: Buffer, start: number, length: number): Buffer {
    const decipher = createDecipheriv('aes-128-gcm', this.#key, this.#receiveNonce);
    advance(this.#receiveNonce);
    decipher.setAuthTag(buffer.subarray(start + length, start + length + TAG_LENGTH));
    const plain = decipher.update(buffer.subarray(start, start + length));
    try {
      decipher.final();
    } catch {
      throw new DecodeError('a frame has a bad authentication tag');
    }
    return plain;
  }

  decodeHead(buffer: Buffer, offset: number): FrameLayout {
    const plain = this.#open(buffer, offset, PREAMBLE_LENGTH + INLINE_LENGTH);
    this.#inline = plain.subarray(PREAMBLE_LENGTH);
    return readPreamble(plain, 0);
  }

  bodyLength({ lengths }: FrameLayout): number {
    const { overflow, rest } = recordLengths(lengths);
    return (overflow && overflow + TAG_LENGTH) + (rest && rest + TAG_LENGTH);
  }

  decodeBody({ lengths }: FrameLayout, buffer: Buffer, offset: number): Buffer[] | undefined {
    const { overflow, rest } = recordLengths(lengths);
    const first = overflow > 0 ? Buffer.concat([this.#inline, this.#open(buffer, offset, overflow)]) : this.#inline;
    const segments = [first.subarray(0, lengths[0])];
    if (rest === 0) return segments;

    const plain = this.#open(buffer, offset + (overflow && overflow + TAG_LENGTH), rest);
    let start = 0;
    for (let index = 1; index < lengths.length; index++) {
      segments.push(plain.subarray(start, start + lengths[index]!));
      start += padded(lengths[index]!);
    }
    return isComplete(plain[start]!) ? segments : undefined;
  }
}
