import { crc32c } from '../../encoding/crc32c.js';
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

const SEED = 0xffff_ffff;
const CRC_LENGTH = 4;
/** The late status, and the CRCs of segments two to four. */
const EPILOGUE_LENGTH = 1 + 3 * CRC_LENGTH;

function crcOf(pieces: readonly Buffer[]): number {
  let crc = SEED;
  for (const piece of pieces) crc = crc32c(crc, piece);
  return crc;
}

/** Messenger v2.1's crc mode: preamble, first segment and its CRC, then any other segments and an epilogue. */
export class CrcCodec implements FrameCodec {
  readonly headLength = PREAMBLE_LENGTH;
  /** With `ms_crc_data = false` a daemon sends zeros for every segment's CRC. Its first frame tells, once and for all. */
  #peerSendsCrcs: boolean | undefined;

  encode(tag: number, segments: Segments, out: Buffer[]): void {
    const lengths = segmentLengths(segments);
    const firstLength = lengths[0]!;
    const head = Buffer.allocUnsafe(PREAMBLE_LENGTH + (firstLength && firstLength + CRC_LENGTH));
    writePreamble(head, tag, lengths);
    let end = PREAMBLE_LENGTH;
    for (const piece of segments[0]!) {
      head.set(piece, end);
      end += piece.length;
    }
    if (firstLength > 0) head.writeUInt32LE(crc32c(SEED, head, PREAMBLE_LENGTH, end), end);
    out.push(head);
    if (lengths.length === 1) return;

    const epilogue = Buffer.allocUnsafe(EPILOGUE_LENGTH);
    epilogue[0] = LateStatus.complete;
    for (let index = 1; index < 4; index++) {
      const present = index < lengths.length;
      epilogue.writeUInt32LE(present ? crcOf(segments[index]!) : 0, 1 + (index - 1) * CRC_LENGTH);
      if (present) for (const piece of segments[index]!) out.push(piece);
    }
    out.push(epilogue);
  }

  decodeHead(buffer: Buffer, offset: number): FrameLayout {
    return readPreamble(buffer, offset);
  }

  bodyLength({ lengths }: FrameLayout): number {
    let length = (lengths[0] ? CRC_LENGTH : 0) + (lengths.length > 1 ? EPILOGUE_LENGTH : 0);
    for (const segmentLength of lengths) length += segmentLength;
    return length;
  }

  decodeBody(layout: FrameLayout, buffer: Buffer, offset: number): Buffer[] | undefined {
    const { lengths } = layout;
    const firstLength = lengths[0]!;
    const segments = [firstLength ? this.#checked(buffer, offset, firstLength, offset + firstLength) : EMPTY];
    if (lengths.length === 1) return segments;

    const epilogue = offset + this.bodyLength(layout) - EPILOGUE_LENGTH;
    if (!isComplete(buffer[epilogue]!)) return undefined;
    let start = offset + (firstLength && firstLength + CRC_LENGTH);
    for (let index = 1; index < lengths.length; index++) {
      segments.push(this.#checked(buffer, start, lengths[index]!, epilogue + 1 + (index - 1) * CRC_LENGTH));
      start += lengths[index]!;
    }
    return segments;
  }

  #checked(buffer: Buffer, start: number, length: number, crcOffset: number): Buffer {
    const segment = length === 0 ? EMPTY : buffer.subarray(start, start + length);
    const given = buffer.readUInt32LE(crcOffset);
    this.#peerSendsCrcs ??= given !== 0 || crc32c(SEED, segment) === 0;
    if (given !== (this.#peerSendsCrcs ? crc32c(SEED, segment) : 0)) {
      throw new DecodeError('a frame segment has a bad CRC');
    }
    return segment;
  }
}
