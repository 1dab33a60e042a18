import { EMPTY, Encoder } from '../encoding/encoder.js';
import { Backoff } from '../support/backoff.js';
import { hasCode, toError, tolerate } from '../support/errors.js';
import type { Log } from '../support/log.js';
import { sleep, throwIfCancelled, type CallOptions } from '../support/wait.js';
import { Operation } from './operation.js';
import type { OsdClient } from './osd-client.js';
import { WatchEventKind, type WatchEvent } from './osd-messages.js';
import { Displaced } from './request.js';
import { Opcode, Step } from './step.js';
import type { ObjectLocation } from './target.js';

export interface Notification {
  payload: Buffer;
  /** The global id of the client that sent it. */
  notifierId: number;
}

export interface WatchHandlers {
  /** Acknowledged, with the returned bytes, once it has finished. Calls start in order but may overlap. */
  onNotify(notification: Notification): Promise<Buffer | void> | Buffer | void;
  /** The OSD dropped the watch, so others may take this client for dead. It is being registered again. */
  onLost?(error: Error): void;
  /** The watch is in place again, with the same cookie, after a loss, reconnect or PG move. Assume missed notifications. */
  onRestored?(): void;
  /** The watch is gone for good: its object or pool was deleted, or the client was closed or blocklisted. */
  onEnded?(error: Error): void;
}

export interface WatchOptions extends CallOptions {
  /** How long the OSD keeps the watch of a silent client. By default, the cluster's setting, usually 30. */
  timeoutSeconds?: number | undefined;
}

const WatchAction = { unwatch: 0, watch: 3, reconnect: 5, ping: 7 } as const;

const LONGEST_PING_INTERVAL_MS = 5000;

/** A watch on one object. It follows the object from OSD to OSD, and registers itself again when it is lost. */
export class Watch {
  readonly cookie: bigint;
  #state: 'starting' | 'registered' | 'reconnecting' | 'lost' | 'ended' = 'starting';
  /** Counts registrations, so that the outcome of a superseded one is ignored. */
  #generation = 0;
  #lostWhileStarting = false;
  #pinging = false;
  #confirmedAt = -Infinity;
  #pingTimer: NodeJS.Timeout | undefined;
  readonly #ended = new AbortController();

  private constructor(
    private readonly osds: OsdClient,
    private readonly location: ObjectLocation,
    private readonly handlers: WatchHandlers,
    private readonly timeoutSeconds: number,
    private readonly log: Log,
  ) {
    this.cookie = osds.linger(location, true, {
      onDisplaced: () => this.#onDisplaced(),
      onEvent: (event) => this.#onEvent(event),
      onFailed: (error) => this.#end(error),
    });
  }

  static async start(
    osds: OsdClient,
    location: ObjectLocation,
    handlers: WatchHandlers,
    { signal, timeoutSeconds = 0 }: WatchOptions,
    log: Log,
  ): Promise<Watch> {
    throwIfCancelled(signal, `a watch on ${location.name}`);
    const watch = new Watch(osds, location, handlers, timeoutSeconds, log);
    try {
      await watch.#registerFirst(signal);
    } catch (error) {
      // A registration that was abandoned may land all the same, and would make the object look in use.
      watch.unwatch().catch(() => {});
      throw error;
    }
    return watch;
  }

  /** Whether the OSD had the watch when we last heard from it. */
  get registered(): boolean {
    return this.#state === 'registered';
  }

  /**
   * The last moment, on the clock of `performance.now()`, at which the OSD is known to have had the watch. It is
   * renewed every few seconds, so an old value means that this process or the network has stalled.
   */
  get confirmedAt(): number {
    return this.#confirmedAt;
  }

