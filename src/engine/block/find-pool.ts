import type { RadosClient } from '../../ceph/rados/index.js';
import { headerObject } from '../../ceph/rbd/index.js';
import type { CallOptions } from '../../ceph/support/wait.js';
import type { BlockSpec } from '../control/protocol.js';

/** The pool of a volume that the first release attached. It knew the pool by a name, which may be gone by now. */
export async function findPool(
  client: RadosClient,
  { pool: name, namespace }: BlockSpec,
  imageId: string,
  { signal }: CallOptions,
): Promise<string | number> {
  if (typeof name === 'number' || client.osdMap.poolByName(name)) return name;
  const hasImage = async (id: number): Promise<number> => {
    await (await client.pool(id, { namespace, signal })).stat(headerObject(imageId), { signal });
    return id;
  };
  return Promise.any(Array.from(client.osdMap.pools.keys(), hasImage)).catch(() => name);
}
