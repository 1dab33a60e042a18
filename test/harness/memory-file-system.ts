/** A file system for the FUSE tests to mount. Its state is plain data, so that it can move to another process. */
import { constants } from 'node:fs';
import { timestampOf } from '../../src/ceph/encoding/encoder.js';
import { CephError, type ErrorCode } from '../../src/ceph/support/errors.js';
import { Condition } from '../../src/ceph/support/wait.js';
import {
  ROOT_NODE,
  type AllocateRequest,
  type AttributeChanges,
  type Attributes,
  type Caller,
  type FileLock,
  type FileSystem,
  type Listing,
  type OpenFile,
  type RenameRequest,
  type WriteRequest,
  type XattrMode,
} from '../../src/fuse/index.js';

const { S_IFDIR, S_IFLNK, S_IFMT } = constants;

interface Inode extends Omit<Attributes, 'blocks' | 'blockSize' | 'validSeconds'> {
  /** The very buffers that were written, never copied, so a server that reused one would corrupt the file. */
  writes: { offset: number; data: Buffer }[];
  children: Map<string, bigint>;
  xattrs: Map<string, Buffer>;
  locks: FileLock[];
  lookups: number;
}

function fail(code: ErrorCode): never {
  throw new CephError(code, code);
}
const withoutPrivileges = (mode: number) => mode & ~0o6000;
const now = () => timestampOf(Date.now());
const key = (name: Buffer) => name.toString('latin1');
const bytes = (name: string) => Buffer.from(name, 'latin1');
const overlap = (a: FileLock, b: FileLock) => a.kind === b.kind && a.start <= b.end && b.start <= a.end;

export class MemoryFileSystem implements Required<FileSystem> {
  inodes = new Map<bigint, Inode>();
  openFlags: Omit<OpenFile, 'handle'> = {};
  readonly #unlocked = new Condition();

  constructor() {
    this.#allocate(ROOT_NODE, S_IFDIR | 0o777, { uid: 0, gid: 0 });
  }

