import { objectHash, pgSeedOf, type OsdMap, type PoolInfo } from '../osdmap/index.js';
import { CephError } from '../support/errors.js';

/** The snapshot id of an object's current state. */
export const NO_SNAPSHOT = 0xffff_ffff_ffff_fffen;

/** The snapshots that a write must preserve. */
export interface SnapContext {
  sequence: bigint;
  /** Newest first. */
  snapshots: readonly bigint[];
}

export interface ObjectLocation {
  poolId: number;
  namespace: string;
  name: string;
  /** Places the object in the name's stead. Only redirects set one. */
  key?: string;
}

export type Placement = ReturnType<OsdMap['placement']>;

/** Where a request goes under one map. */
export interface Target {
  /** The pool that was asked for, or the cache tier in front of it. */
  pool: PoolInfo;
  hash: number;
  pgSeed: number;
  placement: Placement;
  /** Whether the request has to wait for another map. */
  held: 'paused' | 'full' | undefined;
}

export interface Routing {
  location: ObjectLocation;
  writes: boolean;
  fullTry: boolean;
  /** The location came from a redirect, so tiers no longer apply. */
  redirected: boolean;
}

export function findTarget(map: OsdMap, { location, writes, fullTry, redirected }: Routing): Target {
  const base = existingPool(map, location.poolId);
  const tier = redirected ? -1 : writes ? base.writeTier : base.readTier;
  const pool = tier < 0 ? base : existingPool(map, tier);
  if (pool.eio) throw new CephError('EIO', `pool ${pool.name} has the eio flag, which fails all I/O`);

  const hash = objectHash(pool, location.key || location.name, location.namespace);
  const pgSeed = pgSeedOf(pool, hash);
  let held: Target['held'];
  if (writes ? map.pausedWrites : map.pausedReads) held = 'paused';
  else if (writes && !fullTry && (map.full || base.full || pool.full)) held = 'full';
  return { pool, hash, pgSeed, placement: map.placement(pool.id, pgSeed), held };
}

/** Not ENOENT, which callers take to mean a missing object and so a hole in their data. */
function existingPool(map: OsdMap, id: number): PoolInfo {
  const pool = map.pools.get(id);
  if (!pool) throw new CephError('ENXIO', `pool ${id} has been deleted`);
  return pool;
}

/**
 * Whether an OSD may have dropped what was sent to `before`. It errs towards yes, since OSDs recognise a write that
 * they have already applied.
 */
export function needsResend(before: Target, after: Target): boolean {
  const [a, b] = [before.pool, after.pool];
  return (
    before.held !== after.held ||
    a.id !== b.id ||
    a.pgCount !== b.pgCount ||
    a.pgCountPending !== b.pgCountPending ||
    a.size !== b.size ||
    a.minSize !== b.minSize ||
    a.lastForceOpResend !== b.lastForceOpResend ||
    before.placement.primary !== after.placement.primary ||
    before.placement.upPrimary !== after.placement.upPrimary ||
    !sameOsds(before.placement.acting, after.placement.acting) ||
    !sameOsds(before.placement.up, after.placement.up)
  );
}

function sameOsds(a: readonly number[], b: readonly number[]): boolean {
  return a.length === b.length && a.every((osd, index) => osd === b[index]);
}

/** As Ceph prints it, such as `3.1f`. */
export function formatPg(target: Target): string {
  return `${target.pool.id}.${target.pgSeed.toString(16)}`;
}
