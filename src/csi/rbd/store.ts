import {
  EarlySnapshotId,
  RbdPool,
  takesOmap,
  type ImageInfo,
  type ImageOptions,
  type MetadataChanges,
} from '../../ceph/rbd/index.js';
import { hasCode, tolerate } from '../../ceph/support/errors.js';
import type { CallOptions } from '../../ceph/support/wait.js';
import type { CopyState, Store, StoredSnapshot, StoredVolume } from '../backend.js';
import { notFound } from '../catalog.js';
import type { Session } from '../connections.js';
import { invalid } from '../errors.js';
import { decodeHandle, uuidOfName } from '../handle.js';
import { Journal, type Entry, type EntryFields, type Kind } from '../journal.js';
import type { Fields } from '../messages.js';
import { CLUSTER_NAME_KEY, SNAPSHOT_KEYS, VOLUME_KEYS } from '../metadata.js';
import type { DriverOptions } from '../options.js';
import { refuseProtectedImage } from '../protection.js';
import { assessCopy, hasSnapshot, tempName } from './copies.js';
import { Flattening } from './flattening.js';
import { silentOwners } from './silent-owners.js';

/** Nobody writes to the images between a source and its copy, and flattening them must free their snapshots too. */
export const LINK_FEATURES = ['layering', 'deep-flatten'];

/** A clone starts with its parent's metadata, and must not claim to be its parent's Kubernetes object. */
export function replaceMetadata(metadata: Fields): MetadataChanges {
  const inherited = [...VOLUME_KEYS, ...SNAPSHOT_KEYS, CLUSTER_NAME_KEY];
  return { ...Object.fromEntries(inherited.map((key) => [key, undefined])), ...metadata };
}

/**
 * One pool and namespace, in ceph-csi's layout. A snapshot S of volume V is an image of its own, cloned from V@S, and
 * has the snapshot S@S for volumes to be cloned from. V@S itself is removed at once: it waits in V's trash while S
 * needs it, so V and S can be deleted in any order.
 */
export class RbdStore implements Store {
  /** Nothing here takes long to make, and a new name is safe from the late writes of a controller that was killed. */
  readonly resumable = false;
  readonly volumes: Journal;
  readonly snapshots: Journal;
  readonly flattening: Flattening;
  readonly options: CallOptions;
  /** Removing a large image may outlast any deadline. */
  readonly #lasting: CallOptions;

  constructor(
    readonly session: Session,
    readonly images: RbdPool,
    { instanceId, limits }: DriverOptions,
  ) {
    const { pool } = images;
    this.volumes = new Journal('volume', pool, pool.id, instanceId, session, () => imagePools(session));
    this.snapshots = new Journal('snapshot', pool, pool.id, instanceId, session);
    this.flattening = new Flattening(session, limits);
    this.options = { signal: session.call.signal };
    this.#lasting = { signal: session.call.lastingSignal };
  }

  async inspectVolume({ backingName }: Entry): Promise<StoredVolume | undefined> {
    const info = await this.#info(backingName);
    if (!info) return undefined;
    const { name: pool, namespace } = this.images.pool;
    const dataPool = this.#dataPoolOf(info);
    const context: Fields = { pool, journalPool: pool, imageName: backingName };
    if (namespace) context.radosNamespace = namespace;
    if (dataPool) context.dataPool = dataPool;
    return { size: info.size, copied: info.parent !== undefined, pools: [pool, dataPool ?? pool], context };
  }

  assessCopy(kind: Kind, entry: Entry): Promise<CopyState> {
    return assessCopy(this.images, kind, entry, this.options);
  }

  async refuseProtected(kind: Kind, { id, backingName }: Entry): Promise<void> {
    const metadata = await tolerate(this.images.metadata(backingName, this.options), 'ENOENT');
    await refuseProtectedImage(id, metadata ?? notFound(kind, id));
  }

