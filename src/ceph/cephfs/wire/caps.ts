/** MClientCaps and MClientCapRelease. */
import { Decoder } from '../../encoding/decoder.js';
import { EMPTY, Encoder } from '../../encoding/encoder.js';
import { decodeLarge, decodeLayout, decodeXattrs, encodeLarge } from './fields.js';
import { decodeInlineData, type CapGrant, type InodeFields } from './reply.js';
import type { Caller } from './request.js';
import { decodeSnapTrace, type RealmInfo } from './snap.js';

export const CapOp = {
  grant: 0,
  revoke: 1,
  truncate: 2,
  export: 3,
  import: 4,
  update: 5,
  flushAck: 8,
  flushSnap: 9,
  flushSnapAck: 10,
} as const;

export const CAPS_VERSION = 10;
export const CAP_RELEASE_VERSION = 2;

/** ceph_mds_cap_peer: the other end of a migration. */
export interface CapPeer {
  id: number;
  sequence: number;
  migrateSequence: number;
  rank: number;
  /** Whether the exporter waits for us to release its capability. */
  release: boolean;
}

export interface CapsMessage {
  op: number;
  inode: bigint;
  grant: CapGrant;
  /** Absent from an export. `files` and `subdirectories` are -1 where the message has none. */
  fields: InodeFields | undefined;
  peer: CapPeer | undefined;
  snapTrace: RealmInfo[];
  epochBarrier: number;
}

const BODY_LENGTH = 84;
const PEER_LENGTH = 21;
const PEER_RELEASE = 2;

function decodePeer(decoder: Decoder): CapPeer | undefined {
  const peer = {
    id: decoder.u64(),
    sequence: decoder.u32(),
    migrateSequence: decoder.u32(),
    rank: decoder.i32(),
    release: (decoder.u8() & PEER_RELEASE) !== 0,
  };
  return peer.id === 0 ? undefined : peer;
}

export function decodeCaps(front: Buffer, middle: Buffer, version: number): CapsMessage {
  const decoder = new Decoder(front);
  const op = decoder.u32();
  const inode = decoder.bigU64();
  const realm = decoder.bigU64();
  const id = decoder.u64();
  const sequence = decoder.u32();
  decoder.skip(4); // issue sequence
  const caps = decoder.u32();
  const wanted = decoder.u32();
  decoder.skip(4); // dirty
  const grant = {
    caps,
    wanted,
    id,
    sequence,
    migrateSequence: decoder.u32(),
    realm,
    fromAuthority: op === CapOp.import,
  };
  decoder.skip(8); // follows
  const traceLength = decoder.u32();
  const owner = { uid: decoder.u32(), gid: decoder.u32(), mode: decoder.u32(), nlink: decoder.u32() };
  decoder.skip(4); // the middle's length
  const xattrVersion = decodeLarge(decoder);

  let peer: CapPeer | undefined;
  let body: FileBody | undefined;
  if (op === CapOp.export) {
    peer = decodePeer(decoder);
    decoder.skip(BODY_LENGTH - PEER_LENGTH);
  } else {
    body = decodeFileBody(decoder);
  }
  const snapTrace = decodeSnapTrace(decoder.raw(traceLength));
  decoder.blob(); // locks
  if (op === CapOp.import) peer = decodePeer(decoder);
  const inlineVersion = decodeLarge(decoder);
  const inlineData = decodeInlineData(decoder);
  const epochBarrier = decoder.u32();
  if (!body) return { op, inode, grant, fields: undefined, peer, snapTrace, epochBarrier };

  decoder.skip(16); // oldest flush, caller
  body.layout.namespace = decoder.string();
  const btime = decoder.time();
  const changeCount = decodeLarge(decoder);
  decoder.skip(4); // flags
  const fields: InodeFields = Object.assign(body, owner, {
    xattrVersion,
    xattrs: decodeXattrs(middle),
    inlineVersion,
    inlineData,
    btime,
    changeCount,
    files: version >= 11 ? decoder.i64() : -1,
    subdirectories: version >= 11 ? decoder.i64() : -1,
  });
  return { op, inode, grant, fields, peer, snapTrace, epochBarrier };
}

