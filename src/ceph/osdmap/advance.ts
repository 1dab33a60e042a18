import { DecodeError } from '../encoding/decoder.js';
import { CephError } from '../support/errors.js';
import { ABSENT_OSD, OsdState, type MapContents, type Osd } from './contents.js';
import type { Changes, Incremental } from './incremental.js';
import type { PoolInfo } from './pool.js';

/** The next epoch's contents. Parts that the incremental leaves alone are the very same objects. */
export function advance(old: MapContents, change: Incremental): MapContents {
  const { epoch, fsid, fullMap } = change;
  if (epoch !== old.epoch + 1) {
    throw new CephError('EINVAL', `incremental OSD map ${epoch} does not follow epoch ${old.epoch}`);
  }
  if (old.epoch > 0 && fsid !== old.fsid) {
    throw new CephError('EINVAL', `incremental OSD map ${epoch} is of cluster ${fsid}, not of ${old.fsid}`);
  }
  if (fullMap) {
    if (fullMap.epoch === epoch) return fullMap;
    throw new DecodeError(`incremental OSD map ${epoch} carries the full map of epoch ${fullMap.epoch}`);
  }
  return {
    fsid,
    epoch,
    flags: change.flags ?? old.flags,
    pools: advancePools(old.pools, change),
    osds: advanceOsds(old.osds, change),
    osdWeights: advanceWeights(old.osdWeights, change),
    crush: change.crush ?? old.crush,
    pgTemp: changed(old.pgTemp, change.pgTemp),
    primaryTemp: changed(old.primaryTemp, change.primaryTemp),
    upmaps: changed(old.upmaps, change.upmaps),
    upmapItems: changed(old.upmapItems, change.upmapItems),
    upmapPrimaries: changed(old.upmapPrimaries, change.upmapPrimaries),
    blocklist: changed(old.blocklist, change.blocklist),
    blocklistRanges: changed(old.blocklistRanges, change.blocklistRanges),
  };
}

function changed<K, V>(old: ReadonlyMap<K, V>, { set, removed }: Changes<K, V>): ReadonlyMap<K, V> {
  if (set.size === 0 && removed.length === 0) return old;
  const table = new Map(old);
  for (const [key, value] of set) table.set(key, value);
  for (const key of removed) table.delete(key);
  return table;
}

function advancePools(old: MapContents['pools'], { pools, poolNames }: Incremental): MapContents['pools'] {
  const set = new Map<number, PoolInfo>();
  for (const [id, settings] of pools.set) set.set(id, { id, name: old.get(id)?.name ?? '', ...settings });
  for (const [id, name] of poolNames) {
    const pool = set.get(id) ?? old.get(id);
    if (pool) set.set(id, { ...pool, name });
  }
  return changed(old, { set, removed: pools.removed });
}

function advanceWeights(old: Uint32Array, { osdCount = old.length, weights }: Incremental): Uint32Array {
  if (osdCount === old.length && weights.size === 0) return old;
  const next = new Uint32Array(osdCount);
  next.set(old.subarray(0, osdCount));
  for (const [osd, weight] of weights) next[osd] = weight;
  return next;
}

/** The order matters: one epoch can weigh, destroy and boot the same OSD. */
function advanceOsds(old: readonly Osd[], change: Incremental): readonly Osd[] {
  const { epoch, osdCount = old.length, weights, primaryAffinities, stateFlips, booted } = change;
  if (osdCount === old.length && weights.size + primaryAffinities.size + stateFlips.size + booted.size === 0)
    return old;

  const osds = Array.from({ length: osdCount }, (_, id) => old[id] ?? ABSENT_OSD);
  const update = <V>(values: ReadonlyMap<number, V>, fields: (osd: Osd, value: V) => Partial<Osd>): void => {
    for (const [id, value] of values) {
      const osd = osds[id];
      if (!osd) throw new DecodeError(`incremental OSD map ${epoch} changes osd.${id}, but max_osd is ${osdCount}`);
      osds[id] = { ...osd, ...fields(osd, value) };
    }
  };
  update(weights, ({ state }, weight) => ({ state: weight > 0 ? state | OsdState.exists : state }));
  update(primaryAffinities, (_, primaryAffinity) => ({ primaryAffinity }));
  // No bits at all is the old way to say "down".
  update(stateFlips, ({ state }, bits) =>
    state & bits & OsdState.exists ? ABSENT_OSD : { state: state ^ (bits || OsdState.up) },
  );
  update(booted, ({ state }, addresses) => ({
    state: state | OsdState.exists | OsdState.up,
    addresses,
    upFrom: epoch,
  }));
  return osds;
}
