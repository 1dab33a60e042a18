import { constants } from 'node:os';
import { formatAddress } from '../encoding/address.js';
import { formatEntityName } from '../encoding/entity.js';
import type { RadosClient, Watcher } from '../rados/index.js';
import { CephError, hasCode, toError, tolerate } from '../support/errors.js';
import type { CallOptions } from '../support/wait.js';
import {
  addAssertLocked,
  addBreakLock,
  addHolderRead,
  addLock,
  addUnlock,
  type LockHolder,
  type LockKey,
} from './advisory-lock.js';
import type { ImageState } from './image-state.js';
import { headerObject } from './object-names.js';
import { BRIEF_SECONDS, type Peers } from './peers.js';

/** These mark a lock as one that librbd manages, and tie it to a watch. Any other was taken with `rbd lock add`. */
const MANAGED_TAG = 'internal';
const MANAGED_COOKIE = /^auto \d+$/;

/** How long to wait for word from the owner before looking at the lock again. */
const RETRY_MS = 1000;

/** The lock cookies of each client's open handles. A client cannot tell by its own watches: they may be coming back. */
const openCookies = new WeakMap<RadosClient, Set<string>>();

const describeHolder = ({ name, address }: LockHolder): string =>
  `${formatEntityName(name)} at ${formatAddress(address)}`;

export interface LockPolicy {
  /** Refuses to hand the lock over. */
  keep: boolean;
  /** Whether to go on waiting for an owner that has no watch, rather than blocklist it. */
  spares?: ((owner: LockHolder, imageId: string) => Promise<boolean>) | undefined;
  failIfBroken?: boolean | undefined;
  onChange?: ((owned: boolean, options: CallOptions) => Promise<void>) | undefined;
}

/** Only its owner changes an image that has the `exclusive-lock` feature. Owners hand it over when they are asked. */
export class ExclusiveLock {
  /** `claimed`: RADOS may have the lock in our name, but we are not ready to use it, or are giving it up. */
  #phase: 'free' | 'claimed' | 'owned' = 'free';
  #round: Promise<void> | undefined;
  #lastHolder: LockHolder | undefined;
  readonly #key: LockKey;
  readonly #siblings: Set<string>;
  readonly #object: string;

