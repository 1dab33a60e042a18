import { DecodeError, type Decoder, type Timestamp } from '../encoding/decoder.js';
import type { Encoder } from '../encoding/encoder.js';
import { NO_SNAPSHOT, type Operation, type SnapContext } from '../rados/index.js';
import { CephError, hasCode } from '../support/errors.js';
import { featuresOf, type Feature } from './features.js';
import { readFormat1 } from './format1.js';
import { Layout } from './layout.js';
import { addNotesRead, type Notes } from './metadata.js';
import { headerObject, isFormat1 } from './object-names.js';
import { decodeSnapshotScope, type SnapshotScope } from './snapshot-scope.js';
import { addCall, type Store } from './store.js';

export const Flag = { objectMapInvalid: 1n, fastDiffInvalid: 2n } as const;

/** The snapshot that a clone was made from. */
export interface ParentSpec {
  poolId: number;
  namespace: string;
  imageId: string;
  snapId: bigint;
}

/** What the image itself and each of its snapshots have. */
export interface Revision {
  size: number;
  /** How many leading bytes may still come from the parent. Undefined if this revision has no parent. */
  overlap: number | undefined;
  /** False when the object map is flagged as invalid, or there is none. */
  objectMapValid: boolean;
}

export type SnapshotInfo = Revision &
  SnapshotScope & {
    id: bigint;
    name: string;
    createdAt: Date;
    childCount: number;
    protected: boolean;
  };

export interface ImageInfo extends Revision {
  id: string;
  /** An image of format 1 has no features, and 1970 for every time. */
  format: 1 | 2;
  features: Feature[];
  layout: Layout;
  objectPrefix: string;
  /** Where the data objects are: the image's own pool, unless it has the `data-pool` feature. */
  dataPoolId: number;
  createdAt: Date;
  /** Set while the image or any of its snapshots has an `overlap`. */
  parent: ParentSpec | undefined;
  /** Oldest first, and of every kind. */
  snapshots: SnapshotInfo[];
}

export interface Header extends ImageInfo {
  snapContext: SnapContext;
  /** Bits for the ways in which the image has been used. A client that meets an unknown one must not maintain it. */
  operationFeatures: bigint;
  inGroup: boolean;
  notes: Notes;
}

const SNAPSHOTS_PER_REQUEST = 64;
const MOST_SNAPSHOTS = 65_536;
/** How often a read starts again because a snapshot went while it was under way. */
const MOST_ATTEMPTS = 10;

export const dateOf = ({ seconds, nanoseconds }: Timestamp): Date => new Date(seconds * 1000 + nanoseconds / 1e6);

export function encodeParentSpec(encoder: Encoder, { poolId, namespace, imageId, snapId }: ParentSpec): Encoder {
  return encoder.struct(1, 1, () => encoder.i64(poolId).string(namespace).string(imageId).u64(snapId));
}

export function decodeParentSpec(decoder: Decoder): ParentSpec {
  return decoder.struct('ParentImageSpec', 1, () => ({
    poolId: decoder.i64(),
    namespace: decoder.string(),
    imageId: decoder.string(),
    snapId: decoder.bigU64(),
  }));
}

export function userSnapshot({ snapshots }: ImageInfo, name: string): SnapshotInfo | undefined {
  return snapshots.find((snapshot) => snapshot.kind === 'user' && snapshot.name === name);
}

export function snapshotById({ snapshots }: ImageInfo, id: bigint): SnapshotInfo | undefined {
  return snapshots.find((snapshot) => snapshot.id === id);
}

/** One round trip, and a second for an image with snapshots. ENOENT means that there is no such image. */
export async function readHeader(store: Store, id: string): Promise<Header> {
  if (isFormat1(id)) return (await readFormat1(store, id)).header;
  const label = store.label(id);
  for (let attempt = 0; attempt < MOST_ATTEMPTS; attempt++) {
    try {
      const header = await tryReadHeader(store, id);
      if (header) return header;
    } catch (error) {
      if (hasCode(error, 'ENOENT')) throw new CephError('ENOENT', `no image has the id ${label}`, { cause: error });
      if (!(error instanceof CephError && hasCode(error, 'EINVAL', 'EBADMSG'))) throw error;
      throw new DecodeError(`the header of image ${label} is damaged: ${error.message}`);
    }
  }
  throw new CephError('EAGAIN', `the snapshots of image ${label} keep changing`);
}

