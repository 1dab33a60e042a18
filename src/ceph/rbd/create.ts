import { randomBytes } from 'node:crypto';
import type { Pool } from '../rados/index.js';
import { CephError, hasCode, tolerate } from '../support/errors.js';
import { settleAll } from '../support/parallel.js';
import { CancelledError } from '../support/wait.js';
import { childInput, childSpecOf } from './children.js';
import {
  addToDirectory,
  checkName,
  lookUp,
  removeFromDirectory,
  markName,
  nameTaken,
  publishName,
  readName,
  type Unfinished,
} from './directory.js';
import { checkUsable, chooseFeatures, DEFAULT_FEATURES, featureMask, type Feature } from './features.js';
import { encodeParentSpec, readHeader, userSnapshot, type ParentSpec } from './header.js';
import { Layout } from './layout.js';
import { addMetadataChanges, PRIVATE_PREFIX, readMetadata, type MetadataChanges } from './metadata.js';
import { resizeInput } from './object-map.js';
import { format1Header, headerObject, mapObject } from './object-names.js';
import { abandonCreation, removeUnused, removeWhole } from './remove.js';
import { checkSize } from './resize.js';
import { addChange, type Store } from './store.js';
import { prepareTrash } from './trash.js';

/** Where one is left out, a new image has Ceph's default and a clone its parent's. */
export interface ImageOptions {
  /** From DEFAULT_FEATURES. */
  features?: readonly string[] | undefined;
  /** An object holds 2^order bytes: 12 to 25, and by default 22. */
  order?: number | undefined;
  stripeUnit?: number | undefined;
  stripeCount?: number | undefined;
  /** The pool for the data, which may be erasure-coded. A clone does not take its parent's. */
  dataPool?: string | undefined;
  metadata?: MetadataChanges | undefined;
}

interface Plan {
  size: number;
  features: Feature[];
  layout: Layout;
  dataPool: string | undefined;
  metadata: MetadataChanges;
  parent?: { store: Store; spec: ParentSpec; overlap: number; label: string };
}

const DEFAULT_LAYOUT = new Layout(22);
const CLONE_CHILD = 2n;

export function createImage(store: Store, name: string, size: number, options: ImageOptions): Promise<string> {
  const { features = DEFAULT_FEATURES, dataPool, metadata = {} } = options;
  const layout = chooseLayout(options, DEFAULT_LAYOUT);
  return build(store, name, { size, features: chooseFeatures(features), layout, dataPool, metadata });
}

export async function cloneImage(
  store: Store,
  name: string,
  source: { store: Store; id: string; snapshot: string; label: string },
  options: ImageOptions & { size?: number | undefined },
): Promise<string> {
  const [header, inherited] = await Promise.all([
    readHeader(source.store, source.id),
    readMetadata(source.store, source.id),
  ]);
  const label = `${source.label}@${source.snapshot}`;
  checkUsable(source.label, header.features, 'read');
  const snapshot = userSnapshot(header, source.snapshot);
  if (!snapshot) throw new CephError('ENOENT', `snapshot ${label} does not exist`);
  if (!header.features.includes('layering'))
    throw new CephError('EINVAL', `cannot clone ${label}, which lacks layering`);
  const features = chooseFeatures(
    options.features ?? DEFAULT_FEATURES.filter((each) => header.features.includes(each)),
  );
  if (!features.includes('layering')) throw new CephError('EINVAL', 'features: a clone needs layering');
  const { size = snapshot.size } = options;
  if (snapshot.size === 0) throw new CephError('EINVAL', `cannot clone ${label}, which is empty`);
  if (size < snapshot.size)
    throw new CephError('EINVAL', `size: ${size} is less than the ${snapshot.size} bytes of ${label}`);

  const { id: poolId, namespace } = source.store.pool;
  const spec = { poolId, namespace, imageId: source.id, snapId: snapshot.id };
  const copied = Object.fromEntries(inherited.filter(([key]) => !key.startsWith(PRIVATE_PREFIX)));
  return build(store, name, {
    size,
    features,
    layout: chooseLayout(options, header.layout),
    dataPool: options.dataPool,
    metadata: { ...copied, ...options.metadata },
    parent: { store: source.store, spec, overlap: snapshot.size, label },
  });
}

function chooseLayout({ order, stripeUnit, stripeCount }: ImageOptions, fallback: Layout): Layout {
  if ((stripeUnit === undefined) !== (stripeCount === undefined)) {
    throw new CephError('EINVAL', 'stripeUnit and stripeCount: give both or neither');
  }
  if (stripeUnit === undefined && (order === undefined || order === fallback.order)) return fallback;
  return new Layout(order ?? fallback.order, stripeUnit, stripeCount);
}

/**
 * The name is claimed first and published last. Until then no client can open the image, and a retry finds the claim,
 * removes all that belongs to its id, and starts afresh.
 */
async function build(store: Store, name: string, plan: Plan): Promise<string> {
  checkName('image name', name);
  checkSize(plan.size, plan.layout, plan.features);
  const dataPoolId = await prepareDataPool(store, plan.dataPool);
  // Seven bytes make the longest id that librbd allows.
  const claim: Unfinished = { state: 'creating', id: randomBytes(7).toString('hex') };
  const [hasFormat1] = await Promise.all([store.exists(format1Header(name)), claimName(store, name, claim)]);
  try {
    if (hasFormat1) throw nameTaken(store, name);
    await writeImage(store, name, claim.id, plan, dataPoolId);
    if (await publishName(store, name, claim)) return claim.id;
    throw new CephError('EAGAIN', `another client is making or removing image ${store.label(name)}`);
  } catch (error) {
    if (!(error instanceof CancelledError)) await undo(store, name, claim);
    throw error;
  }
}