  #allocate(inode: bigint, mode: number, { uid, gid }: { uid: number; gid: number }, rdev = 0) {
    const times = { atime: now(), mtime: now(), ctime: now() };
    const contents = { writes: [], children: new Map(), xattrs: new Map(), locks: [], lookups: 0 };
    this.inodes.set(inode, { inode, mode, uid, gid, rdev, size: 0, links: 1, ...times, ...contents });
  }

  get(node: bigint) {
    return this.inodes.get(node) ?? fail('ESTALE');
  }

  #entry(node: bigint) {
    this.get(node).lookups++;
    return { node, attributes: this.getattr(node), validSeconds: Infinity };
  }

  #add(parent: bigint, name: Buffer, node: bigint) {
    const { children } = this.get(parent);
    if (children.has(key(name))) fail('EEXIST');
    children.set(key(name), node);
    return this.#entry(node);
  }

  lookup(parent: bigint, name: Buffer) {
    const node = this.get(parent).children.get(key(name));
    return node ? this.#entry(node) : { validSeconds: Infinity };
  }

  forget(node: bigint, count: number) {
    this.get(node).lookups -= count;
  }

  getattr(node: bigint): Attributes {
    const inode = this.get(node);
    return { ...inode, blocks: Math.ceil(inode.size / 512), blockSize: 4096, validSeconds: Infinity };
  }

  setattr(node: bigint, { mode, uid, gid, size, atime, mtime, killPrivileges }: AttributeChanges) {
    const inode = this.get(node);
    if (killPrivileges) inode.mode = withoutPrivileges(inode.mode);
    if (mode !== undefined) inode.mode = (inode.mode & S_IFMT) | mode;
    if (atime) inode.atime = atime === 'now' ? now() : atime;
    if (mtime) inode.mtime = mtime === 'now' ? now() : mtime;
    if (size !== undefined) {
      inode.writes = inode.writes.filter(({ offset }) => offset < size);
      for (const write of inode.writes) write.data = write.data.subarray(0, size - write.offset);
    }
    Object.assign(inode, { uid: uid ?? inode.uid, gid: gid ?? inode.gid, size: size ?? inode.size });
    return this.getattr(node);
  }

  statfs() {
    return { blockSize: 4096, blocks: 2 ** 33, freeBlocks: 1000, files: 50, freeFiles: 20, longestName: 255 };
  }

  mknod(parent: bigint, name: Buffer, mode: number, rdev: number, caller: Caller) {
    // Ids use the top bit, which a number could not carry.
    const node = 2n ** 63n + BigInt(this.inodes.size);
    this.#allocate(node, mode, caller, rdev);
    return this.#add(parent, name, node);
  }

  mkdir(parent: bigint, name: Buffer, mode: number, caller: Caller) {
    return this.mknod(parent, name, S_IFDIR | mode, 0, caller);
  }

  create(parent: bigint, name: Buffer, mode: number, _flags: number, caller: Caller) {
    const entry = this.mknod(parent, name, mode, 0, caller);
    return { ...entry, ...this.open(entry.node) };
  }

  symlink(parent: bigint, name: Buffer, target: Buffer, caller: Caller) {
    const entry = this.mknod(parent, name, S_IFLNK | 0o777, 0, caller);
    this.store(entry.node, 0, target);
    return { ...entry, attributes: this.getattr(entry.node) };
  }

  readlink(node: bigint) {
    return this.get(node).writes[0].data;
  }

  link(node: bigint, newParent: bigint, newName: Buffer) {
    this.get(node).links++;
    return this.#add(newParent, newName, node);
  }

  unlink(parent: bigint, name: Buffer) {
    const { children } = this.get(parent);
    const inode = this.get(children.get(key(name)) ?? fail('ENOENT'));
    if (inode.children.size > 0) fail('ENOTEMPTY');
    inode.links--;
    children.delete(key(name));
  }

  rmdir(parent: bigint, name: Buffer) {
    this.unlink(parent, name);
  }

  rename({ parent, name, newParent, newName, mode }: RenameRequest) {
    const [from, to] = [this.get(parent).children, this.get(newParent).children];
    const [moved, displaced] = [from.get(key(name)) ?? fail('ENOENT'), to.get(key(newName))];
    if (displaced && mode === 'no-replace') fail('EEXIST');
    if (displaced && mode === 'replace') this.unlink(newParent, newName);
    if (mode === 'exchange') from.set(key(name), displaced!);
    else from.delete(key(name));
    to.set(key(newName), moved);
  }

  open(node: bigint): OpenFile {
    return { handle: node ^ 0xffn, ...this.openFlags };
  }

  #opened(node: bigint, handle: bigint) {
    return handle === (node ^ 0xffn) ? this.get(node) : fail('EBADF');
  }

  read(node: bigint, handle: bigint, offset: number, length: number) {
    const inode = this.#opened(node, handle);
    const result = Buffer.alloc(Math.max(Math.min(length, inode.size - offset), 0));
    for (const write of inode.writes) {
      const skipped = Math.max(offset - write.offset, 0);
      if (skipped < write.data.length) write.data.copy(result, Math.max(write.offset - offset, 0), skipped);
    }
    // A full-size read comes in more pieces than one writev takes.
    return Array.from({ length: Math.ceil(result.length / 1000) }, (_, index) =>
      result.subarray(index * 1000, (index + 1) * 1000),
    );
  }

  store(node: bigint, offset: number, data: Buffer) {
    const inode = this.get(node);
    inode.writes.push({ offset, data });
    inode.size = Math.max(inode.size, offset + data.length);
  }

  write(node: bigint, { handle, offset, data, killPrivileges }: WriteRequest) {
    const inode = this.#opened(node, handle);
    if (killPrivileges) inode.mode = withoutPrivileges(inode.mode);
    this.store(node, offset, data);
  }

  fallocate(node: bigint, { handle, offset, length, mode, keepSize }: AllocateRequest) {
    const inode = this.#opened(node, handle);
    if (!keepSize) inode.size = Math.max(inode.size, offset + length);
    const zeros = Math.min(length, inode.size - offset);
    if (mode !== 'allocate' && zeros > 0) this.store(node, offset, Buffer.alloc(zeros));
  }

  lseek(node: bigint, handle: bigint, offset: number, seek: 'data' | 'hole') {
    const { writes, size } = this.#opened(node, handle);
    if (offset >= size) fail('ENXIO');
    if (seek === 'hole') return size;
    const ahead = writes.filter((write) => write.offset + write.data.length > offset);
    return ahead.length > 0 ? Math.max(Math.min(...ahead.map((write) => write.offset)), offset) : fail('ENXIO');
  }

  fsync(node: bigint, handle: bigint) {
    this.#opened(node, handle);
  }

  fsyncdir(node: bigint, handle: bigint) {
    this.#opened(node, handle);
  }

  syncfs() {}

  opendir(node: bigint) {
    return this.open(node);
  }

  releasedir() {}

  readdir(node: bigint, handle: bigint, offset: bigint, listing: Listing) {
    const children = [...this.#opened(node, handle).children];
    if (offset === 0n) listing.addName(bytes('.'), 1n, node, S_IFDIR);
    for (let index = Math.max(Number(offset) - 1, 0); index < children.length; index++) {
      const [name, child] = children[index];
      if (!listing.add(bytes(name), BigInt(index + 2), this.#entry(child))) return this.forget(child, 1);
    }
  }

  getxattr(node: bigint, name: Buffer) {
    return this.get(node).xattrs.get(key(name));
  }

  listxattr(node: bigint) {
    return [...this.get(node).xattrs.keys()].map(bytes);
  }

  setxattr(node: bigint, name: Buffer, value: Buffer, mode: XattrMode) {
    const { xattrs } = this.get(node);
    if (mode === 'create' && xattrs.has(key(name))) fail('EEXIST');
    if (mode === 'replace' && !xattrs.has(key(name))) fail('ENODATA');
    xattrs.set(key(name), value);
  }

  removexattr(node: bigint, name: Buffer) {
    if (!this.get(node).xattrs.delete(key(name))) fail('ENODATA');
  }

  getlk(node: bigint, _handle: bigint, lock: FileLock) {
    const others = this.get(node).locks.filter((held) => held.owner !== lock.owner && overlap(held, lock));
    return others.find((held) => held.type === 'write' || lock.type === 'write');
  }

  /** Never splits a range: a request replaces all of its owner's locks that it touches. */
  async setlk(node: bigint, handle: bigint, lock: FileLock, wait: boolean, caller: Caller) {
    const isFree = () => lock.type === 'unlock' || !this.getlk(node, handle, lock);
    while (!isFree()) await (wait ? this.#unlocked.until(isFree, 'a lock', caller.signal) : fail('EAGAIN'));
    this.#unlock(node, (held) => held.owner === lock.owner && overlap(held, lock));
    if (lock.type !== 'unlock') this.get(node).locks.push(lock);
  }

  #unlock(node: bigint, matches: (lock: FileLock) => boolean) {
    this.get(node).locks = this.get(node).locks.filter((lock) => !matches(lock));
    this.#unlocked.notify();
  }

  flush(node: bigint, _handle: bigint, lockOwner: bigint) {
    this.#unlock(node, (lock) => lock.kind === 'posix' && lock.owner === lockOwner);
  }

  release(node: bigint, _handle: bigint, flockOwner: bigint | undefined) {
    this.#unlock(node, (lock) => lock.kind === 'flock' && lock.owner === flockOwner);
  }
}
