/** MClientReply, in the length-prefixed encoding that every MDS since Nautilus offers. */
import { DecodeError, Decoder, type Timestamp } from '../../encoding/decoder.js';
import { EMPTY } from '../../encoding/encoder.js';
import { copyToKeep } from '../../support/bytes.js';
import {
  decodeBytes,
  decodeCount,
  decodeLarge,
  decodeLayout,
  decodeQuota,
  decodeXattrs,
  type ByteString,
  type Layout,
  type Quota,
  type Xattrs,
} from './fields.js';
import { decodeSnapTrace, type RealmInfo } from './snap.js';

/** The fields of an inode that come with both replies and capability messages. */
export interface InodeFields {
  mode: number;
  uid: number;
  gid: number;
  nlink: number;
  layout: Layout;
  size: number;
  maxSize: number;
  truncateSize: number;
  truncateSequence: number;
  mtime: Timestamp;
  atime: Timestamp;
  ctime: Timestamp;
  btime: Timestamp;
  timeWarpSequence: number;
  changeCount: number;
  xattrVersion: number;
  xattrs: Xattrs | undefined;
  inlineVersion: number;
  inlineData: Buffer;
  files: number;
  subdirectories: number;
}

/** ceph_mds_reply_cap. */
export interface CapGrant {
  caps: number;
  wanted: number;
  id: number;
  sequence: number;
  migrateSequence: number;
  realm: bigint | undefined;
  fromAuthority: boolean;
}

/** nest_info_t: totals of everything below a directory. */
export interface RecursiveStats {
  bytes: number;
  files: number;
  subdirectories: number;
  ctime: Timestamp;
}

export interface InodeStat extends InodeFields {
  number: bigint;
  snapshot: bigint;
  rdev: number;
  version: number;
  grant: CapGrant;
  recursive: RecursiveStats;
  /** For each split fragment, by how many bits. */
  splits: Map<number, number> | undefined;
  symlink: ByteString;
  hashType: number;
  quota: Quota;
  pin: number;
  snapshotTime: Timestamp | undefined;
  snapshots: number;
  encrypted: boolean;
  charmap: Charmap | undefined;
}

/** charmap_md_t: how a directory's names are to be stored. */
export interface Charmap {
  caseSensitive: boolean;
  normalization: string;
  encoding: string;
}

export interface Lease {
  durationMs: number;
  sequence: number;
}

export interface NamedEntry {
  name: ByteString;
  /** Empty if it has none. */
  alternateName: ByteString;
  lease: Lease | undefined;
}

/** DirStat: a fragment, and the rank that owns it if that is not the directory's own. */
export interface FragmentStat {
  fragment: number;
  rank: number;
}

export interface Reply {
  result: number;
  /** Whether the MDS has journaled the change. */
  safe: boolean;
  dentry?: { directory: InodeStat; fragment: FragmentStat } & NamedEntry;
  target?: InodeStat;
  extra: Buffer;
  snapTrace: RealmInfo[];
}

export function decodeReply(front: Buffer): Reply {
  const decoder = new Decoder(front);
  decoder.skip(4);
  const result = decoder.i32();
  decoder.skip(4);
  const safe = decoder.bool();
  const hasDentry = decoder.bool();
  const hasTarget = decoder.bool();
  const trace = new Decoder(decoder.blob());
  const reply: Reply = { result, safe, extra: decoder.blob(), snapTrace: decodeSnapTrace(decoder.blob()) };
  if (trace.remaining === 0) return reply;
  if (hasDentry) {
    const directory = decodeInodeStat(trace);
    reply.dentry = {
      directory,
      fragment: decodeFragmentStat(trace),
      ...decodeNamedEntry(trace),
    };
  }
  if (hasTarget) reply.target = decodeInodeStat(trace);
  return reply;
}

const CAP_FROM_AUTHORITY = 1;
const NO_PIN = -1;
const NEVER: Timestamp = { seconds: 0, nanoseconds: 0 };