type FileBody = Pick<
  InodeFields,
  'size' | 'maxSize' | 'truncateSize' | 'truncateSequence' | 'mtime' | 'atime' | 'ctime' | 'layout' | 'timeWarpSequence'
>;

function decodeFileBody(decoder: Decoder): FileBody {
  return {
    size: decodeLarge(decoder),
    maxSize: decodeLarge(decoder),
    truncateSize: decodeLarge(decoder),
    truncateSequence: decoder.u32(),
    mtime: decoder.time(),
    atime: decoder.time(),
    ctime: decoder.time(),
    layout: decodeLayout(decoder),
    timeWarpSequence: decoder.u32(),
  };
}

/** The attributes that a client may have changed under its capabilities. */
export type FlushedFields = Omit<
  InodeFields,
  'layout' | 'maxSize' | 'xattrVersion' | 'xattrs' | 'files' | 'subdirectories'
>;

export interface CapUpdate {
  op: typeof CapOp.update | typeof CapOp.flushSnap;
  inode: bigint;
  realm: bigint;
  cap: { id: number; sequence: number; issueSequence: number; migrateSequence: number };
  caps: number;
  wanted: number;
  dirty: number;
  /** The newest snapshot that the dirty attributes come after. */
  follows: bigint;
  fields: FlushedFields;
  wantedMaxSize: number;
  epochBarrier: number;
  oldestFlushTid: number;
  caller: Caller | undefined;
  /** Asks the MDS to write its journal now. */
  urgent: boolean;
  /** Tells the MDS that a snapshot's attributes are yet to come. */
  snapshotPending: boolean;
  /** Locks for the MDS to record as ours. */
  locks?: Buffer | undefined;
}

const UpdateFlag = { sync: 1, pendingCapSnap: 4 } as const;
const NOBODY = 0xffffffff;

export function encodeCapUpdate(update: CapUpdate): Buffer {
  const { cap, fields } = update;
  const encoder = new Encoder(256);
  encoder.u32(update.op).u64(update.inode).u64(update.realm).u64(cap.id).u32(cap.sequence).u32(cap.issueSequence);
  encoder.u32(update.caps).u32(update.wanted).u32(update.dirty).u32(cap.migrateSequence).u64(update.follows);
  encoder.u32(0).u32(fields.uid).u32(fields.gid).u32(fields.mode).u32(fields.nlink);
  encoder.zeros(12); // No xattrs: they are never changed without asking.
  encodeLarge(encoder.u64(fields.size).u64(update.wantedMaxSize), fields.truncateSize).u32(fields.truncateSequence);
  encoder.time(fields.mtime).time(fields.atime).time(fields.ctime).zeros(28).u32(fields.timeWarpSequence);
  encodeLarge(encoder.blob(update.locks ?? EMPTY), fields.inlineVersion).blob(fields.inlineData);
  encoder.u32(update.epochBarrier).u64(update.oldestFlushTid);
  encoder.u32(update.caller?.uid ?? NOBODY).u32(update.caller?.gid ?? NOBODY);
  encoder.string('').time(fields.btime).u64(fields.changeCount);
  return encoder
    .u32((update.urgent ? UpdateFlag.sync : 0) | (update.snapshotPending ? UpdateFlag.pendingCapSnap : 0))
    .finish();
}

/** ceph_mds_cap_item. */
export interface CapRelease {
  inode: bigint;
  id: number;
  migrateSequence: number;
  issueSequence: number;
}

export function encodeCapReleases(releases: readonly CapRelease[], epochBarrier: number): Buffer {
  return new Encoder(8 + releases.length * 24)
    .list(releases, (encoder, cap) =>
      encoder.u64(cap.inode).u64(cap.id).u32(cap.migrateSequence).u32(cap.issueSequence),
    )
    .u32(epochBarrier)
    .finish();
}
