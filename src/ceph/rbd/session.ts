import type { Notification, Watch } from '../rados/index.js';
import { Backoff } from '../support/backoff.js';
import { CephError, hasCode, toError } from '../support/errors.js';
import { Queue } from '../support/parallel.js';
import { deferred, sleep, type CallOptions } from '../support/wait.js';
import { ExclusiveLock, type LockPolicy } from './exclusive-lock.js';
import { ImageState, type ImageTarget } from './image-state.js';
import type { Maintenance, ParentReleaser } from './maintenance.js';
import { headerObject } from './object-names.js';
import { decodePeerMessage, encodeResponse, senderOf, type PeerMessage, type RequestId } from './peer-messages.js';
import { NOTIFY_SECONDS, Peers } from './peers.js';
import type { Store } from './store.js';
import { Tasks, UNSUPPORTED } from './tasks.js';

interface SessionOptions extends ImageTarget {
  lockPolicy: LockPolicy;
  releaseParent: ParentReleaser;
}

export type ResizeListener = (size: number) => Promise<void> | void;

/** Writes go on after this long if whoever asked us to quiesce is not heard from again. */
const QUIESCE_MS = 2 * NOTIFY_SECONDS * 1000;

/** Well within the 30 s for which the OSD keeps a silent watch. While it does, a snapshot waits for our answer. */
const HEADER_TRUSTED_MS = 15_000;

/** One client's part in an open image: its watch, and what it does about each notification. */
export class Session implements Maintenance {
  readonly peers: Peers;
  readonly lock: ExclusiveLock;
  readonly tasks: Tasks;
  readonly releaseParent: ParentReleaser;
  readonly resizeListeners = new Set<ResizeListener>();
  /** Whether we have heard of every change to the header. */
  current = true;

  #watchEvents = 0;
  #resumeAfterLoss: (() => void) | undefined;
  readonly #quiesces = new Map<RequestId, { resume: () => void; timer: NodeJS.Timeout }>();
  readonly #announcements = new Queue();
  #announcedSize: number;
  #closing: Promise<void> | undefined;
  /** When the newest check that nobody has fenced us began, by `performance.now`. */
  #checkedAt = -Infinity;
  #checking: Promise<void> | undefined;

  private constructor(
    readonly state: ImageState,
    readonly watch: Watch,
    { lockPolicy, releaseParent }: SessionOptions,
  ) {
    this.peers = new Peers(state, watch.cookie);
    this.lock = new ExclusiveLock(state, this.peers, lockPolicy);
    this.tasks = new Tasks(this, () => this.#announceSize());
    this.releaseParent = releaseParent;
    this.#announcedSize = state.view.size;
  }

  /** The watch comes first, so that no change falls between it and the reading of the header. */
  static async open(store: Store, options: SessionOptions): Promise<Session> {
    const state = new ImageState(store, options);
    const opened = deferred<Session>();
    const later = (handle: (session: Session) => void): void => void opened.promise.then(handle, () => {});
    const watch = await store.pool
      .watch(
        headerObject(options.id),
        {
          onNotify: async (notification) => (await opened.promise).#onNotify(notification),
          onLost: () => later((session) => session.#onWatchLost()),
          onRestored: () => later((session) => void session.#catchUp()),
          onEnded: (error) =>
            state.fail(
              hasCode(error, 'ENOENT') ? new CephError('ENOENT', `image ${options.label} has been deleted`) : error,
            ),
        },
        { signal: store.signal },
      )
      .catch((error: unknown) => {
        throw hasCode(error, 'ENOENT') ? new CephError('ENOENT', `image ${options.label} does not exist`) : error;
      });
    try {
      await state.waitFor(state.refresh(), 'the header', store.signal);
    } catch (error) {
      opened.reject(toError(error));
      state.abandon();
      await state.waitFor(watch.unwatch(), 'the watch', store.signal).catch(() => {});
      throw error;
    }
    const session = new Session(state, watch, options);
    opened.resolve(session);
    return session;
  }

  /** Whether a write may begin now. */
  get writable(): boolean {
    const { state, lock } = this;
    if (state.paused || state.failure || this.#mayBeFenced()) return false;
    // Nobody changes the header behind the owner's back. Anyone else has to notice for itself that it was left behind.
    return lock.owned || (lock.permitsChange && this.#recentlyInTouch());
  }

  /** A client that falls silent is blocklisted, but the entry may have expired or been removed by the time it wakes. */
  #mayBeFenced(): boolean {
    return performance.now() - Math.max(this.#checkedAt, this.watch.confirmedAt) >= HEADER_TRUSTED_MS;
  }

  /** The client reads every OSD map that it missed, and fails for good if any of them has it blocklisted. */
  async #checkNotFenced(): Promise<void> {
    const { state, lock } = this;
    const startedAt = performance.now();
    await state.store.pool.client.waitForLatestMap({ signal: state.store.signal });
    if (await lock.seemsBroken()) await lock.verify();
    this.#checkedAt = startedAt;
  }

  #recentlyInTouch(): boolean {
    const { state, watch } = this;
    return watch.registered && performance.now() - Math.max(state.readAt, watch.confirmedAt) < HEADER_TRUSTED_MS;
  }

  /** Does something about the reason why a write may not begin. */
  async prepareToWrite(): Promise<void> {
    const { state, lock } = this;
    await state.until(() => !state.paused, 'the writes to resume');
    if (this.#mayBeFenced())
      await (this.#checking ??= this.#checkNotFenced().finally(() => (this.#checking = undefined)));
    else if (!lock.permitsChange) await lock.acquire();
    else if (!this.writable) await state.refresh();
    // Not awaited: a listener may be waiting for this write.
    if (state.view.size !== this.#announcedSize) void this.#announceSize();
  }

  untilCurrent(signal?: AbortSignal): Promise<void> {
    return this.state.until(() => this.current, 'the watch', signal);
  }

  async #onNotify({ payload }: Notification): Promise<Buffer | undefined> {
    const message = decodePeerMessage(payload);
    const result = message ? await this.#handle(message) : this.lock.owned ? UNSUPPORTED : undefined;
    return result === undefined ? undefined : encodeResponse(result);
  }

  /** Returns the result that the acknowledgement is to carry, if any. */
  async #handle(message: PeerMessage): Promise<number | undefined> {
    const { peers, lock, tasks } = this;
    if (peers.isSelf(senderOf(message))) return undefined;
    switch (message.op) {
      case 'headerUpdate':
        await this.#readHeader();
        await this.#announceSize();
        return 0;
      case 'requestLock':
        return lock.onRequest();
      case 'quiesce':
        await this.#quiesce(message.request);
        return 0;
      case 'unquiesce':
        await this.#unquiesce(message.request);
        break;
      case 'acquiredLock':
      case 'releasedLock':
        // Either the news is late, or our lock was broken.
        if (lock.owned && message.op === 'acquiredLock') void this.#catchUp();
        peers.noteOwnerChange();
        break;
      case 'progress':
        tasks.onProgress(message.request);
        break;
      case 'complete':
        tasks.onComplete(message.request, message.result);
        break;
      default:
        if (this.current) return tasks.serve(message);
    }
    return undefined;
  }

  /** Tries until it has the header or the image has failed. No write goes by the old one after a failed try. */
  async #readHeader(): Promise<void> {
    const { state } = this;
    const backoff = new Backoff(100, 5000);
    let resume: (() => void) | undefined;
    while (!state.failure) {
      try {
        await state.refresh();
        break;
      } catch (error) {
        resume ??= state.pause();
        if (state.failure) break;
        state.store.log.warn({ image: state.target.label, err: error }, 'cannot read the image header');
        await sleep(backoff.next(), 'the next try to read the header', state.store.signal).catch(() => {});
      }
    }
    resume?.();
  }

  /** Waits for the listeners, unless the image is closed meanwhile: a listener may be waiting for just that. */
  async #announceSize(): Promise<void> {
    const { state } = this;
    let told = false;
    void this.#announcements.run(async () => {
      await this.#tellListeners();
      told = true;
      state.changed.notify();
    });
    await state.changed.until(() => told || state.failure !== undefined, 'the resize listeners');
  }

