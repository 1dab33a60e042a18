import { Operation, type Pool } from '../rados/index.js';
import { CephError, hasCode, tolerate } from '../support/errors.js';
import { settleAll } from '../support/parallel.js';
import { appendZeros, PieceReader } from './buffers.js';
import { checkUsable } from './features.js';
import { readHeader, snapshotById, type Header, type ParentSpec, type SnapshotInfo } from './header.js';
import type { Extent, Layout } from './layout.js';
import { migrationSource } from './migration.js';
import { headerObject } from './object-names.js';
import { loadMap, MAP_FAULTS } from './object-map.js';
import { ObjectState, ObjectStates } from './object-states.js';
import type { Store } from './store.js';

interface KnownStates {
  get(object: number): ObjectState | undefined;
}

/** Reads one revision of an image: its own objects, and through the gaps between them its parent's. */
export class Reader {
  readonly layout: Layout;
  readonly #prefix: string;
  readonly #digits: number;
  readonly #options: { snapId: bigint } | undefined;
  /** Zero without a parent. */
  readonly overlap: number;

  constructor(
    readonly dataPool: Pool,
    header: Header,
    snapshot: SnapshotInfo | undefined,
    readonly parent: Parent | undefined,
    private readonly states: KnownStates | undefined,
    /** For an ancestor that may be removed without our image's header saying so. It throws if that has happened. */
    private readonly confirmExists?: () => Promise<void>,
  ) {
    this.layout = header.layout;
    this.#prefix = `${header.objectPrefix}.`;
    this.#digits = header.format === 1 ? 12 : 16;
    this.#options = snapshot && { snapId: snapshot.id };
    this.overlap = parent ? ((snapshot ?? header).overlap ?? 0) : 0;
  }

  objectName(object: number): string {
    return this.#prefix + object.toString(16).padStart(this.#digits, '0');
  }

  /** How many of an object's leading bytes come from the parent for as long as the object is missing. */
  inheritedBytes(object: number): number {
    return this.overlap === 0 ? 0 : this.layout.bytesBelow(object, this.overlap);
  }

  read(offset: number, length: number): Promise<Buffer[]> {
    const extent = this.layout.singleExtent(offset, length);
    return extent ? this.#readExtent(extent) : this.#readExtents([...this.layout.extents(offset, length)]);
  }

  async #readExtents(extents: Extent[]): Promise<Buffer[]> {
    const contents = await settleAll(extents.map((extent) => this.#readExtent(extent)));
    if (this.layout.stripeCount === 1) return contents.flat();
    const units = extents.flatMap((extent, index) => {
      const content = new PieceReader(contents[index]!);
      return this.layout
        .units(extent)
        .map(({ imageOffset, length }) => ({ imageOffset, pieces: content.take(length) }));
    });
    return units.sort((a, b) => a.imageOffset - b.imageOffset).flatMap((unit) => unit.pieces);
  }

  async #readExtent(extent: Extent): Promise<Buffer[]> {
    // Copy-up adds objects to a snapshot after we have loaded its map, and then its parent may go. So the map of a
    // snapshot is believed only where no ancestor has anything to copy.
    const missing = this.#options ? this.#isHole(extent) : this.states?.get(extent.object) === ObjectState.absent;
    if (!missing) {
      const operation = new Operation();
      const output = operation.read(extent.offset, extent.length);
      try {
        await this.dataPool.operate(this.objectName(extent.object), operation, this.#options);
        const data = output.value;
        if (data.length > extent.length) throw new CephError('EIO', `an OSD sent more of an object than was asked for`);
        return data.length === extent.length ? [data] : appendZeros([data], extent.length - data.length);
      } catch (error) {
        if (!hasCode(error, 'ENOENT')) throw error;
      }
      if (this.confirmExists) return (await settleAll([this.confirmExists(), this.readInherited(extent)]))[1];
    }
    return this.readInherited(extent);
  }

  /** What an extent holds if its object is missing. */
  async readInherited(extent: Extent): Promise<Buffer[]> {
    const inherited = this.#inheritedPart(extent);
    if (inherited.length === 0) return appendZeros([], extent.length);
    const parent = this.parent!;
    const units = this.layout.units(inherited);
    const contents = await settleAll(units.map(({ imageOffset, length }) => parent.read(imageOffset, length)));
    return appendZeros(contents.flat(), extent.length - inherited.length);
  }

  #inheritedPart({ object, offset, length }: Extent): Extent {
    return { object, offset, length: Math.max(0, Math.min(length, this.inheritedBytes(object) - offset)) };
  }

