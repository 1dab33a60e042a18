import type { Command } from 'commander';
import type { Credentials, CredentialSources } from '../ceph/rados/index.js';
import type { Log } from '../ceph/support/log.js';
import type { CallOptions } from '../ceph/support/wait.js';
import type { ClientLease } from '../engine/attachment.js';

export type CephOptions = Omit<CredentialSources, 'key'>;

export function withCephOptions(command: Command): Command {
  return command
    .option('-c, --conf <file>', 'ceph.conf (default: $CEPH_CONF, then /etc/ceph/ceph.conf)')
    .option('--id <user>', 'the cephx user', 'admin')
    .option('-k, --keyring <file>', "the user's keyring (default: as ceph.conf says)");
}

export async function cephCredentials({ conf, id, keyring }: CephOptions): Promise<Credentials> {
  const { loadCredentials } = await import('../ceph/rados/local-config.js');
  return loadCredentials({ conf, id, keyring });
}

const KEYRING_POLL_MS = 3000;

/** A client that reads the keyring again while its key is refused, and so outlives a rotation. */
export async function connectByOptions(options: CephOptions, log: Log, { signal }: CallOptions): Promise<ClientLease> {
  const { RadosClient } = await import('../ceph/rados/index.js');
  const client = await RadosClient.connect({ ...(await cephCredentials(options)), log, signal });
  const followKeyring = async (): Promise<void> => {
    const key = client.keyRefused && (await cephCredentials(options)).key;
    if (key) client.replaceKey(key);
  };
  const complain = (error: Error): void => log.warn({ error: error.message }, 'cannot read the keyring again');
  const timer = setInterval(() => void followKeyring().catch(complain), KEYRING_POLL_MS).unref();
  const release = (): Promise<void> => {
    clearInterval(timer);
    client.close();
    return Promise.resolve();
  };
  return { client, release };
}
