import { DecodeError } from '../encoding/decoder.js';
import { EMPTY } from '../encoding/encoder.js';
import type { Segments } from './frame.js';

/** The buffers stay in use, and may be sent again: never change them. */
export interface OutgoingMessage {
  type: number;
  version: number;
  compatVersion?: number;
  tid?: number;
  priority?: number;
  front: Buffer;
  middle?: Buffer;
  data?: readonly Buffer[];
}

/** The buffers are views of a larger receive buffer: copy a small part before keeping it for long. */
export interface IncomingMessage {
  type: number;
  version: number;
  tid: number;
  front: Buffer;
  middle: Buffer;
  data: Buffer;
}

export interface SequencedMessage extends IncomingMessage {
  sequence: number;
  /** The last of our messages that the peer has received. */
  acknowledged: number;
}

/** Offsets in ceph_msg_header2. Padding, data offset and a reserved field fill the gaps. */
const Header = { sequence: 0, tid: 8, type: 16, priority: 18, version: 20, ack: 28, flags: 36, compat: 37 } as const;
const HEADER_LENGTH = 41;
const DEFAULT_PRIORITY = 127;
const COMPLETE = 1;
const TWO_TO_32 = 2 ** 32;

export function encodeMessage(message: OutgoingMessage, sequence: number, acknowledged: number): Segments {
  const header = Buffer.allocUnsafe(HEADER_LENGTH).fill(0);
  writeCounter(header, Header.sequence, sequence);
  writeCounter(header, Header.tid, message.tid ?? 0);
  header.writeUInt16LE(message.type, Header.type);
  header.writeUInt16LE(message.priority ?? DEFAULT_PRIORITY, Header.priority);
  header.writeUInt16LE(message.version, Header.version);
  writeCounter(header, Header.ack, acknowledged);
  header[Header.flags] = COMPLETE;
  header.writeUInt16LE(message.compatVersion ?? 1, Header.compat);
  return [[header], [message.front], message.middle ? [message.middle] : [], message.data ?? []];
}

export function decodeMessage([
  header = EMPTY,
  front = EMPTY,
  middle = EMPTY,
  data = EMPTY,
]: Buffer[]): SequencedMessage {
  if (header.length < HEADER_LENGTH) throw new DecodeError(`a message header has only ${header.length} bytes`);
  return {
    sequence: readCounter(header, Header.sequence),
    acknowledged: readCounter(header, Header.ack),
    tid: readCounter(header, Header.tid),
    type: header.readUInt16LE(Header.type),
    version: header.readUInt16LE(Header.version),
    front,
    middle,
    data,
  };
}

function writeCounter(buffer: Buffer, offset: number, value: number): void {
  buffer.writeUInt32LE(value >>> 0, offset);
  buffer.writeUInt32LE(Math.floor(value / TWO_TO_32), offset + 4);
}

function readCounter(buffer: Buffer, offset: number): number {
  return buffer.readUInt32LE(offset) + buffer.readUInt32LE(offset + 4) * TWO_TO_32;
}
