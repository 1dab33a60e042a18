/**
 * What the kernel has cached of the mount, so that it can be taken back with the capability that it rests on.
 *
 * Dropping attributes never blocks. Dropping names and pages takes kernel locks, whose holders may be waiting for the
 * MDS, which waits for us. So a revocation waits for those only while that is safe. What keeps the cache coherent
 * meanwhile is that the kernel asks for a directory's attributes before it uses a name in it, and for a file's before
 * it reads a page: we hold that answer back until the names or pages are gone.
 */
import type { Inode, Timestamp } from '../../ceph/cephfs/index.js';
import type { CacheObserver, Invalidation } from '../../ceph/cephfs/observers.js';
import { isFresh } from '../../ceph/cephfs/ops/attributes.js';
import { lookupCached } from '../../ceph/cephfs/ops/names.js';
import { ANY_SHARED, Cap } from '../../ceph/cephfs/wire/constants.js';
import type { ByteString } from '../../ceph/cephfs/wire/fields.js';
import type { Log } from '../../ceph/support/log.js';
import type { KernelCache } from '../../fuse/index.js';
import type { NodeIds } from './node-ids.js';

/**
 * The kernel asks again after this long, and is answered from our cache. That bounds how many names a revocation has
 * to take back, and how long a dead worker's promises outlive it.
 */
const LONGEST_GRANT_MS = 5000;
/** A reply takes effect when its caller wakes, perhaps after our invalidation. So recent ones are invalidated twice. */
const RECENT_MS = 250;
const WAKE_MS = 10;
const REVOCATION_PATIENCE_MS = 1000;
/** Short, because the caller that asks for a directory's attributes may itself hold the directory's lock. */
const NAMES_PATIENCE_MS = 50;
const PAGES_PATIENCE_MS = 5000;
const NEWS_MS = 1000;
const UNSURE_PAGES_MS = 1000;
const SWEEP_NAMES_ABOVE = 1024;

type Delivered = Pick<Inode, 'size' | 'mtime' | 'ctime' | 'changeCount' | 'mode' | 'uid' | 'gid'>;

const sameTime = (a: Timestamp, b: Timestamp): boolean => a.seconds === b.seconds && a.nanoseconds === b.nanoseconds;

const isNews = (old: Delivered, { size, mode, uid, gid }: Inode): boolean =>
  old.size !== size || old.mode !== mode || old.uid !== uid || old.gid !== gid;

/** Whether the file may have been written to in a way that leaves the kernel nothing to notice. */
const changedUnseen = (old: Delivered, inode: Inode): boolean =>
  !isNews(old, inode) &&
  sameTime(old.mtime, inode.mtime) &&
  (old.changeCount !== inode.changeCount || !sameTime(old.ctime, inode.ctime));

class NodeState {
  /** When attributes were last granted. */
  attributesAt = -Infinity;
  /** When each name was last granted. */
  names: Map<ByteString, number> | undefined;
  sweepAbove = SWEEP_NAMES_ABOVE;
  /** `unsure`: not covered by Fc, so good only for the read that asked for them. */
  pages: 'none' | 'covered' | 'unsure' = 'none';
  unsureTimer: NodeJS.Timeout | undefined;
  /** Those that wait for the MDS. */
  getattrs = 0;
  /** The attributes that the kernel has, as far as we can tell. */
  delivered: Delivered | undefined;
  /** When they last changed. */
  newsAt = -Infinity;
  /** Counts our notifications and finished writes, each of which makes the kernel discard the answer to a getattr that is under way. */
  disturbances = 0;
  /** Resolves when the names or pages that were taken back are gone. */
  clearing: Promise<void> | undefined;
  /** Requests that may hold the node's lock while they wait for the MDS. */
  busy = 0;
  /** Ends the waits of revocations. */
  impatient: (() => void)[] | undefined;
}

