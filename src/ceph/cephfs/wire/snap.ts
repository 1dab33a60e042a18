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

/** A realm and then its ancestors. */
export function decodeSnapTrace(bytes: Buffer): RealmInfo[] {
  const decoder = new Decoder(bytes);
  const trace: RealmInfo[] = [];
  while (decoder.remaining > 0) {
    const inode = decoder.bigU64();
    const created = decoder.bigU64();
    const parent = decoder.bigU64();
    const parentSince = decoder.bigU64();
    const sequence = decoder.bigU64();
    const own = decoder.u32();
    const prior = decoder.u32();
    const snapshots = decodeIds(decoder, own);
    trace.push({
      inode,
      created,
      parent,
      parentSince,
      sequence,
      snapshots,
      priorParentSnapshots: decodeIds(decoder, prior),
    });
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
