import { constants } from 'node:fs';
import { RadosClient, type Credentials } from '../rados/index.js';
import { CephError, hasCode } from '../support/errors.js';
import { silentLog, type Log } from '../support/log.js';
import { waitFor, type CallOptions } from '../support/wait.js';
import type { Inode } from './cache/inode.js';
import { ClientCache, type CacheAccess } from './cache-access.js';
import { Client, type RadosLease } from './client.js';
import { MemoryBudget } from './data/memory-budget.js';
import type { OpenFile } from './data/open-file.js';
import { create, open } from './data/open.js';
import type { StateObserver } from './observers.js';
import { refresh, statOf, type Stat } from './ops/attributes.js';
import { DirectoryReader } from './ops/listing.js';
import * as names from './ops/names.js';
import { measureSpace, type Space } from './ops/quota.js';
import { findRoot, splitPath } from './ops/root.js';
import { setAttributes, type AttributeChanges } from './ops/set-attributes.js';
import { syncAll, syncFileSystem, syncInode } from './ops/sync.js';
import { changeXattr, getXattr, storedXattrs, type XattrMode } from './ops/xattrs.js';
import { ANY_SHARED } from './wire/constants.js';
import type { ByteString } from './wire/fields.js';
import type { Caller } from './wire/request.js';

/** Any bytes. A string stands for its UTF-8. */
export type Name = Buffer | string;

export interface Options extends CallOptions {
  /** Who owns what is made, and whom the key's MDS caps are checked against. By default, this process. */
  caller?: Caller | undefined;
}

export interface CreationOptions extends Options {
  /** Extended attributes, such as ACLs, without which no client ever sees the new inode. A snapshot takes none. */
  xattrs?: Readonly<Record<string, Buffer>> | undefined;
}

export type MountOptions = (Credentials | { connect(options: CallOptions): Promise<RadosLease> }) &
  CallOptions & {
    /** The cluster's default file system if absent. */
    fsName?: string | undefined;
    /** In place of the name, which may change. It is the `id` of an earlier mount. */
    fsId?: number | undefined;
    /** The directory that becomes the root. It may lie in a snapshot. */
    path?: string | undefined;
    /** Bounds cached file data. Mounts may share one. */
    budget?: MemoryBudget | undefined;
    /** How many inodes stay cached, besides those in use. */
    inodeLimit?: number | undefined;
    /** Shown by `ceph tell mds.NAME session ls`. */
    metadata?: Record<string, string> | undefined;
    log?: Log | undefined;
    stateObserver?: StateObserver | undefined;
  };

const DEFAULT_INODE_LIMIT = 32_768;

const bytesOf = (name: Name): ByteString => (typeof name === 'string' ? Buffer.from(name) : name).toString('latin1');

/**
 * A mounted CephFS, addressed by inode. It checks no permission bits: as with any Ceph client, the key decides what
 * may be done. A cancelled call may still take effect.
 */
export class CephFs {
  /** For an adapter that keeps caches of its own, or outlives this client. It is no stable interface. */
  readonly cache: CacheAccess;

  private constructor(
    /** The machinery beneath. It is no stable interface. */
    readonly client: Client,
    readonly root: Inode,
  ) {
    this.cache = new ClientCache(client);
  }

  /** Waits for the monitors and for an active MDS until the signal aborts. */
  static async mount(options: MountOptions): Promise<CephFs> {
    const {
      fsName,
      path = '/',
      budget = new MemoryBudget(),
      inodeLimit = DEFAULT_INODE_LIMIT,
      log = silentLog,
      signal,
    } = options;
    if (!(inodeLimit >= 1)) throw new CephError('EINVAL', `inodeLimit must be at least 1, not ${inodeLimit}`);
    const components = splitPath(path);
    const connect = async (call: CallOptions): Promise<RadosLease> => {
      if ('connect' in options) return options.connect(call);
      const rados = await RadosClient.connect({ ...options, ...call });
      return { client: rados, release: () => rados.close() };
    };
    const client = new Client({
      connect,
      fsName,
      fsId: options.fsId,
      path: `/${components.join('/')}`,
      budget,
      inodeLimit,
      metadata: { ...('user' in options && { entity_id: options.user }), ...options.metadata },
      caller: { uid: process.getuid!(), gid: process.getgid!() },
      log,
      stateObserver: options.stateObserver,
    });
    try {
      await client.connect({ signal });
      const root = await waitFor(
        findRoot(client, components.map(bytesOf)),
        () => client.requests.describeOldest() ?? 'the MDS',
        signal,
      );
      root.pins++;
      return new CephFs(client, root);
    } catch (error) {
      // A session that is left open keeps an MDS failover waiting for it.
      if (!hasCode(error, 'ETIMEDOUT', 'ECANCELED'))
        await client.mds.close({ signal: AbortSignal.timeout(10_000) }).catch(() => {});
      client.close();
      throw error;
    }
  }

