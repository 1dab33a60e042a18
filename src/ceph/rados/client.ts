import { Tickets } from '../auth/tickets.js';
import { parseKey } from '../auth/key.js';
import { formatAddress, type EntityAddress } from '../encoding/address.js';
import { Messenger, type WireMode } from '../messenger/messenger.js';
import { ManagerClient } from '../mgr/manager-client.js';
import type { Command, CommandOptions, CommandResult } from '../mon/command.js';
import { parseMonitors, type MonitorSeed } from '../mon/monitor-addresses.js';
import { MonitorClient } from '../mon/monitor-client.js';
import type { Usage } from '../mon/monitor-messages.js';
import type { OsdMap, PoolInfo } from '../osdmap/index.js';
import { BLOCKLISTED, CephError, hasCode } from '../support/errors.js';
import { silentLog, type Log } from '../support/log.js';
import type { CallOptions } from '../support/wait.js';
import { MapFeed } from './map-feed.js';
import { OsdClient } from './osd-client.js';
import { Pool } from './pool.js';

export interface Credentials {
  /** Monitor addresses, each entry in any form that Ceph's `mon_host` takes. */
  monitors: readonly string[];
  /** The cephx user, without `client.`. */
  user: string;
  /** The user's key, in base64, which the cluster has to prove that it knows. Undefined or `none` does without cephx. */
  key: string | undefined;
  /** Wire modes in order of preference. By default, the cluster's `ms_client_mode` and `ms_mon_client_mode`. */
  modes?: readonly WireMode[] | undefined;
}

export interface ConnectOptions extends Credentials, CallOptions {
  /** Further addresses, in the form of `monitors`. It is asked again for as long as no monitor is found. */
  moreMonitors?: (() => readonly string[]) | undefined;
  log?: Log | undefined;
}

/** One client of one cluster: an identity, its connections and its maps. */
export class RadosClient {
  readonly #osds: OsdClient;
  readonly #manager: ManagerClient;
  readonly #blocklistListeners = new Set<(error: Error) => void>();

