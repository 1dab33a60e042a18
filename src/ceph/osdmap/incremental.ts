import { decodeCrushMap, type CrushMap } from '../crush/index.js';
import { decodeAddressVector, type EntityAddress } from '../encoding/address.js';
import type { Decoder } from '../encoding/decoder.js';
import { decodeBlocklistEntries, decodeBlocklistKey } from './blocklist.js';
import { checkOsdCount, type MapContents } from './contents.js';
import { decodeFullMap } from './full-map.js';
import { decodePool, type PoolSettings } from './pool.js';
import {
  decodeEnvelope,
  decodePg,
  decodeSettings,
  i32,
  i64,
  osdList,
  osdPairs,
  skipElements,
  skipSnapIntervals,
  structSince,
  text,
  u32,
  type PgName,
} from './wire.js';

/** Entries to set in a table, then entries to remove. */
export interface Changes<K, V> {
  readonly set: ReadonlyMap<K, V>;
  readonly removed: readonly K[];
}

/** The difference between two epochs. What is undefined stays as it was. */
export interface Incremental {
  readonly fsid: string;
  readonly epoch: number;
  /** Replaces everything, and the other changes are ignored. */
  readonly fullMap: MapContents | undefined;
  readonly flags: number | undefined;
  readonly crush: CrushMap | undefined;
  readonly osdCount: number | undefined;
  readonly pools: Changes<number, PoolSettings>;
  readonly poolNames: ReadonlyMap<number, string>;
  /** The addresses of the OSDs that came up. */
  readonly booted: ReadonlyMap<number, EntityAddress[]>;
  /** The state bits to flip, by OSD. */
  readonly stateFlips: ReadonlyMap<number, number>;
  readonly weights: ReadonlyMap<number, number>;
  readonly primaryAffinities: ReadonlyMap<number, number>;
  readonly pgTemp: Changes<PgName, number[]>;
  readonly primaryTemp: Changes<PgName, number>;
  readonly upmaps: Changes<PgName, number[]>;
  readonly upmapItems: Changes<PgName, [number, number][]>;
  readonly upmapPrimaries: Changes<PgName, number>;
  readonly blocklist: Changes<string, EntityAddress>;
  readonly blocklistRanges: Changes<string, EntityAddress>;
}

type OsdPart = Pick<Incremental, 'blocklist' | 'blocklistRanges'>;

const NO_CHANGES: Changes<never, never> = { set: new Map<never, never>(), removed: [] };

/** OSDMap::Incremental. */
export function decodeIncremental(bytes: Buffer): Incremental {
  return decodeEnvelope('incremental OSD map', bytes, (decoder) => ({
    ...structSince(decoder, 'the client part', 8, 9, (version) => decodeClientPart(decoder, version)),
    ...structSince(decoder, 'the OSD part', 9, 12, (version) => decodeOsdPart(decoder, version)),
  }));
}

function decodeClientPart(decoder: Decoder, version: number): Omit<Incremental, keyof OsdPart> {
  const fsid = decoder.uuid();
  const epoch = decoder.u32();
  decoder.skip(16); // modified, new_pool_max
  const flags = decoder.i32();
  const fullMap = decoder.blob();
  const crush = decoder.blob();
  const osdCount = decoder.i32();
  const changedPools = decoder.map(i64, decodePool);
  const poolNames = decoder.map(i64, text);
  const pools = { set: changedPools, removed: decoder.list(i64) };
  const booted = decoder.map(i32, decodeAddressVector);
  const stateFlips = decoder.map(i32, u32);
  const weights = decoder.map(i32, u32);
  const pgTemp = changesOf(decoder.map(decodePg, osdList), (osds) => osds.length === 0);
  const primaryTemp = changesOf(decoder.map(decodePg, i32), (osd) => osd === -1);
  const primaryAffinities = decoder.map(i32, u32);
  decodeSettings(decoder); // new erasure-code profiles
  decoder.list(text); // removed ones
  const upmaps = decodePgChanges(decoder, osdList);
  const upmapItems = decodePgChanges(decoder, osdPairs);
  skipSnapIntervals(decoder); // newly removed
  skipSnapIntervals(decoder); // newly purged
  decoder.skip(16); // new_last_up_change, new_last_in_change
  return {
    fsid,
    epoch,
    fullMap: fullMap.length > 0 ? decodeFullMap(fullMap) : undefined,
    flags: flags >= 0 ? flags : undefined,
    crush: crush.length > 0 ? decodeCrushMap(crush) : undefined,
    osdCount: osdCount >= 0 ? checkOsdCount(osdCount) : undefined,
    pools,
    poolNames,
    booted,
    stateFlips,
    weights,
    primaryAffinities,
    pgTemp,
    primaryTemp,
    upmaps,
    upmapItems,
    upmapPrimaries: version >= 9 ? decodePgChanges(decoder, i32) : NO_CHANGES,
  };
}

function decodeOsdPart(decoder: Decoder, version: number): OsdPart {
  decoder.map(i32, decodeAddressVector); // back heartbeat
  skipElements(decoder, 8); // new_up_thru
  skipElements(decoder, 12); // new_last_clean_interval
  skipElements(decoder, 8); // new_lost
  const blocklist = decodeBlocklistChanges(decoder);
  if (version < 11) return { blocklist, blocklistRanges: NO_CHANGES };

  decoder.map(i32, decodeAddressVector); // cluster network
  decoder.blob(); // cluster_snapshot
  skipElements(decoder, 20); // UUIDs
  decoder.map(i32, () => decoder.skipStruct()); // new_xinfo
  decoder.map(i32, decodeAddressVector); // front heartbeat
  decoder.skip(22); // features, three fullness ratios, two required releases
  skipElements(decoder, 8); // new_crush_node_flags
  skipElements(decoder, 8); // new_device_class_flags
  decoder.skip(18); // stretch mode
  return { blocklist, blocklistRanges: decodeBlocklistChanges(decoder) };
}

function decodePgChanges<V>(decoder: Decoder, value: (decoder: Decoder) => V): Changes<PgName, V> {
  return { set: decoder.map(decodePg, value), removed: decoder.list(decodePg) };
}

function decodeBlocklistChanges(decoder: Decoder): Changes<string, EntityAddress> {
  return { set: decodeBlocklistEntries(decoder), removed: decoder.list(decodeBlocklistKey) };
}

/** For the tables in which a special value stands for removal. */
function changesOf<V>(entries: Map<PgName, V>, meansRemoval: (value: V) => boolean): Changes<PgName, V> {
  return { set: entries, removed: Array.from(entries.keys()).filter((pg) => meansRemoval(entries.get(pg)!)) };
}
