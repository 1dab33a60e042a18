import type { AuthExchange } from '../auth/exchange.js';
import { formatEndpoint, type EntityAddress } from '../encoding/address.js';
import { EntityType } from '../encoding/entity.js';
import { Backoff } from '../support/backoff.js';
import { CephError, hasCode, toError } from '../support/errors.js';
import { describeWaits } from '../support/wait.js';
import { AuthRejected, type Channel } from './channel.js';
import { handshake } from './handshake.js';
import { Link, type Receipt } from './link.js';
import type { IncomingMessage, OutgoingMessage } from './message.js';
import type { Messenger } from './messenger.js';
import { Session } from './session.js';

export interface Peer {
  type: 'mon' | 'osd' | 'mds' | 'mgr';
  /** For messages, such as `osd.3`. */
  name: string;
}

export interface ConnectionOptions {
  peer: Peer;
  addresses: readonly EntityAddress[];
  /** Keeps the session across broken sockets, so that every message arrives once and in order. MDSs offer this. */
  lossless?: boolean;
  /** Replaces the service ticket. Monitors take a login instead. */
  login?: AuthExchange;
  /** If it throws, the socket is dropped as if the message had been garbled. */
  onMessage(message: IncomingMessage): void;
  /** A handshake has succeeded. */
  onReady?(): void;
  /**
   * The session is gone, and what was sent or queued before now may never arrive. The next `send` or `open` starts a
   * new one. A lossless connection reports this only when the peer has forgotten the session.
   */
  onReset?(reason: Error): void;
  /** An attempt to connect has failed. Another follows, unless the connection is closed. */
  onAttemptFailed?(error: Error): void;
}

/** Whoever may come to give a message up. `send` leaves the receipt here. */
export interface Sender {
  receipt: Receipt | undefined;
}

type State =
  | { name: 'idle' }
  | { name: 'waiting'; timer: NodeJS.Timeout }
  | { name: 'connecting'; attempt: AbortController }
  | { name: 'ready'; link: Link; channel: Channel }
  | { name: 'closed' };

/** A session with one daemon. It connects when first used, and keeps trying until it succeeds or is closed. */
export class Connection {
  #state: State = { name: 'idle' };
  #lastFailure: Error | undefined;
  #hasRenewedTicket = false;
  readonly #backoff = new Backoff(50, 5000);
  readonly #target: EntityAddress | undefined;
  readonly #session: Session;

  constructor(
    private readonly messenger: Messenger,
    private readonly options: ConnectionOptions,
    private readonly onClosed: () => void,
  ) {
    const rank = (address: EntityAddress): number =>
      (messenger.sharesFamilyWith(address) ? 0 : 2) + (address.protocol === 'v1' ? 1 : 0);
    [this.#target] = options.addresses.filter(({ host }) => host).sort((a, b) => rank(a) - rank(b));
    this.#session = new Session(options.lossless ?? false, (reason) => {
      if (this.#state.name !== 'closed') options.onReset?.(reason);
    });
  }

  get ready(): boolean {
    return this.#state.name === 'ready';
  }

  /** The features that both sides have; known once it has been ready. */
  get features(): bigint {
    return this.#session.features;
  }

  /** The wire mode, while it is ready. */
  get mode(): Channel['mode'] | undefined {
    return this.#state.name === 'ready' ? this.#state.channel.mode : undefined;
  }

  /** Such as "osd.3 at 10.0.0.7:6800 (connection refused)". */
  describe(): string {
    const where = `${this.options.peer.name} at ${this.#target ? formatEndpoint(this.#target) : 'no address'}`;
    if (this.ready) return where;
    const [awaited] = this.#state.name === 'connecting' ? describeWaits(this.#state.attempt.signal) : [];
    return `${where} (${awaited ? `which needs ${awaited}` : (this.#lastFailure?.message ?? 'connecting')})`;
  }