  async growVolume(entry: Entry, size: number): Promise<number> {
    const { id, size: current } = await this.imageOf(entry);
    if (current >= size) return current;
    await this.images.withImage(
      { id },
      (image) => image.resize(size, this.options),
      silentOwners.sparing(this.images, this.options),
    );
    return size;
  }

  /** The volume goes first, so that nothing is touched while it is in use. */
  async removeVolume(entry: Entry): Promise<void> {
    const { backingName } = entry;
    try {
      await this.#removeImage(entry);
    } catch (error) {
      if (hasCode(error, 'ENOTSUP') && (await this.images.mirrorState(backingName, this.options))?.primary === false)
        return;
      if (!hasCode(error, 'ENOTEMPTY')) throw error;
      await this.#dropAbandonedSnapshots(entry);
      await this.#removeImage(entry);
    }
    await this.dropCloneSnapshots(entry);
    await this.#removeImage({ backingName: tempName(backingName) });
  }

  /** Those that a clone is made through. Newer ceph-csi keeps the one on `-temp`, where we and older ones remove it. */
  async dropCloneSnapshots({ backingName, clonedFrom, contentSource = '' }: Entry): Promise<void> {
    await this.#dropSnapshot(this.images, tempName(backingName), backingName);
    const source = decodeHandle(contentSource.replace(/^volume:/, ''));
    if (!clonedFrom || !source) return;
    const images = await openImages(this.session, source.location);
    if (images) await this.#dropSnapshot(images, clonedFrom, tempName(backingName));
  }

  async inspectSnapshot({ backingName, sourceName }: Entry): Promise<StoredSnapshot | undefined> {
    const info = sourceName ? await this.#info(backingName) : undefined;
    return info && hasSnapshot(info, backingName) ? { size: info.size, createdAt: info.createdAt } : undefined;
  }

  /** Before a snapshot or a clone. */
  async prepareSnapshot(source: Entry): Promise<void> {
    const info = await this.imageOf(source);
    if (!info.features.includes('layering')) {
      throw invalid(`volume ${source.id}`, 'cannot be copied, since its imageFeatures lack layering');
    }
    await this.flattening.beforeCopy(this.images, info);
  }

  async createSnapshot({ backingName }: Entry, source: Entry, metadata: Fields): Promise<EntryFields> {
    const { options } = this;
    const info = await this.imageOf(source);
    const dataPool = this.#dataPoolOf(info);
    // So that the ids of both snapshots come from one round of the monitors.
    const earlyId = new EarlySnapshotId(await this.session.rados.pool(info.dataPoolId, options), options);
    const settings = { features: LINK_FEATURES, dataPool, metadata: replaceMetadata(metadata) };
    const id = await this.cloneHead(this.images, source.backingName, backingName, settings);
    await this.images.withImage({ id }, (image) => image.createSnapshot(backingName, { ...options, earlyId }), options);
    return { imageId: id };
  }

  async completeSnapshot(entry: Entry, metadata: Fields): Promise<EntryFields> {
    const { id } = await this.imageOf(entry);
    if (entry.imageId !== id) await this.images.updateMetadata({ id }, replaceMetadata(metadata), this.options);
    if (entry.sourceName) await this.#dropSnapshot(this.images, entry.sourceName, entry.backingName);
    return { imageId: id };
  }

  async removeSnapshot(entry: Entry): Promise<'removed'> {
    const { backingName, sourceName } = entry;
    await this.#dropSnapshot(this.images, backingName, backingName);
    await this.#removeImage(entry);
    // ceph-csi's retry leaves this one behind if the first attempt was stopped before removing it.
    if (sourceName) await this.#dropSnapshot(this.images, sourceName, backingName);
    return 'removed';
  }

