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
import type { CephfsSpec } from '../../control/protocol.js';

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
  const layout = async (field: string): Promise<string | undefined> =>
    (await fs.getXattr(fs.root, `ceph.dir.layout.${field}`, options))?.toString();
  const layoutPool = client.osdMap.poolByName((await layout('pool')) ?? '')?.id;
  const layoutPools = layoutPool === undefined ? [] : [layoutPool];
  const systems = (await listFileSystems(client, options)).filter(
    ({ name }) => fsName === undefined || name === fsName,
  );
  const within = (namespace: string, pools: number[]): RecordLocation[] =>
    Array.from(new Set(pools), (pool) => ({ pool, namespace, object }));

  // The volume cannot work without these pools. Any other may be unavailable, and must not hold the mount up.
  const needed = [...systems.flatMap(({ metadataPool, dataPools }) => [metadataPool, dataPools[0]!]), ...layoutPools];
  const others = systems.flatMap(({ dataPools }) => dataPools).filter((pool) => !needed.includes(pool));
  const location =
    (await firstUsable(client, within(NAMESPACE, needed), options)) ??
    // A key that is confined to one namespace can write only where the directory's layout puts its files.
    (await firstUsable(client, within((await layout('pool_namespace')) ?? '', layoutPools), options)) ??
    // The directory may inherit its layout from above the mount's root, where the client cannot see it.
    (await firstUsable(client, within(NAMESPACE, others), options));
  if (location) return location;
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
      // Files in a full pool can be deleted only through a mount.
      await (await open(location)).operate(location.object, new Operation().create(), { signal, fullForce: true });
      return location;
    } catch (error) {
      if (!hasCode(error, 'EPERM', 'EACCES')) throw error;
    }
  }
  return undefined;
}
