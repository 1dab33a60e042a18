import type { Pool, RadosClient, Watcher } from '../rados/index.js';
import { CephError, hasCode, toError, tolerate } from '../support/errors.js';
import type { Log } from '../support/log.js';
import type { CallOptions } from '../support/wait.js';
import { addHolderRead, type LockHolder } from './advisory-lock.js';
import { allocatedExtents, type Range } from './allocation.js';
import { readChildren, type ChildSpec } from './children.js';
import { cloneImage, createImage, type ImageOptions } from './create.js';
import { addNamespaceCheck, findId, lookUp } from './directory.js';
import type { LockPolicy } from './exclusive-lock.js';
import { findFormat1Id } from './format1.js';
import { readHeader, snapshotById, type ImageInfo, type SnapshotInfo } from './header.js';
import { Image } from './image.js';
import { readMetadata, updateMetadata, type MetadataChanges } from './metadata.js';
import { DIRECTORY, headerObject } from './object-names.js';
import { encodePeerMessage } from './peer-messages.js';
import { NOTIFY_SECONDS } from './peers.js';
import { releaseParent, removeByName, type RemoveOutcome } from './remove.js';
import { Session } from './session.js';
import { Store } from './store.js';
import { moveToTrash, removeFromTrash, restoreFromTrash } from './trash-moves.js';
import { listTrash, readTrashEntry, type TrashEntry } from './trash.js';
import { readMirroring, readWatchers, type Mirroring } from './usage.js';

const MOST_WALKS = 8;

/** An image's name, or its id, which also finds one in the trash. */
export type ImageRef = string | { id: string };

export interface CreateOptions extends ImageOptions, CallOptions {
  size: number;
}

export interface CloneOptions extends ImageOptions, CallOptions {
  /** `pool` is by default the clone's own. */
  parent: { pool?: RbdPool | undefined; image: ImageRef; snapshot: string };
  /** By default the snapshot's, and never less. */
  size?: number | undefined;
}

export interface OpenOptions extends CallOptions {
  /** Opens this snapshot, read-only. */
  snapshot?: string | undefined;
  readOnly?: boolean | undefined;
  /** Once we have the exclusive lock, others' writes fail. They can still resize and take snapshots, through us. */
  exclusive?: boolean | undefined;
  /** Asked before a lock's owner that has no watch is blocklisted. While it answers true, we wait for that owner. */
  spares?: LockPolicy['spares'];
  /** Fails the image with EIO if another client breaks our exclusive lock. By default the next write takes it anew. */
  failIfLockBroken?: boolean | undefined;
  /** Awaited after the exclusive lock is taken and before it is used, and again before it is given up. */
  onLockChange?: LockPolicy['onChange'];
}

export interface Ancestor {
  pool: RbdPool;
  info: ImageInfo;
  /** The one that the image before it in the chain was cloned from. */
  snapshot: SnapshotInfo;
  trashed: boolean;
}

export interface MirrorState extends Mirroring {
  /** Undefined for journal-based mirroring, which keeps the answer in the journal. */
  primary: boolean | undefined;
}

/** Metadata with this prefix overrides librbd's settings, which it reads again when told to. */
const SETTING_PREFIX = 'conf_';

/**
 * The images of one pool and namespace. It holds no resources, so it needs no closing. Only `openImage` and `withImage`
 * watch an image. A call that its signal or the end of the process interrupted is finished by calling again.
 */
export class RbdPool {
  constructor(
    readonly pool: Pool,
    private readonly log: Log = pool.client.log,
  ) {}

  /** Fails with ENOENT if the pool does not exist. */
  static async open(
    client: RadosClient,
    pool: string | number,
    { namespace, log, signal }: CallOptions & { namespace?: string | undefined; log?: Log | undefined } = {},
  ): Promise<RbdPool> {
    return new RbdPool(await client.pool(pool, { namespace, signal }), log);
  }

