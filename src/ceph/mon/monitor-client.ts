import type { Tickets, TicketSource } from '../auth/tickets.js';
import type { IncomingMessage, OutgoingMessage } from '../messenger/message.js';
import type { Messenger } from '../messenger/messenger.js';
import { CephError } from '../support/errors.js';
import type { Log } from '../support/log.js';
import { Condition, type CallOptions } from '../support/wait.js';
import type { Command, CommandOptions, CommandResult } from './command.js';
import { Hunt, type MonitorSession } from './hunt.js';
import type { MonitorSeed } from './monitor-addresses.js';
import * as wire from './monitor-messages.js';
import { PendingCalls } from './pending-calls.js';

type State =
  | { name: 'new' }
  | { name: 'hunting'; hunt: Hunt }
  | { name: 'open'; session: MonitorSession; renewing: boolean }
  | { name: 'resting'; timer: NodeJS.Timeout }
  | { name: 'closed' };

type Handler = (message: IncomingMessage) => void;

/** The shortest time between two hunts or two renewals, so that a monitor that keeps refusing is not hammered. */
const SHORTEST_INTERVAL_MS = 500;
const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** A session with any one monitor, replaced when it fails. Subscriptions and unanswered requests carry over. */
export class MonitorClient implements TicketSource {
  #state: State = { name: 'new' };
  #map: wire.MonitorMap | undefined;
  #config: ReadonlyMap<string, string> | undefined;
  #refusal: Error | undefined;
  #huntedAt = -Infinity;
  #renewedAt = -Infinity;
  #renewalTimer: NodeJS.Timeout | undefined;
  readonly #progress = new Condition();
  readonly #calls = new PendingCalls((message) => this.#send(message));
  readonly #subscriptions = new Map<string, () => number>();
  readonly #handlers = new Map<number, Set<Handler>>();

