/** Reads the configuration and the key, with the parsers that the driver uses. */
import { buffer } from 'node:stream/consumers';
import { parseKey } from '../ceph/auth/key.js';
import { checkUser } from '../ceph/auth/tickets.js';
import { parseUser } from '../ceph/encoding/entity.js';
import { parseMonitors } from '../ceph/mon/monitor-addresses.js';
import type { Credentials } from '../ceph/rados/index.js';
import { keyFromFile, keyFromKeyring, loadCredentials } from '../ceph/rados/local-config.js';
import { CephError } from '../ceph/support/errors.js';
import { decodeText } from '../ceph/support/text.js';
import { waitFor } from '../ceph/support/wait.js';
import { ConfigFile } from '../csi/config.js';
import { readOwnLogin } from '../csi/secrets.js';

export interface Sources {
  conf?: string | undefined;
  id: string;
  keyring?: string | undefined;
  /** ceph-csi's config.json, in place of `conf`. */
  config?: string | undefined;
  clusterId?: string | undefined;
  secretDir?: string | undefined;
  /** `-` is standard input. */
  keyFile?: string | undefined;
  pool?: string | undefined;
  dataPool?: string | undefined;
  namespace?: string | undefined;
  fs?: string | undefined;
  subvolumeGroup?: string | undefined;
}

export interface PoolTarget {
  name: string;
  dataPool: string | undefined;
  namespace: string;
}

export interface FileSystemTarget {
  name: string;
  group: string;
  /** The journal's, in the metadata pool. */
  namespace: string;
}

export interface Inputs {
  credentials: Credentials;
  pool: PoolTarget | undefined;
  fileSystem: FileSystemTarget | undefined;
}

export async function readInputs(sources: Sources, signal: AbortSignal): Promise<Inputs> {
  const inputs = await (sources.config
    ? fromConfigJson(sources.config, sources, signal)
    : fromCephConf(sources, signal));
  const { monitors, user, key } = inputs.credentials;
  parseMonitors(monitors);
  checkUser(user);
  if (key !== undefined) parseKey(key);
  return inputs;
}

async function fromCephConf(sources: Sources, signal: AbortSignal): Promise<Inputs> {
  const { conf, keyring, pool, dataPool, namespace = '', fs, subvolumeGroup = 'csi' } = sources;
  const { user, key } = await readLogin(sources, sources.clusterId ?? '', signal);
  return {
    credentials: await loadCredentials({ conf, id: user, keyring, key }),
    pool: pool ? { name: pool, dataPool, namespace } : undefined,
    fileSystem: fs ? { name: fs, group: subvolumeGroup, namespace: 'csi' } : undefined,
  };
}

async function fromConfigJson(path: string, sources: Sources, signal: AbortSignal): Promise<Inputs> {
  const { pool, dataPool, fs } = sources;
  const clusterId = sources.clusterId ?? (await onlyCluster(path));
  const cephfs = fs ? await new ConfigFile(path, 'cephfs').cluster(clusterId) : undefined;
  // Each driver reads its own part of the entry, so a mistake in RBD's is nothing to CephFS.
  const { monitors, namespace } = cephfs && !pool ? cephfs : await new ConfigFile(path, 'rbd').cluster(clusterId);
  const { user, key } = await readLogin(sources, clusterId, signal);
  if (key === undefined)
    throw new CephError('EINVAL', '--config needs a key: give --secret-dir, --key-file or --keyring');
  return {
    credentials: { monitors, user, key },
    pool: pool ? { name: pool, dataPool, namespace } : undefined,
    fileSystem: fs && cephfs ? { name: fs, group: cephfs.subvolumeGroup, namespace: cephfs.namespace } : undefined,
  };
}

async function onlyCluster(path: string): Promise<string> {
  const ids = await new ConfigFile(path, 'rbd').clusterIds();
  if (ids.length === 1) return ids[0]!;
  const problem = ids.length === 0 ? 'lists no cluster' : `lists ${ids.join(', ')}; choose one with --cluster-id`;
  throw new CephError('EINVAL', `${path} ${problem}`);
}

/** The key is undefined if no flag says where it is. */
async function readLogin(
  { id, keyring, secretDir, keyFile }: Sources,
  clusterId: string,
  signal: AbortSignal,
): Promise<{ user: string; key: string | undefined }> {
  if (secretDir) return readOwnLogin(secretDir, clusterId);
  const user = parseUser(id);
  if (keyFile) return { user, key: await (keyFile === '-' ? keyFromStandardInput(signal) : keyFromFile(keyFile)) };
  return { user, key: keyring ? await keyFromKeyring([keyring], `client.${user}`) : undefined };
}

async function keyFromStandardInput(signal: AbortSignal): Promise<string> {
  try {
    return decodeText(await waitFor(buffer(process.stdin), 'the key on standard input', signal), 'standard input');
  } finally {
    process.stdin.destroy();
  }
}
