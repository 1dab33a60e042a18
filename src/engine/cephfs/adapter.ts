/** CephFS as a FUSE file system. The kernel checks permissions, against the attributes that we give it. */
import { constants } from 'node:fs';
import { FileType } from '../../ceph/cephfs/cache/inode.js';
import type { Caller as CephCaller, CephFs, FileLock, Inode, OpenFile } from '../../ceph/cephfs/index.js';
import { fetchAttributes, isFresh, refresh, statOf } from '../../ceph/cephfs/ops/attributes.js';
import { DirectoryReader } from '../../ceph/cephfs/ops/listing.js';
import { LONGEST_NAME, lookupCached } from '../../ceph/cephfs/ops/names.js';
import { ANY_SHARED, Cap } from '../../ceph/cephfs/wire/constants.js';
import { CephError, hasCode, tolerate } from '../../ceph/support/errors.js';
import type * as fuse from '../../fuse/index.js';
import type { KernelView } from './kernel-view.js';
import type { NodeIds } from './node-ids.js';
import type { OpenFiles } from './open-files.js';
import { dropCapabilities, dropPrivileges, unprivilegedMode } from './privileges.js';

const { O_APPEND, O_DIRECT, O_DSYNC, O_EXCL, O_RDWR, O_SYNC, O_WRONLY } = constants;
/** The most that the kernel sends at once. */
const PREFERRED_IO = 2 ** 20;
const STATFS_BLOCK = 4096;
const DOT = Buffer.from('.');
const DOT_DOT = Buffer.from('..');

const LOCK_TYPES = { read: 'shared', write: 'exclusive', unlock: 'unlock' } as const;

const lockOf = ({ kind, type, ...rest }: fuse.FileLock): FileLock => ({
  rule: kind === 'flock' ? 'flock' : 'fcntl',
  type: LOCK_TYPES[type],
  ...rest,
});

const identify = ({ uid, gid }: fuse.Caller): CephCaller => ({ uid, gid });

/** An appender's pages would land where the kernel takes the end to be, and a pure writer's would never be read. */
const bypassesPages = (flags: number): boolean => (flags & (O_DIRECT | O_APPEND | O_WRONLY)) !== 0;

export class CephFsAdapter implements fuse.FileSystem {
  readonly #readers = new Map<bigint, DirectoryReader>();

  constructor(
    private readonly fs: CephFs,
    private readonly ids: NodeIds,
    private readonly view: KernelView,
    private readonly files: OpenFiles,
    private readonly guardsQuota: boolean,
  ) {}

