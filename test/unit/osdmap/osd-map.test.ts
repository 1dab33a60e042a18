import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import type { EntityAddress } from '../../../src/ceph/encoding/address.js';
import { NO_OSD, objectHash, OsdMap } from '../../../src/ceph/osdmap/index.js';
import { compileCrush, flatCrushSource, range } from '../../harness/crush-maps.js';
import {
  assertPlacesAsOsdmaptool,
  encodeFullMap,
  encodeIncremental,
  IN,
  State,
  type IncrementalSpec,
  type MapSpec,
} from '../../harness/osd-maps.js';

const rules = [
  'take top; choose firstn 0 type osd; emit',
  'take top; choose indep 0 type osd; emit',
  'take top; choose firstn 1 type osd; emit',
];
const running = (count: number) => range(count).map(() => ({ state: State.running, weight: IN }));
const base: MapSpec = {
  epoch: 5,
  crush: await compileCrush(flatCrushSource(6, rules)),
  osds: running(6),
  pools: [{ id: 1 }, { id: 2, rule: 1, erasure: true }],
};
const mapWith = (spec: Partial<MapSpec> = {}) => OsdMap.decode(encodeFullMap({ ...base, ...spec }));
const next = (map: OsdMap, spec: Partial<IncrementalSpec>) =>
  map.applyIncremental(encodeIncremental({ epoch: map.epoch + 1, ...spec }));
const address: EntityAddress = { protocol: 'v2', host: '2001:db8::1', port: 6800, nonce: 7 };

describe('incrementals', async () => {
  test('one of another epoch or cluster is refused', () => {
    for (const epoch of [5, 7])
      assert.throws(() => next(mapWith(), { epoch }), { code: 'EINVAL', message: /does not follow epoch 5/ });
    assert.throws(() => next(mapWith(), { fsid: 'f'.repeat(32) }), { code: 'EINVAL', message: /is of cluster ffff/ });
  });

  test('one that carries a full map replaces everything, and its other changes are ignored', () => {
    const fullMap = encodeFullMap({ ...base, epoch: 6, pools: [{ id: 9 }] });
    const map = next(mapWith(), { fullMap, stateFlips: { 0: State.up } });
    assert.deepEqual([map.epoch, Array.from(map.pools.keys()), map.isUp(0)], [6, [9], true]);
    assert.throws(() => next(map, { fullMap }), { code: 'EBADMSG', message: /carries the full map of epoch 6/ });
  });

  test('state bits are flipped, and no bits means the up bit', () => {
    const down = next(mapWith(), { stateFlips: { 0: State.up, 1: 0, 2: 1 << 11 } });
    assert.deepEqual(
      range(3).map((osd) => down.isUp(osd)),
      [false, false, true],
    );
    assert.equal(next(down, { stateFlips: { 0: State.up } }).isUp(0), true);
  });

  test('a removed OSD loses its address, boot epoch and primary affinity', () => {
    const booted = next(mapWith({ upmaps: { '1.0': [0, 1, 2] } }), { booted: { 0: [address] }, affinities: { 0: 0 } });
    assert.deepEqual([booted.addressesOf(0), booted.upFrom(0), booted.placement(1, 0).primary], [[address], 6, 1]);
    const removed = next(booted, { stateFlips: { 0: State.exists } });
    assert.deepEqual([removed.addressesOf(0), removed.upFrom(0), removed.isUp(0)], [[], 0, false]);
    assert.equal(next(removed, { booted: { 0: [address] } }).placement(1, 0).primary, 0);
  });

  test('an OSD that goes down and boots in one epoch is up from that epoch', () => {
    const map = next(mapWith(), { stateFlips: { 3: State.up }, booted: { 3: [address] } });
    assert.deepEqual([map.isUp(3), map.upFrom(3)], [true, 6]);
  });

  test('a change to an OSD beyond max_osd, or an absurd max_osd, is refused', () => {
    assert.throws(() => next(mapWith(), { weights: { 6: IN } }), {
      code: 'EBADMSG',
      message: /osd\.6, but max_osd is 6/,
    });
    assert.throws(() => next(mapWith(), { osdCount: 2 ** 31 - 1 }), { code: 'EBADMSG', message: /max_osd/ });
  });

  const pool = (settings: object) => ({ pools: [{ id: 1, ...settings }, base.pools![1]] });
  const firstOsd = (settings: object) => ({ osds: [{ ...base.osds[0], ...settings }, ...running(5)] });
  const crush = await compileCrush(flatCrushSource(4, rules));
  const changes: Record<string, [Partial<IncrementalSpec>, Partial<MapSpec>]> = {
    'a new CRUSH map': [{ crush }, { crush }],
    'an OSD marked out': [{ weights: { 0: 0 } }, firstOsd({ weight: 0 })],
    'an OSD marked down': [{ stateFlips: { 0: State.up } }, firstOsd({ state: State.exists })],
    'a primary affinity': [{ affinities: { 0: 0 } }, firstOsd({ affinity: 0 })],
    'a lower max_osd': [{ osdCount: 4 }, { osds: running(4) }],
    "a pool's new size": [pool({ size: 4 }), pool({ size: 4 })],
    "a pool's new rule": [pool({ rule: 2 }), pool({ rule: 2 })],
    'a lower pgp_num': [pool({ pgps: 5 }), pool({ pgps: 5 })],
    'hashpspool switched off': [pool({ hashPsPool: false }), pool({ hashPsPool: false })],
  };
  for (const [name, [change, result]] of Object.entries(changes)) {
    test(`cached placements do not survive ${name}, and the old map keeps its own`, async () => {
      const all = (map: OsdMap) => [1, 2].map((id) => range(16).map((seed) => map.placement(id, seed)));
      const old = mapWith();
      all(old);
      const map = next(old, change);
      await assertPlacesAsOsdmaptool(map, encodeFullMap({ ...base, ...result }));
      assert.notDeepEqual(all(map), all(old));
      assert.deepEqual(all(old), all(mapWith()));
    });
  }
});

