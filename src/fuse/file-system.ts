import type { Timestamp } from '../ceph/encoding/decoder.js';

/** The node id of the mount's root. The file system chooses all others: anything but 0. */
export const ROOT_NODE = 1n;

/** An answer that is at hand is sent at once, without a trip through the promise queue. */
export type Answer<T> = T | Promise<T>;

/** The uid and gid of a caller whom the kernel does not name. */
export const UNKNOWN_ID = 2 ** 32 - 1;

/** Who is asking. The kernel has checked their permissions already, against the attributes that it was given. */
export interface Caller {
  /** On a mount that allows id mapping, both are `UNKNOWN_ID` in every call that makes no inode. */
  readonly uid: number;
  readonly gid: number;
  /** The calling thread. It is 0 for one outside the mounter's PID namespace. */
  readonly pid: number;
  /** Given with `create`, `mkdir` and `mknod`. The kernel has applied it already, unless the mount has `acls`. */
  readonly umask?: number;
  /** An earlier server had read this request and never answered, so it may have been carried out already. */
  readonly resent: boolean;
  /**
   * Aborts when the process gets a signal, even a harmless one; failing with ECANCELED then gives it EINTR. Programs
   * expect that from lock waits only. Made on first use.
   */
  readonly signal: AbortSignal;
}

export interface Attributes {
  /** What `stat` shows, which need not be the node id. */
  inode: bigint;
  size: number;
  /** In units of 512 bytes. */
  blocks: number;
  atime: Timestamp;
  mtime: Timestamp;
  ctime: Timestamp;
  /** Type and permission bits. */
  mode: number;
  links: number;
  uid: number;
  gid: number;
  /** The kernel's 32-bit encoding, as `mknod` was given it. */
  rdev: number;
  /** The preferred I/O size. */
  blockSize: number;
  /** How long the kernel may use these without asking: 0 for not at all, Infinity for until they are invalidated. */
  validSeconds: number;
}

/** A name's target. Each one that reaches the kernel adds one to the node's lookup count, which `forget` takes away. */
export interface Entry {
  node: bigint;
  attributes: Attributes;
  /** How long the kernel may use the name without asking. */
  validSeconds: number;
}

/** A name that does not exist, which the kernel may remember. Failing with ENOENT is the same with no caching. */
export interface MissingEntry {
  node?: undefined;
  validSeconds: number;
}

/**
 * Only the fields that are present change. None is for `chown(-1, -1)`, and before a write or `fallocate` that must
 * take privileges from the file. The kernel has then checked no permission.
 */
export interface AttributeChanges {
  /** Present for ftruncate. */
  handle?: bigint;
  /** Permission bits only. */
  mode?: number;
  uid?: number;
  gid?: number;
  size?: number;
  atime?: Timestamp | 'now';
  mtime?: Timestamp | 'now';
  /** Also clear the set-id bits: this is a change of owner, or a truncation by a caller without CAP_FSETID. */
  killPrivileges: boolean;
}

export interface OpenFile {
  /** Comes back with each call on this open file, to a later server of the same mount too. */
  handle: bigint;
  /** Keep what the kernel has cached of the file's data or the directory's listing. Otherwise opening drops it. */
  keepCache?: boolean;
  /** Bypass the page cache. Before Linux 6.6 such a file cannot be mapped shared. */
  directIo?: boolean;
  /** With `directIo`: writes within the file's size need not wait for each other. */
  parallelWrites?: boolean;
  /** Closing need not call `flush`. */
  noFlush?: boolean;
  /** For a directory: the kernel may cache the listing, until `invalidateData`. */
  cacheListing?: boolean;
}

export interface WriteRequest {
  handle: bigint;
  offset: number;
  /** The file system's from now on: nobody else changes or reuses it. */
  data: Buffer;
  /** The file's current open flags: O_APPEND, O_DIRECT, O_SYNC. The kernel follows an O_SYNC write with `fsync`. */
  flags: number;
  /** Dirty pages going out. The handle is then any that is open for writing, and the caller is nobody. */
  fromCache: boolean;
  /** Clear the set-id bits: the caller lacks CAP_FSETID. */
  killPrivileges: boolean;
}

/** Collects one reply to `readdir`. Both methods return false, having added nothing, once it is full. */
export interface Listing {
  /** `next` is the offset from which to go on after this name: above 0, below 2^63. Counts as a lookup if added. */
  add(name: Buffer, next: bigint, entry: Entry): boolean;
  /** Adds a name without counting as a lookup. For "." and "..", which the file system must list itself. */
  addName(name: Buffer, next: bigint, inode: bigint, mode: number): boolean;
}

export interface FileLock {
  /** `flock` locks cover the whole file, and are independent of `posix` ones. */
  kind: 'posix' | 'flock';
  type: 'read' | 'write' | 'unlock';
  owner: bigint;
  pid: number;
  start: bigint;
  /** The last byte; `LOCK_TO_END` when the lock has no end. */
  end: bigint;
}

export const LOCK_TO_END = 2n ** 63n - 1n;

export type ConflictingLock = Pick<FileLock, 'type' | 'pid' | 'start' | 'end'>;

export interface Usage {
  blockSize: number;
  blocks: number;
  freeBlocks: number;
  files: number;
  freeFiles: number;
  longestName: number;
}

export interface RenameRequest {
  parent: bigint;
  name: Buffer;
  newParent: bigint;
  newName: Buffer;
  /** Fail with EINVAL for one that the file system lacks. */
  mode: 'replace' | 'no-replace' | 'exchange';
}

export interface AllocateRequest {
  handle: bigint;
  offset: number;
  length: number;
  /** After `punch-hole` and `zero-range` the range must read as zeros. Fail with EOPNOTSUPP for one that is lacking. */
  mode: 'allocate' | 'punch-hole' | 'zero-range';
  keepSize: boolean;
}

