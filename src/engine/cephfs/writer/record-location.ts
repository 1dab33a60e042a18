/**
 * Where the writers' record of a CephFS volume is kept: in a RADOS object of its own, which is in no directory and so
 * in no snapshot or clone. Keys differ in the pools that they may write, so there are several places to try.
 */
import { createHash } from 'node:crypto';
import { z } from 'zod';
import { listFileSystems } from '../../../ceph/cephfs/admin/index.js';
import type { CephFs } from '../../../ceph/cephfs/index.js';
import { Operation, type Pool, type RadosClient } from '../../../ceph/rados/index.js';
import { CephError, hasCode, tolerate } from '../../../ceph/support/errors.js';
import type { CallOptions } from '../../../ceph/support/wait.js';
import type { CephfsSpec } from '../../protocol.js';

/** Keeps the objects apart from those of the MDS and of files, which Ceph's repair tools list. */
const NAMESPACE = 'cephlet';

export const locationSchema = z.object({ pool: z.int(), namespace: z.string(), object: z.string() });
export type RecordLocation = z.infer<typeof locationSchema>;

/** The path is part of it because two Kubernetes clusters may give different static volumes the same handle. */
export function recordObjectName(volumeId: string, { fsName = '', path }: Pick<CephfsSpec, 'fsName' | 'path'>): string {
  const components = path.split('/').filter((name) => name !== '' && name !== '.');
  const digest = createHash('sha256').update(JSON.stringify([volumeId, fsName, components]));
  return `cephlet.writers.${digest.digest('hex').slice(0, 32)}`;
}

/** Finds the record's object, or makes it in the first place that the key may write. EACCES if there is none. */
export async function findOrCreateRecord(
  client: RadosClient,
  fs: CephFs,
  volume: { volumeId: string; spec: CephfsSpec },
  options: CallOptions,
): Promise<RecordLocation> {
  const { fsName, path } = volume.spec;
  const object = recordObjectName(volume.volumeId, volume.spec);
  const inPools = (await listFileSystems(client, options))
    .filter(({ name }) => fsName === undefined || name === fsName)
    .flatMap(({ metadataPool, dataPools }) => [metadataPool, ...dataPools])
    .map((pool) => ({ pool, namespace: NAMESPACE, object }));
  const found = await firstUsable(client, inPools, options);
  if (found) return found;

  // A key that is confined to one namespace can write only where the directory's layout puts its files.
  const layout = async (field: string): Promise<string | undefined> =>
    (await fs.getXattr(fs.root, `ceph.dir.layout.${field}`, options))?.toString();
  const pool = client.osdMap.poolByName((await layout('pool')) ?? '')?.id;
  const inLayout = pool === undefined ? [] : [{ pool, namespace: (await layout('pool_namespace')) ?? '', object }];
  const confined = await firstUsable(client, inLayout, options);
  if (confined) return confined;
  throw new CephError(
    'EACCES',
    `cannot record the single writer of ${path}: the key's osd caps allow no write to namespace ${NAMESPACE} ` +
      "of the file system's pools, nor to the directory's own layout. Widen them, or make the volume ReadWriteMany",
  );
}

/** An object that exists comes first, since the node that made it may have had a key with other caps. */
async function firstUsable(
  client: RadosClient,
  candidates: RecordLocation[],
  { signal }: CallOptions,
): Promise<RecordLocation | undefined> {
  const open = ({ pool, namespace }: RecordLocation): Promise<Pool> => client.pool(pool, { namespace, signal });
  for (const location of candidates) {
    const stat = (await open(location)).stat(location.object, { signal });
    if (await tolerate(stat, 'ENOENT', 'EPERM', 'EACCES')) return location;
  }
  for (const location of candidates) {
    try {
      await (await open(location)).operate(location.object, new Operation().create(), { signal, fullTry: true });
      return location;
    } catch (error) {
      if (!hasCode(error, 'EPERM', 'EACCES')) throw error;
    }
  }
  return undefined;
}
