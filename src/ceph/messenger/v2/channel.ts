import { DecodeError, Decoder } from '../../encoding/decoder.js';
import { EMPTY, Encoder, timestampOf } from '../../encoding/encoder.js';
import type { Channel, WireMode } from '../channel.js';
import type { Link } from '../link.js';
import { DEFAULT_PRIORITY, type OutgoingMessage, type SequencedMessage } from '../message.js';
import { FrameReader } from './frame-reader.js';
import { Tag, type Segments } from './frame.js';

/** Offsets in ceph_msg_header2. Padding, data offset and a reserved field fill the gaps. */
const Header = { sequence: 0, tid: 8, type: 16, priority: 18, version: 20, ack: 28, flags: 36, compat: 37 } as const;
const HEADER_LENGTH = 41;
const COMPLETE = 1;
const TWO_TO_32 = 2 ** 32;

/** Messenger v2.1: everything travels in frames. */
export class ChannelV2 implements Channel {
  mode: WireMode = 'crc';
  readonly frames: FrameReader;

  constructor(readonly link: Link) {
    this.frames = new FrameReader(link.input);
  }

  #sendFrame(tag: number, segments: Segments): void {
    this.frames.codec.encode(tag, segments, this.link.batch());
  }

  /** Sends a frame of one segment. */
  sendControl(tag: number, payload: Encoder): void {
    this.#sendFrame(tag, [[payload.finish()]]);
  }

  async nextControl(): Promise<{ tag: number; payload: Decoder }> {
    const { tag, segments } = await this.link.pull(() => this.frames.next());
    return { tag, payload: new Decoder(segments[0]!) };
  }

  sendMessage(message: OutgoingMessage, sequence: number, acknowledged: number): void {
    this.#sendFrame(Tag.message, encodeMessage(message, sequence, acknowledged));
  }

  sendAcknowledgement(sequence: number): void {
    this.sendControl(Tag.ack, new Encoder(8).u64(sequence));
  }

  sendKeepalive(): void {
    this.sendControl(Tag.keepalive, new Encoder(8).time(timestampOf(Date.now())));
  }

  next(): SequencedMessage | number | undefined {
    for (let frame; (frame = this.frames.next());) {
      const { tag, segments } = frame;
      if (tag === Tag.message) return decodeMessage(segments);
      if (tag === Tag.ack) return new Decoder(segments[0]!).u64();
      if (tag === Tag.keepalive) this.#sendFrame(Tag.keepaliveAck, [segments]);
      else if (tag !== Tag.keepaliveAck) throw new DecodeError(`unexpected frame ${tag} in an open session`);
    }
    return undefined;
  }
}

function encodeMessage(message: OutgoingMessage, sequence: number, acknowledged: number): Segments {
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

function decodeMessage([header = EMPTY, front = EMPTY, middle = EMPTY, data = EMPTY]: Buffer[]): SequencedMessage {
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
