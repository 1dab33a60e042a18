// Decoders for the requests whose arguments are more than a field or two.
import { DecodeError } from '../ceph/encoding/decoder.js';
import { CephError } from '../ceph/support/errors.js';
import type {
  AllocateRequest,
  AttributeChanges,
  FileLock,
  RenameRequest,
  WriteRequest,
  XattrMode,
} from './file-system.js';
import { LARGEST_IO, type Arguments } from './protocol.js';

const FATTR = {
  mode: 1 << 0,
  uid: 1 << 1,
  gid: 1 << 2,
  size: 1 << 3,
  atime: 1 << 4,
  mtime: 1 << 5,
  handle: 1 << 6,
  atimeNow: 1 << 7,
  mtimeNow: 1 << 8,
  killPrivileges: 1 << 11,
};
const FUSE_WRITE_CACHE = 1 << 0;
const FUSE_WRITE_KILL_SUIDGID = 1 << 2;
const FUSE_LK_FLOCK = 1 << 0;
const FALLOC_FL_KEEP_SIZE = 0x01;

export const PERMISSION_BITS = 0o7777;
/** Indexed by F_RDLCK, F_WRLCK and F_UNLCK. */
export const LOCK_TYPES = ['read', 'write', 'unlock'] as const;
const RENAME_MODES = ['replace', 'no-replace', 'exchange'] as const;
const XATTR_MODES = ['set', 'create', 'replace'] as const;
const SEEKS = { 3: 'data', 4: 'hole' } as const;
const ALLOCATE_MODES = { 0: 'allocate', 0x02: 'punch-hole', 0x10: 'zero-range' } as const;

function choose<T>(choices: Readonly<Record<number, T>>, value: number, what: string): T {
  const choice = choices[value];
  if (choice === undefined) throw new CephError('EINVAL', `${what} ${value} is not supported`);
  return choice;
}

/** struct fuse_setattr_in. */
export function decodeChanges(input: Arguments): AttributeChanges {
  const valid = input.u32();
  input.skip(4);
  const handle = input.bigU64();
  const size = input.position();
  input.skip(8); // lock owner
  const seconds = [input.seconds(), input.seconds(), input.seconds()];
  const [atime, mtime] = seconds.map((whole) => ({ seconds: whole, nanoseconds: input.u32() }));
  const mode = input.u32();
  input.skip(4);
  const [uid, gid] = [input.u32(), input.u32()];

  const changes: AttributeChanges = { killPrivileges: (valid & FATTR.killPrivileges) !== 0 };
  if (valid & FATTR.handle) changes.handle = handle;
  if (valid & FATTR.mode) changes.mode = mode & PERMISSION_BITS;
  if (valid & FATTR.uid) changes.uid = uid;
  if (valid & FATTR.gid) changes.gid = gid;
  if (valid & FATTR.size) changes.size = size;
  if (valid & FATTR.atime) changes.atime = valid & FATTR.atimeNow ? 'now' : atime;
  if (valid & FATTR.mtime) changes.mtime = valid & FATTR.mtimeNow ? 'now' : mtime;
  return changes;
}

/** The size field of a read, a write or a listing. */
export function decodeLength(input: Arguments): number {
  const length = input.u32();
  if (length > LARGEST_IO) throw new DecodeError(`a request for ${length} bytes is over the agreed ${LARGEST_IO}`);
  return length;
}

/** struct fuse_write_in, and the data. */
export function decodeWrite(input: Arguments): WriteRequest {
  const handle = input.bigU64();
  const offset = input.position();
  const length = decodeLength(input);
  const writeFlags = input.u32();
  input.skip(8); // lock owner
  const flags = input.u32();
  input.skip(4);
  return {
    handle,
    offset,
    data: input.data(length),
    flags,
    fromCache: (writeFlags & FUSE_WRITE_CACHE) !== 0,
    killPrivileges: (writeFlags & FUSE_WRITE_KILL_SUIDGID) !== 0,
  };
}

/** struct fuse_rename_in, or with flags struct fuse_rename2_in, and the names. */
export function decodeRename(parent: bigint, input: Arguments, hasFlags: boolean): RenameRequest {
  const newParent = input.bigU64();
  const mode = choose(RENAME_MODES, hasFlags ? input.u32() : 0, 'rename flag');
  if (hasFlags) input.skip(4);
  return { parent, name: input.name(), newParent, newName: input.name(), mode };
}

/** struct fuse_fallocate_in. */
export function decodeAllocate(input: Arguments): AllocateRequest {
  const [handle, offset, length, flags] = [input.bigU64(), input.position(), input.position(), input.u32()];
  const mode = choose(ALLOCATE_MODES, flags & ~FALLOC_FL_KEEP_SIZE, 'fallocate mode');
  return { handle, offset, length, mode, keepSize: (flags & FALLOC_FL_KEEP_SIZE) !== 0 };
}

/** struct fuse_lk_in. */
export function decodeLock(input: Arguments): [handle: bigint, lock: FileLock] {
  const [handle, owner, start, end] = [input.bigU64(), input.bigU64(), input.bigU64(), input.bigU64()];
  const type = choose(LOCK_TYPES, input.u32(), 'lock type');
  const pid = input.u32();
  return [handle, { kind: input.u32() & FUSE_LK_FLOCK ? 'flock' : 'posix', type, owner, pid, start, end }];
}

/** struct fuse_setxattr_in in its short form, the name and the value. */
export function decodeXattr(input: Arguments): [name: Buffer, value: Buffer, mode: XattrMode] {
  const length = input.u32();
  const mode = choose(XATTR_MODES, input.u32(), 'setxattr flag');
  return [input.name(), input.data(length), mode];
}

/** struct fuse_lseek_in. */
export function decodeSeek(input: Arguments): [handle: bigint, offset: number, seek: 'data' | 'hole'] {
  return [input.bigU64(), input.roughPosition(), choose(SEEKS, input.u32(), 'seek origin')];
}

/** struct fuse_fsync_in. */
export function decodeSync(input: Arguments): [handle: bigint, dataOnly: boolean] {
  return [input.bigU64(), (input.u32() & 1) !== 0];
}
