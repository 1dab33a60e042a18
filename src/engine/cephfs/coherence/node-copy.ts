/** Runs the state machines of one node's attributes and pages: feeds them events, and carries their actions out. */
import type { CacheAccess, Inode, Invalidation } from '../../../ceph/cephfs/index.js';
import type { Log } from '../../../ceph/support/log.js';
import type { KernelCache, ReloadWay } from '../../../fuse/index.js';
import {
  firstAttributes,
  likelyLacksOwner,
  likelyLacksSize,
  mayLackOwner,
  stepAttributes,
  type AttributesEvent,
  type AttributesState,
  type Owner,
  type Reply,
} from './attributes.js';
import { NO_PAGES, pagesOf, stepPages, UNKNOWN_PAGES, type PagesEvent, type PagesState, type Range } from './pages.js';

/** Calls back once, and returns a function that cancels that. */
export type Clock = (milliseconds: number, callback: () => void) => () => void;

/** What the nodes of one mount share. */
export interface Surroundings {
  readonly cache: Pick<CacheAccess, 'holds' | 'timeLeft' | 'dataVersion' | 'openFiles'>;
  readonly kernel: KernelCache;
  readonly clock: Clock;
  readonly log: Log;
  /** `withdrawn`: the next worker is about to take over, and could not take a grant back. */
  phase: 'serving' | 'withdrawn';
  /** As the last reload found the mount. Nothing writes through a `read-only` one, so there a `getattr` is exact. */
  reach: 'writable' | 'read-only' | 'unreachable';
}

/** How long a dead worker's grants outlive it. */
const LONGEST_GRANT_MS = 5000;
/** How long a page in doubt stays for a reader that is waking. No barrier and no `read` relies on this. */
const DOUBT_MS = 10;
/** How long a revocation waits for pages to go, in case what holds them up is waiting for the MDS. */
const REVOCATION_MS = 1000;

const ownerOf = ({ mode, uid, gid }: Inode): Owner => ({ mode, uid, gid });

/** Whether the kernel's copy is known to be that of the file, because it was not voided and the call went through. */
type Reloading = Promise<'settled' | 'voided'>;

export class NodeCopy {
  /** Whether the client's size is at least the kernel's. It is not until the client has had one from the MDS. */
  sizeChecked = false;
  isEvicted = false;
  #attributes: AttributesState;
  #pages: PagesState;
  /** Resolves when every page that has been given up is gone. */
  #dropping: Promise<void> | undefined;
  #expiring = false;
  #checksBegun = 0;
  #checksEnded = 0;
  #truncations = 0;
  /** Ends the wait of a revocation. */
  #revocation: { held: Promise<void>; release: () => void } | undefined;
  #reloads: Partial<Record<ReloadWay, { running: Reloading; next?: Reloading } | undefined>> | undefined;

  /** `isNew`: the kernel does not have the node. */
  constructor(
    private readonly around: Surroundings,
    private readonly inode: Inode,
    readonly node: bigint,
    isNew: boolean,
  ) {
    this.#attributes = firstAttributes(ownerOf(inode), isNew && around.cache.holds(inode, 'size'));
    this.#pages = isNew || !inode.isRegular ? NO_PAGES : UNKNOWN_PAGES;
  }

