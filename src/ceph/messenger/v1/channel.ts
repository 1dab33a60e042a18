import type { Key } from '../../auth/key.js';
import { crc32c } from '../../encoding/crc32c.js';
import { DecodeError, Decoder } from '../../encoding/decoder.js';
import { EMPTY, Encoder, timestampOf, totalLength } from '../../encoding/encoder.js';
import { encodeEntityName, EntityType } from '../../encoding/entity.js';
import { checkLength, LARGEST_GREETING, type Channel } from '../channel.js';
import type { Link } from '../link.js';
import { DEFAULT_PRIORITY, type OutgoingMessage, type SequencedMessage } from '../message.js';

/** The byte before each item of an open session. */
const Tag = { close: 6, message: 7, ack: 8, keepalive: 9, keepalive2: 14, keepalive2Ack: 15 } as const;

/** ceph_msg_header and ceph_msg_footer. */
const HEADER_LENGTH = 53;
const FOOTER_LENGTH = 21;
const FooterFlag = { complete: 1, noDataCrc: 2, signed: 4 } as const;

interface Header {
  sequence: number;
  tid: number;
  type: number;
  version: number;
  /** Of front, middle and data. */
  lengths: number[];
  crc: number;
}

type Expecting = { what: 'tag' } | { what: 'item'; tag: number } | { what: 'body'; header: Header };

const crcOf = (pieces: readonly Buffer[]): number => pieces.reduce((crc, piece) => crc32c(crc, piece), 0);

/** Messenger v1: a tag, then for a message a header, three parts and a footer with their CRCs and a signature. */
export class ChannelV1 implements Channel {
  readonly mode = 'v1';
  /** The longest message to accept. */
  limit = LARGEST_GREETING;
  /** Monitors' connections, and clusters without cephx, have none. */
  signingKey: Key | undefined;
  /** How many messages the handshake has used, which the session does not count. */
  sequenceOffset = 0;
  #expecting: Expecting = { what: 'tag' };

  constructor(
    private readonly link: Pick<Link, 'input' | 'batch'>,
    private readonly clientId: () => number,
  ) {}

  sendMessage(message: OutgoingMessage, sessionSequence: number): void {
    const sequence = sessionSequence + this.sequenceOffset;
    const parts = [[message.front], [message.middle ?? EMPTY], message.data ?? []];
    const lengths = parts.map(totalLength);
    const head = new Encoder(1 + HEADER_LENGTH)
      .u8(Tag.message)
      .u64(sequence)
      .u64(message.tid ?? 0);
    head
      .u16(message.type)
      .u16(message.priority ?? DEFAULT_PRIORITY)
      .u16(message.version);
    for (const length of lengths) head.u32(length);
    encodeEntityName(head.u16(0), { type: EntityType.client, id: this.clientId() || -1 });
    head.u16(message.compatVersion ?? 1).u16(0);
    const crc = crc32c(0, head.finish(), 1);

    const crcs = parts.map(crcOf);
    const footer = new Encoder(FOOTER_LENGTH);
    for (const partCrc of crcs) footer.u32(partCrc);
    footer.u64(this.#signature({ sequence, lengths, crc }, crcs));
    footer.u8(FooterFlag.complete | (this.signingKey ? FooterFlag.signed : 0));
    this.link.batch().push(head.u32(crc).finish(), ...parts.flat(), footer.finish());
  }

  sendAcknowledgement(sequence: number): void {
    this.link.batch().push(new Encoder(9).u8(Tag.ack).u64(sequence).finish());
  }

  sendKeepalive(): void {
    this.link.batch().push(new Encoder(9).u8(Tag.keepalive2).time(timestampOf(Date.now())).finish());
  }

  next(): SequencedMessage | number | undefined {
    for (;;) {
      const expecting = this.#expecting;
      const bytes = this.link.input.take(this.#lengthOf(expecting));
      if (!bytes) return undefined;
      this.#expecting = { what: 'tag' };
      if (expecting.what === 'tag') {
        this.#expecting = { what: 'item', tag: bytes[0]! };
      } else if (expecting.what === 'body') {
        const message = this.#decodeBody(expecting.header, new Decoder(bytes));
        if (message) return message;
      } else if (expecting.tag === Tag.message) {
        this.#expecting = { what: 'body', header: decodeHeader(bytes) };
      } else if (expecting.tag === Tag.ack) {
        return new Decoder(bytes).u64() - this.sequenceOffset;
      } else if (expecting.tag === Tag.keepalive2) {
        this.link.batch().push(Buffer.of(Tag.keepalive2Ack), bytes);
      }
    }
  }

  #lengthOf(expecting: Expecting): number {
    if (expecting.what === 'tag') return 1;
    if (expecting.what === 'body') {
      return checkLength(
        expecting.header.lengths.reduce((sum, length) => sum + length, FOOTER_LENGTH),
        this.limit,
      );
    }
    switch (expecting.tag) {
      case Tag.message:
        return HEADER_LENGTH;
      case Tag.ack:
      case Tag.keepalive2:
      case Tag.keepalive2Ack:
        return 8;
      case Tag.keepalive:
        return 0;
      default:
        throw new DecodeError(
          expecting.tag === Tag.close ? 'the daemon closed the session' : `unknown tag ${expecting.tag}`,
        );
    }
  }

  /** Undefined if the sender aborted the message. */
  #decodeBody(header: Header, body: Decoder): SequencedMessage | undefined {
    const [front, middle, data] = header.lengths.map((length) => body.raw(length)) as [Buffer, Buffer, Buffer];
    const crcs = [body.u32(), body.u32(), body.u32()];
    const signature = body.bigU64();
    const flags = body.u8();
    if (!(flags & FooterFlag.complete)) return undefined;
    // The flag is not signed. The CRC is, so a daemon that did give one cannot be made to seem not to have.
    const covered = flags & FooterFlag.noDataCrc && crcs[2] === 0 ? [front, middle] : [front, middle, data];
    if (covered.some((part, index) => crc32c(0, part) !== crcs[index])) {
      throw new DecodeError('a message has a bad CRC');
    }
    if (this.signingKey && signature !== this.#signature(header, crcs)) {
      throw new DecodeError('a message has a bad signature, or the daemon has cephx_sign_messages off');
    }
    const { sequence, tid, type, version } = header;
    return { sequence, acknowledged: 0, tid, type, version, front, middle, data };
  }

  #signature({ sequence, lengths, crc }: Pick<Header, 'sequence' | 'lengths' | 'crc'>, crcs: number[]): bigint {
    if (!this.signingKey) return 0n;
    const summary = new Encoder(32).u32(crc);
    for (const [index, length] of lengths.entries()) summary.u32(crcs[index]!).u32(length);
    return this.signingKey.signMessage(summary.u32(sequence >>> 0).finish());
  }
}

function decodeHeader(bytes: Buffer): Header {
  const crc = bytes.readUInt32LE(HEADER_LENGTH - 4);
  if (crc32c(0, bytes, 0, HEADER_LENGTH - 4) !== crc) throw new DecodeError('a message header has a bad CRC');
  const decoder = new Decoder(bytes);
  const [sequence, tid, type] = [decoder.u64(), decoder.u64(), decoder.u16()];
  decoder.skip(2); // priority
  return { sequence, tid, type, version: decoder.u16(), lengths: [decoder.u32(), decoder.u32(), decoder.u32()], crc };
}