async function claimName(store: Store, name: string, claim: Unfinished): Promise<void> {
  while (!(await markName(store, name, undefined, claim))) {
    const found = await readName(store, name);
    if (found?.state === 'whole') throw nameTaken(store, name);
    if (found?.state === 'removing') await tolerate(removeWhole(store, name, found.id, found), 'ERESTART');
    else if (found) await abandonCreation(store, name, found);
  }
}

async function undo(store: Store, name: string, claim: Unfinished): Promise<void> {
  try {
    if (await abandonCreation(store, name, claim)) return;
    // Whoever took the name over may have cleared up before our last writes arrived.
    if ((await readName(store, name))?.id !== claim.id) await removeUnused(store, name, claim.id);
  } catch (error) {
    store.log.warn(
      { image: store.label(name), err: error },
      'a half-made image is left for the next try to clear away',
    );
  }
}

async function writeImage(store: Store, name: string, id: string, plan: Plan, dataPoolId: number): Promise<void> {
  const { size, layout, parent } = plan;
  const separateData = dataPoolId !== store.pool.id;
  const striped = layout.stripeUnit !== layout.objectSize || layout.stripeCount !== 1;
  const features: Feature[] = [...plan.features];
  if (separateData) features.push('data-pool');
  if (striped) features.push('striping');
  const prefix = separateData ? `rbd_data.${store.pool.id}.${id}` : `rbd_data.${id}`;

  const created = store.send(headerObject(id), (operation) => {
    addChange(operation.create({ exclusive: true }), 'create', (input) =>
      input
        .u64(size)
        .u8(layout.order)
        .u64(featureMask(features))
        .string(prefix)
        .i64(separateData ? dataPoolId : -1),
    );
    addMetadataChanges(operation, plan.metadata);
  });
  // These read what `create` wrote, so they are a second request. It need not wait: the OSD keeps the order.
  const completed =
    (striped || parent) &&
    store.send(headerObject(id), (operation) => {
      if (striped)
        addChange(operation, 'set_stripe_unit_count', (input) => input.u64(layout.stripeUnit).u64(layout.stripeCount));
      if (!parent) return;
      addChange(operation, 'parent_attach', (input) => encodeParentSpec(input, parent.spec).u64(parent.overlap));
      addChange(operation, 'op_features_set', (input) => input.u64(CLONE_CHILD).u64(CLONE_CHILD));
    });
  const mapped =
    features.includes('object-map') &&
    store.change(mapObject(id), 'object_map_resize', resizeInput(layout.objectCount(size)));
  await settleAll([created, completed, mapped, list(store, name, id), parent && prepareTrash(parent.store)]);

  // Only now, when the header says whom to tell if the clone is given up.
  if (!parent) return;
  const { imageId, snapId } = parent.spec;
  try {
    await parent.store.change(headerObject(imageId), 'child_attach', childInput(snapId, childSpecOf(store, id)));
  } catch (error) {
    throw hasCode(error, 'ENOENT') ? new CephError('ENOENT', `snapshot ${parent.label} has been removed`) : error;
  }
}

/** librbd writes the directory entry first, so one with no header behind it is all that an interrupted call left. */
async function list(store: Store, name: string, id: string): Promise<void> {
  try {
    await addToDirectory(store, name, id);
  } catch (error) {
    const listed = hasCode(error, 'EEXIST') ? await lookUp(store, 'dir_get_id', name) : undefined;
    if (listed === undefined || (await store.exists(headerObject(listed)))) throw error;
    await removeFromDirectory(store, name, listed);
    await addToDirectory(store, name, id);
  }
}

/** An erasure-coded pool holds no omap, which headers need, unless a cache tier stands in for it. */
export const takesOmap = ({ erasure, writeTier }: Pick<Pool['info'], 'erasure' | 'writeTier'>): boolean =>
  !erasure || writeTier >= 0;

export const takesOverwrites = (pool: Pick<Pool['info'], 'erasure' | 'writeTier' | 'ecOverwrites'>): boolean =>
  takesOmap(pool) || pool.ecOverwrites;

/** Returns the id of the pool that is to hold the data. */
async function prepareDataPool(store: Store, name: string | undefined): Promise<number> {
  const { signal } = store;
  if (!takesOmap(store.pool.info)) {
    throw new CephError('EINVAL', `pool ${store.pool.name} is erasure-coded, so it can only be a dataPool`);
  }
  const { pool } = name === undefined ? store : await store.inPool(name, store.pool.namespace);
  const usable = (): boolean => takesOverwrites(pool.info) && pool.info.selfManagedSnaps;
  if (!usable()) await pool.client.waitForLatestMap({ signal });
  if (!takesOverwrites(pool.info)) {
    throw new CephError('EINVAL', `dataPool: ${pool.name} is erasure-coded and lacks allow_ec_overwrites`);
  }
  if (!usable()) {
    // A pool has either snapshots of its own or its clients'. Taking an id settles which.
    const id = await pool.allocateSnapshotId({ signal }).catch((error: unknown) => {
      throw hasCode(error, 'EINVAL')
        ? new CephError('EINVAL', `pool ${pool.name} uses pool snapshots, which RBD cannot`)
        : error;
    });
    await pool.releaseSnapshotId(id, { signal });
  }
  return pool.id;
}