  #store({ signal }: CallOptions = {}): Store {
    return new Store(this.pool, this.log, signal);
  }

  async #resolve(image: ImageRef, options?: CallOptions): Promise<{ store: Store; id: string; label: string }> {
    const store = this.#store(options);
    if (typeof image !== 'string') return { store, id: image.id, label: store.label(image.id) };
    const label = store.label(image);
    const id = (await findId(store, image)) ?? (await findFormat1Id(store, image));
    if (id !== undefined) return { store, id, label };
    throw new CephError('ENOENT', `image ${label} does not exist`);
  }

  /** Whether `rbd namespace create` has made this namespace. The default one always exists. */
  async namespaceExists(options?: CallOptions): Promise<boolean> {
    if (this.pool.namespace === '') return true;
    const checked = this.#store(options).send(DIRECTORY, (operation) => (addNamespaceCheck(operation), true));
    return (await tolerate(checked, 'ENOENT')) ?? false;
  }

  /** Those of format 2, by name. As with `rbd ls`, an image that is half made or half removed may be among them. */
  async list(options?: CallOptions): Promise<{ name: string; id: string }[]> {
    const listed = this.#store(options).list(DIRECTORY, 'dir_list', (decoder) => decoder.string());
    return Array.from((await tolerate(listed, 'ENOENT')) ?? [], ([name, id]) => ({ name, id }));
  }

  /** Undefined unless a whole image of format 2 has the name. */
  findId(name: string, options?: CallOptions): Promise<string | undefined> {
    return findId(this.#store(options), name);
  }

  /** Undefined for an image in the trash, or none. */
  nameOf(id: string, options?: CallOptions): Promise<string | undefined> {
    return lookUp(this.#store(options), 'dir_get_name', id);
  }

  /** Works whatever features the image has. */
  async info(image: ImageRef, options?: CallOptions): Promise<ImageInfo> {
    const { store, id } = await this.#resolve(image, options);
    return readHeader(store, id);
  }

  /** The images that this one reads through, its parent first. */
  async parents(image: ImageRef, options: CallOptions = {}): Promise<Ancestor[]> {
    // A flattening may remove an ancestor during the walk. One that is missing each time is damage.
    for (let attempt = 1; ; attempt++) {
      const info = await this.info(image, options);
      try {
        return await this.#ancestorsOf(info, options);
      } catch (error) {
        if (!hasCode(error, 'ENOENT')) throw error;
        if (attempt === MOST_WALKS)
          throw new CephError('EIO', `an ancestor of the image is missing: ${toError(error).message}`, {
            cause: error,
          });
      }
    }
  }

  async #ancestorsOf(image: ImageInfo, options: CallOptions): Promise<Ancestor[]> {
    const ancestors: Ancestor[] = [];
    let child = image;
    for (let { overlap } = child; child.parent && overlap !== undefined;) {
      const { poolId, namespace, imageId, snapId } = child.parent;
      const store = await this.#store(options).inPool(poolId, namespace);
      const label = store.label(imageId);
      if (ancestors.some(({ pool, info }) => pool.#store().label(info.id) === label)) {
        throw new CephError('ELOOP', `image ${label} is its own ancestor`);
      }
      const [info, entry] = await Promise.all([readHeader(store, imageId), readTrashEntry(store, imageId)]);
      const snapshot = snapshotById(info, snapId);
      if (!snapshot) throw new CephError('ENOENT', `image ${label} has no snapshot with the id ${snapId}`);
      ancestors.push({ pool: new RbdPool(store.pool, this.log), info, snapshot, trashed: entry !== undefined });
      child = info;
      overlap = snapshot.overlap;
    }
    return ancestors;
  }

  /** The clones of all its snapshots, those in the trash included. Clones of format 1 are not listed. */
  async children(image: ImageRef, options?: CallOptions): Promise<(ChildSpec & { snapshot: SnapshotInfo })[]> {
    const { id, snapshots } = await this.info(image, options);
    const lists = snapshots
      .filter(({ childCount }) => childCount > 0)
      .map(async (snapshot) =>
        (await readChildren(this.#store(options), id, snapshot.id)).map((child) => ({ ...child, snapshot })),
      );
    return (await Promise.all(lists)).flat();
  }

  /** Ranges, in order, outside which the image holds only zeros. All that a parent may supply counts as allocated. */
  async allocatedExtents(image: ImageRef, options?: CallOptions): Promise<Range[]> {
    const { store, id, label } = await this.#resolve(image, options);
    return allocatedExtents(store, id, label);
  }

  /** The clients that have the image open. */
  async watchers(image: ImageRef, options?: CallOptions): Promise<Watcher[]> {
    const { store, id } = await this.#resolve(image, options);
    return readWatchers(store, id);
  }

  async lockOwner(image: ImageRef, options?: CallOptions): Promise<LockHolder | undefined> {
    const { store, id } = await this.#resolve(image, options);
    return (await store.send(headerObject(id), addHolderRead))();
  }

  /** Undefined for an image that is not mirrored. */
  async mirrorState(image: ImageRef, options?: CallOptions): Promise<MirrorState | undefined> {
    const { store, id } = await this.#resolve(image, options);
    const mirroring = await readMirroring(store, id);
    if (mirroring?.mode !== 'snapshot') return mirroring && { ...mirroring, primary: undefined };
    const newest = (await readHeader(store, id)).snapshots.findLast(({ kind }) => kind === 'mirror');
    return { ...mirroring, primary: newest?.kind === 'mirror' && newest.primary };
  }

  async metadata(image: ImageRef, options?: CallOptions): Promise<Map<string, string>> {
    const { store, id } = await this.#resolve(image, options);
    return new Map((await readMetadata(store, id)).map(([key, value]) => [key, value.toString()]));
  }

  /** Makes all the changes or none. It needs no lock. */
  async updateMetadata(image: ImageRef, changes: MetadataChanges, options?: CallOptions): Promise<void> {
    const { store, id } = await this.#resolve(image, options);
    await updateMetadata(store, id, changes);
    if (!Object.keys(changes).some((key) => key.startsWith(SETTING_PREFIX))) return;
    const update = encodePeerMessage({ op: 'headerUpdate', peer: undefined });
    await this.pool.notify(headerObject(id), update, { timeoutSeconds: NOTIFY_SECONDS, signal: store.signal });
  }

  /** Returns the id. EEXIST means that a whole image has the name: what an interrupted call left is cleared away. */
  async create(name: string, options: CreateOptions): Promise<string> {
    return createImage(this.#store(options), name, options.size, options);
  }

  /** As `create`. The snapshot need not be protected. The parent's metadata is copied, and `metadata` applied to it. */
  async clone(name: string, options: CloneOptions): Promise<string> {
    const { pool = this, image, snapshot } = options.parent;
    return cloneImage(this.#store(options), name, { ...(await pool.#resolve(image, options)), snapshot }, options);
  }

  /** EBUSY if any client has it open, and ENOTEMPTY if it has snapshots outside the trash. It works in a full pool. */
  remove(name: string, options?: CallOptions): Promise<RemoveOutcome> {
    return removeByName(this.#store(options), name);
  }

  /** Returns the id. EBUSY if any client has it open. */
  moveToTrash(name: string, options: CallOptions & { keepSeconds?: number } = {}): Promise<string> {
    return moveToTrash(this.#store(options), name, options.keepSeconds ?? 0);
  }

  listTrash(options?: CallOptions): Promise<TrashEntry[]> {
    return listTrash(this.#store(options));
  }

  restoreFromTrash(id: string, options: CallOptions & { name?: string } = {}): Promise<void> {
    return restoreFromTrash(this.#store(options), id, options.name);
  }

  /** As `remove`, but ENOTEMPTY also while it has clones, and EPERM within its `keepSeconds` unless forced. */
  removeFromTrash(id: string, options: CallOptions & { force?: boolean } = {}): Promise<void> {
    return removeFromTrash(this.#store(options), id, options.force ?? false);
  }

  /** Fails unless all its ancestors can be read. The exclusive lock is taken by the first write. */
  async openImage(image: ImageRef, options: OpenOptions = {}): Promise<Image> {
    const session = await this.#openSession(image, options);
    const { state } = session;
    try {
      const loading = state.view.reader.parent?.load();
      if (loading) await state.waitFor(loading, 'the ancestors', options.signal);
    } catch (error) {
      await session.close(options).catch(() => {});
      throw error;
    }
    return new Image(session);
  }

  /** Opens the image for the length of `use`. Its ancestors are looked up only if `use` needs their data. */
  async withImage<T>(image: ImageRef, use: (image: Image) => Promise<T>, options: OpenOptions = {}): Promise<T> {
    const opened = new Image(await this.#openSession(image, options));
    let result: T;
    try {
      result = await use(opened);
    } catch (error) {
      await opened.close(options).catch(() => {});
      throw error;
    }
    await opened.close(options);
    return result;
  }

  async #openSession(image: ImageRef, options: OpenOptions): Promise<Session> {
    const { store, id, label } = await this.#resolve(image, options);
    const { snapshot, exclusive: keep = false, spares, failIfLockBroken, onLockChange } = options;
    const lockPolicy = { keep, spares, failIfBroken: failIfLockBroken, onChange: onLockChange };
    const readOnly = snapshot !== undefined || (options.readOnly ?? false);
    return Session.open(store, { id, label, snapshot, readOnly, lockPolicy, releaseParent });
  }
}
