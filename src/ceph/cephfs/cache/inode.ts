import { EMPTY } from '../../encoding/encoder.js';
import type { Timestamp } from '../../encoding/decoder.js';
import type { FileState } from '../data/file-state.js';
import type { MdsSession } from '../mds/session.js';
import type { SnapRealm } from '../caps/realms.js';
import type { Flush, PendingSnapshot } from '../caps/reporter.js';
import type { FlushedFields } from '../wire/caps.js';
import { Cap, HEAD, SNAPSHOT_DIRECTORY } from '../wire/constants.js';
import { NO_QUOTA, NO_XATTRS, type ByteString, type Layout } from '../wire/fields.js';
import type { RecursiveStats } from '../wire/reply.js';
import type { Caller, MdsPath } from '../wire/request.js';
import type { Dentry, Directory } from './directory.js';
import { EPOCH } from './time.js';

export const FileType = { mask: 0o170000, directory: 0o040000, regular: 0o100000, symlink: 0o120000 } as const;

export const PERMISSIONS = 0o7777;

/** What one MDS rank allows us to do with one inode. */
export interface Capability {
  session: MdsSession;
  id: number;
  /** What we may start to use. */
  issued: number;
  /** `issued`, and the revoked bits that we have not yet given back. */
  implemented: number;
  /** What the MDS believes that we want. */
  wanted: number;
  sequence: number;
  issueSequence: number;
  migrateSequence: number;
}

const NO_LAYOUT: Layout = { stripeUnit: 0, stripeCount: 0, objectSize: 0, pool: -1, namespace: '' };
const NO_STATS: RecursiveStats = { bytes: 0, files: 0, subdirectories: 0, ctime: EPOCH };

/** A file as of one snapshot, or live. Each attribute is only as current as the capability that covers it. */
export class Inode implements FlushedFields {
  /** The MDS's version of what we hold, or zero before its first word. */
  version = 0;
  mode = 0;
  uid = 0;
  gid = 0;
  nlink = 1;
  rdev = 0;
  size = 0;
  mtime = EPOCH;
  atime = EPOCH;
  ctime = EPOCH;
  btime = EPOCH;
  /** Counts explicit changes of mtime and atime, which may move them backwards. */
  timeWarpSequence = 0;
  changeCount = 0;
  layout = NO_LAYOUT;
  truncateSequence = 0;
  truncateSize = Infinity;
  /** Zero while unknown, as is `inlineVersion`. */
  xattrVersion = 0;
  xattrs = NO_XATTRS;
  inlineVersion = 0;
  inlineData = EMPTY;
  symlink: ByteString = '';
  encrypted = false;
  files = 0;
  subdirectories = 0;
  recursive = NO_STATS;
  quota = NO_QUOTA;
  snapshotTime: Timestamp | undefined;
  /** Set when a request of ours changed the inode and the reply did not say how. */
  outdated = false;

  caps: Capability[] = [];
  authority: Capability | undefined;
  /** The sum of `caps`. For an inode of a snapshot, which nobody can change, whatever was ever issued. */
  issued = 0;
  /** Revoked bits whose copies outside the client, such as the kernel's, are still being dropped. */
  invalidating = 0;
  invalidations = 0;
  /** The capabilities under which attributes were changed that the MDS has not been sent. */
  dirty = 0;
  /** Changes that were sent and not yet acknowledged, oldest first. */
  flushes: Flush[] | undefined;
  pendingSnapshot: PendingSnapshot | undefined;
  realm: SnapRealm | undefined;
  /** How far we may write. */
  maxSize = 0;
  /** The size that the MDS knows of. */
  reportedSize = 0;
  /** Who the MDS last allowed to open the file for writing. Changes made under capabilities go in their name. */
  writer: Caller | undefined;
  /** Resolves once a daemon that took the rank over has said whether it allows that too. */
  writerCheck: Promise<void> | undefined;
  /** Until when we want a directory to ourselves, having changed it. */
  exclusiveUntil = 0;

