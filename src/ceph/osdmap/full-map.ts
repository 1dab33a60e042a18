import { decodeCrushMap } from '../crush/index.js';
import { decodeAddressVector } from '../encoding/address.js';
import { DecodeError, type Decoder } from '../encoding/decoder.js';
import { decodeBlocklistEntries, type BlocklistEntries } from './blocklist.js';
import { checkOsdCount, FULL_AFFINITY, type MapContents } from './contents.js';
import { decodePool, type PoolInfo } from './pool.js';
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
} from './wire.js';

/** OSDMap. */
export function decodeFullMap(bytes: Buffer): MapContents {
  return decodeEnvelope('OSD map', bytes, (decoder) => {
    const client = structSince(decoder, 'the client part', 9, 10, (version) => decodeClientPart(decoder, version));
    const { upFrom, ...blocklists } = structSince(decoder, 'the OSD part', 9, 12, (version) =>
      decodeOsdPart(decoder, version),
    );
    checkLength('up_from', upFrom, client.osds.length);
    return { ...client, ...blocklists, osds: client.osds.map((osd, id) => ({ ...osd, upFrom: upFrom[id]! })) };
  });
}

function decodeClientPart(decoder: Decoder, version: number): Omit<MapContents, 'blocklist' | 'blocklistRanges'> {
  const fsid = decoder.uuid();
  const epoch = decoder.u32();
  decoder.skip(16); // created, modified
  const pools = decodePools(decoder);
  decoder.skip(4); // pool_max
  const flags = decoder.u32();
  const osdCount = checkOsdCount(decoder.i32());
  const states = checkLength('osd_state', decoder.list(u32), osdCount);
  const osdWeights = Uint32Array.from(checkLength('osd_weight', decoder.list(u32), osdCount));
  const addresses = checkLength('client_addrs', decoder.list(decodeAddressVector), osdCount);
  const pgTemp = decoder.map(decodePg, osdList);
  const primaryTemp = decoder.map(decodePg, i32);
  const affinities = decoder.list(u32);
  if (affinities.length > 0) checkLength('osd_primary_affinity', affinities, osdCount);
  const crush = decodeCrushMap(decoder.blob());
  decodeSettings(decoder); // erasure-code profiles
  const upmaps = decoder.map(decodePg, osdList);
  const upmapItems = decoder.map(decodePg, osdPairs);
  decoder.skip(4); // crush_version
  skipSnapIntervals(decoder); // newly removed
  skipSnapIntervals(decoder); // newly purged
  decoder.skip(16); // last_up_change, last_in_change
  const upmapPrimaries = version >= 10 ? decoder.map(decodePg, i32) : new Map<string, number>();

  const osds = states.map((state, id) => ({
    state,
    addresses: addresses[id]!,
    upFrom: 0,
    primaryAffinity: affinities[id] ?? FULL_AFFINITY,
  }));
  return {
    fsid,
    epoch,
    flags,
    pools,
    osds,
    osdWeights,
    crush,
    pgTemp,
    primaryTemp,
    upmaps,
    upmapItems,
    upmapPrimaries,
  };
}

function decodePools(decoder: Decoder): Map<number, PoolInfo> {
  const settings = decoder.map(i64, decodePool);
  const names = decoder.map(i64, text);
  return new Map(Array.from(settings, ([id, pool]) => [id, { id, name: names.get(id) ?? '', ...pool }]));
}

function decodeOsdPart(
  decoder: Decoder,
  version: number,
): { upFrom: number[]; blocklist: BlocklistEntries; blocklistRanges: BlocklistEntries } {
  decoder.list(decodeAddressVector); // back heartbeat
  const upFrom = decoder.list(decodeUpFrom);
  const blocklist = decodeBlocklistEntries(decoder);
  if (version < 11) return { upFrom, blocklist, blocklistRanges: new Map() };

  decoder.list(decodeAddressVector); // cluster network
  decoder.skip(4); // cluster_snapshot_epoch
  decoder.blob(); // cluster_snapshot
  skipElements(decoder, 16); // UUIDs
  decoder.list(() => decoder.skipStruct()); // osd_xinfo
  decoder.list(decodeAddressVector); // front heartbeat
  decoder.skip(14); // three fullness ratios, two required releases
  skipSnapIntervals(decoder); // removed_snaps_queue
  skipElements(decoder, 8); // crush_node_flags
  skipElements(decoder, 8); // device_class_flags
  decoder.skip(17); // stretch mode
  return { upFrom, blocklist, blocklistRanges: decodeBlocklistEntries(decoder) };
}

/** From osd_info_t. */
function decodeUpFrom(decoder: Decoder): number {
  decoder.skip(9); // version, last_clean_begin, last_clean_end
  const upFrom = decoder.u32();
  decoder.skip(12); // up_thru, down_at, lost_at
  return upFrom;
}

function checkLength<T>(field: string, values: T[], osdCount: number): T[] {
  if (values.length !== osdCount) throw new DecodeError(`${field} has ${values.length} entries for ${osdCount} OSDs`);
  return values;
}
