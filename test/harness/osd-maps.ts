// Writes OSD maps that no small cluster would produce. osdmaptool reads the same bytes, so Ceph is still the judge.
import assert from 'node:assert/strict';
import { encodeAddressVector, type EntityAddress } from '../../src/ceph/encoding/address.js';
import { crc32c } from '../../src/ceph/encoding/crc32c.js';
import { EMPTY, Encoder } from '../../src/ceph/encoding/encoder.js';
import type { OsdMap } from '../../src/ceph/osdmap/index.js';
import { parseOsds, withFile } from './crush-maps.js';
import { run } from './process.js';

const FSID = '0b5e55ed-0000-4000-8000-00000000cafe';
export const IN = 0x10000;
export const State = { exists: 1, up: 2, running: 3 };

export interface PoolSpec {
  id: number;
  erasure?: boolean;
  size?: number;
  rule?: number;
  hashType?: number;
  pgs?: number;
  pgps?: number;
  hashPsPool?: boolean;
  otherFlags?: number;
}

/** Keyed by a PG's name, such as `1.1f`. */
type ByPg<T> = Record<string, T>;
type ByOsd<T> = Record<number, T>;

interface CommonSpec {
  epoch: number;
  fsid?: string;
  pools?: PoolSpec[];
  pgTemp?: ByPg<number[]>;
  primaryTemp?: ByPg<number>;
  upmaps?: ByPg<number[]>;
  upmapItems?: ByPg<number[][]>;
  /** Selects Reef's encoding. */
  upmapPrimaries?: ByPg<number>;
}

export interface MapSpec extends CommonSpec {
  crush: Buffer;
  flags?: number;
  osds: { state: number; weight: number; affinity?: number }[];
}

export interface IncrementalSpec extends CommonSpec {
  fullMap?: Buffer;
  crush?: Buffer;
  osdCount?: number;
  booted?: ByOsd<EntityAddress[]>;
  stateFlips?: ByOsd<number>;
  weights?: ByOsd<number>;
  affinities?: ByOsd<number>;
  removedUpmapPrimaries?: string[];
}

type Write<T> = (encoder: Encoder, value: T) => unknown;

const osd: Write<number> = (encoder, id) => encoder.i32(id);
const word: Write<number> = (encoder, value) => encoder.u32(value);
const osds: Write<number[]> = (encoder, ids) => encoder.list(ids, osd);
const pairs: Write<number[][]> = (encoder, list) => encoder.list(list, (_, [from, to]) => encoder.i32(from).i32(to));

function pg(encoder: Encoder, name: string) {
  const [pool, seed] = name.split('.');
  return encoder.u8(1).u64(Number(pool)).u32(parseInt(seed, 16)).i32(-1);
}

function byPg<T>(encoder: Encoder, table: ByPg<T> | undefined, write: Write<T>) {
  return encoder.list(Object.entries(table ?? {}), (_, [name, value]) => write(pg(encoder, name), value));
}

function byOsd<T>(encoder: Encoder, table: ByOsd<T> | undefined, write: Write<T>) {
  return encoder.list(Object.entries(table ?? {}), (_, [id, value]) => write(encoder.i32(Number(id)), value));
}

function pool(encoder: Encoder, spec: PoolSpec) {
  const {
    id,
    erasure,
    size = 3,
    rule = 0,
    hashType = 2,
    pgs = 16,
    pgps = pgs,
    hashPsPool = true,
    otherFlags = 0,
  } = spec;
  encoder.i64(id).struct(28, 5, () => {
    encoder
      .u8(erasure ? 3 : 1)
      .u8(size)
      .u8(rule)
      .u8(hashType)
      .u32(pgs)
      .u32(pgps);
    encoder
      .zeros(40)
      .u64(Number(hashPsPool) | otherFlags)
      .zeros(4)
      .u8(1); // no snapshots; flags; min_size
    encoder.zeros(20).i64(-1).u8(0).i64(-1).i64(-1).u32(0); // no quotas, tiers or properties
    encoder.struct(1, 1, () => encoder.u8(0)).zeros(44 + 4 + 34); // no hit sets or cache settings
    encoder.struct(2, 1, () => encoder.u32(0)).zeros(16); // no options or applications
    encoder.u32(pgs).u32(pgps).u32(pgs).zeros(13);
  });
}

function poolsAndNames(encoder: Encoder, pools: PoolSpec[] = []) {
  return encoder.list(pools, pool).list(pools, (_, { id }) => encoder.i64(id).string(`pool${id}`));
}

/** Puts the right CRC in a map, which is `tail` bytes from its end: 0 in a full map and 4 in an incremental. */
export function seal(bytes: Buffer, tail: number) {
  const at = bytes.length - tail - 4;
  bytes.writeUInt32LE(crc32c(crc32c(0xffffffff, bytes, 0, at), bytes, at + 4), at);
  return bytes;
}

