import { DEFAULT_FEATURES, type ImageOptions } from '../../ceph/rbd/index.js';
import type { NewVolume, Provisioner } from '../backend.js';
import { invalid } from '../errors.js';
import type { Entry, EntryFields } from '../journal.js';
import type { Fields } from '../messages.js';
import { tempName } from './copies.js';
import { LINK_FEATURES, replaceMetadata, type RbdStore } from './store.js';

interface RbdClass {
  prefix: string | undefined;
  image: ImageOptions;
  /** What the class adds to each image's metadata. */
  metadata: Fields;
}

/** Whatever a killed `create` leaves has a name that follows from the entry, so RbdStore.removeVolume finds it. */
export class RbdProvisioner implements Provisioner<RbdStore> {
  readonly prefix: string | undefined;

  constructor(
    readonly store: RbdStore,
    private readonly settings: RbdClass,
    private readonly dataPoolId: number,
  ) {
    this.prefix = settings.prefix;
  }

  async availableBytes(): Promise<number> {
    return (await this.store.session.rados.statfs(this.dataPoolId, this.store.options)).availableBytes;
  }

  async prepare({ source }: NewVolume<RbdStore>): Promise<EntryFields> {
    if (!source) return {};
    if (this.settings.image.features?.includes('layering') === false) {
      throw invalid('parameters.imageFeatures', 'must include layering for a volume that has a source');
    }
    if (source.kind === 'snapshot') {
      await source.store.flattening.beforeRestore(source.store.images, source.entry.backingName);
      return {};
    }
    await source.store.prepareSnapshot(source.entry);
    return { clonedFrom: source.entry.backingName };
  }

  async complete(entry: Entry, metadata: Fields): Promise<EntryFields> {
    const { images, options } = this.store;
    const { id } = await this.store.imageOf(entry);
    const own = { ...this.settings.metadata, ...metadata };
    await images.updateMetadata({ id }, entry.contentSource ? replaceMetadata(own) : own, options);
    if (entry.unfinished) await this.store.dropCloneSnapshots(entry);
    return { imageId: id };
  }

  async create({ backingName }: Entry, { size, source, ...volume }: NewVolume<RbdStore>): Promise<EntryFields> {
    const { store } = this;
    const metadata = { ...this.settings.metadata, ...volume.metadata };
    const options = { ...this.settings.image, ...store.options, size };
    if (!source) return { imageId: await store.images.create(backingName, { ...options, metadata }) };

    const { images: pool } = source.store;
    const image = source.entry.backingName;
    const settings = {
      ...options,
      features: options.features ?? DEFAULT_FEATURES,
      metadata: replaceMetadata(metadata),
    };
    if (source.kind === 'snapshot') {
      return {
        imageId: await store.images.clone(backingName, { ...settings, parent: { pool, image, snapshot: image } }),
      };
    }
    // The image in between can be flattened later, while both volumes are in use.
    const link = { features: LINK_FEATURES, dataPool: options.dataPool, metadata: replaceMetadata({}) };
    await store.cloneHead(pool, image, tempName(backingName), link);
    return { imageId: await store.cloneHead(store.images, tempName(backingName), backingName, settings) };
  }
}
