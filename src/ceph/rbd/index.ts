export type { LockHolder } from './advisory-lock.js';
export type { Range } from './allocation.js';
export type { ChildSpec } from './children.js';
export { takesOmap, takesOverwrites, type ImageOptions } from './create.js';
export { chooseFeatures, DEFAULT_FEATURES, type Feature } from './features.js';
export type { ImageInfo, ParentSpec, Revision, SnapshotInfo } from './header.js';
export type { Image } from './image.js';
export { Layout } from './layout.js';
export type { MetadataChanges } from './metadata.js';
export { headerObject } from './object-names.js';
export {
  RbdPool,
  type Ancestor,
  type CloneOptions,
  type CreateOptions,
  type ImageRef,
  type MirrorState,
  type OpenOptions,
} from './rbd-pool.js';
export type { RemoveOutcome } from './remove.js';
export { EarlySnapshotId } from './snapshot-id.js';
export type { SnapshotScope } from './snapshot-scope.js';
export type { TrashEntry } from './trash.js';