function decodeInodeStat(decoder: Decoder): InodeStat {
  return decoder.struct('InodeStat', 8, (version) => {
    const stat: InodeStat = {
      number: decoder.bigU64(),
      snapshot: decoder.bigU64(),
      rdev: decoder.u32(),
      version: decodeLarge(decoder),
      xattrVersion: decodeLarge(decoder),
      grant: {
        caps: decoder.u32(),
        wanted: decoder.u32(),
        // For an inode of a snapshot the MDS leaves this uninitialised.
        id: decodeLarge(decoder),
        sequence: decoder.u32(),
        migrateSequence: decoder.u32(),
        realm: decoder.bigU64(),
        fromAuthority: (decoder.u8() & CAP_FROM_AUTHORITY) !== 0,
      },
      layout: decodeLayout(decoder),
      ctime: decoder.time(),
      mtime: decoder.time(),
      atime: decoder.time(),
      timeWarpSequence: decoder.u32(),
      size: decodeLarge(decoder),
      maxSize: decodeLarge(decoder),
      truncateSize: decodeLarge(decoder),
      truncateSequence: decoder.u32(),
      mode: decoder.u32(),
      uid: decoder.u32(),
      gid: decoder.u32(),
      nlink: decoder.u32(),
      files: decodeCount(decoder),
      subdirectories: decodeCount(decoder),
      recursive: {
        bytes: decodeCount(decoder),
        files: decodeCount(decoder),
        subdirectories: decodeCount(decoder),
        ctime: decoder.time(),
      },
      splits: decodeSplits(decoder),
      symlink: decodeBytes(decoder),
      hashType: decodeDirectoryLayout(decoder),
      xattrs: decodeXattrs(decoder.blob()),
      inlineVersion: decodeLarge(decoder),
      inlineData: decodeInlineData(decoder),
      quota: decodeQuota(decoder),
      btime: NEVER,
      changeCount: 0,
      pin: NO_PIN,
      snapshotTime: undefined,
      snapshots: 0,
      encrypted: false,
      charmap: undefined,
    };
    stat.layout.namespace = decoder.string();
    stat.btime = decoder.time();
    stat.changeCount = decodeLarge(decoder);
    if (version >= 2) stat.pin = decoder.i32();
    if (version >= 3) stat.snapshotTime = decoder.time();
    if (version >= 4) stat.snapshots = decodeCount(decoder);
    if (version >= 5) for (let left = decoder.count() * 2; left > 0; left--) decoder.skip(decoder.u32());
    if (version >= 6) decoder.skip(1);
    if (version >= 7) stat.encrypted = decoder.blob().length > 0;
    if (version >= 8) {
      decoder.blob(); // fscrypt's size
      stat.charmap = decodeCharmap(decoder);
    }
    return stat;
  });
}

const CHARMAP_KIND = 1n;

/** From an inode's optional metadata, of which it is the only kind so far. */
function decodeCharmap(decoder: Decoder): Charmap | undefined {
  return decoder.struct('optmetadata', 1, () => {
    let charmap: Charmap | undefined;
    for (let left = decoder.count(); left > 0; left--) {
      if (decoder.bigU64() !== CHARMAP_KIND) decoder.skipStruct();
      else
        charmap = decoder.struct('charmap_md_t', 1, () => ({
          caseSensitive: decoder.bool(),
          normalization: decoder.string(),
          encoding: decoder.string(),
        }));
    }
    return charmap;
  });
}

export function decodeInlineData(decoder: Decoder): Buffer {
  const length = decoder.u32();
  return length === 0 ? EMPTY : copyToKeep(decoder.raw(length));
}

const HASH_BITS = 24;

function decodeFragment(decoder: Decoder): number {
  const fragment = decoder.u32();
  if (fragment >>> HASH_BITS > HASH_BITS) throw new DecodeError(`impossible fragment ${fragment.toString(16)}`);
  return fragment;
}

function decodeSplits(decoder: Decoder): Map<number, number> | undefined {
  let splits: Map<number, number> | undefined;
  for (let left = decoder.count(); left > 0; left--) {
    const fragment = decodeFragment(decoder);
    const bits = decoder.i32();
    if (bits < 0 || bits + (fragment >>> HASH_BITS) > HASH_BITS)
      throw new DecodeError(`impossible split by ${bits} bits`);
    (splits ??= new Map()).set(fragment, bits);
  }
  return splits;
}

function decodeDirectoryLayout(decoder: Decoder): number {
  const hashType = decoder.u8();
  decoder.skip(7);
  return hashType;
}

function decodeFragmentStat(decoder: Decoder): FragmentStat {
  return decoder.struct('DirStat', 1, () => ({ fragment: decodeFragment(decoder), rank: decoder.i32() }));
}

const LEASE_VALID = 3;

function decodeNamedEntry(decoder: Decoder): NamedEntry {
  const name = decodeBytes(decoder);
  return decoder.struct('LeaseStat', 2, (version) => {
    const isValid = decoder.u16() & LEASE_VALID;
    const lease = { durationMs: decoder.u32(), sequence: decoder.u32() };
    return { name, alternateName: version >= 2 ? decodeBytes(decoder) : '', lease: isValid ? lease : undefined };
  });
}

export interface ListingReply {
  fragment: FragmentStat;
  endsFragment: boolean;
  entries: (NamedEntry & { stat: InodeStat })[];
}

/** The extra bytes of a reply to readdir or lssnap. */
export function decodeListing(extra: Buffer): ListingReply {
  const decoder = new Decoder(extra);
  const fragment = decodeFragmentStat(decoder);
  const count = decoder.count();
  const listing: ListingReply = { fragment, endsFragment: (decoder.u16() & 1) !== 0, entries: [] };
  for (let left = count; left > 0; left--) {
    listing.entries.push({ ...decodeNamedEntry(decoder), stat: decodeInodeStat(decoder) });
  }
  return listing;
}

/** MClientRequestForward. */
export function decodeForward(front: Buffer): { rank: number; forwards: number } {
  const decoder = new Decoder(front);
  return { rank: decoder.i32(), forwards: decoder.i32() };
}