  /** One that fails is logged, and keeps neither the others nor the acknowledgement back. */
  async #tellListeners(): Promise<void> {
    const { state } = this;
    const { size } = state.view;
    if (size === this.#announcedSize || state.failure) return;
    this.#announcedSize = size;
    for (const listener of this.resizeListeners) {
      try {
        await listener(size);
      } catch (error) {
        state.store.log.error({ image: state.target.label, err: error }, 'a resize listener failed');
      }
    }
  }

  async #quiesce(request: RequestId): Promise<void> {
    const { state } = this;
    if (state.failure) return state.drain();
    const quiesce = this.#quiesces.get(request) ?? {
      resume: state.pause(),
      timer: setTimeout(() => void this.#unquiesce(request), QUIESCE_MS),
    };
    this.#quiesces.set(request, quiesce);
    await state.drain();
    if (this.#quiesces.get(request) === quiesce) quiesce.timer.refresh();
  }

  /** librbd unquiesces before it announces the new header, so we look for the snapshot ourselves. */
  async #unquiesce(request: RequestId): Promise<void> {
    const quiesce = this.#quiesces.get(request);
    if (!quiesce) return;
    this.#quiesces.delete(request);
    clearTimeout(quiesce.timer);
    await this.#readHeader();
    quiesce.resume();
  }

  #onWatchLost(): void {
    this.#watchEvents++;
    this.current = false;
    this.#resumeAfterLoss ??= this.state.pause();
  }

  /** Anything may have happened unannounced. I/O waits until the header and the lock have been checked. */
  async #catchUp(): Promise<void> {
    this.#onWatchLost();
    const event = this.#watchEvents;
    await this.#readHeader();
    await this.lock.verify().catch((error: unknown) => this.state.fail(toError(error)));
    if (event !== this.#watchEvents || !this.watch.registered) return;
    this.current = true;
    this.#resumeAfterLoss?.();
    this.#resumeAfterLoss = undefined;
    this.peers.noteOwnerChange();
    await this.#announceSize();
  }

  /** If the signal aborts, the lock and the watch are still given up, once the OSDs answer. */
  async close({ signal }: CallOptions = {}): Promise<void> {
    this.#closing ??= this.#close();
    try {
      await this.state.waitFor(this.#closing, 'the closing', signal);
    } finally {
      this.state.abandon();
    }
  }

  async #close(): Promise<void> {
    const { state } = this;
    state.retire();
    for (const request of this.#quiesces.keys()) void this.#unquiesce(request);
    try {
      await state.whilePaused(() => this.tasks.settle());
      await this.lock.close();
      await this.watch.unwatch();
    } catch (error) {
      // Both go with a client that is blocklisted or closed, and with a deleted pool.
      await this.watch.unwatch().catch(() => {});
      if (!hasCode(error, 'ESHUTDOWN', 'ENOTCONN', 'ENXIO')) throw error;
    }
  }
}
