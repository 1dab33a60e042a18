import { randomBytes } from 'node:crypto';
import type { AuthExchange } from '../auth/exchange.js';
import { formatEndpoint, type EntityAddress } from '../encoding/address.js';
import { DecodeError, Decoder } from '../encoding/decoder.js';
import { Encoder } from '../encoding/encoder.js';
import { EntityType } from '../encoding/entity.js';
import { Backoff } from '../support/backoff.js';
import { CephError, hasCode, toError } from '../support/errors.js';
import { describeWaits } from '../support/wait.js';
import { Tag, type Frame } from './frame.js';
import {
  authenticate,
  AuthRejected,
  greet,
  resumeSession,
  startSession,
  type ResumableSession,
  type SessionRequest,
  type WireMode,
} from './handshake.js';
import { Link } from './link.js';
import { decodeMessage, encodeMessage, type IncomingMessage, type OutgoingMessage } from './message.js';
import type { Messenger } from './messenger.js';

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

type State =
  | { name: 'idle' }
  | { name: 'waiting'; timer: NodeJS.Timeout }
  | { name: 'connecting'; attempt: AbortController }
  | { name: 'ready'; link: Link; mode: WireMode }
  | { name: 'closed' };

/** A session with one daemon. It connects when first used, and keeps trying until it succeeds or is closed. */
export class Connection {
  /** The features that both sides have; known once it has been ready. */
  features = 0n;
  #state: State = { name: 'idle' };
  #lastFailure: Error | undefined;
  #hasRenewedTicket = false;
  readonly #backoff = new Backoff(50, 5000);
  readonly #target: EntityAddress | undefined;
  #clientCookie = newCookie();
  #resumable: ResumableSession | undefined;
  /** Messages that the peer may not have. The last has the number `#sent`. */
  #unacknowledged: OutgoingMessage[] = [];
  #sent = 0;
  #received = 0;
  #lastAcknowledged = 0;

  constructor(
    private readonly messenger: Messenger,
    private readonly options: ConnectionOptions,
    private readonly onClosed: () => void,
  ) {
    const v2 = options.addresses.filter(({ protocol }) => protocol === 'v2' || protocol === 'any');
    this.#target = v2.find((address) => messenger.sharesFamilyWith(address)) ?? v2[0];
  }

  get ready(): boolean {
    return this.#state.name === 'ready';
  }

  /** The wire mode, while it is ready. */
  get mode(): WireMode | undefined {
    return this.#state.name === 'ready' ? this.#state.mode : undefined;
  }