  directory: Directory | undefined;
  file: FileState | undefined;
  /** The cached dentries that lead here. */
  links: Dentry[] = [];
  /** How to name an inode of a snapshot to the MDS, which finds only live ones by number. */
  snapshotPath: MdsPath | undefined;
  /** Its directory and the hash of its name, with which the MDS can find it even so. */
  snapshotOrigin: { parent: bigint; hash: number } | undefined;
  /** Requests, open directories and the like, which keep the inode in the cache. */
  pins = 0;
  recentlyUsed = true;
  /** A failure to save changes that no caller has been told of. */
  unreportedFailure: Error | undefined;
  /** Whether a crash now would lose something that was acknowledged. */
  atRisk = false;

  constructor(
    readonly number: bigint,
    readonly snapshot: bigint,
  ) {}

  get isDirectory(): boolean {
    return (this.mode & FileType.mask) === FileType.directory;
  }

  get isRegular(): boolean {
    return (this.mode & FileType.mask) === FileType.regular;
  }

  get isLive(): boolean {
    return this.snapshot === HEAD;
  }

  get isSnapshotDirectory(): boolean {
    return this.snapshot === SNAPSHOT_DIRECTORY;
  }

  /** On the clock of performance.now(): when our capabilities lapse unless their sessions are renewed. */
  get expiry(): number {
    let expiry = Infinity;
    for (const cap of this.caps) expiry = Math.min(expiry, cap.session.expiry);
    return expiry;
  }

  holds(caps: number): boolean {
    return (this.issued & caps) === caps && performance.now() < this.expiry;
  }

  /** As `holds`, but a capability also counts while an invalidation holds its revocation up. */
  mayUse(cap: number): boolean {
    if (this.holds(cap)) return true;
    const heldBack = this.invalidating & (this.authority?.implemented ?? 0) & cap;
    return heldBack !== 0 && performance.now() < this.expiry;
  }

  /** The bits of `dirty`, and those of changes still on their way to the MDS. */
  get unsaved(): number {
    let caps = this.dirty;
    if (this.flushes) for (const flush of this.flushes) caps |= flush.caps;
    return caps;
  }

  /** Capabilities that cannot be given back yet. */
  get used(): number {
    const { file } = this;
    if (!file) return this.invalidating;
    const unwritten = file.cache.hasUnwritten ? Cap.Fw | Cap.Fb | Cap.Fc : 0;
    return this.invalidating | unwritten | (file.reading ? Cap.Fr : 0) | (file.writing ? Cap.Fw : 0);
  }

  get wanted(): number {
    if (this.directory) return performance.now() < this.exclusiveUntil ? WANTED_FOR_DIRECTORY : 0;
    const { file } = this;
    if (!file) return 0;
    return (file.readers ? WANTED_FOR_READING : 0) | (file.writers || file.cache.hasUnwritten ? WANTED_FOR_WRITING : 0);
  }

  /** Lets the MDS's next word stand, even where it would seem older than ours. */
  forgetOrdering(): void {
    this.size = this.reportedSize = this.truncateSequence = this.timeWarpSequence = 0;
    this.xattrVersion = this.inlineVersion = 0;
  }

  capOf(session: MdsSession): Capability | undefined {
    return this.caps.find((cap) => cap.session === session);
  }

  /** As Ceph's logs name it. */
  toString(): string {
    const snapshot = this.isSnapshotDirectory ? '/.snap' : this.isLive ? '' : `@${this.snapshot}`;
    return `inode 0x${this.number.toString(16)}${snapshot}`;
  }
}

const WANTED_FOR_DIRECTORY = Cap.As | Cap.Ls | Cap.Xs | Cap.Fs | Cap.Fx;
const WANTED_FOR_READING = Cap.Fs | Cap.Fr | Cap.Fc;
const WANTED_FOR_WRITING = Cap.Fx | Cap.Fw | Cap.Fb | Cap.As | Cap.Ax | Cap.Xs | Cap.Xx;
