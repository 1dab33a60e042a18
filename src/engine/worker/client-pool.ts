import { RadosClient } from '../../ceph/rados/index.js';
import type { Log } from '../../ceph/support/log.js';
import { describeWaits, waitFor, type CallOptions } from '../../ceph/support/wait.js';
import type { ClientLease } from '../attachment.js';
import type { Credentials } from '../control/protocol.js';

interface Holder {
  /** Where else the monitors may be. */
  moreMonitors(this: void): string[];
}

interface Shared {
  group: string;
  credentials: Credentials;
  connecting: Promise<RadosClient>;
  abandon: AbortController;
  client?: RadosClient;
  leases: Set<Holder>;
}

const identityOf = ({ monitors, user, key, modes }: Credentials, group: string): string =>
  JSON.stringify([group, monitors.toSorted(), user, key, modes]);

/** One Ceph client for all volumes that have the same cluster, credentials and group. */
export class ClientPool {
  readonly #shared = new Set<Shared>();

  constructor(private readonly log: Log) {}

  /** What a client logs in with now. Undefined once it is closed. */
  credentialsOf(client: RadosClient): Credentials | undefined {
    return this.#find(client)?.credentials;
  }

  /** Gives a client its user's rotated key. Later leases find it by that key, and no longer by the old one. */
  replaceKey(client: RadosClient, { user, key }: Credentials): void {
    const shared = this.#find(client);
    if (shared?.credentials.user !== user) return;
    client.replaceKey(key);
    shared.credentials = { ...shared.credentials, key };
  }

  async lease(
    credentials: Credentials,
    group: string,
    { signal, moreMonitors }: CallOptions & Holder,
  ): Promise<ClientLease> {
    const identity = identityOf(credentials, group);
    const fits = (each: Shared): boolean =>
      identityOf(each.credentials, each.group) === identity && !each.client?.blocklisted;
    const holder = { moreMonitors };
    const shared = [...this.#shared].find(fits) ?? this.#connect(credentials, group, new Set([holder]));
    const { connecting, abandon } = shared;
    shared.leases.add(holder);
    let released: Promise<void> | undefined;
    const release = (): Promise<void> => (released ??= this.#release(shared, holder));
    try {
      const subject = (): string => describeWaits(abandon.signal).join(' and ') || 'the monitors';
      shared.client = await waitFor(connecting, subject, signal);
      return { client: shared.client, release };
    } catch (error) {
      await release();
      throw error;
    }
  }

  #find(client: RadosClient): Shared | undefined {
    return [...this.#shared].find((each) => each.client === client);
  }

  #connect(credentials: Credentials, group: string, leases: Shared['leases']): Shared {
    const abandon = new AbortController();
    const moreMonitors = (): string[] => [...new Set([...leases].flatMap((each) => each.moreMonitors()))];
    const connecting = RadosClient.connect({ ...credentials, moreMonitors, log: this.log, signal: abandon.signal });
    const shared = { group, credentials, connecting, abandon, leases };
    this.#shared.add(shared);
    return shared;
  }

  async #release(shared: Shared, holder: Holder): Promise<void> {
    shared.leases.delete(holder);
    if (shared.leases.size > 0) return;
    this.#shared.delete(shared);
    shared.abandon.abort();
    const client = await shared.connecting.catch(() => undefined);
    client?.close();
  }
}
