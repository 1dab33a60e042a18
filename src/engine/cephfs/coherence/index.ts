/**
 * Keeps the kernel's caches as coherent as the client's: docs/coherence.md has the design. Each cached inode that the
 * kernel has been told of has a `NodeCopy`, which hears of the adapter's replies and of the client's revocations.
 */
import type { CacheAccess, CacheObserver, Inode, Invalidation } from '../../../ceph/cephfs/index.js';
import type { Log } from '../../../ceph/support/log.js';
import type { KernelCache } from '../../../fuse/index.js';
import { KernelNames, type RemovalListener } from './kernel-names.js';
import { NodeCopy, type Clock, type Surroundings } from './node-copy.js';

export type { NodeCopy };

export interface CoherenceOptions {
  cache: Surroundings['cache'] & Pick<CacheAccess, 'pin' | 'unpin'>;
  kernel: KernelCache;
  nodeOf: (inode: Inode) => bigint;
  removals: RemovalListener;
  log: Log;
  clock?: Clock;
}

const systemClock: Clock = (milliseconds, callback) => {
  const timer = setTimeout(callback, milliseconds).unref();
  return () => clearTimeout(timer);
};

export class Coherence implements CacheObserver {
  readonly names: KernelNames;
  readonly #around: Surroundings;
  readonly #nodeOf: (inode: Inode) => bigint;
  readonly #copies = new Map<Inode, NodeCopy>();
  readonly #inodes = new Map<bigint, Inode>();
  readonly #fenced = new Map<Inode, Promise<void>>();

  constructor({ cache, kernel, nodeOf, removals, log, clock = systemClock }: CoherenceOptions) {
    this.#around = { cache, kernel, clock, log, phase: 'serving', reach: 'writable' };
    this.#nodeOf = nodeOf;
    this.names = new KernelNames(cache, kernel, removals, log);
  }

  /** For a node that the kernel has sent a request about. */
  of(inode: Inode): NodeCopy {
    return this.#copies.get(inode) ?? this.#track(inode, this.#nodeOf(inode), false);
  }

  /** For a node that a reply is about to name. The kernel may still have it from an earlier inode or worker. */
  naming(inode: Inode): NodeCopy {
    const copy = this.#copies.get(inode);
    if (copy) return copy;
    const node = this.#nodeOf(inode);
    return this.#track(inode, node, !this.#around.kernel.invalidateAttributes(node));
  }

  #track(inode: Inode, node: bigint, isNew: boolean): NodeCopy {
    const copy = new NodeCopy(this.#around, inode, node, isNew);
    this.#copies.set(inode, copy);
    this.#inodes.set(node, inode);
    return copy;
  }

  /** Whether the kernel may still have pages from a session that was lost. Others may have written the file since. */
  hasFencedPages(inode: Inode): boolean {
    return this.#fenced.has(inode);
  }

  /** Records a name for an inode that a request has held for a while, and that may have been evicted since. */
  nameAgain(parent: bigint, name: Buffer, inode: Inode | undefined): void {
    if (inode && this.#copies.has(inode)) this.names.set(parent, name, inode);
  }

  /** FORGET may be overtaken by a later lookup, and counts lookups of earlier workers, so the kernel is asked. */
  forgotten(node: bigint): void {
    const inode = this.#inodes.get(node);
    if (!inode) return;
    const gone = !this.#around.kernel.invalidateAttributes(node);
    this.#copies.get(inode)?.forgotten(gone);
    if (!gone) return;
    this.names.forgotten(inode);
    if (!this.#copies.has(inode)) this.#inodes.delete(node);
  }

  /** Nothing that an earlier worker left in the kernel can be vouched for. */
  inherit(open: Iterable<Inode>, removed: Iterable<Inode>): void {
    for (const inode of open) void this.of(inode).dataLost();
    for (const inode of removed) {
      const { node } = this.of(inode);
      this.names.removed(inode, true);
      this.forgotten(node);
    }
  }

  /** Takes back every grant, and makes no more: the next worker could not take them back. */
  withdraw(): void {
    this.#around.phase = 'withdrawn';
    for (const copy of this.#copies.values()) copy.attributesLost(false);
    // The next worker must know which deleted inodes are in use, and the client may not have got round to them.
    for (const inode of this.#copies.keys()) if (inode.nlink === 0) this.removed(inode);
  }

  attributesLost(inode: Inode, size: boolean): void {
    this.#copies.get(inode)?.attributesLost(size);
  }

  dataLost(inode: Inode): Invalidation {
    return this.#copies.get(inode)?.dataLost();
  }

  bufferingLost(inode: Inode): Invalidation {
    return this.#copies.get(inode)?.bufferingLost();
  }

  waitingForCaps(inode: Inode): void {
    this.#copies.get(inode)?.releaseRevocation();
  }

  removed(inode: Inode): void {
    const copy = this.#copies.get(inode);
    if (!copy || this.names.isPinned(inode)) return;
    const inUse = this.#around.kernel.invalidateAttributes(copy.node);
    copy.forgotten(!inUse);
    this.names.removed(inode, inUse);
  }

  evicted(inode: Inode): void {
    const copy = this.#copies.get(inode);
    if (!copy) return;
    // An open file is evicted only with its session.
    const dropping = copy.evicted();
    if (dropping) {
      this.#fenced.set(inode, dropping);
      void dropping.then(() => this.#fenced.get(inode) === dropping && this.#fenced.delete(inode));
    }
    this.#copies.delete(inode);
    // A pinned inode is evicted only with a lost session, and then stays in the cache until the kernel forgets it.
    if (this.names.isPinned(inode)) return;
    this.#inodes.delete(copy.node);
    this.names.forgotten(inode);
  }
}
