import type { Command } from 'commander';
import type { Credentials, CredentialSources } from '../ceph/rados/index.js';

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
