/** The messages that open, keep, rebuild and reclaim a session, and the MDS's lease and quota notices. */
import { decodeAddressVector } from '../../encoding/address.js';
import { Decoder } from '../../encoding/decoder.js';
import { Encoder } from '../../encoding/encoder.js';
import { OUR_FEATURES } from './features.js';
import { decodeBytes, decodeCount, decodeQuota, encodeBytes, type ByteString, type Quota } from './fields.js';
import { OUR_METRIC_TYPES } from './metrics.js';
import type { RecursiveStats } from './reply.js';

export const SessionOp = {
  requestOpen: 0,
  open: 1,
  requestClose: 2,
  close: 3,
  requestRenew: 4,
  renewed: 5,
  stale: 6,
  recall: 7,
  flush: 8,
  flushAck: 9,
  forceReadOnly: 10,
  reject: 11,
  requestJournalFlush: 12,
} as const;

export const SESSION_OPEN_VERSION = 4;

export interface SessionMessage {
  op: number;
  sequence: number;
  maxCaps: number;
  metadata: Map<string, string>;
  /** The first 32 feature bits, or zero when the message has none. */
  features: number;
  /** Likewise, the types of metrics that the MDS takes. */
  metricTypes: number;
}

/** The first 32 bits of a feature_bitset_t. */
function decodeBitset(decoder: Decoder): number {
  const bytes = decoder.blob();
  return bytes.length >= 4 ? bytes.readUInt32LE(0) : 0;
}

const encodeBitset = (encoder: Encoder, bits: number): Encoder => encoder.u32(8).u64(bits);

export function decodeSession(front: Buffer, version: number): SessionMessage {
  const decoder = new Decoder(front);
  const op = decoder.u32();
  const sequence = decoder.u64();
  decoder.skip(8);
  const maxCaps = decoder.u32();
  decoder.skip(4);
  const text = (): string => decoder.string();
  const metadata = version >= 2 ? decoder.map(text, text) : new Map<string, string>();
  const features = version >= 3 ? decodeBitset(decoder) : 0;
  const metricTypes = version >= 4 ? decoder.struct('metric_spec_t', 1, () => decodeBitset(decoder)) : 0;
  return { op, sequence, maxCaps, metadata, features, metricTypes };
}

const sessionHead = (op: number, sequence: number): Encoder => new Encoder().u32(op).u64(sequence).zeros(16);

/** Version 1 of MClientSession: the head alone. */
export const encodeSession = (op: number, sequence: number): Buffer => sessionHead(op, sequence).finish();

export function encodeSessionOpen(metadata: Record<string, string>): Buffer {
  const encoder = sessionHead(SessionOp.requestOpen, 0);
  encoder.list(Object.entries(metadata), (_, [key, value]) => encoder.string(key).string(value));
  return encodeBitset(encoder, OUR_FEATURES)
    .struct(1, 1, () => encodeBitset(encoder, OUR_METRIC_TYPES))
    .finish();
}

export const RECONNECT_VERSION = 5;
export const RECONNECT_OLDEST_READER = 4;

/** cap_reconnect_t. */
export interface CapReconnect {
  inode: bigint;
  id: number;
  wanted: number;
  issued: number;
  realm: bigint;
  follows: bigint;
  locks: Buffer;
}

export interface RealmReconnect {
  inode: bigint;
  sequence: bigint;
  parent: bigint;
}

/** The data segment of MClientReconnect. With no path given, the MDS finds each inode by its number. */
export function encodeReconnect(
  caps: readonly CapReconnect[],
  realms: readonly RealmReconnect[],
  more: boolean,
): Buffer {
  return new Encoder(64 + caps.length * 64)
    .list(caps, (encoder, cap) =>
      encoder.u64(cap.inode).struct(2, 1, () => {
        encoder.string('').u64(cap.id).u32(cap.wanted).u32(cap.issued).u64(cap.realm).u64(0);
        encoder.blob(cap.locks).u64(cap.follows);
      }),
    )
    .list(realms, (encoder, realm) =>
      encoder.struct(1, 1, () => encoder.u64(realm.inode).u64(realm.sequence).u64(realm.parent)),
    )
    .bool(more)
    .finish();
}

const RECLAIM_RESET = 1;

/** MClientReclaim: asks the MDS to evict the session that has this UUID. */
export const encodeReclaim = (uuid: string): Buffer => new Encoder().string(uuid).u32(RECLAIM_RESET).finish();

export interface ReclaimReply {
  result: number;
  /** An OSD map epoch in which the old client is blocklisted. */
  epoch: number;
  /** Whether the session was still there. */
  found: boolean;
}

export function decodeReclaimReply(front: Buffer): ReclaimReply {
  const decoder = new Decoder(front);
  return { result: decoder.i32(), epoch: decoder.u32(), found: decodeAddressVector(decoder).length > 0 };
}

const LEASE_RELEASE = 2;

/** MClientLease from an MDS, which is always a revocation, with the message that answers it. */
export function decodeLeaseRevocation(front: Buffer): { directory: bigint; name: ByteString; answer: Buffer } {
  const decoder = new Decoder(front);
  decoder.skip(1);
  const mask = decoder.u16();
  const directory = decoder.bigU64();
  const rangeAndSequence = decoder.raw(20);
  decoder.skip(4);
  const name = decodeBytes(decoder);
  const answer = new Encoder().u8(LEASE_RELEASE).u16(mask).u64(directory).raw(rangeAndSequence).u32(0);
  return { directory, name, answer: encodeBytes(answer, name).finish() };
}

/** MClientQuota. */
export function decodeQuotaMessage(front: Buffer): { inode: bigint; recursive: RecursiveStats; quota: Quota } {
  const decoder = new Decoder(front);
  const inode = decoder.bigU64();
  const recursive = {
    ctime: decoder.time(),
    bytes: decodeCount(decoder),
    files: decodeCount(decoder),
    subdirectories: decodeCount(decoder),
  };
  return { inode, recursive, quota: decodeQuota(decoder) };
}
