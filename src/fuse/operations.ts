// One entry for each opcode: it decodes the arguments before it returns, calls the file system, and encodes the answer.
// The kernel copes with ENOSYS for those that are absent: ACCESS, BMAP, IOCTL, POLL, COPY_FILE_RANGE, TMPFILE and STATX.
import { constants } from 'node:os';
import type { Encoder } from '../ceph/encoding/encoder.js';
import { CephError } from '../ceph/support/errors.js';
import {
  decodeAllocate,
  decodeChanges,
  decodeLength,
  decodeLock,
  decodeRename,
  decodeSeek,
  decodeSync,
  decodeWrite,
  decodeXattr,
  LOCK_TYPES,
  PERMISSION_BITS,
} from './arguments.js';
import type { Answer, Caller, ConflictingLock, FileSystem, OpenFile, Usage } from './file-system.js';
import { ListingReply } from './listing.js';
import {
  attributesReply,
  ENTRY_BYTES,
  entryReply,
  newMessage,
  Opcode,
  putEntry,
  putOpenFile,
  type Arguments,
} from './protocol.js';

/** A structure begun by `newMessage`, bytes to send as they are, an errno, or nothing. */
export type Reply = Encoder | readonly Buffer[] | number | void;

export interface Operation {
  /** The file system's method. Without it the answer is ENOSYS. */
  method: keyof FileSystem;
  /** `none`: the kernel expects no reply. `unbounded`: the reply may wait on other programs for ever. */
  reply?: 'none' | 'unbounded';
  /** Its caller holds no lock of the kernel's, so a server that is stopping can leave it to the next. */
  canBeLeft?: true;
  run(fs: Required<FileSystem>, node: bigint, input: Arguments, caller: Caller & { umask?: number }): Answer<Reply>;
}

const { ENODATA, ERANGE } = constants.errno;
const FUSE_GETATTR_FH = 1 << 0;
const FUSE_READ_LOCKOWNER = 1 << 1;
const FUSE_RELEASE_FLOCK_UNLOCK = 1 << 1;
const NUL = Buffer.alloc(1);

function then<T>(answer: Answer<T>, encode: (value: T) => Reply): Answer<Reply> {
  if (answer instanceof Promise) return answer.then((value) => then(value, encode));
  try {
    return encode(answer);
  } catch (cause) {
    throw new CephError('EIO', "the file system's answer does not fit the protocol", { cause });
  }
}

const nothing = (): void => {};
const openReply = (file: OpenFile): Encoder => putOpenFile(newMessage(16), file);

/** struct fuse_kstatfs. */
function usageReply({ blocks, freeBlocks, files, freeFiles, blockSize, longestName }: Usage): Encoder {
  const out = newMessage(80).u64(blocks).u64(freeBlocks).u64(freeBlocks).u64(files).u64(freeFiles);
  return out.u32(blockSize).u32(longestName).u32(blockSize).zeros(28);
}

/** struct fuse_lk_out. */
function lockReply(
  { start, end, type, pid }: ConflictingLock = { start: 0n, end: 0n, type: 'unlock', pid: 0 },
): Encoder {
  return newMessage(24).u64(start).u64(end).u32(LOCK_TYPES.indexOf(type)).u32(pid);
}

/** A caller that offers no room is asking for the size. */
function xattrReply(value: Buffer | undefined, room: number): Reply {
  if (!value) return ENODATA;
  if (room === 0) return newMessage(8).u32(value.length).u32(0);
  return value.length > room ? ERANGE : [value];
}

const getattr: Operation['run'] = (fs, node, input, caller) => {
  const flags = input.u32();
  input.skip(4);
  const handle = input.bigU64();
  return then(fs.getattr(node, flags & FUSE_GETATTR_FH ? handle : undefined, caller), attributesReply);
};

