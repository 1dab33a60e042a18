import type { Timestamp } from '../../encoding/decoder.js';
import { EMPTY } from '../../encoding/encoder.js';
import type { FlushedFields } from '../wire/caps.js';
import { Cap, HEAD, SNAPSHOT_DIRECTORY } from '../wire/constants.js';
import { NO_QUOTA, NO_XATTRS, type ByteString, type Layout } from '../wire/fields.js';
import type { RecursiveStats } from '../wire/reply.js';
import type { MdsPath } from '../wire/request.js';
import { CapState, type CapView } from './cap-state.js';
import type { Dentry, Directory } from './directory.js';
import type { FileUse } from './file-use.js';
import { EPOCH } from './time.js';

export const FileType = { mask: 0o170000, directory: 0o040000, regular: 0o100000, symlink: 0o120000 } as const;

export const PERMISSIONS = 0o7777;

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

  /** Only `caps/` changes it. */
  readonly caps: CapView = new CapState();
  /** The size that the MDS knows of. */
  reportedSize = 0;
  /** Until when we want a directory to ourselves, having changed it. */
  exclusiveUntil = 0;

  directory: Directory<Inode> | undefined;
  file: FileUse | undefined;
  /** The cached dentries that lead here. */
  links: Dentry<Inode>[] = [];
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

  /** Capabilities that cannot be given back yet. */
  get used(): number {
    const { invalidating, reading, writing } = this.caps;
    const unwritten = this.file?.cache.hasUnwritten ? Cap.Fw | Cap.Fb | Cap.Fc : 0;
    return invalidating | unwritten | (reading ? Cap.Fr : 0) | (writing ? Cap.Fw : 0);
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

  /** As Ceph's logs name it. */
  toString(): string {
    const snapshot = this.isSnapshotDirectory ? '/.snap' : this.isLive ? '' : `@${this.snapshot}`;
    return `inode 0x${this.number.toString(16)}${snapshot}`;
  }
}

const WANTED_FOR_DIRECTORY = Cap.As | Cap.Ls | Cap.Xs | Cap.Fs | Cap.Fx;
const WANTED_FOR_READING = Cap.Fs | Cap.Fr | Cap.Fc;
const WANTED_FOR_WRITING = Cap.Fx | Cap.Fw | Cap.Fb | Cap.As | Cap.Ax | Cap.Xs | Cap.Xx;
