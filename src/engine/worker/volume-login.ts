import { isDeepStrictEqual } from 'node:util';
import { formatEndpoint } from '../../ceph/encoding/address.js';
import type { RadosClient } from '../../ceph/rados/index.js';
import { CephError, hasCode } from '../../ceph/support/errors.js';
import type { CallOptions } from '../../ceph/support/wait.js';
import type { ClientLease } from '../attachment.js';
import type { ClientPool } from './client-pool.js';
import type { VolumeRecord } from '../state-directory.js';
import type { Credentials } from '../control/protocol.js';

/** Where a volume's record keeps what is known of its cluster. */
export interface ClusterMemory {
  get(): VolumeRecord['cluster'];
  set(cluster: VolumeRecord['cluster']): void;
}

const MOST_MONITORS = 128;

/** A volume's newest credentials and monitors, and how the monitors have taken to the credentials. */
export class VolumeLogin {
  #client: RadosClient | undefined;
  #refused = false;
  #stopFollowing: (() => void) | undefined;
  /** Connected ahead of a handover. */
  #early: ClientLease | undefined;

  constructor(
    public credentials: Credentials,
    private readonly clients: ClientPool,
    private readonly cluster: ClusterMemory,
  ) {}

  get refusedUser(): string | undefined {
    const { user, key } = this.credentials;
    if (this.#refused) return user;
    const inUse = this.#client && this.clients.credentialsOf(this.#client);
    // A neighbour may have given the shared client the new key, which this volume's next client will need too.
    const outdated = inUse?.user === user && inUse.key !== key;
    return outdated || this.#client?.keyRefused ? inUse?.user : undefined;
  }

  /** A client cannot become another user, so only a new key reaches the one that is connected. */
  change(credentials: Credentials): void {
    const client = this.#client;
    if (client && (credentials.key !== this.credentials.key || client.keyRefused)) {
      this.clients.replaceKey(client, credentials);
    }
    this.credentials = credentials;
  }

  /** They stand until the next monitor map. */
  addMonitors(added: readonly string[]): void {
    const known = this.cluster.get();
    const monitors = [...new Set([...(known?.monitors ?? []), ...added])].slice(-MOST_MONITORS);
    this.#remember({ ...known, monitors });
  }

  async connect(group: string, { signal }: CallOptions): Promise<ClientLease> {
    const moreMonitors = (): string[] => this.cluster.get()?.monitors ?? [];
    const leasing = this.clients.lease(this.credentials, group, { signal, moreMonitors });
    this.release();
    try {
      const lease = await leasing;
      await this.#checkCluster(lease);
      this.#follow(lease.client);
      this.#refused = false;
      return lease;
    } catch (error) {
      this.#refused = hasCode(error, 'EACCES');
      throw error;
    }
  }

  /** Keeps a client connected until the next `connect` or `release`. */
  keep(lease: ClientLease): void {
    this.release();
    this.#early = lease;
  }

  release(): void {
    void this.#early?.release();
    this.#early = undefined;
    this.#stopFollowing?.();
  }

  /** An old address may have passed to a cluster that has the same key, such as a copy of ours. */
  async #checkCluster(lease: ClientLease): Promise<void> {
    const [found, expected] = [lease.client.fsid, this.cluster.get()?.fsid];
    if (expected === undefined || found === expected) return;
    await lease.release();
    throw new CephError('EPROTO', `the monitors are those of cluster ${found}, but the volume is in ${expected}`);
  }

  /** All of the configured monitors may be replaced in time, so the next client needs the newest map. */
  #follow(client: RadosClient): void {
    const note = (): void => {
      const addresses = client.monitors.members.flatMap((monitor) => monitor.addresses);
      const monitors = addresses.map((each) => `${each.protocol}:${formatEndpoint(each)}/${each.nonce}`);
      this.#remember({ fsid: client.fsid, monitors });
    };
    this.#client = client;
    this.#stopFollowing?.();
    this.#stopFollowing = client.monitors.onMembersChanged(note);
    note();
  }

  #remember(cluster: VolumeRecord['cluster']): void {
    if (!isDeepStrictEqual(cluster, this.cluster.get())) this.cluster.set(cluster);
  }
}
