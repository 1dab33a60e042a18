/** MClientRequest. */
import type { Timestamp } from '../../encoding/decoder.js';
import { Encoder } from '../../encoding/encoder.js';
import { Op, type OpName } from './constants.js';
import { encodeBytes, type ByteString, type Xattrs } from './fields.js';

export const REQUEST_VERSION = 6;

export interface Caller {
  uid: number;
  gid: number;
}

/** A caller who may be anybody, as FUSE's are on a mount that allows id mapping. It can own no file. */
export const UNNAMED_CALLER: Caller = { uid: 2 ** 32 - 1, gid: 2 ** 32 - 1 };

/**
 * What the MDS is told for an unnamed caller, so that a key that tells callers apart refuses it: `root_squash` for the
 * gid, and `uid=` for the uid. That is the highest uid that may remove a snapshot by default.
 */
const LEAST_TRUSTED: Caller = { uid: 2 ** 32 - 2, gid: 0 };

export const isUnnamed = ({ uid, gid }: Caller): boolean => uid === UNNAMED_CALLER.uid || gid === UNNAMED_CALLER.gid;

/** An unnamed caller passes for any other, so only a key that treats all callers alike should be used with one. */
export const isSameCaller = (one: Caller | undefined, other: Caller): boolean =>
  one !== undefined && (isUnnamed(other) || (one.uid === other.uid && one.gid === other.gid));

/** filepath: a path below an inode. An empty component stands for `.snap`. */
export interface MdsPath {
  base: bigint;
  path: ByteString;
}

/** ceph_mds_request_release: capabilities, and perhaps a lease, given up so that the MDS need not revoke them. */
export interface Release {
  inode: bigint;
  capId: number;
  caps: number;
  wanted: number;
  sequence: number;
  issueSequence: number;
  migrateSequence: number;
  lease?: { name: ByteString; sequence: number };
}

/** What stays the same however often a request is sent. */
export interface RequestBody {
  op: OpName;
  caller: Caller;
  path: MdsPath;
  /** A second path, or a string such as an xattr's name. */
  path2?: MdsPath | ByteString;
  /** For a name that is made. */
  alternateName?: ByteString | undefined;
  /** Writes the operation's member of ceph_mds_request_args. */
  args?: (encoder: Encoder) => unknown;
}

/** 2 has wider counts of retries and forwards, and 3 a new inode's owner. An MDS cannot skip what it does not know. */
export type HeadVersion = 1 | 2 | 3;

export interface Attempt {
  headVersion: HeadVersion;
  oldestTid: number;
  mapEpoch: number;
  retries: number;
  forwards: number;
  stamp: Timestamp;
  wantsDentry: boolean;
  /** For a request that the MDS answered but may not have journaled: the inode number that it gave out. */
  replayedInode: bigint | undefined;
  releases: readonly Release[];
}

const Flag = { replay: 1, wantDentry: 2 } as const;
const ARGS_LENGTH = 56;
const HEAD_3_LENGTH = 118;

export function encodeRequest(body: RequestBody, attempt: Attempt): Buffer {
  const { op, path, path2 = '', args } = body;
  const caller = isUnnamed(body.caller) ? LEAST_TRUSTED : body.caller;
  const encoder = new Encoder(320);
  const flags = (attempt.replayedInode === undefined ? 0 : Flag.replay) | (attempt.wantsDentry ? Flag.wantDentry : 0);
  encoder.u16(attempt.headVersion).u64(attempt.oldestTid).u32(attempt.mapEpoch).u32(flags);
  encoder.u8(Math.min(attempt.retries, 255)).u8(attempt.forwards).u16(attempt.releases.length);
  encoder
    .u32(Op[op])
    .u32(caller.uid)
    .u32(caller.gid)
    .u64(attempt.replayedInode ?? 0);
  const argsEnd = encoder.length + ARGS_LENGTH;
  args?.(encoder);
  encoder.zeros(argsEnd - encoder.length);
  if (attempt.headVersion >= 2) encoder.u32(attempt.retries).u32(attempt.forwards);
  if (attempt.headVersion >= 3) encoder.u32(HEAD_3_LENGTH).u32(caller.uid).u32(caller.gid);
  encodePath(encoder, path);
  encodePath(encoder, typeof path2 === 'string' ? { base: 0n, path: path2 } : path2);
  for (const release of attempt.releases) {
    encoder.u64(release.inode).u64(release.capId).u32(release.caps).u32(release.wanted);
    encoder.u32(release.sequence).u32(release.issueSequence).u32(release.migrateSequence);
    encodeBytes(encoder.u32(release.lease?.sequence ?? 0), release.lease?.name ?? '');
  }
  encoder.time(attempt.stamp).u32(1).u64(caller.gid);
  // Neither of fscrypt's fields follows.
  return encodeBytes(encoder, body.alternateName ?? '')
    .u32(0)
    .u32(0)
    .finish();
}

/** The data of a request that makes an inode: the extended attributes that the inode starts with. */
export function encodeInitialXattrs(xattrs: Xattrs): Buffer {
  const encoder = new Encoder().u32(xattrs.size);
  for (const [name, value] of xattrs) encodeBytes(encoder, name).blob(value);
  return encoder.finish();
}

function encodePath(encoder: Encoder, { base, path }: MdsPath): void {
  encodeBytes(encoder.u8(1).u64(base), path);
}