  /** Such as "osd.3 at 10.0.0.7:6800 (connection refused)". */
  describe(): string {
    const address = this.#target ?? this.options.addresses[0];
    const [awaited] = this.#state.name === 'connecting' ? describeWaits(this.#state.attempt.signal) : [];
    const trouble = awaited ? `which needs ${awaited}` : (this.#lastFailure?.message ?? 'connecting');
    return `${this.options.peer.name} at ${address ? formatEndpoint(address) : 'no address'}${this.ready ? '' : ` (${trouble})`}`;
  }

  open(): void {
    if (this.#state.name !== 'idle') return;
    if (this.#lastFailure) this.#retryLater();
    else void this.#connect();
  }

  /** Queues the message until the connection is ready. */
  send(message: OutgoingMessage): void {
    const state = this.#state;
    if (state.name === 'closed') return;
    if (state.name === 'ready') this.#transmit(state.link, message, this.#sent + 1);
    this.#sent++;
    if (state.name !== 'ready' || this.#resumable) this.#unacknowledged.push(message);
    this.open();
  }

  /** No callback runs after this. */
  close(): void {
    const state = this.#state;
    this.#state = { name: 'closed' };
    this.#unacknowledged = [];
    if (state.name === 'waiting') clearTimeout(state.timer);
    else if (state.name === 'connecting') state.attempt.abort();
    else if (state.name === 'ready') state.link.close();
    this.onClosed();
  }

  #transmit(link: Link, message: OutgoingMessage, sequence: number): void {
    link.send(Tag.message, encodeMessage(message, sequence, this.#received));
    this.#lastAcknowledged = this.#received;
  }

  #retryLater(): void {
    this.#state = { name: 'waiting', timer: setTimeout(() => void this.#connect(), this.#backoff.next()) };
  }

  async #connect(): Promise<void> {
    const attempt = new AbortController();
    this.#state = { name: 'connecting', attempt };
    try {
      await this.#handshake(attempt.signal);
    } catch (thrown) {
      if (attempt.signal.aborted) return;
      attempt.abort();
      this.#onAttemptFailed(toError(thrown));
      return;
    }
    if (this.ready) this.options.onReady?.();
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

  async #handshake(signal: AbortSignal): Promise<void> {
    const { messenger } = this;
    const { peer, login } = this.options;
    const target = this.#target;
    const exchange = await (login ?? messenger.tickets.authorizer(EntityType[peer.type], signal));
    if (!target) throw new CephError('EPROTONOSUPPORT', 'it has no messenger v2 address');
    signal.throwIfAborted();

    const link = new Link(target);
    signal.addEventListener('abort', () => link.close());
    messenger.learnAddress(await greet(link, EntityType[peer.type], target));
    const mode = await authenticate(link, exchange, messenger.modesFor(peer.type));
    await this.#establish(link, target, exchange, signal);
    signal.throwIfAborted();

    link.run({
      onFrame: (frame) => this.#onFrame(link, frame),
      beforeFlush: () => this.#acknowledge(link),
      onBroken: (error) => this.#onBroken(error),
    });
    this.#state = { name: 'ready', link, mode };
    this.#lastFailure = undefined;
    this.#hasRenewedTicket = false;
    this.#backoff.reset();

    let sequence = this.#sent - this.#unacknowledged.length;
    for (const message of this.#unacknowledged) this.#transmit(link, message, ++sequence);
    if (!this.#resumable) this.#unacknowledged = [];
  }

  async #establish(link: Link, target: EntityAddress, exchange: AuthExchange, signal: AbortSignal): Promise<void> {
    const { messenger } = this;
    const request = (): SessionRequest => ({
      self: messenger.address,
      globalId: messenger.globalId || exchange.globalId,
      target,
      lossless: this.options.lossless ?? false,
      clientCookie: this.#clientCookie,
      nextGlobalSequence: (atLeast) => messenger.nextGlobalSequence(atLeast),
    });
    if (this.#resumable) {
      const resumption = await resumeSession(link, request(), this.#resumable, this.#received);
      signal.throwIfAborted();
      if (resumption.outcome === 'resumed') return this.#dropAcknowledged(resumption.peerReceived);
      this.#resumable = undefined;
      this.#received = 0;
      if (resumption.forgotten) this.#reset(new CephError('ECONNRESET', 'the daemon has forgotten our session'));
    }
    const { features, lossy, serverCookie } = await startSession(link, request());
    this.features = features;
    this.#resumable = lossy ? undefined : { serverCookie, connectSequence: 0 };
  }

  #onFrame(link: Link, { tag, segments }: Frame): void {
    if (tag === Tag.ack) return this.#dropAcknowledged(new Decoder(segments[0]!).u64());
    if (tag !== Tag.message) throw new DecodeError(`unexpected frame ${tag} in an open session`);
    const message = decodeMessage(segments);
    if (message.sequence <= this.#received) return;
    this.#received = message.sequence;
    if (this.#resumable) {
      this.#dropAcknowledged(message.acknowledged);
      link.scheduleFlush();
    }
    this.options.onMessage(message);
  }

  #acknowledge(link: Link): void {
    if (!this.#resumable || this.#lastAcknowledged === this.#received) return;
    this.#lastAcknowledged = this.#received;
    link.sendControl(Tag.ack, new Encoder(8).u64(this.#received));
  }

  #dropAcknowledged(sequence: number): void {
    const count = this.#unacknowledged.length - (this.#sent - sequence);
    if (count > 0) this.#unacknowledged.splice(0, count);
  }

  #onBroken(error: Error): void {
    this.#lastFailure = error;
    this.#state = { name: 'idle' };
    const level = hasCode(error, 'ECONNRESET', 'EPIPE') ? 'debug' : 'warn';
    this.messenger.log[level]({}, `lost the connection to ${this.describe()}`);
    if (this.#resumable) this.#retryLater();
    else this.#reset(error);
  }

  #reset(reason: Error): void {
    this.#unacknowledged = [];
    this.#sent = this.#received = this.#lastAcknowledged = 0;
    this.#clientCookie = newCookie();
    this.options.onReset?.(reason);
  }
}

function newCookie(): bigint {
  return randomBytes(8).readBigUInt64LE() | 1n;
}
