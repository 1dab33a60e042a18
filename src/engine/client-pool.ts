import { RadosClient } from '../ceph/rados/index.js';
import type { Log } from '../ceph/support/log.js';
import { describeWaits, waitFor, type CallOptions } from '../ceph/support/wait.js';
import type { ClientLease } from './attachment.js';
import type { Credentials } from './protocol.js';

interface Shared {
  connecting: Promise<RadosClient>;
  abandon: AbortController;
  client?: RadosClient;
  leases: number;
}

/** One Ceph client for all volumes that have the same cluster, credentials and group. */
export class ClientPool {
  readonly #shared = new Map<string, Shared>();

  constructor(private readonly log: Log) {}

  async lease(credentials: Credentials, group: string, { signal }: CallOptions = {}): Promise<ClientLease> {
    const { monitors, user, key, modes } = credentials;
    const identity = JSON.stringify([group, monitors.toSorted(), user, key, modes]);
    let shared = this.#shared.get(identity);
    if (!shared || shared.client?.blocklisted) {
      const abandon = new AbortController();
      const connecting = RadosClient.connect({ ...credentials, log: this.log, signal: abandon.signal });
      this.#shared.set(identity, (shared = { connecting, abandon, leases: 0 }));
    }
    const { connecting, abandon } = shared;
    shared.leases++;
    let released: Promise<void> | undefined;
    const release = (): Promise<void> => (released ??= this.#release(identity, shared));
    try {
      const subject = (): string => describeWaits(abandon.signal).join(' and ') || 'the monitors';
      shared.client = await waitFor(connecting, subject, signal);
      return { client: shared.client, release };
    } catch (error) {
      await release();
      throw error;
    }
  }

  async #release(identity: string, shared: Shared): Promise<void> {
    if (--shared.leases > 0) return;
    if (this.#shared.get(identity) === shared) this.#shared.delete(identity);
    shared.abandon.abort();
    const client = await shared.connecting.catch(() => undefined);
    client?.close();
  }
}