  /** Clones an image as it is now into this pool, through a snapshot that has the clone's name. Returns the id. */
  async cloneHead(
    from: RbdPool,
    source: string,
    name: string,
    settings: ImageOptions & { size?: number },
  ): Promise<string> {
    const { options } = this;
    return from.withImage(
      source,
      async (image) => {
        await image.createSnapshot(name, options);
        const parent = { pool: from, image: { id: image.id }, snapshot: name };
        const id = await this.images.clone(name, { ...settings, ...options, parent });
        await image.removeSnapshot(name, options);
        return id;
      },
      silentOwners.sparing(from, options),
    );
  }

  async imageOf({ id, backingName }: Entry): Promise<ImageInfo> {
    return (await this.#info(backingName)) ?? notFound('volume', id);
  }

  #info(name: string): Promise<ImageInfo | undefined> {
    return tolerate(this.images.info(name, this.options), 'ENOENT');
  }

  #dataPoolOf({ dataPoolId }: ImageInfo): string | undefined {
    return dataPoolId === this.images.pool.id ? undefined : this.session.rados.osdMap.pools.get(dataPoolId)?.name;
  }

  /** ceph-csi deletes by way of the trash, and may have been stopped there. */
  async #removeImage({ backingName, imageId }: Pick<Entry, 'backingName' | 'imageId'>): Promise<void> {
    const { images } = this;
    const options = this.#lasting;
    if ((await images.remove(backingName, options)) !== 'absent') return;
    const trashed = (await images.listTrash(options)).find(({ id, name }) => id === imageId || name === backingName);
    if (!trashed) return;
    if (trashed.state !== 'restoring') {
      const removal = tolerate(images.removeFromTrash(trashed.id, options), 'ENOENT').then(() => 'gone');
      if ((await tolerate(removal, 'ENOTEMPTY')) || trashed.source === 'user-parent') return;
    }
    // Clones need it. Only if it enters the trash by being removed will it go with the last of them.
    await images.restoreFromTrash(trashed.id, { ...options, name: backingName });
    await images.remove(backingName, options);
  }

  async #dropSnapshot(images: RbdPool, name: string, snapshot: string): Promise<void> {
    const options = this.#lasting;
    // Opening an image that is in use disturbs its writer.
    const info = await tolerate(images.info(name, options), 'ENOENT');
    const isLeft = info?.snapshots.some((each) =>
      each.kind === 'trash' ? each.originalName === snapshot && each.childCount === 0 : each.name === snapshot,
    );
    if (!isLeft) return;
    await tolerate(
      images.withImage(name, (image) => image.removeSnapshot(snapshot, options), silentOwners.sparing(images, options)),
      'ENOENT',
    );
  }

  /** Those of copies that were interrupted and not yet retried. Any other snapshot is somebody's, and stays. */
  async #dropAbandonedSnapshots(entry: Entry): Promise<void> {
    for (const { kind, name } of (await this.imageOf(entry)).snapshots) {
      const uuid = kind === 'user' ? uuidOfName(name.replace(/-temp$/, '')) : undefined;
      if (uuid && (name.endsWith('-temp') || (await this.snapshots.read(uuid))?.backingName === name)) {
        await this.#dropSnapshot(this.images, entry.backingName, name);
      }
    }
  }
}

/** The pools that might hold images. A cache tier shows the objects of the pool behind it. */
export async function imagePools({ rados, call }: Session): Promise<number[]> {
  await rados.waitForLatestMap({ signal: call.signal });
  const pools = Array.from(rados.osdMap.pools.values());
  const tiers = new Set(pools.flatMap(({ readTier, writeTier }) => [readTier, writeTier]));
  return pools
    .filter(
      (pool) =>
        takesOmap(pool) && !tiers.has(pool.id) && (pool.applications.size === 0 || pool.applications.has('rbd')),
    )
    .map(({ id }) => id);
}

/** Undefined if the pool does not exist. */
export function openImages({ rados, cluster, call }: Session, pool: string | number): Promise<RbdPool | undefined> {
  return tolerate(RbdPool.open(rados, pool, { namespace: cluster.namespace, signal: call.signal }), 'ENOENT');
}
