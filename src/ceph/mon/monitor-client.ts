import { AuthMethod } from '../auth/exchange.js';
import type { Tickets } from '../auth/tickets.js';
import { AuthMessageType } from '../messenger/auth-messages.js';
import type { Sender } from '../messenger/connection.js';
import type { IncomingMessage, OutgoingMessage } from '../messenger/message.js';
import type { Messenger } from '../messenger/messenger.js';
import { CephError, hasCode } from '../support/errors.js';
import type { Log } from '../support/log.js';
import { Condition, type CallOptions } from '../support/wait.js';
import type { Command, CommandOptions, CommandResult } from './command.js';
import { Hunt, type HuntListener, type MonitorSession } from './hunt.js';
import type { MonitorSeed } from './monitor-addresses.js';
import * as wire from './monitor-messages.js';
import { PendingCalls } from './pending-calls.js';
import { TicketRenewal } from './ticket-renewal.js';

type State =
  | { name: 'new' }
  | { name: 'hunting'; hunt: Hunt }
  | { name: 'open'; session: MonitorSession; renewal: TicketRenewal; upgrade?: Hunt }
  | { name: 'resting'; timer: NodeJS.Timeout }
  | { name: 'closed' };

type Handler = (message: IncomingMessage) => void;

/** The shortest time between two hunts, so that a monitor that keeps hanging up is not hammered. */
const SHORTEST_INTERVAL_MS = 500;
/** How long to look for a messenger v2 port before settling for v1. A firewall may let only the one through. */
const UPGRADE_MS = 10_000;

/** A session with any one monitor, replaced when it fails. Subscriptions and unanswered requests carry over. */
export class MonitorClient {
  #state: State = { name: 'new' };
  #map: wire.MonitorMap | undefined;
  #config: ReadonlyMap<string, string> | undefined;
  #refusal: Error | undefined;
  #huntedAt = -Infinity;
  readonly #progress = new Condition();
  readonly #calls = new PendingCalls((message, sender) => this.#send(message, sender));
  readonly #subscriptions = new Map<string, () => number>();
  readonly #memberListeners = new Set<() => void>();
  readonly #handlers = new Map<number, Set<Handler>>();