  private constructor(
    readonly messenger: Messenger,
    readonly monitors: MonitorClient,
    private readonly maps: MapFeed,
    readonly log: Log,
  ) {
    this.#manager = new ManagerClient(messenger, monitors);
    this.#osds = new OsdClient(messenger, maps, (error) => {
      log.warn({}, error.message);
      for (const listener of this.#blocklistListeners) listener(error);
    });
  }

  /**
   * Logs in and fetches the OSD map. A malformed key or address is EINVAL at once. A refused key is EACCES, as are
   * monitors that do not prove that they know it. Monitors that do not answer are tried until the signal aborts.
   */
  static async connect({
    monitors,
    moreMonitors,
    user,
    key,
    modes,
    log = silentLog,
    signal,
  }: ConnectOptions): Promise<RadosClient> {
    parseMonitors(monitors);
    const seeds = (): MonitorSeed[] => parseMonitors([...monitors, ...(moreMonitors?.() ?? [])]);
    const tickets = new Tickets(user, key === undefined ? undefined : parseKey(key));
    const messenger = new Messenger(tickets, modes, log);
    const monitorClient = new MonitorClient(messenger, tickets, seeds, log);
    try {
      await monitorClient.start({ signal });
      const maps = new MapFeed(monitorClient);
      await maps.waitFor(1, { signal });
      return new RadosClient(messenger, monitorClient, maps, log);
    } catch (error) {
      monitorClient.close(new CephError('ENOTCONN', 'the client did not connect'));
      throw error;
    }
  }

  /** Whether the monitors have stopped taking the key. They are shown it when tickets are renewed or a monitor is lost. */
  get keyRefused(): boolean {
    return this.monitors.keyRefused;
  }

  /** Takes the user's new key after a rotation. Connections, watches and locks are not disturbed. */
  replaceKey(key: string): void {
    this.messenger.tickets.key = parseKey(key);
    this.monitors.keyReplaced();
  }

  /** The N of `client.N`. */
  get globalId(): number {
    return this.messenger.globalId;
  }

  /** The address and nonce that the cluster knows this client by, and would blocklist. */
  get address(): EntityAddress {
    return this.messenger.address;
  }

  get fsid(): string {
    return this.monitors.fsid;
  }

  get osdMap(): OsdMap {
    return this.maps.current;
  }

  /** This client's settings in the monitors' configuration database. */
  get config(): ReadonlyMap<string, string> {
    return this.monitors.config;
  }

  /** Once true it stays true, and every object request fails with ESHUTDOWN: connect a new client. */
  get blocklisted(): boolean {
    return hasCode(this.#osds.failure, BLOCKLISTED);
  }

  /** Returns a function that stops the calls. */
  onBlocklisted(listener: (error: Error) => void): () => void {
    this.#blocklistListeners.add(listener);
    return () => this.#blocklistListeners.delete(listener);
  }

  /** Returns a function that stops the calls. */
  onMap(listener: (map: OsdMap) => void): () => void {
    return this.maps.listen({ onSettled: listener });
  }

  /** Fails with ENOENT if the newest map has no such pool. */
  async pool(nameOrId: string | number, options: CallOptions & { namespace?: string | undefined } = {}): Promise<Pool> {
    const find = (): PoolInfo | undefined =>
      typeof nameOrId === 'string' ? this.osdMap.poolByName(nameOrId) : this.osdMap.pools.get(nameOrId);
    if (!find()) await this.waitForLatestMap(options);
    const info = find();
    if (!info) throw new CephError('ENOENT', `pool ${nameOrId} does not exist`);
    return new Pool(this, this.#osds, info, options.namespace ?? '');
  }

  waitForMap(epoch: number, options?: CallOptions): Promise<void> {
    return this.maps.waitFor(epoch, options);
  }

  waitForLatestMap(options?: CallOptions): Promise<void> {
    return this.maps.waitForLatest(options);
  }

  get epochBarrier(): number {
    return this.#osds.epochBarrier;
  }

  /** Sends no object request until the map has reached this epoch. */
  setEpochBarrier(epoch: number): void {
    this.#osds.epochBarrier = Math.max(this.#osds.epochBarrier, epoch);
  }

  /** A failure's message holds the monitor's own words. It may be sent twice, if the monitor is lost. */
  monCommand(command: Command, options?: CommandOptions): Promise<CommandResult> {
    return this.monitors.command(command, options);
  }

  /** A failure's message holds the mgr's own words. It may be sent twice, if the mgr is lost. */
  mgrCommand(command: Command, options?: CommandOptions): Promise<CommandResult> {
    return this.#manager.command(command, options);
  }

  /** The space of the cluster, or of one pool. */
  statfs(poolId?: number, options?: CallOptions): Promise<Usage> {
    return this.monitors.statfs(poolId, options);
  }

  /**
   * Fences one client, for `seconds` or the cluster's default of an hour. Once this resolves, an OSD handles our
   * requests only after it has learned to refuse that client's.
   */
  async blocklist(address: EntityAddress, options: CallOptions & { seconds?: number } = {}): Promise<void> {
    const addr = formatAddress(address);
    if (address.nonce === 0) throw new CephError('EINVAL', `blocklisting ${addr} would fence every client of its host`);
    // The monitor takes only a JSON number that has a fraction.
    const expire = options.seconds && Math.floor(options.seconds) + 0.5;
    await this.monCommand({ prefix: 'osd blocklist', blocklistop: 'add', addr, expire }, options);
    await this.waitForLatestMap(options);
  }

  /** What each unfinished object request is waiting for. */
  describeWaits(): string[] {
    return this.#osds.describeWaits();
  }

  /** Drops every connection. What is unfinished fails with ENOTCONN, and is recalled. Watches are left to time out. */
  close(): void {
    const reason = new CephError('ENOTCONN', 'the Ceph client is closed');
    this.#osds.close(reason);
    this.#manager.close(reason);
    this.maps.close(reason);
    this.monitors.close(reason);
    this.messenger.close();
  }
}