/**
 * What a FUSE mount serves. Calls overlap, and fail with an error whose `code` is an errno name; anything else is EIO.
 * Buffers that are passed in may be kept. A method that is absent is reported to
 * the kernel as never supported, which for `flush`, `fsync`, `fsyncdir`, `syncfs` and `opendir` means success.
 *
 * The file system drops privileges itself: the set-id bits when told to by `killPrivileges` and in `fallocate`, and
 * the `security.capability` attribute on every write and truncation.
 */
export interface FileSystem {
  lookup(parent: bigint, name: Buffer, caller: Caller): Answer<Entry | MissingEntry>;
  /** The kernel has dropped `count` lookups. After a change of server, that includes ones this server never saw. */
  forget?(node: bigint, count: number): void;
  getattr(node: bigint, handle: bigint | undefined, caller: Caller): Answer<Attributes>;
  setattr?(node: bigint, changes: AttributeChanges, caller: Caller): Answer<Attributes>;
  statfs(node: bigint, caller: Caller): Answer<Usage>;
  /** Makes everything durable. Every sync(2) on the machine waits for it. It arrives only on a mount made with `syncfs`. */
  syncfs?(caller: Caller): Answer<void>;

  /** The kernel caches the target for as long as it knows the node. */
  readlink?(node: bigint, caller: Caller): Answer<Buffer>;
  symlink?(parent: bigint, name: Buffer, target: Buffer, caller: Caller): Answer<Entry>;
  mknod?(parent: bigint, name: Buffer, mode: number, rdev: number, caller: Caller): Answer<Entry>;
  /** `mode` has permission bits only. */
  mkdir?(parent: bigint, name: Buffer, mode: number, caller: Caller): Answer<Entry>;
  link?(node: bigint, newParent: bigint, newName: Buffer, caller: Caller): Answer<Entry>;
  unlink?(parent: bigint, name: Buffer, caller: Caller): Answer<void>;
  rmdir?(parent: bigint, name: Buffer, caller: Caller): Answer<void>;
  rename?(request: RenameRequest, caller: Caller): Answer<void>;

  /** If the name turns out to exist, O_EXCL, O_TRUNC and the permission check are the file system's to honour. */
  create?(parent: bigint, name: Buffer, mode: number, flags: number, caller: Caller): Answer<Entry & OpenFile>;
  /** O_TRUNC never arrives here: a `setattr` follows instead. */
  open(node: bigint, flags: number, caller: Caller): Answer<OpenFile>;
  /**
   * Pieces that are sent as they are. Fewer than `length` bytes means the end of the file. `intoPages`: the kernel keeps
   * the bytes, and holds their pages locked meanwhile. A mapping does that through a `directIo` handle too.
   */
  read(
    node: bigint,
    handle: bigint,
    offset: number,
    length: number,
    caller: Caller,
    intoPages: boolean,
  ): Answer<readonly Buffer[]>;
  /** Writes everything or fails. */
  write?(node: bigint, request: WriteRequest, caller: Caller): Answer<void>;
  /** Each close(2), whose result this is. Must drop the POSIX locks that `lockOwner` has on the node. */
  flush?(node: bigint, handle: bigint, lockOwner: bigint, caller: Caller): Answer<void>;
  /** The last close; nobody waits for it. Must drop the `flock` lock of `flockOwner`, and the handle's POSIX locks. */
  release?(node: bigint, handle: bigint, flockOwner: bigint | undefined, caller: Caller): Answer<void>;
  fsync?(node: bigint, handle: bigint, dataOnly: boolean, caller: Caller): Answer<void>;
  fallocate?(node: bigint, request: AllocateRequest, caller: Caller): Answer<void>;
  /** The next data or hole at or after `offset`; ENXIO if there is none. */
  lseek?(node: bigint, handle: bigint, offset: number, seek: 'data' | 'hole', caller: Caller): Answer<number>;

  opendir?(node: bigint, caller: Caller): Answer<OpenFile>;
  /** Adds names from `offset` (0 at first) on. Adding none ends the directory. A failure after adding some is dropped. */
  readdir(node: bigint, handle: bigint, offset: bigint, listing: Listing, caller: Caller): Answer<void>;
  releasedir?(node: bigint, handle: bigint, caller: Caller): Answer<void>;
  fsyncdir?(node: bigint, handle: bigint, dataOnly: boolean, caller: Caller): Answer<void>;

  /** The whole value, or undefined if there is none. The server deals with the caller's buffer size. */
  getxattr?(node: bigint, name: Buffer, caller: Caller): Answer<Buffer | undefined>;
  listxattr?(node: bigint, caller: Caller): Answer<readonly Buffer[]>;
  setxattr?(node: bigint, name: Buffer, value: Buffer, mode: XattrMode, caller: Caller): Answer<void>;
  removexattr?(node: bigint, name: Buffer, caller: Caller): Answer<void>;

  /** The lock that stands in the way of `lock`, if any. Locks arrive only on a mount made with `locks`. */
  getlk?(node: bigint, handle: bigint, lock: FileLock, caller: Caller): Answer<ConflictingLock | undefined>;
  /**
   * Fails with EAGAIN on a conflict, unless told to `wait`. A wait must end with ECANCELED, holding nothing, when
   * `caller.signal` aborts. It also aborts when the server stops, and the next server then gets the same request.
   */
  setlk?(node: bigint, handle: bigint, lock: FileLock, wait: boolean, caller: Caller): Answer<void>;
}

/** `create` fails with EEXIST if the attribute exists, `replace` with ENODATA if it does not. */
export type XattrMode = 'set' | 'create' | 'replace';