export function encodeFullMap(spec: MapSpec) {
  const encoder = new Encoder();
  const perOsd = (write: (entry: MapSpec['osds'][0]) => unknown) => encoder.list(spec.osds, (_, entry) => write(entry));
  const noAddresses = () => perOsd(() => encodeAddressVector(encoder, []));
  encoder.struct(8, 7, () => {
    encoder.struct(spec.upmapPrimaries ? 10 : 9, 1, () => {
      encoder
        .uuid(spec.fsid ?? FSID)
        .u32(spec.epoch)
        .zeros(16);
      poolsAndNames(encoder, spec.pools)
        .i32(1000)
        .u32(spec.flags ?? 0)
        .i32(spec.osds.length);
      perOsd(({ state }) => encoder.u32(state));
      perOsd(({ weight }) => encoder.u32(weight));
      noAddresses();
      byPg(encoder, spec.pgTemp, osds);
      byPg(encoder, spec.primaryTemp, osd);
      perOsd(({ affinity = IN }) => encoder.u32(affinity));
      encoder.blob(spec.crush).u32(0);
      byPg(encoder, spec.upmaps, osds);
      byPg(encoder, spec.upmapItems, pairs).zeros(28);
      if (spec.upmapPrimaries) byPg(encoder, spec.upmapPrimaries, osd);
    });
    encoder.struct(9, 1, () => {
      noAddresses();
      perOsd(() => encoder.u8(1).zeros(24)).u32(0); // osd_info; no blocklist
      noAddresses().zeros(8);
      perOsd(() => encoder.zeros(16)); // UUIDs
      perOsd(() => encoder.struct(1, 1, () => encoder.zeros(16))); // osd_xinfo
      noAddresses().zeros(26);
    });
    encoder.u32(0);
  });
  return seal(encoder.finish(), 0);
}

export function encodeIncremental(spec: IncrementalSpec) {
  const encoder = new Encoder();
  const reef = spec.upmapPrimaries ?? spec.removedUpmapPrimaries;
  encoder.struct(8, 7, () => {
    encoder.struct(reef ? 9 : 8, 1, () => {
      encoder
        .uuid(spec.fsid ?? FSID)
        .u32(spec.epoch)
        .zeros(8)
        .i64(-1)
        .i32(-1);
      encoder
        .blob(spec.fullMap ?? EMPTY)
        .blob(spec.crush ?? EMPTY)
        .i32(spec.osdCount ?? -1);
      poolsAndNames(encoder, spec.pools).u32(0);
      byOsd(encoder, spec.booted, encodeAddressVector);
      byOsd(encoder, spec.stateFlips, word);
      byOsd(encoder, spec.weights, word);
      byPg(encoder, spec.pgTemp, osds);
      byPg(encoder, spec.primaryTemp, osd);
      byOsd(encoder, spec.affinities, word).zeros(8);
      byPg(encoder, spec.upmaps, osds).u32(0);
      byPg(encoder, spec.upmapItems, pairs).zeros(28);
      if (reef) byPg(encoder, spec.upmapPrimaries, osd).list(spec.removedUpmapPrimaries ?? [], pg);
    });
    encoder.struct(9, 1, () => encoder.zeros(74)).zeros(8);
  });
  return seal(encoder.finish(), 4);
}

/** Checks every PG of `map` against what osdmaptool makes of the full map `bytes`. */
export async function assertPlacesAsOsdmaptool(map: OsdMap, bytes: Buffer) {
  const output = await withFile(bytes, (path) => run(['osdmaptool', path, '--test-map-pgs-dump-all']));
  const lines = Array.from(
    output.matchAll(/^(\d+)\.(\w+) raw .* up \(\[(.*)\], p(.+)\) acting \(\[(.*)\], p(.+)\)$/gm),
  );
  assert.equal(
    lines.length,
    Array.from(map.pools.values()).reduce((sum, { pgCount }) => sum + pgCount, 0),
  );
  for (const [line, poolId, seed, up, upPrimary, acting, primary] of lines) {
    const ours = map.placement(Number(poolId), parseInt(seed, 16));
    const theirs = {
      up: parseOsds(up),
      upPrimary: Number(upPrimary),
      acting: parseOsds(acting),
      primary: Number(primary),
      shard: map.pools.get(Number(poolId))!.erasure ? parseOsds(acting).indexOf(Number(primary)) : -1,
    };
    assert.deepEqual(ours, theirs, `epoch ${map.epoch}: ${line}, but we have ${JSON.stringify(ours)}`);
  }
}

/** osdmaptool's JSON account of a full map. */
export async function dumpOsdMap(bytes: Buffer) {
  return JSON.parse(await withFile(bytes, (path) => run(['osdmaptool', path, '--dump', 'json'])));
}