const mknod: Operation['run'] = (fs, parent, input, caller) => {
  const [mode, rdev] = [input.u32(), input.u32()];
  caller.umask = input.u32();
  input.skip(4);
  return then(fs.mknod(parent, input.name(), mode, rdev, caller), entryReply);
};

const mkdir: Operation['run'] = (fs, parent, input, caller) => {
  const mode = input.u32() & PERMISSION_BITS;
  caller.umask = input.u32();
  return then(fs.mkdir(parent, input.name(), mode, caller), entryReply);
};

const create: Operation['run'] = (fs, parent, input, caller) => {
  const [flags, mode] = [input.u32(), input.u32()];
  caller.umask = input.u32();
  input.skip(4); // open flags
  const created = fs.create(parent, input.name(), mode, flags, caller);
  return then(created, (file) => putOpenFile(putEntry(newMessage(ENTRY_BYTES + 16), file), file));
};

const read: Operation['run'] = (fs, node, input, caller) => {
  const [handle, offset, length] = [input.bigU64(), input.roughPosition(), decodeLength(input)];
  // Only a read that goes straight to a program's memory names a lock owner.
  return fs.read(node, handle, offset, length, caller, (input.u32() & FUSE_READ_LOCKOWNER) === 0);
};

const write: Operation['run'] = (fs, node, input, caller) => {
  const request = decodeWrite(input);
  const { length } = request.data;
  return then(fs.write(node, request, caller), () => newMessage(8).u32(length).u32(0));
};

const flush: Operation['run'] = (fs, node, input, caller) => {
  const handle = input.bigU64();
  input.skip(8);
  return then(fs.flush(node, handle, input.bigU64(), caller), nothing);
};

const release: Operation['run'] = (fs, node, input, caller) => {
  const handle = input.bigU64();
  input.skip(4); // open flags
  const [flags, owner] = [input.u32(), input.bigU64()];
  return then(fs.release(node, handle, flags & FUSE_RELEASE_FLOCK_UNLOCK ? owner : undefined, caller), nothing);
};

const getxattr: Operation['run'] = (fs, node, input, caller) => {
  const room = input.u32();
  input.skip(4);
  return then(fs.getxattr(node, input.name(), caller), (value) => xattrReply(value, room));
};

const listxattr: Operation['run'] = (fs, node, input, caller) => {
  const room = input.u32();
  return then(fs.listxattr(node, caller), (names) =>
    xattrReply(Buffer.concat(names.flatMap((name) => [name, NUL])), room),
  );
};

const readdir: Operation['run'] = async (fs, node, input, caller) => {
  const [handle, offset] = [input.bigU64(), input.bigU64()];
  const listing = new ListingReply(decodeLength(input));
  try {
    await fs.readdir(node, handle, offset, listing, caller);
  } catch (error) {
    // The file system has counted these lookups, so they must arrive. The next call meets the failure again.
    if (!listing.isWorthSending) throw error;
  }
  return listing.out;
};

const batchForget: Operation['run'] = (fs, _, input) => {
  const count = input.u32();
  input.skip(4);
  for (let index = 0; index < count; index++) fs.forget(input.bigU64(), input.u64());
};

function method(name: keyof FileSystem, run: Operation['run']): Operation {
  return { method: name, run };
}

function setlk(wait: boolean): Operation {
  const run: Operation['run'] = (fs, node, input, caller) =>
    then(fs.setlk(node, ...decodeLock(input), wait, caller), nothing);
  return { ...method('setlk', run), canBeLeft: true };
}

function rename(hasFlags: boolean): Operation {
  return method('rename', (fs, parent, input, caller) =>
    then(fs.rename(decodeRename(parent, input, hasFlags), caller), nothing),
  );
}