  constructor(
    private readonly messenger: Messenger,
    private readonly tickets: Tickets,
    private readonly seeds: readonly MonitorSeed[],
    private readonly log: Log,
  ) {
    const Type = wire.MonitorMessageType;
    tickets.source = this;
    this.subscribe('monmap');
    this.subscribe('config');
    this.onMessage(Type.monitorMap, (message) => this.#onMonitorMap(wire.decodeMonitorMap(message)));
    this.onMessage(Type.config, (message) => this.#onConfig(wire.decodeConfig(message)));
    this.onMessage(Type.authReply, (message) => this.#onRenewal(message));
    this.onMessage(Type.getVersionReply, (message) =>
      this.#calls.answer(wire.decodeVersionReply(message).tid, message),
    );
    for (const type of [Type.commandReply, Type.statfsReply, Type.poolOpReply]) {
      this.onMessage(type, (message) => this.#calls.answer(message.tid, message));
    }
  }

  /** Resolves once we are logged in, and have the monitor map and our configuration. */
  async start({ signal }: CallOptions): Promise<void> {
    this.#hunt();
    const started = (): boolean => {
      if (this.#map && this.#config) return true;
      if (this.#refusal) throw this.#refusal;
      return false;
    };
    await this.#progress.until(started, () => this.describe(), signal);
  }

  get fsid(): string {
    return this.#map!.fsid;
  }

  get config(): ReadonlyMap<string, string> {
    return this.#config!;
  }

  describe(): string {
    if (this.#state.name === 'open') return this.#state.session.connection.describe();
    return this.#state.name === 'hunting' ? this.#state.hunt.describe() : 'a monitor';
  }

  /**
   * Asks for a map, such as `mgrmap` or `mdsmap.1`, and for all its later versions. `nextVersion` says where a session
   * should start; 0 is the newest. Each call makes the monitor send from there again.
   */
  subscribe(name: string, nextVersion: () => number = () => 0): void {
    this.#subscriptions.set(name, nextVersion);
    this.#send(wire.encodeSubscribe([[name, nextVersion()]]));
  }

  /** Returns a function that stops the calls. A handler that throws ends the session with that monitor. */
  onMessage(type: number, handler: Handler): () => void {
    const handlers = this.#handlers.get(type) ?? new Set();
    this.#handlers.set(type, handlers.add(handler));
    return () => handlers.delete(handler);
  }

  async command(command: Command, { input, signal }: CommandOptions = {}): Promise<CommandResult> {
    const reply = await this.#call(
      `"${command.prefix}"`,
      () => wire.encodeMonitorCommand(this.fsid, command, input),
      signal,
    );
    return wire.decodeMonitorCommandReply(command, reply);
  }

  /** The newest version of a map, such as `osdmap`, that the quorum has committed. */
  async latestVersion(map: string, { signal }: CallOptions = {}): Promise<number> {
    const reply = await this.#call(`a request for the newest ${map}`, (tid) => wire.encodeGetVersion(tid, map), signal);
    return wire.decodeVersionReply(reply).version;
  }

  async statfs(poolId: number | undefined, { signal }: CallOptions = {}): Promise<wire.Usage> {
    return wire.decodeStatfsReply(await this.#call('statfs', () => wire.encodeStatfs(this.fsid, poolId), signal));
  }

  async changePool(change: wire.PoolChange, { signal }: CallOptions): Promise<wire.PoolChangeResult> {
    const what = `a snapshot request for pool ${change.poolId}`;
    return wire.decodePoolChangeReply(
      change,
      await this.#call(what, () => wire.encodePoolChange(this.fsid, change), signal),
    );
  }

  renewTickets(): void {
    this.#scheduleRenewal(0);
  }

  close(reason: Error): void {
    const state = this.#state;
    this.#state = { name: 'closed' };
    clearTimeout(this.#renewalTimer);
    if (state.name === 'hunting') state.hunt.stop();
    else if (state.name === 'open') state.session.connection.close();
    else if (state.name === 'resting') clearTimeout(state.timer);
    this.#calls.close(reason);
  }

  #call(what: string, build: (tid: number) => OutgoingMessage, signal?: AbortSignal): Promise<IncomingMessage> {
    return this.#calls.call(build, () => `the answer to ${what} from ${this.describe()}`, signal);
  }

  #send(message: OutgoingMessage): void {
    if (this.#state.name === 'open') this.#state.session.connection.send(message);
  }

  #hunt(): void {
    this.#huntedAt = performance.now();
    const hunt = new Hunt(this.messenger, this.tickets, this.#map?.monitors ?? [], this.seeds, {
      onFound: (session) => this.#onFound(session),
      onMessage: (message) => this.#handlers.get(message.type)?.forEach((handler) => handler(message)),
      onLost: () => {
        const delay = Math.max(0, this.#huntedAt + SHORTEST_INTERVAL_MS - performance.now());
        this.#state = { name: 'resting', timer: setTimeout(() => this.#hunt(), delay) };
      },
      onRefused: (error) => {
        if (this.#map && !this.#refusal) this.log.error({}, error.message);
        this.#refusal = error;
        this.#progress.notify();
      },
    });
    this.#state = { name: 'hunting', hunt };
  }

  #onFound(session: MonitorSession): void {
    this.#state = { name: 'open', session, renewing: false };
    this.#refusal = undefined;
    this.#adoptTickets(session);
    this.#send(wire.encodeSubscribe(Array.from(this.#subscriptions, ([name, next]) => [name, next()] as const)));
    this.#calls.resend();
  }

  #onMonitorMap(map: wire.MonitorMap): void {
    if (this.#map && map.fsid !== this.#map.fsid) {
      throw new CephError('EPROTO', `this monitor belongs to cluster ${map.fsid}, not ${this.#map.fsid}`);
    }
    if (!this.#map || map.epoch > this.#map.epoch) this.#map = map;
    this.#progress.notify();
  }

  #onConfig(config: ReadonlyMap<string, string>): void {
    this.messenger.applyClusterConfig(config);
    this.#config = config;
    this.#progress.notify();
  }

  #adoptTickets({ login }: MonitorSession): void {
    this.tickets.adopt(login);
    this.#scheduleRenewal(this.tickets.renewAt);
  }

  /** A new session brings new tickets anyway, so there is nothing to do while hunting. */
  #scheduleRenewal(at: number): void {
    clearTimeout(this.#renewalTimer);
    const delay = Math.max(at, this.#renewedAt + SHORTEST_INTERVAL_MS) - performance.now();
    const renew = (): void => {
      const state = this.#state;
      if (state.name !== 'open' || state.renewing) return;
      state.renewing = true;
      this.#renewedAt = performance.now();
      this.#send(wire.encodeAuth(state.session.login.request()));
    };
    this.#renewalTimer = setTimeout(renew, Math.min(Math.max(delay, 0), LONGEST_TIMER_MS)).unref();
  }

  #onRenewal(message: IncomingMessage): void {
    if (this.#state.name !== 'open') return;
    const { session } = this.#state;
    session.login.finish(session.login.globalId, wire.decodeAuthReply(message));
    this.#state.renewing = false;
    this.#adoptTickets(session);
  }
}
