import { Decoder } from '../../encoding/decoder.js';

/** SnapRealmInfo. */
export interface RealmInfo {
  inode: bigint;
  created: bigint;
  /** Zero for the top realm. */
  parent: bigint;
  parentSince: bigint;
  sequence: bigint;
  snapshots: bigint[];
  priorParentSnapshots: bigint[];
}

function decodeIds(decoder: Decoder, count: number): bigint[] {
  const ids: bigint[] = [];
  while (ids.length < count) ids.push(decoder.bigU64());
  return ids;
}

function decodeRealm(decoder: Decoder): RealmInfo {
  const inode = decoder.bigU64();
  const created = decoder.bigU64();
  const parent = decoder.bigU64();
  const parentSince = decoder.bigU64();
  const sequence = decoder.bigU64();
  const own = decoder.u32();
  const prior = decoder.u32();
  const snapshots = decodeIds(decoder, own);
  return { inode, created, parent, parentSince, sequence, snapshots, priorParentSnapshots: decodeIds(decoder, prior) };
}

const STRUCT_HEADER_LENGTH = 6;
const SHORTEST_WRAPPED_REALM = 64;

/**
 * An MDS with `new_snaprealm_info` wraps each realm in a versioned struct. A trace can arrive before the MDS's features
 * do, so the bytes must tell. In a bare realm, the struct's length would be bits 16 to 47 of an inode number: zero for
 * the MDS's own inodes, and at least 2^24 for the others, which start at 2^40.
 */
function isWrapped(trace: Buffer): boolean {
  if (trace.length < STRUCT_HEADER_LENGTH) return false;
  const length = trace.readUInt32LE(2);
  return length >= SHORTEST_WRAPPED_REALM && length < 2 ** 24;
}

/** A realm and then its ancestors. */
export function decodeSnapTrace(bytes: Buffer): RealmInfo[] {
  const decoder = new Decoder(bytes);
  const wrapped = isWrapped(bytes);
  const trace: RealmInfo[] = [];
  while (decoder.remaining > 0) {
    trace.push(wrapped ? decoder.struct('SnapRealmInfoNew', 1, () => decodeRealm(decoder)) : decodeRealm(decoder));
  }
  return trace;
}

export interface SnapMessage {
  /** Present when the trace's first realm is new, and takes these inodes and realms from its parent. */
  split: { inodes: bigint[]; realms: bigint[] } | undefined;
  trace: RealmInfo[];
}

const SNAP_OP_SPLIT = 3;

/** MClientSnap. */
export function decodeSnapMessage(front: Buffer): SnapMessage {
  const decoder = new Decoder(front);
  const op = decoder.u32();
  decoder.skip(8);
  const inodeCount = decoder.u32();
  const realmCount = decoder.u32();
  const traceLength = decoder.u32();
  const split = { inodes: decodeIds(decoder, inodeCount), realms: decodeIds(decoder, realmCount) };
  return { split: op === SNAP_OP_SPLIT ? split : undefined, trace: decodeSnapTrace(decoder.raw(traceLength)) };
}
