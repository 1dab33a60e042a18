import type { MdsSession } from '../mds/session.js';
import { HEAD } from '../wire/constants.js';
import type { Usage } from '../wire/metrics.js';
import { Inode } from './inode.js';
import type { CacheObserver } from './observer.js';

interface TableHost {
  readonly caps: { release(inode: Inode): void };
  readonly flusher: { check(inode: Inode, occasion: 'flush'): void };
  readonly realms: { sweep(): void };
  readonly cacheObserver: Pick<CacheObserver, 'removed'> | undefined;
}

const keyOf = (number: bigint, snapshot: bigint): bigint => (snapshot === HEAD ? number : (snapshot << 64n) | number);

/** Every cached inode. Those not in use leave, with their capabilities, in roughly least-recently-used order. */
export class InodeTable {
  readonly #inodes = new Map<bigint, Inode>();
  #trimScheduled = false;
  /** Grows past the limit while inodes that are in use fill the table, so that each new one does not scan them all. */
  #trimAbove: number;

  constructor(
    private readonly client: TableHost,
    private readonly limit: number,
  ) {
    this.#trimAbove = limit;
  }

  get size(): number {
    return this.#inodes.size;
  }

  all(): Iterable<Inode> {
    return this.#inodes.values();
  }

  usage(): Usage {
    const usage: Usage = { inodes: this.size, openFiles: 0, openInodes: 0, inodesWithCaps: 0 };
    for (const { file, caps } of this.all()) {
      usage.openFiles += file?.handles.size ?? 0;
      if (file?.handles.size) usage.openInodes++;
      if (caps.byRank.length > 0) usage.inodesWithCaps++;
    }
    return usage;
  }

  find(number: bigint, snapshot = HEAD): Inode | undefined {
    return this.#inodes.get(keyOf(number, snapshot));
  }

  /** The cached inode, or a blank one. */
  obtain(number: bigint, snapshot = HEAD): Inode {
    const inode = this.find(number, snapshot) ?? this.#add(new Inode(number, snapshot));
    inode.recentlyUsed = true;
    return inode;
  }

  /** The table's object for an inode that a caller has kept, and that may have been evicted since. */
  current(inode: Inode): Inode {
    const current = this.find(inode.number, inode.snapshot) ?? this.#add(inode);
    current.snapshotPath ??= inode.snapshotPath;
    current.recentlyUsed = true;
    return current;
  }

  #add(inode: Inode): Inode {
    this.#inodes.set(keyOf(inode.number, inode.snapshot), inode);
    if (this.#inodes.size > this.#trimAbove && !this.#trimScheduled) {
      // Not now: the reply that brings this inode has others that are not yet in use.
      this.#trimScheduled = true;
      setImmediate(() => {
        this.#trimScheduled = false;
        this.trim();
      });
    }
    return inode;
  }

  trim(): void {
    if (this.#inodes.size > this.limit) {
      const target = this.limit - Math.ceil(this.limit / 16);
      this.#evictWhile(() => this.#inodes.size > target);
      this.client.realms.sweep();
    }
    this.#trimAbove = Math.max(this.limit, this.#inodes.size + this.limit / 16);
  }

  /** Answers an MDS that is short of memory. */
  recall(session: MdsSession, maxCaps: number): void {
    this.#evictWhile(() => session.capCount > maxCaps, session);
  }

  /** A second-chance sweep: a recently used inode moves to the back, where this loop meets it again. */
  #evictWhile(tooMany: () => boolean, session?: MdsSession): void {
    for (const [key, inode] of this.#inodes) {
      if (!tooMany()) return;
      if (session && !inode.caps.at(session)) continue;
      if (inode.recentlyUsed) {
        inode.recentlyUsed = false;
        this.#inodes.delete(key);
        this.#inodes.set(key, inode);
      } else if (!this.evict(inode) && inode.caps.dirty) {
        this.client.flusher.check(inode, 'flush');
      }
    }
  }

  /** Drops an inode unless it is in use or has something to save. */
  evict(inode: Inode): boolean {
    if (inode.nlink === 0) this.client.cacheObserver?.removed(inode);
    const busy =
      inode.pins || inode.file?.inUse || inode.caps.dirty || inode.caps.flushes || inode.caps.pendingSnapshot;
    if (busy || inode.unreportedFailure || this.find(inode.number, inode.snapshot) !== inode) return false;
    this.#inodes.delete(keyOf(inode.number, inode.snapshot));
    for (const dentry of inode.links) dentry.parent.drop(dentry.name);
    inode.directory?.dropAll();
    this.client.caps.release(inode);
    inode.file = undefined;
    return true;
  }
}
