/**
 * Drops what the kernel has cached. Nodes and names that it does not know are fine. Once the server has stopped these
 * do nothing, so whoever serves next must invalidate what it cannot vouch for.
 *
 * Those that return a promise are sent after every reply that the file system has already given.
 * The promises wait on kernel locks that requests hold: a directory's during any call on its names, a page's during
 * its read or write. So such a request must never wait for an invalidation of its own directory or file.
 */
export interface KernelCache {
  /**
   * Takes effect at once, never blocks, and also voids the attributes in replies to requests that began earlier.
   * False if the kernel does not know the node, as when the process that looked it up has yet to wake.
   */
  invalidateAttributes(node: bigint): boolean;
  /** Attributes and pages (to the end, with no `length`), or a directory's listing. Dirty pages are written first. */
  invalidateData(node: bigint, offset?: number, length?: number): Promise<void>;
  /** Also makes the kernel forget the node, if nothing uses it. Calls for one directory are sent in batches. */
  invalidateEntry(parent: bigint, name: Buffer): Promise<void>;
  /** Like `invalidateEntry`, but a name that is looked up again and found unchanged keeps what is mounted on it. */
  expireEntry(parent: bigint, name: Buffer): Promise<void>;
  /** On kernels before 6.5 this is false, and `expireEntry` is `invalidateEntry`. */
  readonly canExpireEntries: boolean;
  /**
   * Raises the size that the kernel knows, at once: it discards sizes from `getattr` while writes keep completing.
   * Only for a file that is always opened with `directIo`, because it spoils the last cached page.
   */
  extend(node: bigint, size: number): void;
}
