import { DecodeError, Decoder } from '../ceph/encoding/decoder.js';
import { Encoder } from '../ceph/encoding/encoder.js';
import { cString } from './system-call.js';

const HEADER_BYTES = 16;
const GENERIC_HEADER_BYTES = 4;
const ATTRIBUTE_HEADER_BYTES = 4;
const NLMSG_ERROR = 2;
const NLMSG_MIN_TYPE = 16;
const NLM_F_REQUEST = 0x1;
const NLM_F_ACK = 0x4;
const NLM_F_CAPPED = 0x100;
const NLM_F_ACK_TLVS = 0x200;
const NLMSGERR_ATTR_MSG = 1;
const NLA_F_NESTED = 0x8000;
const NLA_TYPE_MASK = 0x3fff;

const paddingAfter = (length: number): number => -length & 3;

function attribute(type: number, value: Buffer): Buffer {
  const header = new Encoder().u16(ATTRIBUTE_HEADER_BYTES + value.length).u16(type);
  return header.raw(value).zeros(paddingAfter(value.length)).finish();
}

/** Encoders of struct nlattr. */
export const netlinkAttribute = {
  u32: (type: number, value: number): Buffer => attribute(type, new Encoder(4).u32(value).finish()),
  u64: (type: number, value: number | bigint): Buffer => attribute(type, new Encoder(8).u64(value).finish()),
  string: (type: number, value: string): Buffer => attribute(type, cString(value)),
  nested: (type: number, inner: readonly Buffer[]): Buffer => attribute(type | NLA_F_NESTED, Buffer.concat(inner)),
};

/** The payload of a record whose `length` includes its header. The last record may lack its padding. */
function payload(decoder: Decoder, length: number, headerBytes: number): Buffer {
  if (length < headerBytes) throw new DecodeError(`a netlink record of ${length} bytes is shorter than its header`);
  const bytes = decoder.raw(length - headerBytes);
  decoder.skip(Math.min(paddingAfter(length), decoder.remaining));
  return bytes;
}

/** The attributes of a reply, by type. One that is absent is undefined; one that is too short throws. */
export class NetlinkAttributes {
  readonly #attributes: { type: number; value: Buffer }[] = [];

  constructor(bytes: Buffer) {
    for (const decoder = new Decoder(bytes); decoder.remaining > 0;) {
      const length = decoder.u16();
      const type = decoder.u16() & NLA_TYPE_MASK;
      this.#attributes.push({ type, value: payload(decoder, length, ATTRIBUTE_HEADER_BYTES) });
    }
  }

  #first(type: number): Buffer | undefined {
    return this.#attributes.find((candidate) => candidate.type === type)?.value;
  }

  #integer(type: number, width: 'u8' | 'u16' | 'u32'): number | undefined {
    const value = this.#first(type);
    return value && new Decoder(value)[width]();
  }

  u8(type: number): number | undefined {
    return this.#integer(type, 'u8');
  }

  u16(type: number): number | undefined {
    return this.#integer(type, 'u16');
  }

  u32(type: number): number | undefined {
    return this.#integer(type, 'u32');
  }

  string(type: number): string | undefined {
    return this.#first(type)?.toString().split('\0')[0];
  }

  /** The contents of every attribute of this type, since a list repeats one. */
  nested(type: number): NetlinkAttributes[] {
    const matches = this.#attributes.filter((candidate) => candidate.type === type);
    return matches.map(({ value }) => new NetlinkAttributes(value));
  }
}

/** struct nlmsghdr and struct genlmsghdr, then the attributes. Asks for an acknowledgement. */
export function encodeRequest(family: number, version: number, command: number, attributes: readonly Buffer[]): Buffer {
  const body = Buffer.concat(attributes);
  const encoder = new Encoder().u32(HEADER_BYTES + GENERIC_HEADER_BYTES + body.length);
  encoder
    .u16(family)
    .u16(NLM_F_REQUEST | NLM_F_ACK)
    .zeros(8); // sequence, port
  return encoder.u8(command).u8(version).zeros(2).raw(body).finish();
}

export type NetlinkMessage =
  | { kind: 'reply'; attributes: NetlinkAttributes }
  /** `result` is 0 or a negative errno; `reason` is the kernel's own explanation. */
  | { kind: 'acknowledgement'; result: number; reason: string | undefined };

export function decodeMessages(datagram: Buffer): NetlinkMessage[] {
  const messages: NetlinkMessage[] = [];
  for (const decoder = new Decoder(datagram); decoder.remaining > 0;) {
    const length = decoder.u32();
    const type = decoder.u16();
    const flags = decoder.u16();
    decoder.skip(8); // sequence, port
    const body = new Decoder(payload(decoder, length, HEADER_BYTES));
    if (type === NLMSG_ERROR) messages.push(decodeAcknowledgement(body, flags));
    if (type < NLMSG_MIN_TYPE) continue;
    body.skip(GENERIC_HEADER_BYTES);
    messages.push({ kind: 'reply', attributes: new NetlinkAttributes(body.raw(body.remaining)) });
  }
  return messages;
}

/** struct nlmsgerr, which quotes the request's header and, unless capped, its payload. */
function decodeAcknowledgement(body: Decoder, flags: number): NetlinkMessage {
  const result = body.i32();
  const requestLength = body.u32();
  body.skip(HEADER_BYTES - 4);
  if (!(flags & NLM_F_ACK_TLVS)) return { kind: 'acknowledgement', result, reason: undefined };
  if (!(flags & NLM_F_CAPPED)) payload(body, requestLength, HEADER_BYTES);
  const reason = new NetlinkAttributes(body.raw(body.remaining)).string(NLMSGERR_ATTR_MSG);
  return { kind: 'acknowledgement', result, reason };
}