  /** Whether the ancestors' object maps show that `readInherited` would give zeros. */
  inheritsHole(extent: Extent): boolean {
    const inherited = this.#inheritedPart(extent);
    if (inherited.length === 0) return true;
    const parent = this.parent?.loaded;
    if (!parent) return false;
    return this.layout
      .units(inherited)
      .every(({ imageOffset, length }) =>
        [...parent.layout.extents(imageOffset, length)].every((e) => parent.#isHole(e)),
      );
  }

  #isHole(extent: Extent): boolean {
    return this.states?.get(extent.object) === ObjectState.absent && this.inheritsHole(extent);
  }
}

/** The object map of the image or a snapshot, if it can be used. It is never older than the header. */
export async function loadStates(
  store: Store,
  header: Header,
  snapshot?: SnapshotInfo,
): Promise<ObjectStates | undefined> {
  if (!(snapshot ?? header).objectMapValid) return undefined;
  const bytes = await tolerate(loadMap(store, header.id, snapshot?.id), ...MAP_FAULTS);
  return bytes && ObjectStates.decode(bytes);
}

export async function dataPoolOf(store: Store, header: Header): Promise<Pool> {
  if (header.dataPoolId === store.pool.id) return store.pool;
  return (await store.inPool(header.dataPoolId, store.pool.namespace)).pool;
}

/** A missing object of this ancestor is no hole: the ancestor itself has gone, after a flattening or a migration. */
class AncestorRemoved extends CephError {
  constructor(label: string) {
    super('EIO', `the ancestor ${label} has been removed`);
  }
}

const MOST_RELOADS = 3;

/** A clone's ancestors, which are looked up when they are first needed. Snapshots never change, so none is watched. */
export class Parent {
  #loading: Promise<Reader> | undefined;
  #loaded: Reader | undefined;

  constructor(
    private readonly store: Store,
    private readonly spec: ParentSpec,
    private readonly descendants: readonly string[] = [],
  ) {}

  get loaded(): Reader | undefined {
    return this.#loaded;
  }

  async read(offset: number, length: number): Promise<Buffer[]> {
    for (let reloads = 0; ; reloads++) {
      const loading = this.load();
      try {
        return await (await loading).read(offset, length);
      } catch (error) {
        if (!(error instanceof AncestorRemoved) || this.descendants.length > 0 || reloads === MOST_RELOADS) throw error;
        if (this.#loading === loading) this.#loading = this.#loaded = undefined;
      }
    }
  }

  load(): Promise<Reader> {
    this.#loading ??= this.#load()
      // An ancestor may have been flattened, and its own parent removed, while we walked the chain.
      .catch((error: unknown) =>
        this.descendants.length === 0 && hasCode(error, 'ENOENT') ? this.#load() : Promise.reject(error),
      )
      .catch((error: unknown) => {
        this.#loading = undefined;
        // ENOENT must not get out, where it would be taken for a hole or for the clone's own absence.
        if (this.descendants.length > 0 || !hasCode(error, 'ENOENT')) throw error;
        throw new CephError('EIO', `an ancestor of the image is missing: ${(error as Error).message}`, {
          cause: error,
        });
      });
    return this.#loading;
  }

  async #load(spec = this.spec, descendants = this.descendants): Promise<Reader> {
    const { poolId, namespace, imageId, snapId } = spec;
    const store = await this.store.inPool(poolId, namespace);
    const label = store.label(imageId);
    if (descendants.includes(label)) throw new CephError('ELOOP', `image ${label} is its own ancestor`);
    const header = await readHeader(store, imageId);
    // EINVAL means that the migration has just been committed.
    const source = header.features.includes('migrating') && (await tolerate(migrationSource(store, spec), 'EINVAL'));
    if (source) return this.#load(source, [...descendants, label]);
    checkUsable(
      label,
      header.features.filter((feature) => feature !== 'migrating'),
      'read',
    );
    const snapshot = snapshotById(header, snapId);
    if (!snapshot) throw new CephError('ENOENT', `image ${label} has no snapshot with the id ${snapId}`);

    const parent =
      header.parent && snapshot.overlap ? new Parent(store, header.parent, [...descendants, label]) : undefined;
    const [dataPool, states] = await settleAll([
      dataPoolOf(store, header),
      loadStates(store, header, snapshot),
      parent?.load(),
    ]);
    // An image loses its snapshots before its data.
    const confirmExists = async (): Promise<void> => {
      const asking = store.call(headerObject(imageId), 'get_size', (input) => input.u64(snapId));
      if (!(await tolerate(asking, 'ENOENT'))) throw new AncestorRemoved(label);
    };
    this.#loaded = new Reader(
      dataPool,
      header,
      snapshot,
      parent,
      states,
      descendants.length > 0 ? confirmExists : undefined,
    );
    return this.#loaded;
  }
}