  /** The file system's id in its cluster. */
  get id(): number {
    return this.client.fileSystemId!;
  }

  /** Saves everything and ends the sessions. It fails, having closed, if changes were lost that nobody was told of. */
  async unmount({ onSaved, ...options }: CallOptions & { onSaved?: () => void } = {}): Promise<void> {
    const { client } = this;
    if (client.closed) return;
    const lost = await this.#wait(syncAll(client), options);
    onSaved?.();
    try {
      await client.mds.close(options);
    } finally {
      client.close();
    }
    if (lost[0])
      throw new CephError(
        'EIO',
        `changes to ${lost.length} files were lost, the first: ${lost[0].unreportedFailure?.message}`,
      );
  }

  /** Stops at once, and saves nothing. The MDS keeps the session's capabilities and locks until it times out. */
  abort(): void {
    this.client.close();
  }

  /** The inode at a path below the root. Symbolic links are not followed. */
  async resolve(path: string, options: Options = {}): Promise<Inode> {
    let inode = this.root;
    for (const name of splitPath(path)) {
      const next = await this.lookup(inode, name, options);
      if (!next) throw new CephError('ENOENT', `${path}: "${name}" does not exist`);
      inode = next;
    }
    return inode;
  }

  /** Undefined if there is no such name. */
  async lookup(directory: Inode, name: Name, options: Options = {}): Promise<Inode | undefined> {
    return this.#wait(names.lookup(this.client, this.#place(directory, name, options)), options);
  }

