import { createHash } from 'node:crypto';
import { RadosClient } from '../ceph/rados/index.js';
import { hasCode, toError } from '../ceph/support/errors.js';
import type { Log } from '../ceph/support/log.js';
import { describeWaits, waitFor } from '../ceph/support/wait.js';
import type { Credentials } from '../engine/client.js';
import type { Call } from './call.js';
import type { ClusterConfig, ConfigFile } from './config.js';
import { CsiError, invalid } from './errors.js';
import type { Fields } from './messages.js';
import { parseSecrets, readOwnLogin, type Login } from './secrets.js';

/** A cluster, for the length of one call. */
export interface Session {
  cluster: ClusterConfig;
  credentials: Credentials;
  rados: RadosClient;
  call: Call;
}

/** A request's secrets, or those if it has any and else the driver's own key. Only calls that read may use that key. */
export type Authority = { secrets: Fields; orOwnKey?: boolean };

interface Connection {
  connecting: Promise<RadosClient>;
  abandon: AbortController;
  client?: RadosClient;
  users: number;
  idleTimer?: NodeJS.Timeout;
}

const IDLE_MS = 5 * 60_000;

/** Ceph clients, shared by the calls that have the same monitors and credentials. */
export class Connections {
  readonly #cache = new Map<string, Connection>();

  constructor(
    readonly config: ConfigFile,
    private readonly secretDirectory: string | undefined,
    private readonly log: Log,
    private readonly idleMs = IDLE_MS,
  ) {}

  get hasOwnKey(): boolean {
    return this.secretDirectory !== undefined;
  }

  async open(clusterId: string, authority: Authority, call: Call): Promise<Session> {
    const cluster = await this.config.cluster(clusterId);
    const { user, key, keyField } = await this.#login(clusterId, authority);
    const credentials = { monitors: cluster.monitors, user, key };
    const { connecting, abandon } = this.#borrow(credentials, call);
    const subject = (): string => describeWaits(abandon.signal)[0] ?? `the monitors ${cluster.monitors.join(', ')}`;
    try {
      return { cluster, credentials, rados: await waitFor(connecting, subject, call.signal), call };
    } catch (error) {
      if (!hasCode(error, 'EACCES', 'EPERM')) throw error;
      const refusal = `cluster "${clusterId}" refused client.${user} with ${keyField}`;
      throw new CsiError('INVALID_ARGUMENT', `${refusal}: ${toError(error).message}`);
    }
  }

  async close(): Promise<void> {
    await Promise.all(Array.from(this.#cache, ([name, connection]) => this.#drop(name, connection)));
  }

  async #login(clusterId: string, { secrets, orOwnKey }: Authority): Promise<Login> {
    if (!orOwnKey || Object.keys(secrets).length > 0) return parseSecrets(secrets);
    if (this.secretDirectory !== undefined) return readOwnLogin(this.secretDirectory, clusterId);
    throw invalid('secrets', 'must hold userID and userKey, since the driver has no key of its own (--secret-dir)');
  }

  #borrow(credentials: Credentials, call: Call): Connection {
    const name = createHash('sha256').update(JSON.stringify(credentials)).digest('hex');
    const cached = this.#cache.get(name);
    if (cached?.client?.blocklisted) void this.#drop(name, cached);
    const connection = this.#cache.get(name) ?? this.#connect(name, credentials);
    clearTimeout(connection.idleTimer);
    connection.users++;
    call.onEnd((failure) => {
      // A client keeps the caps that it logged in with, so a retry would not notice that they have been mended.
      if (failure === 'PERMISSION_DENIED' || failure === 'INVALID_ARGUMENT') this.#retire(name, connection);
      if (--connection.users > 0) return;
      if (!connection.client || this.#cache.get(name) !== connection) void this.#drop(name, connection);
      else connection.idleTimer = setTimeout(() => void this.#drop(name, connection), this.idleMs).unref();
    });
    return connection;
  }

  /** The attempt belongs to no call, since others may join it. It is abandoned when the last of them ends. */
  #connect(name: string, credentials: Credentials): Connection {
    const abandon = new AbortController();
    const connecting = RadosClient.connect({ ...credentials, log: this.log, signal: abandon.signal });
    const connection: Connection = { connecting, abandon, users: 0 };
    connecting.then(
      (client) => (connection.client = client),
      () => this.#drop(name, connection),
    );
    this.#cache.set(name, connection);
    return connection;
  }

  /** Later calls get a new client, while those that have this one finish with it. */
  #retire(name: string, connection: Connection): void {
    if (this.#cache.get(name) === connection) this.#cache.delete(name);
  }

  async #drop(name: string, connection: Connection): Promise<void> {
    if (connection.abandon.signal.aborted) return;
    this.#retire(name, connection);
    clearTimeout(connection.idleTimer);
    connection.abandon.abort();
    const client = await connection.connecting.catch(() => undefined);
    client?.close();
  }
}