  /** For how many seconds the kernel may keep the attributes that it is being sent. */
  answering(reply: Reply): number {
    const { inode, around } = this;
    // A read that finds its attributes granted does not ask, and so would not wait for pages in doubt to go.
    const pagesSettled = (this.#pages.name !== 'doubtful' && !this.#dropping) || !this.#isOpen();
    const covered = around.phase === 'serving' && pagesSettled && around.cache.holds(inode, 'attributes');
    this.sizeChecked = true;
    const grants = this.#onAttributes({ name: 'answering', reply, size: inode.size, owner: ownerOf(inode), covered });
    if (reply === 'getattr' && !inode.isRegular) this.#onAttributes({ name: 'delivered', owner: ownerOf(inode) });
    return grants ? Math.max(0, Math.min(around.cache.timeLeft(inode), LONGEST_GRANT_MS)) / 1000 : 0;
  }

  /** A `setattr` has changed the fields that it names, and the reply to it follows. */
  changed({ mode, uid, gid }: Partial<Record<keyof Owner, unknown>>): void {
    const { inode } = this;
    if ((mode ?? uid ?? gid) === undefined) return;
    const owner = {
      ...(mode !== undefined && { mode: inode.mode }),
      ...(uid !== undefined && { uid: inode.uid }),
      ...(gid !== undefined && { gid: inode.gid }),
    };
    this.#onAttributes({ name: 'changed', owner });
  }

  attributesLost(size: boolean): void {
    this.#onAttributes({ name: 'lost', size });
  }

  /** `gone`: the kernel no longer has the node. */
  forgotten(gone: boolean): void {
    this.#onAttributes({ name: 'forgotten' });
    if (gone) this.#pages = NO_PAGES;
    else this.#onAttributes({ name: 'notified' });
  }

  /** What must come before the reply to a lookup: the kernel goes on to check permissions by its own copy. */
  beforeLookup(): Promise<void> | undefined {
    if (!mayLackOwner(this.#attributes, ownerOf(this.inode))) return undefined;
    if (this.inode.isRegular) return this.around.reach === 'unreachable' ? undefined : this.#reloadExactly();
    // Reaching a directory by its handle can wait for this very lookup. Nothing writes to it, so once older replies
    // are void the getattr that follows is taken in. They are voided once only, or that might hit such a getattr.
    if (this.#attributes.owner) this.around.kernel.invalidateAttributes(this.node);
    return undefined;
  }

  /**
   * What must come before the reply to a getattr. Its caller may hold the node's lock, so this waits for none, and
   * cannot be exact beside a write of this node.
   */
  beforeGetattr(use: 'stat' | 'read'): Promise<unknown> | undefined {
    const { inode } = this;
    if (!inode.isRegular) return undefined;
    if (use === 'read' && this.#pages.name === 'doubtful')
      this.#onPages({ name: 'checking', version: this.around.cache.dataVersion(inode) });
    const dropping = use === 'read' ? this.#dropping : undefined;
    const lacksSize = use === 'read' && likelyLacksSize(this.#attributes, inode.size);
    if (!lacksSize && !likelyLacksOwner(this.#attributes, ownerOf(inode))) return dropping;
    if (this.around.phase !== 'serving' || this.around.reach === 'unreachable') return dropping;
    // A reload's own request looks like any `stat`, and must not wait for the reload.
    if (use === 'stat' && this.#reloads?.getattr) return undefined;
    return Promise.all([dropping, this.#reload('getattr')]);
  }

  /**
   * Resolves once the kernel has no page, size or owner older than what the client had at the call. The caller must
   * hold none of the node's locks. Undefined if there is nothing to wait for.
   */
  barrier(): Promise<void> | undefined {
    this.sizeChecked = true;
    this.#onPages({ name: 'barrier' });
    const isCurrent = this.#attributes.size.name === 'current' && !mayLackOwner(this.#attributes, ownerOf(this.inode));
    return isCurrent ? this.#dropping : this.#reloadExactly();
  }

  async #reloadExactly(): Promise<void> {
    do await this.#dropping;
    while ((await this.#reload(this.#exactWay)) === 'voided');
  }

  get #exactWay(): ReloadWay {
    return this.around.reach === 'read-only' ? 'getattr' : 'setattr';
  }

  /** One that starts no earlier than this call. */
  #reload(way: ReloadWay): Reloading {
    const queue = this.#reloads?.[way];
    if (!queue) return this.#startReload(way);
    return (queue.next ??= queue.running.then(() => this.#reloads?.[way]?.running ?? this.#startReload(way)));
  }

  /** A notification would void a `getattr`, so drops and those reloads take turns. */
  #startReload(way: ReloadWay): Reloading {
    const dropping = way === 'getattr' ? this.#dropping : undefined;
    const running = dropping ? dropping.then(() => this.#runReload(way)) : this.#runReload(way);
    (this.#reloads ??= {})[way] = { running };
    return running;
  }

  async #runReload(way: ReloadWay): Reloading {
    const { around, inode } = this;
    const exact = way === this.#exactWay;
    const sizeCovered = exact && around.cache.holds(inode, 'size');
    this.#onAttributes({ name: 'reloading', way, size: inode.size, owner: ownerOf(inode), sizeCovered });
    const outcome = await around.kernel.reload(this.node, way);
    const voided = way === 'getattr' && this.#attributes.reloads.getattr?.voided;
    this.#reloads![way] = undefined;
    this.#onAttributes({ name: 'reloaded', way, done: outcome === 'done', exact });
    if (outcome !== 'done') around.reach = outcome;
    else if (way === 'setattr') around.reach = 'writable';
    // The best that is left is to keep older replies from taking effect.
    if (outcome === 'unreachable') around.kernel.invalidateAttributes(this.node);
    return outcome === 'read-only' || (outcome === 'done' && voided) ? 'voided' : 'settled';
  }

  /** Runs the getattr of a read or a seek that has to ask the MDS. */
  checking<T>(getattr: Promise<T>): Promise<T> {
    this.#checksBegun++;
    return getattr.finally(() => this.#checksEnded++);
  }

  /** Runs a read whose bytes the kernel keeps in its pages. */
  async readingPages<T>(offset: number, length: number, read: () => Promise<T>): Promise<T> {
    const { cache } = this.around;
    const version = cache.holds(this.inode, 'data') ? undefined : cache.dataVersion(this.inode);
    this.#onPages({ name: 'reading', range: pagesOf(offset, length), version });
    try {
      return await read();
    } finally {
      // A short read may lower the kernel's size, which voids replies as a notification does.
      if (this.#reloads?.getattr && offset + length > this.inode.size) this.#onAttributes({ name: 'notified' });
      this.#onPages({ name: 'read' });
    }
  }

  /**
   * Runs a write whose bytes the kernel has put into its pages. It may hold one of them locked, so nothing is waited
   * for. The write resolves with where it landed, which for an append need not be where the kernel put it.
   */
  async writingPages(offset: number, length: number, write: () => Promise<number>): Promise<void> {
    const range = pagesOf(offset, length);
    this.#onPages({ name: 'writing', range, covered: this.around.cache.holds(this.inode, 'data') });
    let landed = false;
    try {
      landed = (await write()) === offset;
      this.#onAttributes({ name: 'wrote', end: offset + length });
    } finally {
      this.#onPages({ name: 'written', range });
      if (!landed) this.#onPages({ name: 'lost' });
    }
  }

  /** Has dirty pages written before a read or write that goes past them. Not every kernel does that itself. */
  beforeBypassing(offset: number, length: number): Invalidation {
    if (this.#pages.name !== 'none' && this.#mayHaveDirtyPages())
      this.#onPages({ name: 'bypassed', range: pagesOf(offset, length) });
    return this.#dropping;
  }

  /** Runs a write that goes past the pages, and then drops those that it has made old. */
  async writingPastPages(offset: number, length: number, write: () => Promise<number>): Promise<void> {
    const flushing = this.beforeBypassing(offset, length);
    if (flushing) await flushing;
    let landed: number | undefined;
    try {
      landed = await write();
      this.#onAttributes({ name: 'wrote', end: offset + length });
    } finally {
      this.#onPages(landed === undefined ? { name: 'lost' } : { name: 'bypassed', range: pagesOf(landed, length) });
      if (this.#dropping) await this.#dropping;
    }
  }

  /** Runs a truncation, during which the kernel writes no dirty page, and so may drop none. */
  async truncating(truncate: () => Promise<void>): Promise<void> {
    this.#truncations++;
    this.releaseRevocation();
    await truncate().finally(() => this.#truncations--);
  }

  /** Has what was stored through a mapping written. The kernel does that for us only as it drops the pages. */
  writeDirtyPages(): Invalidation {
    if (this.#mayHaveDirtyPages()) this.#onPages({ name: 'lost' });
    return this.#dropping;
  }

  dataLost(): Invalidation {
    this.#onPages({ name: 'lost' });
    return this.#holdRevocation();
  }

  bufferingLost(): Invalidation {
    return this.#mayHaveDirtyPages() ? this.dataLost() : undefined;
  }

  /** A request that may hold a page's lock, or keep dirty pages from being written, is about to wait for the MDS. */
  releaseRevocation(): void {
    this.#revocation?.release();
  }

  /** The client forgets the node. The pages of a file that is not open can stay: the next barrier drops them. */
  evicted(): Invalidation {
    this.isEvicted = true;
    this.attributesLost(true);
    if (!this.#isOpen()) return undefined;
    this.#onPages({ name: 'lost' });
    return this.#dropping;
  }

  #holdRevocation(): Invalidation {
    if (!this.#dropping || this.#revocation || this.#truncations > 0 || this.#reloads?.getattr)
      return this.#revocation?.held;
    let release!: () => void;
    const held = new Promise<void>((resolve) => {
      const cancel = this.around.clock(REVOCATION_MS, () => release());
      release = () => {
        cancel();
        this.#revocation = undefined;
        resolve();
      };
    });
    this.#revocation = { held, release };
    return held;
  }

  #isOpen(): boolean {
    for (const _ of this.around.cache.openFiles(this.inode)) return true;
    return false;
  }

  /** A shared mapping dirties pages without a word to us, and takes a descriptor that can read and write. */
  #mayHaveDirtyPages(): boolean {
    for (const file of this.around.cache.openFiles(this.inode)) if (file.readable && file.writable) return true;
    return false;
  }

  /** Says whether the event leads to a grant. */
  #onAttributes(event: AttributesEvent): boolean {
    const [state, action] = stepAttributes(this.#attributes, event);
    this.#attributes = state;
    if (action === 'invalidate') this.around.kernel.invalidateAttributes(this.node);
    return action === 'grant';
  }

  #onPages(event: PagesEvent): void {
    const [state, action] = stepPages(this.#pages, event);
    this.#pages = state;
    if (state.name === 'doubtful') this.attributesLost(false);
    if (action?.name === 'drop') this.#drop(action.range);
    if (action?.name === 'expire' && !this.#expiring) this.#expireSoon();
  }

  /** A reader that keeps asking drops the pages itself when they are old, and needs those that were read ahead. */
  #expireSoon(): void {
    const checks = this.#checksBegun;
    this.#expiring = true;
    this.around.clock(DOUBT_MS, () => {
      this.#expiring = false;
      if (this.around.phase !== 'serving' || this.#pages.name !== 'doubtful') return;
      if (this.#checksEnded === checks && this.#checksBegun === checks) this.#onPages({ name: 'barrier' });
      else this.#expireSoon();
    });
  }

  #drop({ start, end }: Range): void {
    const { kernel, log } = this.around;
    this.attributesLost(false);
    const drop = (): Promise<void> => kernel.invalidateData(this.node, start, end === Infinity ? 0 : end - start);
    const reloading = this.#reloads?.getattr?.running;
    // That reload may be waiting for the MDS.
    if (reloading) this.releaseRevocation();
    const dropped = reloading ? reloading.then(drop) : drop();
    const dropping: Promise<void> = Promise.all([this.#dropping, dropped])
      .catch((err) => log.error({ err }, "cannot invalidate the kernel's cache"))
      .then(() => {
        if (this.#dropping !== dropping) return;
        this.#dropping = undefined;
        this.releaseRevocation();
      });
    this.#dropping = dropping;
  }
}
