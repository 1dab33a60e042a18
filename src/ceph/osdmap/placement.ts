import { hash2, NO_OSD } from '../crush/index.js';
import { osdExists, osdIsUp, type MapContents } from './contents.js';
import { crushInputOf, type PoolInfo } from './pool.js';
import { pgName, type PgName } from './wire.js';

/** Where a PG lives. In an erasure-coded pool the index is the shard, and a missing shard is NO_OSD. */
export interface Placement {
  /** The live OSDs on which the PG belongs. */
  readonly up: readonly number[];
  readonly upPrimary: number;
  /** The OSDs that serve it now. They differ from `up` while data moves. */
  readonly acting: readonly number[];
  /** The OSD that takes requests, or -1 if there is none. */
  readonly primary: number;
  /** The primary's shard, or -1 unless the pool is erasure-coded. */
  readonly shard: number;
}

/** Applies the map's exceptions and the OSDs' states to CRUSH's choice. */
export function place(map: MapContents, pool: PoolInfo, seed: number, chosen: readonly number[]): Placement {
  const pg = pgName(pool.id, seed);
  const isUp = (osd: number): boolean => osdIsUp(map, osd);

  const existing = keep(pool, chosen, (osd) => osdExists(map, osd));
  const up = keep(pool, applyUpmaps(map, pg, existing), isUp);
  const upPrimary = preferredPrimary(map, up, crushInputOf(pool, seed));
  if (!pool.erasure && upPrimary !== -1) up.unshift(...up.splice(up.indexOf(upPrimary), 1));

  const temporary = keep(pool, map.pgTemp.get(pg) ?? [], isUp);
  const acting = temporary.length > 0 ? temporary : up;
  const primary = map.primaryTemp.get(pg) ?? (temporary.length > 0 ? firstOsd(temporary) : upPrimary);
  return { up, upPrimary, acting, primary, shard: pool.erasure ? acting.indexOf(primary) : -1 };
}

/** Replicas close ranks; shards keep their positions. */
function keep(pool: PoolInfo, osds: readonly number[], wanted: (osd: number) => boolean): number[] {
  return pool.erasure ? osds.map((osd) => (wanted(osd) ? osd : NO_OSD)) : osds.filter(wanted);
}

function firstOsd(osds: readonly number[]): number {
  return osds.find((osd) => osd !== NO_OSD) ?? -1;
}

function applyUpmaps(map: MapContents, pg: PgName, chosen: readonly number[]): readonly number[] {
  const isOut = (osd: number): boolean => map.osdWeights[osd] === 0;

  const explicit = map.upmaps.get(pg);
  // As in Ceph, a pg_upmap that names an OSD that is out voids the PG's other upmaps too.
  if (explicit?.some(isOut)) return chosen;
  const osds = [...(explicit ?? chosen)];

  for (const [from, to] of map.upmapItems.get(pg) ?? []) {
    const index = osds.indexOf(from);
    if (index !== -1 && !isOut(to) && !osds.includes(to)) osds[index] = to;
  }

  const primary = map.upmapPrimaries.get(pg);
  if (primary !== undefined && map.osdWeights[primary]) {
    const index = osds.indexOf(primary, 1);
    if (index !== -1) [osds[0], osds[index]] = [primary, osds[0]!];
  }
  return osds;
}

/** An OSD with a lowered primary affinity declines that share of its PGs. If all decline, the first serves. */
function preferredPrimary({ osds }: MapContents, up: readonly number[], crushInput: number): number {
  const accepts = (osd: number): boolean =>
    osd !== NO_OSD && hash2(crushInput, osd) >>> 16 < osds[osd]!.primaryAffinity;
  return up.find(accepts) ?? firstOsd(up);
}