  stat(inode: Inode, options: Options = {}): Promise<Stat> {
    return this.#on(inode, options, async (current, caller) => {
      await refresh(this.client, current, ANY_SHARED, caller);
      return statOf(current);
    });
  }

  setAttributes(inode: Inode, changes: AttributeChanges, options: Options = {}): Promise<void> {
    return this.#on(inode, options, (current, caller) => setAttributes(this.client, current, changes, caller));
  }

  /** Every entry but `.` and `..`, in no useful order. */
  async *list(directory: Inode, options: Options = {}): AsyncGenerator<{ name: Buffer; inode: Inode }> {
    const reader = new DirectoryReader(this.client, this.client.inodes.current(directory), this.#caller(options));
    try {
      for (
        let position = 0, entries;
        (entries = await this.#wait(reader.entriesAfter(position), options)).length > 0;
      ) {
        for (const entry of entries) {
          position = entry.position;
          yield { name: Buffer.from(entry.name, 'latin1'), inode: entry.inode };
        }
      }
    } finally {
      reader.close();
    }
  }

  /** `flags` are those of open(2). The access mode, O_TRUNC and O_DIRECT count. */
  open(inode: Inode, flags: number = constants.O_RDONLY, options: Options = {}): Promise<OpenFile> {
    return this.#opened(open(this.client, this.client.inodes.current(inode), flags, this.#caller(options)), options);
  }

  /** As `open` with O_CREAT. O_EXCL counts too. */
  async create(
    directory: Inode,
    name: Name,
    flags: number = constants.O_RDWR,
    mode = 0o644,
    options: CreationOptions = {},
  ): Promise<OpenFile> {
    return this.#opened(create(this.client, this.#place(directory, name, options), mode, flags), options);
  }

  /** In `.snap`, takes a snapshot. */
  async mkdir(directory: Inode, name: Name, mode = 0o755, options: CreationOptions = {}): Promise<Inode> {
    return this.#wait(names.mkdir(this.client, this.#place(directory, name, options), mode), options);
  }

  async mknod(directory: Inode, name: Name, mode: number, rdev = 0, options: CreationOptions = {}): Promise<Inode> {
    return this.#wait(names.mknod(this.client, this.#place(directory, name, options), mode, rdev), options);
  }

  async symlink(directory: Inode, name: Name, target: Name, options: Options = {}): Promise<Inode> {
    return this.#wait(names.symlink(this.client, this.#place(directory, name, options), bytesOf(target)), options);
  }

  readlink(inode: Inode): Buffer {
    if (inode.symlink === '') throw new CephError('EINVAL', `${inode.toString()} is not a symbolic link`);
    return Buffer.from(inode.symlink, 'latin1');
  }

  link(inode: Inode, directory: Inode, name: Name, options: Options = {}): Promise<Inode> {
    return this.#on(inode, options, (current) =>
      names.link(this.client, this.#place(directory, name, options), current),
    );
  }

  async unlink(directory: Inode, name: Name, options: Options = {}): Promise<void> {
    return this.#wait(names.remove(this.client, 'unlink', this.#place(directory, name, options)), options);
  }

  /** In `.snap`, deletes a snapshot. */
  async rmdir(directory: Inode, name: Name, options: Options = {}): Promise<void> {
    return this.#wait(names.remove(this.client, 'rmdir', this.#place(directory, name, options)), options);
  }

  async rename(directory: Inode, name: Name, newDirectory: Inode, newName: Name, options: Options = {}): Promise<void> {
    return this.#wait(
      names.rename(this.client, this.#place(directory, name, options), this.#place(newDirectory, newName, options)),
      options,
    );
  }

  /** Undefined if there is none. */
  getXattr(inode: Inode, name: Name, options: Options = {}): Promise<Buffer | undefined> {
    return this.#on(inode, options, async (current, caller) => {
      const value = await getXattr(this.client, current, bytesOf(name), caller);
      return value && Buffer.from(value);
    });
  }

  /** The `ceph.*` attributes are not listed, so that copying a file does not try to set them. */
  listXattrs(inode: Inode, options: Options = {}): Promise<Buffer[]> {
    return this.#on(inode, options, async (current, caller) => {
      const stored = Array.from((await storedXattrs(this.client, current, caller)).keys());
      return stored.filter((name) => !name.startsWith('ceph.')).map((name) => Buffer.from(name, 'latin1'));
    });
  }

  setXattr(inode: Inode, name: Name, value: Name, options: Options & { mode?: XattrMode } = {}): Promise<void> {
    const bytes = typeof value === 'string' ? Buffer.from(value) : value;
    return this.#on(inode, options, (current, caller) =>
      changeXattr(this.client, current, bytesOf(name), bytes, options.mode ?? 'set', caller),
    );
  }

  removeXattr(inode: Inode, name: Name, options: Options = {}): Promise<void> {
    return this.#on(inode, options, (current, caller) =>
      changeXattr(this.client, current, bytesOf(name), undefined, 'set', caller),
    );
  }

  /** Makes an inode's changes durable: for a directory, those to its names. */
  sync(inode: Inode, options: CallOptions = {}): Promise<void> {
    return this.#on(inode, options, (current) => syncInode(this.client, current, false));
  }

  /** Makes all changes durable, as syncfs does. It fails with EIO if some have been lost. */
  syncAll(options: CallOptions = {}): Promise<void> {
    return this.#wait(syncFileSystem(this.client), options);
  }

  /** The root's nearest quota, or else the data pool. */
  statfs(options: CallOptions = {}): Promise<Space> {
    return this.#wait(measureSpace(this.client, this.root), options);
  }

  #caller({ caller }: Options): Caller {
    return caller ? { uid: caller.uid, gid: caller.gid } : this.client.options.caller;
  }

  #place(directory: Inode, name: Name, options: CreationOptions): names.Place {
    const xattrs =
      options.xattrs && new Map(Object.entries(options.xattrs).map(([key, value]) => [bytesOf(key), value]));
    return { ...names.placeOf(this.client.inodes.current(directory), bytesOf(name), this.#caller(options)), xattrs };
  }

  #on<T>(inode: Inode, options: Options, action: (current: Inode, caller: Caller) => Promise<T>): Promise<T> {
    return this.#wait(action(this.client.inodes.current(inode), this.#caller(options)), options);
  }

  async #opened(opening: Promise<OpenFile>, options: CallOptions): Promise<OpenFile> {
    try {
      return await this.#wait(opening, options);
    } catch (error) {
      opening.then(
        (file) => file.abandon(),
        () => {},
      );
      throw error;
    }
  }

  #wait<T>(promise: Promise<T>, { signal }: CallOptions): Promise<T> {
    const { client } = this;
    return waitFor(
      promise,
      () => client.requests.describeOldest() ?? client.rados.describeWaits()[0] ?? "the MDS's journal",
      signal,
    );
  }
}