export const OPERATIONS: Readonly<Record<number, Operation>> = {
  [Opcode.lookup]: method('lookup', (fs, parent, input, caller) =>
    then(fs.lookup(parent, input.name(), caller), entryReply),
  ),
  [Opcode.forget]: { ...method('forget', (fs, node, input) => fs.forget(node, input.u64())), reply: 'none' },
  [Opcode.getattr]: method('getattr', getattr),
  [Opcode.setattr]: method('setattr', (fs, node, input, caller) =>
    then(fs.setattr(node, decodeChanges(input), caller), attributesReply),
  ),
  [Opcode.readlink]: method('readlink', (fs, node, _, caller) => then(fs.readlink(node, caller), (target) => [target])),
  [Opcode.symlink]: method('symlink', (fs, parent, input, caller) =>
    then(fs.symlink(parent, input.name(), input.name(), caller), entryReply),
  ),
  [Opcode.mknod]: method('mknod', mknod),
  [Opcode.mkdir]: method('mkdir', mkdir),
  [Opcode.unlink]: method('unlink', (fs, parent, input, caller) =>
    then(fs.unlink(parent, input.name(), caller), nothing),
  ),
  [Opcode.rmdir]: method('rmdir', (fs, parent, input, caller) => then(fs.rmdir(parent, input.name(), caller), nothing)),
  [Opcode.rename]: rename(false),
  [Opcode.link]: method('link', (fs, parent, input, caller) =>
    then(fs.link(input.bigU64(), parent, input.name(), caller), entryReply),
  ),
  [Opcode.open]: {
    ...method('open', (fs, node, input, caller) => then(fs.open(node, input.u32(), caller), openReply)),
    canBeLeft: true,
  },
  [Opcode.read]: method('read', read),
  [Opcode.write]: method('write', write),
  [Opcode.statfs]: method('statfs', (fs, node, _, caller) => then(fs.statfs(node, caller), usageReply)),
  [Opcode.release]: method('release', release),
  [Opcode.fsync]: method('fsync', (fs, node, input, caller) =>
    then(fs.fsync(node, ...decodeSync(input), caller), nothing),
  ),
  [Opcode.setxattr]: method('setxattr', (fs, node, input, caller) =>
    then(fs.setxattr(node, ...decodeXattr(input), caller), nothing),
  ),
  [Opcode.getxattr]: method('getxattr', getxattr),
  [Opcode.listxattr]: method('listxattr', listxattr),
  [Opcode.removexattr]: method('removexattr', (fs, node, input, caller) =>
    then(fs.removexattr(node, input.name(), caller), nothing),
  ),
  [Opcode.flush]: method('flush', flush),
  [Opcode.opendir]: method('opendir', (fs, node, _, caller) => then(fs.opendir(node, caller), openReply)),
  [Opcode.releasedir]: method('releasedir', (fs, node, input, caller) =>
    then(fs.releasedir(node, input.bigU64(), caller), nothing),
  ),
  [Opcode.fsyncdir]: method('fsyncdir', (fs, node, input, caller) =>
    then(fs.fsyncdir(node, ...decodeSync(input), caller), nothing),
  ),
  [Opcode.getlk]: method('getlk', (fs, node, input, caller) =>
    then(fs.getlk(node, ...decodeLock(input), caller), lockReply),
  ),
  [Opcode.setlk]: setlk(false),
  [Opcode.setlkw]: { ...setlk(true), reply: 'unbounded' },
  [Opcode.create]: method('create', create),
  [Opcode.batchForget]: { ...method('forget', batchForget), reply: 'none' },
  [Opcode.fallocate]: method('fallocate', (fs, node, input, caller) =>
    then(fs.fallocate(node, decodeAllocate(input), caller), nothing),
  ),
  // Once READDIRPLUS is agreed, the kernel never sends plain READDIR.
  [Opcode.readdirplus]: method('readdir', readdir),
  [Opcode.rename2]: rename(true),
  [Opcode.lseek]: method('lseek', (fs, node, input, caller) =>
    then(fs.lseek(node, ...decodeSeek(input), caller), (offset) => newMessage(8).u64(offset)),
  ),
  [Opcode.syncfs]: method('syncfs', (fs, _, __, caller) => then(fs.syncfs(caller), nothing)),
};