function within(milliseconds: number, promise: Promise<void>, onStart?: (end: () => void) => void): Promise<void> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, milliseconds);
    const end = (): void => {
      clearTimeout(timer);
      resolve();
    };
    void promise.then(end);
    onStart?.(end);
  });
}

export class KernelView implements CacheObserver {
  readonly #nodes = new Map<Inode, NodeState>();
  #repeats: (() => unknown)[] = [];
  #granting = true;

  constructor(
    private readonly kernel: KernelCache,
    private readonly ids: NodeIds,
    private readonly log: Log,
  ) {}

  #stateOf(inode: Inode): NodeState {
    let state = this.#nodes.get(inode);
    if (!state) this.#nodes.set(inode, (state = new NodeState()));
    return state;
  }

  #secondsUntil(expiry: number, now: number): number {
    return this.#granting ? Math.max(0, Math.min(expiry - now, LONGEST_GRANT_MS)) / 1000 : 0;
  }

  /** For how many seconds the kernel may keep the attributes that it is being sent. */
  grantAttributes(inode: Inode): number {
    const state = this.#stateOf(inode);
    const { size, mtime, ctime, changeCount, mode, uid, gid } = inode;
    const now = performance.now();
    const old = state.delivered;
    if (old && isNews(old, inode)) state.newsAt = now;
    // Only getattr looks for a change that the kernel would miss, so no other answer may hide one from it.
    const unseen = old !== undefined && state.pages === 'unsure' && changedUnseen(old, inode);
    if (!unseen) state.delivered = { size, mtime, ctime, changeCount, mode, uid, gid };
    // Taking a grant back makes the kernel discard every answer whose caller has yet to wake, and keep what it had.
    if (now - state.newsAt < NEWS_MS) return 0;
    if (!isFresh(inode, ANY_SHARED) || state.clearing || state.pages === 'unsure') return 0;
    return this.#secondsUntil(inode.expiry, (state.attributesAt = now));
  }

  /** For how many seconds the kernel may keep that a name leads to `inode`, or to nothing. */
  grantName(directory: Inode, name: ByteString, inode: Inode | null): number {
    // An older kernel can only drop a name, which unmounts what is on it and breaks getcwd below it.
    if (lookupCached(directory, name) !== inode || (inode?.directory && !this.kernel.canExpireEntries)) return 0;
    const now = performance.now();
    const state = this.#stateOf(directory);
    const names = (state.names ??= new Map());
    if (names.set(name, now).size > state.sweepAbove) {
      for (const [old, at] of names) if (now - at > LONGEST_GRANT_MS + RECENT_MS) names.delete(old);
      state.sweepAbove = Math.max(SWEEP_NAMES_ABOVE, names.size * 2);
    }
    return this.#secondsUntil(directory.directory!.expiryOf(name), now);
  }

  /** The kernel moves a name together with the time for which it was granted. */
  renamed(directory: Inode, name: ByteString): void {
    (this.#stateOf(directory).names ??= new Map()).set(name, performance.now());
    const expiry = directory.directory?.expiryOf(name) ?? 0;
    if (!this.#granting || expiry < performance.now() + LONGEST_GRANT_MS) void this.entriesLost(directory, name);
  }

  /** Call as a read or write that may leave pages behind begins. */
  fillingPages(inode: Inode): void {
    const state = this.#stateOf(inode);
    if (state.pages === 'unsure') return;
    if (!inode.isLive || inode.holds(Cap.Fc)) state.pages = 'covered';
    else this.#doubtPages(inode, state);
  }

  /** Leaves the pages to the next getattr, which every read now begins with. */
  #doubtPages(inode: Inode, state: NodeState): void {
    state.pages = 'unsure';
    void this.attributesLost(inode);
    state.unsureTimer ??= setTimeout(() => this.#freshenMappings(inode, state), UNSURE_PAGES_MS).unref();
  }

  /** A mapping is read without a word to us. Its pages can go once no getattr could have a new size to deliver. */
  #freshenMappings(inode: Inode, state: NodeState): void {
    if (state.pages === 'unsure' && this.#granting) {
      const harmless = isFresh(inode, ANY_SHARED) && state.getattrs === 0 && state.delivered?.size === inode.size;
      if (!harmless || performance.now() - state.newsAt < NEWS_MS) return void state.unsureTimer?.refresh();
      this.#dropPages(inode, state);
    }
    state.unsureTimer = undefined;
  }

  /** The kernel discards the answer to a getattr during which a write has ended. */
  wrote(inode: Inode, end: number): void {
    const state = this.#stateOf(inode);
    state.disturbances++;
    if (state.delivered && state.delivered.size >= 0) state.delivered.size = Math.max(state.delivered.size, end);
  }

  /** The kernel has attributes and pages that we did not give it, and that may not match the file. */
  distrustPages(inode: Inode): void {
    const state = this.#stateOf(inode);
    this.kernel.invalidateAttributes(this.ids.nodeOf(inode));
    this.#dropPages(inode, state);
  }

  mayKeepPages(inode: Inode): boolean {
    return this.#nodes.get(inode)?.pages === 'covered';
  }

  /** Answers getattr: brings the attributes up to date, and waits until the names or pages that they guard are gone. */
  async refresh<T>(inode: Inode, fetch: () => Promise<void> | undefined, answer: () => T): Promise<T> {
    const state = this.#stateOf(inode);
    const { disturbances } = state;
    let discarded = state.clearing !== undefined;
    state.getattrs++;
    try {
      await (inode.directory ? this.occupying(inode, async () => fetch()) : fetch());
    } finally {
      state.getattrs--;
    }
    discarded ||= state.disturbances !== disturbances;
    // Given a new size or mtime, the kernel drops the pages itself. A notification would make it discard those, in
    // this answer and in others, so one is sent only where nothing else will do.
    const dropsNothing = discarded || !state.delivered || changedUnseen(state.delivered, inode);
    if (state.pages === 'unsure' && dropsNothing) this.#dropPages(inode, state);
    if (state.clearing) await within(inode.directory ? NAMES_PATIENCE_MS : PAGES_PATIENCE_MS, state.clearing);
    const result = answer();
    if (discarded && state.delivered) state.delivered.size = -1;
    return result;
  }

  /** Whether getattr may be answered from the cache at once. */
  isSettled(inode: Inode): boolean {
    const state = this.#nodes.get(inode);
    return isFresh(inode, ANY_SHARED) && !state?.clearing && state?.pages !== 'unsure';
  }

  /** Runs a request that may hold the directory's lock. */
  async occupying<T>(directory: Inode, request: () => Promise<T>): Promise<T> {
    const state = this.#stateOf(directory);
    state.busy++;
    directory.pins++;
    this.#endPatience(state);
    try {
      return await request();
    } finally {
      state.busy--;
      directory.pins--;
    }
  }

  attributesLost(inode: Inode): Invalidation {
    const state = this.#nodes.get(inode);
    if (!state) return undefined;
    const age = performance.now() - state.attributesAt;
    state.attributesAt = -Infinity;
    // Until a notification has been sent, the size must not change: see `dataLost`.
    const sending = inode.directory || inode.file?.hasWaiters ? undefined : this.#patience(state);
    if (age > LONGEST_GRANT_MS + RECENT_MS) return sending;
    const node = this.ids.nodeOf(inode);
    const invalidate = (): boolean => {
      state.disturbances++;
      return this.kernel.invalidateAttributes(node);
    };
    if (invalidate() || age > RECENT_MS) return sending;
    return new Promise((resolve) => setTimeout(resolve, WAKE_MS)).then(() => {
      if (!invalidate()) this.#repeat(invalidate);
    });
  }

  dataLost(inode: Inode): Invalidation {
    const state = this.#nodes.get(inode);
    if (state?.pages !== 'covered') return undefined;
    // A notification is safe from crossing a getattr that has news only while a revocation waits for it.
    const newsOnItsWay = state.getattrs > 0 || performance.now() - state.newsAt < NEWS_MS;
    if (inode.issued & Cap.Fc || newsOnItsWay || inode.file?.hasWaiters) {
      this.#doubtPages(inode, state);
      return undefined;
    }
    void this.attributesLost(inode);
    this.#dropPages(inode, state);
    return this.#patience(state);
  }

  #dropPages(inode: Inode, state: NodeState): void {
    state.pages = 'none';
    state.disturbances++;
    this.#clear(state, [this.kernel.invalidateData(this.ids.nodeOf(inode))]);
  }

  entriesLost(directory: Inode, only?: ByteString): Invalidation {
    const state = this.#nodes.get(directory);
    const names = state?.names;
    if (!state || !names) return undefined;
    const node = this.ids.nodeOf(directory);
    const now = performance.now();
    const batches = new Set<Promise<void>>();
    for (const name of only === undefined ? names.keys() : [only]) {
      const age = now - (names.get(name) ?? -Infinity);
      names.delete(name);
      if (age > LONGEST_GRANT_MS + RECENT_MS) continue;
      const expire = (): Promise<void> => this.kernel.expireEntry(node, Buffer.from(name, 'latin1'));
      batches.add(expire());
      if (age <= RECENT_MS) this.#repeat(() => expire().catch((err) => this.#complain(err)));
    }
    if (batches.size === 0) return undefined;
    void this.attributesLost(directory);
    this.#clear(state, batches);
    return this.#patience(state);
  }

  evicted(inode: Inode): Invalidation {
    if (!this.#nodes.has(inode)) return undefined;
    const waits = [this.attributesLost(inode), this.dataLost(inode), this.entriesLost(inode)].filter(
      (wait) => wait !== undefined,
    );
    const state = this.#stateOf(inode);
    if (state.pages === 'unsure') this.#dropPages(inode, state);
    const forget = (): void => {
      if (state.pages === 'none' && !state.names?.size && state.attributesAt < 0 && !state.busy)
        this.#nodes.delete(inode);
    };
    if (state.clearing) void state.clearing.then(forget);
    else forget();
    return waits.length > 0 ? Promise.all(waits).then(() => {}) : undefined;
  }

  /** Takes back every name and attribute, and grants no more: the next worker could not take them back. */
  async withdraw(): Promise<void> {
    this.#granting = false;
    const clearing = Array.from(this.#nodes, ([inode, state]) => {
      void this.attributesLost(inode);
      void this.entriesLost(inode);
      return state.clearing ?? Promise.resolve();
    });
    await Promise.all(clearing);
  }

  #clear(state: NodeState, invalidations: Iterable<Promise<void>>): void {
    const clearing: Promise<void> = Promise.all([state.clearing, ...invalidations])
      .catch((err) => this.#complain(err))
      .then(() => {
        if (state.clearing !== clearing) return;
        state.clearing = undefined;
        this.#endPatience(state);
      });
    state.clearing = clearing;
  }

  #patience(state: NodeState): Invalidation {
    if (state.busy > 0 || !state.clearing) return undefined;
    return within(REVOCATION_PATIENCE_MS, state.clearing, (end) => (state.impatient ??= []).push(end));
  }

  #endPatience(state: NodeState): void {
    state.impatient?.forEach((end) => end());
    state.impatient = undefined;
  }

  waitingForCaps(inode: Inode): void {
    const state = this.#nodes.get(inode);
    if (state) this.#endPatience(state);
  }

  #repeat(invalidation: () => unknown): void {
    if (this.#repeats.push(invalidation) > 1) return;
    setTimeout(() => {
      const repeats = this.#repeats;
      this.#repeats = [];
      // A further wait, so that the last to join has had its time too.
      setTimeout(() => repeats.forEach((repeat) => repeat()), RECENT_MS / 2).unref();
    }, RECENT_MS / 2).unref();
  }

  #complain(err: unknown): void {
    this.log.error({ err }, "cannot invalidate the kernel's cache");
  }
}