  constructor(
    private readonly messenger: Messenger,
    private readonly tickets: Tickets,
    private readonly seeds: () => readonly MonitorSeed[],
    private readonly log: Log,
  ) {
    const Type = wire.MonitorMessageType;
    tickets.source = this;
    this.subscribe('monmap');
    this.subscribe('config');
    this.onMessage(Type.monitorMap, (message) => this.#onMonitorMap(wire.decodeMonitorMap(message)));
    this.onMessage(Type.config, (message) => this.#onConfig(wire.decodeConfig(message)));
    this.onMessage(AuthMessageType.reply, (message) => {
      if (this.#state.name === 'open') this.#state.renewal.onReply(message);
    });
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

  /** The monitors of the newest map. */
  get members(): readonly wire.Monitor[] {
    return this.#map!.monitors;
  }

  /** Returns a function that stops the calls. */
  onMembersChanged(listener: () => void): () => void {
    this.#memberListeners.add(listener);
    return () => this.#memberListeners.delete(listener);
  }

  get config(): ReadonlyMap<string, string> {
    return this.#config!;
  }

  get keyRefused(): boolean {
    return this.#state.name === 'open' ? this.#state.renewal.keyRefused : hasCode(this.#refusal, 'EACCES');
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

  /** A new session brings new tickets anyway, so there is nothing to do without one. */
  renewTickets(): void {
    if (this.#state.name === 'open') this.#state.renewal.renewSoon();
  }

  /** Shows the monitors a key that has just been given. */
  keyReplaced(): void {
    if (this.#state.name !== 'open') return;
    if (this.#lacksProof(this.#state.session)) this.#hunt();
    else this.#state.renewal.showKey();
  }

  #lacksProof({ login }: MonitorSession): boolean {
    return this.tickets.key !== undefined && login.method !== AuthMethod.cephx;
  }

  close(reason: Error): void {
    this.#enter({ name: 'closed' });
    this.#calls.close(reason);
  }

  #enter(next: State): void {
    const state = this.#state;
    this.#state = next;
    if (state.name === 'hunting') state.hunt.stop();
    else if (state.name === 'resting') clearTimeout(state.timer);
    else if (state.name === 'open') {
      state.upgrade?.stop();
      state.renewal.stop();
      state.session.connection.close();
    }
  }

  #call(what: string, build: (tid: number) => OutgoingMessage, signal?: AbortSignal): Promise<IncomingMessage> {
    return this.#calls.call(build, () => `the answer to ${what} from ${this.describe()}`, signal);
  }

  #send(message: OutgoingMessage, sender?: Sender): void {
    if (this.#state.name === 'open') this.#state.session.connection.send(message, sender);
  }

  #hunt(): void {
    this.#huntedAt = performance.now();
    const hunt = this.#newHunt(this.#map?.monitors ?? [], this.seeds, (error) => {
      if (this.#map && !this.#refusal) this.log.error({}, error.message);
      this.#refusal = error;
      this.#progress.notify();
    });
    this.#enter({ name: 'hunting', hunt });
  }

  #newHunt(
    monitors: readonly wire.Monitor[],
    seeds: () => readonly MonitorSeed[],
    onRefused: (error: Error) => void,
  ): Hunt {
    return new Hunt(this.messenger, this.tickets, monitors, seeds, {
      onFound: (session) => this.#onFound(session),
      onMessage: (message) => this.#handlers.get(message.type)?.forEach((handler) => handler(message)),
      onLost: () => {
        const delay = Math.max(0, this.#huntedAt + SHORTEST_INTERVAL_MS - performance.now());
        this.#enter({ name: 'resting', timer: setTimeout(() => this.#hunt(), delay) });
      },
      onRefused,
    });
  }

  #onFound(session: MonitorSession): void {
    // The key may have been given while this login was under way.
    if (this.#lacksProof(session)) {
      session.connection.close();
      return this.#hunt();
    }
    const startLogin = (listener: HuntListener): Hunt =>
      new Hunt(this.messenger, this.tickets, this.#map?.monitors ?? [], this.seeds, listener);
    this.#enter({ name: 'open', session, renewal: new TicketRenewal(session, this.tickets, startLogin, this.log) });
    this.#refusal = undefined;
    this.#send(wire.encodeSubscribe(Array.from(this.#subscriptions, ([name, next]) => [name, next()] as const)));
    this.#calls.resend();
  }

  #onMonitorMap(map: wire.MonitorMap): void {
    const before = this.#map;
    if (before && map.fsid !== before.fsid) {
      throw new CephError('EPROTO', `this monitor belongs to cluster ${map.fsid}, not ${before.fsid}`);
    }
    if (before && map.authEpoch > before.authEpoch) this.renewTickets();
    if (!before || map.epoch > before.epoch) this.#map = map;
    if (this.#map === map) for (const listener of this.#memberListeners) listener();
    this.#preferV2(map);
    this.#progress.notify();
  }

  /** The v1 session stays in use until a v2 one is open. */
  #preferV2({ monitors }: wire.MonitorMap): void {
    const state = this.#state;
    if (state.name !== 'open' || state.session.connection.mode !== 'v1') return;
    const v2 = monitors.map(({ name, addresses }) => ({
      name,
      addresses: addresses.filter((a) => a.protocol === 'v2'),
    }));
    if (v2.every(({ addresses }) => addresses.length === 0)) return;
    state.upgrade?.stop();
    const upgrade = (state.upgrade = this.#newHunt(
      v2,
      () => [],
      () => {},
    ));
    setTimeout(() => upgrade.stop(), UPGRADE_MS).unref();
  }

  #onConfig(config: ReadonlyMap<string, string>): void {
    this.messenger.applyClusterConfig(config);
    this.#config = config;
    this.#progress.notify();
  }
}