describe('pg_upmap_primary', () => {
  const upmaps = { '1.0': [0, 1, 2] };

  test('swaps its OSD with the first, after the other upmaps', () => {
    const map = mapWith({ upmaps, upmapItems: { '1.0': [[2, 5]] }, upmapPrimaries: { '1.0': 5 } });
    assert.deepEqual(map.placement(1, 0), { up: [5, 1, 0], upPrimary: 5, acting: [5, 1, 0], primary: 5, shard: -1 });
  });

  test('is ignored when its OSD is not in the set', () => {
    assert.deepEqual(mapWith({ upmaps, upmapPrimaries: { '1.0': 4 } }).placement(1, 0).up, [0, 1, 2]);
  });

  test('comes before down OSDs are dropped, and before primary affinity', () => {
    const map = mapWith({ upmaps, upmapPrimaries: { '1.0': 2 } });
    assert.deepEqual(next(map, { stateFlips: { 2: State.up } }).placement(1, 0).up, [1, 0]);
    assert.deepEqual(next(map, { affinities: { 2: 0 } }).placement(1, 0).up, [1, 2, 0]);
  });

  test('is set and removed by incrementals', () => {
    const map = next(mapWith({ upmaps }), { upmapPrimaries: { '1.0': 2 } });
    assert.equal(next(map, {}).placement(1, 0).primary, 2);
    assert.equal(next(map, { removedUpmapPrimaries: ['1.0'] }).placement(1, 0).primary, 0);
  });
});

describe('placement', () => {
  test("an erasure-coded PG's shard is its primary's position, holes counted", () => {
    const map = next(mapWith({ upmaps: { '2.0': [3, 4, 5] } }), { stateFlips: { 3: State.up } });
    const { acting, primary, shard } = map.placement(2, 0);
    assert.deepEqual({ acting, primary, shard }, { acting: [NO_OSD, 4, 5], primary: 4, shard: 1 });
  });

  test('a PG with no live OSD has no primary', () => {
    const map = mapWith({ osds: range(6).map(() => ({ state: State.exists, weight: IN })) });
    for (const poolId of [1, 2])
      assert.deepEqual([map.placement(poolId, 3).primary, map.placement(poolId, 3).shard], [-1, -1]);
  });

  test('a PG is computed once, and a seed from before a merge finds the merged PG', () => {
    const map = mapWith();
    assert.equal(map.placement(1, 3), map.placement(1, 3));
    assert.equal(map.placement(1, 16 + 3), map.placement(1, 3));
  });

  test('a missing pool is ENOENT', () => {
    assert.throws(() => mapWith().placement(3, 0), { code: 'ENOENT', message: /pool 3/ });
  });

  test("a missing rule or an unknown name hash fails that pool's objects only", () => {
    const map = mapWith({ pools: [{ id: 1 }, { id: 2, rule: 9, hashType: 7 }] });
    assert.throws(() => map.placement(2, 0), { code: 'EOPNOTSUPP', message: /CRUSH rule 9 does not exist/ });
    assert.throws(() => objectHash(map.pools.get(2)!, 'name', ''), { code: 'EOPNOTSUPP', message: /hash type 7/ });
    assert.equal(map.placement(1, 0).acting.length, 3);
  });

  test('a map does not depend on the bytes that it came from', () => {
    const bytes = encodeFullMap(base);
    const map = OsdMap.decode(bytes);
    bytes.fill(0xff);
    assert.deepEqual(map.placement(1, 0), mapWith().placement(1, 0));
  });
});
