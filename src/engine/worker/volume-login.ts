import type { RadosClient } from '../../ceph/rados/index.js';
import { hasCode } from '../../ceph/support/errors.js';
import type { CallOptions } from '../../ceph/support/wait.js';
import type { ClientLease } from '../attachment.js';
import type { ClientPool } from './client-pool.js';
import type { Credentials } from '../control/protocol.js';

/** A volume's newest credentials, and how the monitors have taken to them. */
export class VolumeLogin {
  #client: RadosClient | undefined;
  #refused = false;
  /** Connected ahead of a handover. */
  #early: ClientLease | undefined;

  constructor(
    public credentials: Credentials,
    private readonly clients: ClientPool,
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

  async connect(group: string, options: CallOptions): Promise<ClientLease> {
    const leasing = this.clients.lease(this.credentials, group, options);
    this.release();
    try {
      const lease = await leasing;
      this.#client = lease.client;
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
  }
}
