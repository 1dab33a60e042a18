import type { Inode } from './cache/inode.js';
import type { OpenFile } from './data/open-file.js';
import type { ByteString } from './wire/fields.js';

/** Resolves when the copies are gone, and never rejects. Undefined if they are gone already. */
export type Invalidation = Promise<void> | undefined;

/**
 * Keeps copies of what the client caches, as the kernel does. The MDS is told that a capability or lease has been
 * given back only when its invalidation has resolved, so one must not wait for a request to the MDS.
 */
export interface CacheObserver {
  attributesLost(inode: Inode): Invalidation;
  dataLost(inode: Inode): Invalidation;
  /** One name, or all. */
  entriesLost(directory: Inode, name?: ByteString): Invalidation;
  /** A read or write of the file is about to wait for the MDS, so its invalidations should wait for that no longer. */
  waitingForCaps(inode: Inode): void;
  /** Attributes, data and names are lost, and nothing more will be heard of this inode. */
  evicted(inode: Inode): Invalidation;
}

/** Keeps, outside this process, what a successor needs. Each call comes before the change is acknowledged. */
export interface StateObserver {
  /** Sessions are about to be opened under this UUID. */
  sessionNamed(uuid: string): void;
  /** See `inode.atRisk`. */
  riskChanged(inode: Inode): void;
  locksChanged(inode: Inode): void;
  fileFailed(file: OpenFile): void;
}
