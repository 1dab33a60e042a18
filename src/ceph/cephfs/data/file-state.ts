import { CephError } from '../../support/errors.js';
import { sleep } from '../../support/wait.js';
import type { FileUse, FileUser } from '../cache/file-use.js';
import type { Inode } from '../cache/inode.js';
import { HURRY_AFTER_MS } from '../mds/session.js';
import { Cap } from '../wire/constants.js';
import type { Caller } from '../wire/request.js';
import type { DataHost } from './host.js';
import { InodeLock } from './inode-lock.js';
import { LockTable } from './lock-table.js';
import { FileObjects } from './objects.js';
import { PageCache } from './page-cache.js';

/** An open file, as reads, writes and locks see it. */
export interface Handle extends FileUser {
  readonly client: DataHost;
  readonly inode: Inode;
  readonly state: FileState;
  assertUsable(): void;
}

/** What an inode needs once it has been opened. */
export class FileState implements FileUse {
  readonly objects: FileObjects;
  readonly cache: PageCache;
  /** Taken before any capability: its holder may wait for the MDS, which may wait for our capabilities. */
  readonly lock = new InodeLock();
  readonly locks = new LockTable<Handle>();
  readonly handles = new Set<Handle>();
  readers = 0;
  writers = 0;
  opener: Caller | undefined;
  leavingInline: Promise<void> | undefined;
  #waiters: (() => void)[] | undefined;
  #stalled = 0;
  #reopening: Promise<void> | undefined;

  static of(client: DataHost, inode: Inode): FileState {
    return inode.file instanceof FileState ? inode.file : (inode.file = new FileState(client, inode));
  }

  private constructor(
    private readonly client: DataHost,
    private readonly inode: Inode,
  ) {
    this.objects = new FileObjects(client, inode);
    this.cache = new PageCache(client.options.budget, this.objects);
  }

  get inUse(): boolean {
    return (
      this.handles.size + this.inode.caps.reading + this.inode.caps.writing > 0 ||
      this.cache.hasUnwritten ||
      !this.lock.idle
    );
  }

  wake(): void {
    const waiters = this.#waiters;
    this.#waiters = undefined;
    if (waiters) for (const waiter of waiters) waiter();
  }

  /** Resolves at the next change of the inode's capabilities. */
  changed(): Promise<void> {
    return new Promise((resolve) => (this.#waiters ??= []).push(resolve));
  }

  /** Takes a reference on Fr, or on Fw for a write that ends at `end`. Undefined if there was no need to wait. */
  acquire(need: number, end: number, handle: Handle): Promise<void> | undefined {
    handle.assertUsable();
    return this.#take(need, end) ? undefined : this.waitingForMds(this.#wait(need, end, handle));
  }

  /** Marks a wait of a read or write, whose caller may hold what an invalidation needs. */
  async waitingForMds(wait: Promise<void>): Promise<void> {
    this.#stalled++;
    this.client.cacheObserver?.waitingForCaps(this.inode);
    try {
      await wait;
    } finally {
      this.#stalled--;
    }
  }

  get hasWaiters(): boolean {
    return this.#stalled > 0;
  }

  release(need: number): void {
    this.client.caps.putReference(this.inode, need);
  }

  #take(need: number, end: number): boolean {
    return this.client.caps.takeReference(this.inode, need, end);
  }

  async #wait(need: number, end: number, handle: Handle): Promise<void> {
    const { client, inode } = this;
    for (let reopened = false; !this.#take(need, end); handle.assertUsable()) {
      const asked = need === Cap.Fw ? (inode.caps.authority ? [inode.caps.authority] : []) : inode.caps.byRank;
      if (need === Cap.Fw && inode.caps.authority?.session.readOnly)
        throw new CephError('EROFS', 'the MDS is read-only');
      if (!asked.some((cap) => (cap.wanted | cap.issued) & need)) {
        // An inode that is frozen for a migration comes back without a capability.
        if (reopened) await sleep(20, 'the inode to thaw');
        await (this.#reopening ??= client.reopen(inode).finally(() => (this.#reopening = undefined)));
        reopened = true;
        continue;
      }
      if (need === Cap.Fw) client.caps.wantMaxSize(inode, end);
      // Taken as the grant is handled, or a revocation right behind it could starve us.
      const taken = new Promise<boolean>((resolve) =>
        (this.#waiters ??= []).push(() => resolve(this.#take(need, end))),
      );
      client.flusher.check(inode);
      const hurry = setTimeout(() => inode.caps.authority?.session.flushJournal(), HURRY_AFTER_MS);
      if (await taken.finally(() => clearTimeout(hurry))) return;
    }
  }
}