  #attributes(inode: Inode): fuse.Attributes {
    const { size, atime, mtime, ctime, mode, links, uid, gid, rdev } = statOf(inode);
    const blocks = Math.ceil(size / 512);
    const validSeconds = this.view.grantAttributes(inode);
    return {
      inode: this.ids.serialOf(inode),
      size,
      blocks,
      atime,
      mtime,
      ctime,
      mode,
      links,
      uid,
      gid,
      rdev,
      blockSize: PREFERRED_IO,
      validSeconds,
    };
  }

  #entry(directory: Inode, name: string, inode: Inode): fuse.Entry {
    return {
      node: this.ids.nodeOf(inode),
      attributes: this.#attributes(inode),
      validSeconds: this.view.grantName(directory, name, inode),
    };
  }

  #answer(directory: Inode, name: string, inode: Inode | null): fuse.Entry | fuse.MissingEntry {
    return inode ? this.#entry(directory, name, inode) : { validSeconds: this.view.grantName(directory, name, null) };
  }

  /** The node's inode, fetched if we have never heard of it or have let it go. */
  async #load(node: bigint, caller: fuse.Caller): Promise<Inode> {
    const inode = this.ids.inodeOf(node);
    if (inode.version === 0) await fetchAttributes(this.fs.client, inode, 0, caller);
    return inode;
  }

  #inDirectory<T>(node: bigint, caller: fuse.Caller, request: (directory: Inode) => Promise<T>): Promise<T> {
    const directory = this.ids.inodeOf(node);
    return this.view.occupying(directory, async () =>
      request(directory.version === 0 ? await this.#load(node, caller) : directory),
    );
  }

  async #make(
    parent: bigint,
    name: Buffer,
    caller: fuse.Caller,
    make: (directory: Inode) => Promise<Inode>,
  ): Promise<fuse.Entry> {
    return this.#inDirectory(parent, caller, async (directory) =>
      this.#entry(directory, name.toString('latin1'), await make(directory)),
    );
  }

  lookup(parent: bigint, name: Buffer, caller: fuse.Caller): fuse.Answer<fuse.Entry | fuse.MissingEntry> {
    const key = name.toString('latin1');
    const known = this.ids.inodeOf(parent);
    const cached = lookupCached(known, key);
    if (cached === null || (cached && isFresh(cached, ANY_SHARED))) return this.#answer(known, key, cached);
    return this.#inDirectory(parent, caller, async (directory) =>
      this.#answer(directory, key, (await this.fs.lookup(directory, name, { caller })) ?? null),
    );
  }

  getattr(node: bigint, _: bigint | undefined, caller: fuse.Caller): fuse.Answer<fuse.Attributes> {
    const inode = this.ids.inodeOf(node);
    if (this.view.isSettled(inode)) return this.#attributes(inode);
    const fetch = (): Promise<void> | undefined => refresh(this.fs.client, inode, ANY_SHARED, caller);
    inode.pins++;
    return this.view.refresh(inode, fetch, () => this.#attributes(inode)).finally(() => inode.pins--);
  }

  async setattr(node: bigint, changes: fuse.AttributeChanges, caller: fuse.Caller): Promise<fuse.Attributes> {
    const { handle, uid, gid, size, atime, mtime, killPrivileges } = changes;
    if (handle !== undefined) this.files.find(handle)?.assertUsable();
    const change = async (inode: Inode): Promise<fuse.Attributes> => {
      const { client } = this.fs;
      if (killPrivileges) await refresh(client, inode, Cap.As, caller);
      const mode = (killPrivileges ? unprivilegedMode(inode, changes.mode) : undefined) ?? changes.mode;
      if (inode.isRegular && (uid ?? gid ?? size) !== undefined) await dropCapabilities(this.fs, inode, caller);
      await this.fs.setAttributes(inode, { mode, uid, gid, size, atime, mtime }, { caller });
      // The kernel takes this answer's size as the truth, even when it may not keep it.
      if (size === undefined) await refresh(client, inode, Cap.Fs | Cap.As, caller);
      return this.#attributes(inode);
    };
    const inode = await this.#load(node, caller);
    if (inode.directory) return this.view.occupying(inode, () => change(inode));
    inode.pins++;
    return change(inode).finally(() => inode.pins--);
  }

  async statfs(): Promise<fuse.Usage> {
    const { totalBytes, availableBytes, files, maxFiles } = await this.fs.statfs();
    const [blocks, freeBlocks] = [Math.floor(totalBytes / STATFS_BLOCK), Math.floor(availableBytes / STATFS_BLOCK)];
    // Zero inodes in all is how a file system says that it has no limit on them.
    return {
      blockSize: STATFS_BLOCK,
      blocks,
      freeBlocks,
      files: maxFiles,
      freeFiles: Math.max(0, maxFiles - files),
      longestName: LONGEST_NAME,
    };
  }

  async readlink(node: bigint, caller: fuse.Caller): Promise<Buffer> {
    return this.fs.readlink(await this.#load(node, caller));
  }

  symlink(parent: bigint, name: Buffer, target: Buffer, caller: fuse.Caller): Promise<fuse.Entry> {
    return this.#make(parent, name, caller, (directory) => this.fs.symlink(directory, name, target, { caller }));
  }

  mknod(parent: bigint, name: Buffer, mode: number, rdev: number, caller: fuse.Caller): Promise<fuse.Entry> {
    return this.#make(parent, name, caller, (directory) => this.fs.mknod(directory, name, mode, rdev, { caller }));
  }

  mkdir(parent: bigint, name: Buffer, mode: number, caller: fuse.Caller): Promise<fuse.Entry> {
    return this.#make(parent, name, caller, (directory) => this.fs.mkdir(directory, name, mode, { caller }));
  }

  link(node: bigint, parent: bigint, name: Buffer, caller: fuse.Caller): Promise<fuse.Entry> {
    return this.#make(parent, name, caller, (directory) =>
      this.fs.link(this.ids.inodeOf(node), directory, name, { caller }),
    );
  }

  unlink(parent: bigint, name: Buffer, caller: fuse.Caller): Promise<void> {
    return this.#inDirectory(parent, caller, (directory) =>
      this.#removing(caller, this.fs.unlink(directory, name, { caller })),
    );
  }

  rmdir(parent: bigint, name: Buffer, caller: fuse.Caller): Promise<void> {
    return this.#inDirectory(parent, caller, (directory) =>
      this.#removing(caller, this.fs.rmdir(directory, name, { caller })),
    );
  }

  /** A name that a dead worker was asked to remove, and that is gone, has been removed. */
  #removing({ resent }: fuse.Caller, removal: Promise<void>): Promise<void> {
    return resent ? tolerate(removal, 'ENOENT') : removal;
  }

  async rename({ parent, name, newParent, newName, mode }: fuse.RenameRequest, caller: fuse.Caller): Promise<void> {
    if (mode !== 'replace') throw new CephError('EINVAL', `CephFS cannot rename atomically with ${mode}`);
    await this.#inDirectory(parent, caller, (from) =>
      this.#inDirectory(newParent, caller, async (to) => {
        try {
          await this.fs.rename(from, name, to, newName, { caller });
        } catch (error) {
          if (!(caller.resent && hasCode(error, 'ENOENT') && (await this.fs.lookup(to, newName, { caller }))))
            throw error;
        }
        this.view.renamed(to, newName.toString('latin1'));
      }),
    );
  }

  create(
    parent: bigint,
    name: Buffer,
    mode: number,
    flags: number,
    caller: fuse.Caller,
  ): Promise<fuse.Entry & fuse.OpenFile> {
    return this.#inDirectory(parent, caller, async (directory) => {
      const file = await this.#createOrOpen(directory, name, mode, flags, caller);
      const opened = this.#opened(file);
      return { ...this.#entry(directory, name.toString('latin1'), file.inode), ...opened };
    });
  }

  /** Another client may have just made the name, and the kernel has checked no permission of that file. */
  async #createOrOpen(
    directory: Inode,
    name: Buffer,
    mode: number,
    flags: number,
    caller: fuse.Caller,
  ): Promise<OpenFile> {
    for (;;) {
      try {
        return await this.fs.create(directory, name, flags | O_EXCL, mode, { caller });
      } catch (error) {
        if (flags & O_EXCL || !hasCode(error, 'EEXIST')) throw error;
      }
      const inode = await this.fs.lookup(directory, name, { caller });
      if (!inode) continue;
      const needed = flags & O_WRONLY || flags & O_RDWR || flags & constants.O_TRUNC ? 0o6 : 0o4;
      const granted = inode.uid === caller.uid ? inode.mode >> 6 : inode.mode & (inode.mode >> 3);
      // With ESTALE the kernel starts again, finds the file, and decides for itself.
      if (!inode.isRegular || (granted & needed) !== needed)
        throw new CephError('ESTALE', 'the name has just been made by another client');
      const file = await tolerate(this.fs.open(inode, flags, { caller }), 'ESTALE', 'ENOENT');
      if (file) return file;
    }
  }

  async open(node: bigint, flags: number, caller: fuse.Caller): Promise<fuse.OpenFile> {
    return this.#opened(await this.fs.open(this.ids.inodeOf(node), flags & ~constants.O_TRUNC, { caller }));
  }

  #opened(file: OpenFile): fuse.OpenFile {
    try {
      const handle = this.files.add(this.ids.nodeOf(file.inode), file);
      return {
        handle,
        keepCache: this.view.mayKeepPages(file.inode),
        directIo: bypassesPages(file.flags),
        parallelWrites: (file.flags & O_DIRECT) !== 0,
      };
    } catch (error) {
      file.abandon();
      throw error;
    }
  }

  read(_: bigint, handle: bigint, offset: number, length: number): Promise<Buffer[]> {
    const file = this.files.get(handle);
    this.view.fillingPages(file.inode);
    // Before a read through its pages the kernel has asked for the size.
    return file.readPieces(offset, length, { sizeChecked: !bypassesPages(file.flags) });
  }

  async write(_: bigint, request: fuse.WriteRequest, caller: fuse.Caller): Promise<void> {
    const { offset, data, fromCache } = request;
    const file = this.files.get(request.handle);
    const flags = fromCache ? 0 : request.flags;
    const throughPages = !bypassesPages(file.flags);
    if (throughPages) this.view.fillingPages(file.inode);
    const dropping = fromCache
      ? undefined
      : dropPrivileges(this.fs, this.view, file.inode, request.killPrivileges, caller);
    if (dropping) await dropping;

    const options = { keep: true, direct: (flags & O_DIRECT) !== 0 };
    if (!(flags & O_APPEND)) {
      await file.write(offset, data, options);
    } else if (caller.resent) {
      throw new CephError('EIO', 'an append was under way when its worker died, and may have been made');
    } else if ((await file.append(data, options)) !== offset && throughPages) {
      this.view.distrustPages(file.inode);
    }
    // The kernel follows a synchronous write with fsync only if the write went through its pages.
    if (flags & O_DSYNC && !throughPages) await file.sync({ dataOnly: (flags & O_SYNC) !== O_SYNC });
    this.view.wrote(file.inode, fromCache ? 0 : offset + data.length);
  }

  flush(_: bigint, handle: bigint, lockOwner: bigint): fuse.Answer<void> {
    const file = this.files.get(handle);
    return file.unlockOwner(lockOwner)?.then(() => file.flush()) ?? file.flush();
  }

  async release(_: bigint, handle: bigint): Promise<void> {
    const file = this.files.find(handle);
    if (!file) return;
    try {
      await file.release();
    } finally {
      this.files.remove(file);
    }
  }

  fsync(_: bigint, handle: bigint, dataOnly: boolean): Promise<void> {
    return this.files.get(handle).sync({ dataOnly });
  }

  async fallocate(
    _: bigint,
    { handle, offset, length, mode, keepSize }: fuse.AllocateRequest,
    caller: fuse.Caller,
  ): Promise<void> {
    const file = this.files.get(handle);
    await dropPrivileges(this.fs, this.view, file.inode, caller.uid !== 0, caller);
    await file.allocate({ offset, length, zero: mode !== 'allocate', keepSize });
  }

  async opendir(node: bigint, caller: fuse.Caller): Promise<fuse.OpenFile> {
    const handle = this.files.newHandle();
    this.#reader(await this.#load(node, caller), handle, caller);
    return { handle };
  }

  /** A position means the same to every reader, so one that an earlier worker opened is simply opened again. */
  #reader(directory: Inode, handle: bigint, caller: fuse.Caller): DirectoryReader {
    let reader = this.#readers.get(handle);
    if (!reader) this.#readers.set(handle, (reader = new DirectoryReader(this.fs.client, directory, identify(caller))));
    return reader;
  }

  readdir(node: bigint, handle: bigint, offset: bigint, listing: fuse.Listing, caller: fuse.Caller): Promise<void> {
    return this.#inDirectory(node, caller, async (directory) => {
      const entries = await this.#reader(directory, handle, caller).entriesAfter(Number(offset));
      const parent = { number: directory.directory?.parentNumber ?? directory.number, snapshot: directory.snapshot };
      if (offset < 1n && !listing.addName(DOT, 1n, this.ids.serialOf(directory), FileType.directory)) return;
      if (offset < 2n && !listing.addName(DOT_DOT, 2n, this.ids.serialOf(parent), FileType.directory)) return;
      for (const { name, inode, position } of entries) {
        const bytes = Buffer.from(name, 'latin1');
        // The kernel would take in an entry that is out of date, even one that it may not keep.
        const current = lookupCached(directory, name) === inode && isFresh(inode, ANY_SHARED);
        const added = current
          ? listing.add(bytes, BigInt(position), this.#entry(directory, name, inode))
          : listing.addName(bytes, BigInt(position), this.ids.serialOf(inode), inode.mode);
        if (!added) return;
      }
    });
  }

  releasedir(_: bigint, handle: bigint): void {
    this.#readers.get(handle)?.close();
    this.#readers.delete(handle);
  }

  fsyncdir(node: bigint, _: bigint, __: boolean, caller: fuse.Caller): Promise<void> {
    return this.#inDirectory(node, caller, (directory) => this.fs.sync(directory));
  }

  getxattr(node: bigint, name: Buffer, caller: fuse.Caller): Promise<Buffer | undefined> {
    return this.fs.getXattr(this.ids.inodeOf(node), name, { caller });
  }

  listxattr(node: bigint, caller: fuse.Caller): Promise<Buffer[]> {
    return this.fs.listXattrs(this.ids.inodeOf(node), { caller });
  }

  setxattr(node: bigint, name: Buffer, value: Buffer, mode: fuse.XattrMode, caller: fuse.Caller): Promise<void> {
    return this.#changeXattr(node, name, caller, (inode) => this.fs.setXattr(inode, name, value, { caller, mode }));
  }

  removexattr(node: bigint, name: Buffer, caller: fuse.Caller): Promise<void> {
    return this.#changeXattr(node, name, caller, (inode) => this.fs.removeXattr(inode, name, { caller }));
  }

  async #changeXattr(
    node: bigint,
    name: Buffer,
    caller: fuse.Caller,
    change: (inode: Inode) => Promise<void>,
  ): Promise<void> {
    const inode = this.ids.inodeOf(node);
    // A volume's size is the quota on its root, which the pod inside must not be able to lift.
    if (this.guardsQuota && inode === this.fs.root && name.toString('latin1').startsWith('ceph.quota')) {
      throw new CephError('EPERM', "the quota of a volume's root cannot be changed from inside it");
    }
    await (inode.directory ? this.#inDirectory(node, caller, change) : change(inode));
  }

  async getlk(_: bigint, handle: bigint, lock: fuse.FileLock): Promise<fuse.ConflictingLock | undefined> {
    const conflict = await this.files.get(handle).testLock(lockOf(lock));
    return conflict && { ...conflict, type: conflict.type === 'shared' ? 'read' : 'write' };
  }

  setlk(_: bigint, handle: bigint, lock: fuse.FileLock, wait: boolean, caller: fuse.Caller): Promise<void> {
    return this.files.get(handle).lock(lockOf(lock), wait ? { wait, signal: caller.signal } : {});
  }
}
