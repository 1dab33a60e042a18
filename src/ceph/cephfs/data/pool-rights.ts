/**
 * Whether the key may write a pool's namespace, which only an OSD can tell. A write is buffered only where one has
 * lately been accepted. The counterpart is `ceph_pool_perm_check` in the kernel, which asks once for each mount.
 */
import type { Pool, RadosClient } from '../../rados/index.js';

/** An OSD learns of changed caps when we connect to it again, which we do after a minute without a request. */
const TRUSTED_FOR_MS = 30_000;

/** Until when, on the clock of performance.now(), by pool and namespace. */
const trusted = new WeakMap<RadosClient, Map<string, number>>();

const keyOf = ({ id, namespace }: Pool): string => `${id}/${namespace}`;

export function isKnownWritable(pool: Pool): boolean {
  return performance.now() < (trusted.get(pool.client)?.get(keyOf(pool)) ?? 0);
}

export function noteWriteAccepted(pool: Pool): void {
  let pools = trusted.get(pool.client);
  if (!pools) trusted.set(pool.client, (pools = new Map()));
  pools.set(keyOf(pool), performance.now() + TRUSTED_FOR_MS);
}

export function noteWriteRefused(pool: Pool): void {
  trusted.get(pool.client)?.delete(keyOf(pool));
}
