import { crc32c } from '../../encoding/crc32c.js';
import { DecodeError } from '../../encoding/decoder.js';
import { totalLength } from '../../encoding/encoder.js';

/** The kinds of frame in messenger v2. */
export const Tag = {
  hello: 1,
  authRequest: 2,
  authBadMethod: 3,
  authReplyMore: 4,
  authRequestMore: 5,
  authDone: 6,
  authSignature: 7,
  clientIdent: 8,
  serverIdent: 9,
  identMissingFeatures: 10,
  sessionReconnect: 11,
  sessionReset: 12,
  sessionRetry: 13,
  sessionRetryGlobal: 14,
  sessionReconnectOk: 15,
  wait: 16,
  message: 17,
  keepalive: 18,
  keepaliveAck: 19,
  ack: 20,
} as const;

/** Up to four segments to send, each in any number of pieces. */
export type Segments = readonly (readonly Buffer[])[];

export interface Frame {
  tag: number;
  segments: Buffer[];
}

/** What a preamble declares. */
export interface FrameLayout {
  tag: number;
  lengths: number[];
}

/** How frames are protected on the wire. Each direction's calls must come in wire order. */
export interface FrameCodec {
  /** The bytes that open every frame and tell how long its rest is. */
  readonly headLength: number;
  /** Appends a frame's bytes to `out`. */
  encode(tag: number, segments: Segments, out: Buffer[]): void;
  decodeHead(buffer: Buffer, offset: number): FrameLayout;
  bodyLength(layout: FrameLayout): number;
  /** The segments of the frame whose head was decoded last, or undefined if the sender aborted it. */
  decodeBody(layout: FrameLayout, buffer: Buffer, offset: number): Buffer[] | undefined;
}

/** Tag, segment count, four of (u32 length, u16 alignment), flags, a reserved byte, and a CRC of all that. */
export const PREAMBLE_LENGTH = 32;
const FLAGS_OFFSET = 26;
const CRC_OFFSET = 28;
const ALIGNMENTS = [8, 8, 8, 4096];

/** The low half of an epilogue's first byte. */
export const LateStatus = { aborted: 0x1, complete: 0xe } as const;

/** Empty segments at the end are not sent. */
export function segmentLengths(segments: Segments): number[] {
  const lengths = segments.map(totalLength);
  while (lengths.length > 1 && lengths.at(-1) === 0) lengths.pop();
  return lengths;
}

/** Fills the start of `buffer`. */
export function writePreamble(buffer: Buffer, tag: number, lengths: readonly number[]): void {
  for (let index = 2; index < CRC_OFFSET; index++) buffer[index] = 0;
  buffer[0] = tag;
  buffer[1] = lengths.length;
  for (let index = 0; index < lengths.length; index++) {
    buffer.writeUInt32LE(lengths[index]!, 2 + index * 6);
    buffer.writeUInt16LE(ALIGNMENTS[index]!, 6 + index * 6);
  }
  buffer.writeUInt32LE(crc32c(0, buffer, 0, CRC_OFFSET), CRC_OFFSET);
}

export function readPreamble(buffer: Buffer, offset: number): FrameLayout {
  if (crc32c(0, buffer, offset, offset + CRC_OFFSET) !== buffer.readUInt32LE(offset + CRC_OFFSET)) {
    throw new DecodeError('a frame preamble has a bad CRC');
  }
  const count = buffer[offset + 1]!;
  if (count < 1 || count > ALIGNMENTS.length) throw new DecodeError(`a frame declares ${count} segments`);
  if (buffer[offset + FLAGS_OFFSET] !== 0) throw new DecodeError('a frame is compressed, which was not agreed');
  const lengths: number[] = [];
  for (let index = 0; index < count; index++) lengths.push(buffer.readUInt32LE(offset + 2 + index * 6));
  return { tag: buffer[offset]!, lengths };
}

export function isComplete(lateStatus: number): boolean {
  const status = lateStatus & 0xf;
  if (status !== LateStatus.complete && status !== LateStatus.aborted) {
    throw new DecodeError(`a frame ends with the unknown status ${lateStatus}`);
  }
  return status === LateStatus.complete;
}