  open(): void {
    if (this.#state.name !== 'idle') return;
    if (this.#lastFailure) this.#retryLater();
    else void this.#connect();
  }

  /**
   * Queues the message until the connection is ready. To be able to recall a message, send it on a lossy connection
   * that is ready: a queued one has no receipt, and a lossless session would send it again.
   */
  send(message: OutgoingMessage, sender?: Sender): void {
    const state = this.#state;
    if (state.name === 'closed') return;
    this.#session.send(message, state.name === 'ready' ? state.channel : undefined);
    this.open();
    const receipt = state.name === 'ready' && !message.harmless ? state.link.receipt() : undefined;
    if (sender) sender.receipt = receipt;
  }

  /** Drops the socket, if it has one. `purpose` completes "it was reset". */
  reset(purpose: string): void {
    if (this.#state.name === 'ready') this.#state.link.reset(purpose);
  }

  /** Recalls what has not reached the daemon's host, unless all of that is harmless. No callback runs after this. */
  close(): void {
    const state = this.#state;
    this.#state = { name: 'closed' };
    if (state.name === 'waiting') clearTimeout(state.timer);
    else if (state.name === 'connecting') state.attempt.abort();
    else if (state.name === 'ready') state.link.close();
    this.onClosed();
  }

  #retryLater(): void {
    this.#state = { name: 'waiting', timer: setTimeout(() => void this.#connect(), this.#backoff.next()) };
  }

  async #connect(): Promise<void> {
    const attempt = new AbortController();
    this.#state = { name: 'connecting', attempt };
    try {
      const { link, channel } = await this.#establish(attempt.signal);
      attempt.signal.throwIfAborted();
      link.run({
        consumeNext: () => this.#consumeNext(link, channel),
        // Any other monitor will do in place of one that is silent.
        waitsForBusyPeer: this.options.peer.type !== 'mon',
        sendKeepalive: () => channel.sendKeepalive(),
        beforeFlush: () => this.#session.acknowledge(channel),
        onBroken: (error) => this.#onBroken(error),
      });
      if (this.#session.replay(channel)) link.receipt();
      this.#state = { name: 'ready', link, channel };
    } catch (thrown) {
      if (attempt.signal.aborted) return;
      attempt.abort();
      return this.#onAttemptFailed(toError(thrown));
    }
    this.#lastFailure = undefined;
    this.#hasRenewedTicket = false;
    this.#backoff.reset();
    this.options.onReady?.();
  }

  async #establish(signal: AbortSignal): Promise<{ link: Link; channel: Channel }> {
    const { messenger } = this;
    const { peer, login } = this.options;
    const peerType = EntityType[peer.type];
    const target = this.#target;
    const exchange = await (login ?? messenger.tickets.authorizer(peerType, signal));
    if (!target) throw new CephError('EDESTADDRREQ', 'the map gives it no address');
    signal.throwIfAborted();

    const link = new Link(target);
    signal.addEventListener('abort', () => link.close());
    const channel = await handshake(link, {
      peerType,
      target,
      exchange,
      modes: messenger.modesFor(peer.type),
      session: this.#session,
      ownAddress: (seen) => messenger.learnAddress(seen),
      clientId: () => messenger.globalId || exchange.globalId,
      nextGlobalSequence: (atLeast) => messenger.nextGlobalSequence(atLeast),
    });
    return { link, channel };
  }

  #onAttemptFailed(error: Error): void {
    const { peer, login } = this.options;
    const repeated = error.message === this.#lastFailure?.message;
    this.#lastFailure = error;
    if (error instanceof AuthRejected && !login && !this.#hasRenewedTicket) {
      this.#hasRenewedTicket = true;
      this.messenger.tickets.discard(EntityType[peer.type]);
    }
    this.#retryLater();
    this.messenger.log[repeated ? 'debug' : 'info']({}, `cannot connect to ${this.describe()}`);
    this.options.onAttemptFailed?.(error);
  }

  #consumeNext(link: Link, channel: Channel): boolean {
    const session = this.#session;
    const item = channel.next();
    if (item === undefined) return false;
    if (typeof item === 'number') {
      session.peerHas(item);
    } else if (session.accept(item)) {
      // Starts a batch, which the acknowledgement joins.
      if (session.resumable) link.batch();
      this.options.onMessage(item);
    }
    return true;
  }

  #onBroken(error: Error): void {
    this.#lastFailure = error;
    this.#state = { name: 'idle' };
    const level = hasCode(error, 'ECONNRESET', 'EPIPE', 'ECONNABORTED') ? 'debug' : 'warn';
    this.messenger.log[level]({}, `lost the connection to ${this.describe()}`);
    if (this.#session.resumable) this.#retryLater();
    else this.#session.reset(error);
  }
}
