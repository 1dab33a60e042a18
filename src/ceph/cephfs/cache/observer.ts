import type { Inode } from './inode.js';

/** Resolves when the copies are gone, and never rejects. Undefined if they are gone already. */
export type Invalidation = Promise<void> | undefined;

/**
 * Keeps copies of what the client caches, as the kernel does. The MDS is told that a capability has been given back
 * only when its invalidation has resolved, so one must not wait for a request to the MDS. Until then, reads and writes
 * go on under the capabilities that are being revoked.
 */
export interface CacheObserver {
  /** Others may now change some of the attributes, and with `size` that is one of them. */
  attributesLost(inode: Inode, size: boolean): void;
  /** Others may now change the file's data, or have done so. */
  dataLost(inode: Inode): Invalidation;
  /** Others may now read the file's data, so changes to it must be written. */
  bufferingLost(inode: Inode): Invalidation;
  /** A read or write of the file is about to wait for the MDS, so its invalidations should wait for that no longer. */
  waitingForCaps(inode: Inode): void;
  /** The inode has no name left, and will leave the cache unless this call pins it. The MDS then purges it. */
  removed(inode: Inode): void;
  /** Attributes and data are lost, and nothing more will be heard of this inode. */
  evicted(inode: Inode): void;
}