async function tryReadHeader(store: Store, id: string): Promise<Header | undefined> {
  const object = headerObject(id);
  const replies = await store.send(object, (operation) => ({
    size: addCall(operation, 'get_size', (input) => input.u64(NO_SNAPSHOT)),
    features: addCall(operation, 'get_features', (input) => input.u64(NO_SNAPSHOT).bool(false)),
    operationFeatures: addCall(operation, 'op_features_get'),
    objectPrefix: addCall(operation, 'get_object_prefix'),
    dataPool: addCall(operation, 'get_data_pool'),
    createdAt: addCall(operation, 'get_create_timestamp'),
    snapContext: addCall(operation, 'get_snapcontext'),
    parent: addCall(operation, 'parent_get'),
    group: addCall(operation, 'image_group_get'),
    revision: addRevisionRead(operation, NO_SNAPSHOT),
    notes: addNotesRead(operation),
    striping: addStripingRead(operation),
  }));

  const features = featuresOf(replies.features().bigU64());
  const snapContext = decodeSnapContext(replies.snapContext());
  const sizeReply = replies.size();
  const order = sizeReply.u8();
  const striping = features.includes('striping') ? replies.striping() : undefined;
  const snapshots = await readSnapshots(store, object, snapContext.snapshots.toReversed(), features);
  if (!snapshots) return undefined;

  const dataPoolId = replies.dataPool().i64();
  const parent = decodeParentSpec(replies.parent());
  const group = replies.group();
  return {
    id,
    format: 2,
    features,
    size: sizeReply.u64(),
    ...replies.revision(features),
    layout: new Layout(order, striping?.u64(), striping?.u64()),
    objectPrefix: replies.objectPrefix().string(),
    dataPoolId: dataPoolId < 0 ? store.pool.id : dataPoolId,
    createdAt: dateOf(replies.createdAt().time()),
    parent: parent.poolId < 0 ? undefined : parent,
    snapshots,
    snapContext,
    operationFeatures: replies.operationFeatures().bigU64(),
    inGroup: group.struct('GroupSpec', 1, () => group.i64() >= 0),
    notes: replies.notes(),
  };
}

/** The method fails for an image without the feature. */
function addStripingRead(operation: Operation): () => Decoder {
  const reply = addCall(operation, 'get_stripe_unit_count');
  operation.mayFail();
  return reply;
}

function decodeSnapContext(decoder: Decoder): SnapContext {
  const seq = decoder.bigU64();
  const snaps = decoder.list(() => decoder.bigU64());
  if (snaps.length > MOST_SNAPSHOTS) throw new DecodeError(`${snaps.length} snapshots are over ${MOST_SNAPSHOTS}`);
  if (!snaps.every((id, index) => id < (snaps[index - 1] ?? seq + 1n))) {
    throw new DecodeError(`its snapshot ids do not fall from the sequence number, ${seq}`);
  }
  return { sequence: seq, snapshots: snaps };
}

function addRevisionRead(operation: Operation, snapId: bigint): (features: Feature[]) => Omit<Revision, 'size'> {
  const overlapReply = addCall(operation, 'parent_overlap_get', (input) => input.u64(snapId));
  const flags = addCall(operation, 'get_flags', (input) => input.u64(snapId));
  return (features) => {
    const overlap = overlapReply();
    return {
      overlap: overlap.bool() ? overlap.u64() : undefined,
      objectMapValid: features.includes('object-map') && (flags().bigU64() & Flag.objectMapInvalid) === 0n,
    };
  };
}

/** Undefined if one of them has been removed meanwhile. */
async function readSnapshots(
  store: Store,
  object: string,
  ids: bigint[],
  features: Feature[],
): Promise<SnapshotInfo[] | undefined> {
  const requests: Promise<(() => SnapshotInfo)[]>[] = [];
  for (let first = 0; first < ids.length; first += SNAPSHOTS_PER_REQUEST) {
    const batch = ids.slice(first, first + SNAPSHOTS_PER_REQUEST);
    requests.push(store.send(object, (operation) => batch.map((id) => addSnapshotRead(operation, id, features))));
  }
  try {
    return (await Promise.all(requests)).flat().map((reply) => reply());
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return undefined;
    throw error;
  }
}

function addSnapshotRead(operation: Operation, id: bigint, features: Feature[]): () => SnapshotInfo {
  const record = addCall(operation, 'snapshot_get', (input) => input.u64(id));
  const protection = addCall(operation, 'get_protection_status', (input) => input.u64(id));
  const revision = addRevisionRead(operation, id);
  return () => {
    const decoder = record();
    return decoder.struct('SnapshotInfo', 1, () => ({
      id: decoder.bigU64(),
      ...decodeSnapshotScope(decoder),
      name: decoder.string(),
      size: decoder.u64(),
      createdAt: dateOf(decoder.time()),
      childCount: decoder.u32(),
      protected: protection().u8() !== 0,
      ...revision(features),
    }));
  };
}