  constructor(
    private readonly state: ImageState,
    private readonly peers: Peers,
    private readonly policy: LockPolicy,
  ) {
    this.#key = { cookie: `auto ${peers.self.cookie}`, tag: MANAGED_TAG };
    this.#object = headerObject(state.target.id);
    const { client } = state.store.pool;
    this.#siblings = (openCookies.get(client) ?? new Set<string>()).add(this.#key.cookie);
    openCookies.set(client, this.#siblings);
  }

  get owned(): boolean {
    return this.#phase === 'owned';
  }

  /** Whether we own the lock or the image has none. */
  get permitsChange(): boolean {
    return this.#phase === 'owned' || !this.state.header.features.includes('exclusive-lock');
  }

  /** Who had it when we last failed to take it. */
  get holder(): string {
    return this.#lastHolder ? describeHolder(this.#lastHolder) : 'another client';
  }

  /** Takes the lock if it is free or its owner is dead. */
  async tryAcquire(signal?: AbortSignal): Promise<boolean> {
    this.state.throwIfFailed();
    if (this.permitsChange) return true;
    const attempt = this.state.turns.run(() => this.#attempt());
    return this.state.waitFor(attempt, 'the exclusive lock', signal);
  }

  /** Asks a live owner for the lock until it gives it up. EROFS if it refuses. */
  async acquire(signal?: AbortSignal): Promise<void> {
    const subject = (): string => `${this.holder} to hand over the exclusive lock`;
    this.state.throwIfFailed();
    while (!this.permitsChange) {
      this.#round ??= this.#takeOrAsk().finally(() => (this.#round = undefined));
      await this.state.waitFor(this.#round, subject, signal);
    }
  }

  /** One try, which all who wait for the lock share. */
  async #takeOrAsk(): Promise<void> {
    const { peers, state } = this;
    const seen = peers.ownerChanges;
    if (await this.tryAcquire()) return;
    const [result] = (await peers.ask({ op: 'requestLock', peer: peers.self }, BRIEF_SECONDS)).results;
    if (result === -constants.errno.EROFS) {
      throw new CephError('EROFS', `${this.holder} keeps the exclusive lock of image ${state.target.label} to itself`);
    }
    await state.untilOrAfter(() => peers.ownerChanges !== seen, RETRY_MS, 'the exclusive lock');
  }

  async #attempt(): Promise<boolean> {
    const { state } = this;
    state.throwIfFailed();
    if (this.permitsChange) return true;
    try {
      while (!(await this.#claim())) {
        if (!(await this.#breakIfDead())) return false;
      }
      await state.refresh();
      if (this.permitsChange) {
        await this.#unlock();
        return true;
      }
      await state.objectMap.open();
      await this.policy.onChange?.(true, { signal: state.store.signal });
    } catch (error) {
      await this.#unlock().catch(() => {});
      throw error;
    }
    this.#phase = 'owned';
    state.changed.notify();
    void this.peers.tell({ op: 'acquiredLock', peer: this.peers.self });
    return true;
  }

  async #claim(): Promise<boolean> {
    this.#phase = 'claimed';
    try {
      await this.state.store.send(this.#object, (operation) => addLock(operation, this.#key));
      return true;
    } catch (error) {
      if (!hasCode(error, 'EBUSY')) throw error;
      this.#phase = 'free';
      return false;
    }
  }

  /** Returns whether the lock is worth another try. */
  async #breakIfDead(): Promise<boolean> {
    const { store, target } = this.state;
    const { client } = store.pool;
    // One request, so that an owner who has unlocked and left is not taken for one who died.
    const reply = await store.send(this.#object, (op) => ({ holder: addHolderRead(op), watchers: op.listWatchers() }));
    const holder = reply.holder();
    if (!holder) return true;
    this.#lastHolder = holder;
    if (holder.tag !== MANAGED_TAG || !MANAGED_COOKIE.test(holder.cookie)) {
      throw new CephError(
        'EBUSY',
        `${this.holder} holds image ${target.label} with the manual lock "${holder.cookie}"`,
      );
    }

    if (holder.name.id === client.globalId) {
      if (this.#siblings.has(holder.cookie)) return false;
    } else if (!client.osdMap.isBlocklisted(holder.address)) {
      if (isWatching(holder, reply.watchers.value)) return false;
      if (await this.policy.spares?.(holder, target.id)) return false;
      store.log.warn({ image: target.label, owner: this.holder }, 'blocklisting the dead owner of the exclusive lock');
      await client.blocklist(holder.address, { signal: store.signal });
    }
    const broken = store.send(this.#object, (operation) => addBreakLock(operation, holder));
    await tolerate(broken, 'ENOENT');
    return true;
  }

  /** The result for a peer that wants the lock, or undefined if it is not ours to give. */
  onRequest(): number | undefined {
    if (!this.owned) return undefined;
    if (this.policy.keep) return -constants.errno.EROFS;
    const { state, peers } = this;
    const handOver = async (): Promise<void> => {
      if (!this.owned) return;
      const seen = peers.ownerChanges;
      await this.#release();
      // Our own waiting writes would otherwise win the lock back before the peer has had it.
      await state.untilOrAfter(() => peers.ownerChanges !== seen, RETRY_MS, 'the next owner');
    };
    // Others would wait for ever for a lock that we neither use nor can give back.
    state.turns.run(handOver).catch((error: unknown) => state.fail(toError(error)));
    return 0;
  }

  /** Lets the writes that are under way finish first. */
  async #release(): Promise<void> {
    if (this.#phase === 'free') return;
    await this.state.whilePaused(() => this.#unlock());
    await this.peers.tell({ op: 'releasedLock', peer: this.peers.self });
  }

  /** Never abandoned: a lock that outlives its watch gets this whole client blocklisted. */
  async #unlock(): Promise<void> {
    if (this.#phase === 'free') return;
    this.#phase = 'claimed';
    await this.state.objectMap.close();
    await this.policy.onChange?.(false, {});
    const store = this.state.store.withSignal(undefined);
    const unlocked = store.send(this.#object, (operation) => addUnlock(operation, this.#key));
    await tolerate(unlocked, 'ENOENT');
    this.#phase = 'free';
  }

  /** Whether we take ourselves for the owner, and RADOS does not. Only `verify` can tell that from a handover. */
  async seemsBroken(): Promise<boolean> {
    if (!this.owned) return false;
    try {
      await this.state.store.send(this.#object, (operation) => addAssertLocked(operation, this.#key));
      return false;
    } catch (error) {
      if (!hasCode(error, 'EBUSY')) throw error;
      return true;
    }
  }

  /** Notices a lock that was broken without blocklisting us, or under an entry of the blocklist that has gone. */
  verify(): Promise<void> {
    const { state } = this;
    return state.turns.run(async () => {
      if (!(await this.seemsBroken())) return;
      const { label } = state.target;
      if (this.policy.failIfBroken) {
        const problem = `another client broke the lock of image ${label}, and may have written to it`;
        return state.fail(new CephError('EIO', problem));
      }
      state.store.log.warn({ image: label }, 'another client broke our exclusive lock');
      await state.whilePaused(() => this.#unlock());
    });
  }

  async close(): Promise<void> {
    try {
      if (!this.state.store.pool.client.blocklisted) await this.state.turns.run(() => this.#release());
    } finally {
      this.#siblings.delete(this.#key.cookie);
    }
  }
}

/** Any watch of the owner counts: librbd takes a new cookie when it watches again, and updates the lock afterwards. */
function isWatching({ name }: LockHolder, watchers: Watcher[]): boolean {
  return watchers.some((watcher) => watcher.name.type === name.type && watcher.name.id === name.id);
}
