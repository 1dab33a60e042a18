/**
 * Acts on what the kernel has cached, by the rules of docs/coherence.md. Nodes and names that the kernel does not know
 * are fine. Once the server has stopped these do nothing, so whoever serves next must invalidate what it cannot vouch for.
 *
 * Those that return a promise are sent after every reply that the file system has already given.
 * The promises wait on kernel locks that requests hold: a directory's during any call on its names, a page's during
 * its read or write. So such a request must never wait for an invalidation of its own directory or page.
 */
export interface KernelCache {
  /**
   * Takes effect at once, waits for no request, and also voids the attributes in replies to requests that began earlier.
   * False if the kernel does not know the node, as when the process that looked it up has yet to wake.
   */
  invalidateAttributes(node: bigint): boolean;
  /** Attributes and pages (to the end, with no `length`), or a directory's listing. Dirty pages are written first. */
  invalidateData(node: bigint, offset?: number, length?: number): Promise<void>;
  /**
   * Also makes the kernel forget the node, if nothing uses it, and unmounts whatever is on the name or below it. Calls
   * for one directory are sent in batches.
   */
  invalidateEntry(parent: bigint, name: Buffer): Promise<void>;
  /**
   * Has the kernel ask for a node's attributes, by a system call on the mount, and resolves once it has dealt with the
   * answer. No notification can tell it a size, or say when a reply has taken effect.
   */
  reload(node: bigint, way: ReloadWay): Promise<ReloadOutcome>;
  /**
   * Raises the size that the kernel knows, at once: it discards sizes from `getattr` while writes keep completing.
   * Only for a file that is always opened with `directIo`, because it spoils the last cached page.
   */
  extend(node: bigint, size: number): void;
}

/**
 * - `setattr` waits for the node's lock, and the kernel always takes its answer in. See `isReload`.
 * - `getattr` takes no lock, and its answer can be voided like any other.
 */
export type ReloadWay = 'setattr' | 'getattr';

/** A `read-only` mount allows no `setattr`. An `unreachable` one has no path here, or the call failed. */
export type ReloadOutcome = 'done' | 'read-only' | 'unreachable';