  /** No handler is called after this has been called. */
  async unwatch({ signal }: CallOptions = {}): Promise<void> {
    if (this.#state === 'ended') return;
    this.#stop();
    const operation = this.#operation(WatchAction.unwatch);
    await tolerate(this.osds.submit(this.location, operation, { signal, fullTry: true }, { harmless: true }), 'ENOENT');
  }

  async #registerFirst(signal: AbortSignal | undefined): Promise<void> {
    do {
      this.#lostWhileStarting = false;
      await this.#send(WatchAction.watch, signal).catch((error: unknown) => {
        if (!(error instanceof Displaced)) throw error;
        this.#lostWhileStarting = true;
      });
    } while (this.#lostWhileStarting);
    if (this.#state === 'ended') throw this.#ended.signal.reason;
    this.#state = 'registered';
    const interval = Math.min(LONGEST_PING_INTERVAL_MS, (this.timeoutSeconds * 1000) / 3 || Infinity);
    this.#pingTimer = setInterval(() => void this.#ping(), interval).unref();
  }

  #operation(action: number): Operation {
    const operation = new Operation();
    const fields = new Encoder(25).u64(this.cookie).u64(0).u8(action).u32(this.#generation).u32(this.timeoutSeconds);
    operation.add(new Step(Opcode.watch, fields.finish()));
    operation.writes = true;
    return operation;
  }

  /** A watch takes no space, and has to stay alive while the pool is full. */
  async #send(action: number, signal: AbortSignal | undefined): Promise<void> {
    const sentAt = performance.now();
    // A late ping or reconnect finds no watch, or one that is ours. A late registration would make one.
    const delivery = { once: true, harmless: action !== WatchAction.watch };
    await this.osds.submit(this.location, this.#operation(action), { signal, fullTry: true }, delivery);
    this.#confirmedAt = Math.max(this.#confirmedAt, sentAt);
  }

  #onDisplaced(): void {
    if (this.#state === 'starting') this.#lostWhileStarting = true;
    else void this.#register(this.#state === 'lost' ? 'lost' : 'reconnecting');
  }

  #onLost(error: Error): void {
    if (this.#state === 'starting') this.#lostWhileStarting = true;
    if (this.#state !== 'registered' && this.#state !== 'reconnecting') return;
    this.log.warn({ object: this.location.name, cause: error.message }, 'watch lost; registering it again');
    void this.#register('lost');
    this.#call(() => this.handlers.onLost?.(error));
  }

  async #register(state: 'reconnecting' | 'lost'): Promise<void> {
    this.#state = state;
    const generation = ++this.#generation;
    const { signal } = this.#ended;
    const backoff = new Backoff(100, LONGEST_PING_INTERVAL_MS);
    while (generation === this.#generation) {
      const error = await this.#send(state === 'lost' ? WatchAction.watch : WatchAction.reconnect, signal).then(
        () => undefined,
        toError,
      );
      if (generation !== this.#generation) return;
      if (!error) {
        this.#state = 'registered';
        return this.#call(() => this.handlers.onRestored?.());
      }
      if (hasCode(error, 'ENOENT')) return this.#end(error);
      if (state === 'reconnecting' && !(error instanceof Displaced)) return this.#onLost(error);
      await sleep(backoff.next(), 'the next try to watch', signal).catch(() => {});
    }
  }

  async #ping(): Promise<void> {
    if (this.#state !== 'registered' || this.#pinging) return;
    const generation = this.#generation;
    this.#pinging = true;
    try {
      await this.#send(WatchAction.ping, this.#ended.signal);
    } catch (error) {
      if (generation === this.#generation && !(error instanceof Displaced)) this.#onLost(toError(error));
    } finally {
      this.#pinging = false;
    }
  }

  #onEvent(event: WatchEvent): void {
    if (event.kind === WatchEventKind.notify) void this.#answer(event);
    else if (event.kind === WatchEventKind.disconnect) this.#onLost(new Error('the OSD dropped the watch'));
  }

  /** A handler that fails leaves the notification unacknowledged: the sender must not think that we acted on it. */
  async #answer({ notifyId, payload, notifierId }: WatchEvent): Promise<void> {
    try {
      const reply = (await this.handlers.onNotify({ payload, notifierId })) ?? EMPTY;
      const operation = new Operation();
      const input = new Encoder().u64(notifyId).u64(this.cookie).blob(reply).finish();
      operation.add(new Step(Opcode.notifyAck, undefined, [input]));
      await this.osds.submit(this.location, operation, {});
    } catch (error) {
      if (this.#state === 'ended') return;
      this.log.warn({ object: this.location.name, cause: toError(error).message }, 'notification not acknowledged');
    }
  }

  #end(error: Error): void {
    const wasRunning = this.#state !== 'starting' && this.#state !== 'ended';
    this.#stop(error);
    if (wasRunning) this.#call(() => this.handlers.onEnded?.(error));
  }

  #stop(reason?: Error): void {
    this.#state = 'ended';
    this.#generation++;
    clearInterval(this.#pingTimer);
    this.osds.stopLingering(this.cookie);
    this.#ended.abort(reason);
  }

  /** Handlers run inside the client's own bookkeeping, which their errors must not cut short. */
  #call(handler: () => void): void {
    try {
      handler();
    } catch (error) {
      this.log.error({ object: this.location.name, err: error }, 'a watch handler failed');
    }
  }
}
