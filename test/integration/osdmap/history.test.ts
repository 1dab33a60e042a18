import assert from 'node:assert/strict';
import { test } from 'node:test';
import { formatAddress, formatEndpoint, type EntityAddress } from '../../../src/ceph/encoding/address.js';
import { objectHash, OsdMap, pgSeedOf, type PoolInfo } from '../../../src/ceph/osdmap/index.js';
import { range } from '../../harness/crush-maps.js';
import { recordMapHistory } from '../../harness/map-history.js';
import { assertPlacesAsOsdmaptool, dumpOsdMap } from '../../harness/osd-maps.js';

const { store, received, objects, located, pg21 } = await recordMapHistory();
const history = [OsdMap.EMPTY];
for (let epoch = 1; store.has(`${epoch}`); epoch++) {
  const map = history.at(-1)!.applyIncremental(store.get(`${epoch}`)!);
  // Fills the cache, so that anything wrongly carried into the next epoch shows.
  placementsOf(map);
  history.push(map);
}
const epochs = history.slice(1).map((map) => ({ map, bytes: store.get(`full_${map.epoch}`)! }));

function placementsOf(map: OsdMap) {
  return new Map(
    Array.from(map.pools.values(), ({ id, pgCount }) => [id, range(pgCount).map((seed) => map.placement(id, seed))]),
  );
}

const client = (host: string, nonce = 1, port = 0): EntityAddress => ({ protocol: 'v2', host, port, nonce });
const BLOCKED_FOR_A_WHILE = [client('192.0.2.1', 77), client('198.51.100.64'), client('198.51.100.127')];
const BLOCKED_FOR_GOOD = [client('192.0.2.2', 9, 1234), client('2001:db8::1', 5, 6800), client('2001:db8:ffff::9')];
const NEVER_BLOCKED = [
  client('192.0.2.1', 78),
  client('192.0.2.1', 77, 1),
  client('198.51.100.63'),
  client('198.51.100.128'),
  client('2001:db8:7fff::9'),
  client('32.1.13.184'),
  client(''),
];

function everythingIn(map: OsdMap) {
  const { epoch, fsid, pools, pausedReads, pausedWrites, full } = map;
  return {
    header: { epoch, fsid, pausedReads, pausedWrites, full },
    pools,
    osds: range(10).map((osd) => [map.isUp(osd), map.upFrom(osd), map.addressesOf(osd)]),
    blocked: [...BLOCKED_FOR_A_WHILE, ...BLOCKED_FOR_GOOD].map((address) => map.isBlocklisted(address)),
    placements: placementsOf(map),
  };
}

test('incrementals applied in sequence equal the full map of every epoch', () => {
  assert.equal(BigInt(epochs.length), store.get('last_committed')!.readBigUInt64LE());
  for (const { map, bytes } of epochs) assert.deepEqual(everythingIn(map), everythingIn(OsdMap.decode(bytes)));
});

test('the maps that the monitor sent to a client equal the stored ones', () => {
  assert.deepEqual(Array.from(received.at(-1)!.pools.keys()), [1, 3, 4]);
  for (const map of received) assert.deepEqual(everythingIn(map), everythingIn(history[map.epoch]));
});

test('every PG of every epoch agrees with osdmaptool', async () => {
  for (const { map, bytes } of epochs) await assertPlacesAsOsdmaptool(map, bytes);
});

function poolFromDump(pool: any): PoolInfo {
  const flags = pool.flags_names.split(',');
  return {
    id: pool.pool,
    name: pool.pool_name,
    erasure: pool.type === 3,
    size: pool.size,
    minSize: pool.min_size,
    crushRule: pool.crush_rule,
    hashType: pool.object_hash,
    hashPsPool: flags.includes('hashpspool'),
    pgCount: pool.pg_num,
    pgCountPending: pool.pg_num_pending,
    pgpCount: pool.pg_placement_num,
    full: flags.includes('full'),
    fullQuota: flags.includes('full_quota'),
    eio: flags.includes('eio'),
    ecOverwrites: flags.includes('ec_overwrites'),
    ecOptimizations: flags.includes('ec_optimizations'),
    selfManagedSnaps: flags.includes('selfmanaged_snaps'),
    readTier: pool.read_tier,
    writeTier: pool.write_tier,
    lastForceOpResend: Number(pool.last_force_op_resend),
    snapSeq: BigInt(pool.snap_seq),
    snaps: pool.pool_snaps.map((snap: any) => BigInt(snap.snapid)).reverse(),
    quotaBytes: pool.quota_max_bytes,
    applications: new Map(
      Object.entries<object>(pool.application_metadata).map(([name, keys]) => [name, new Map(Object.entries(keys))]),
    ),
  };
}

test("the pools, flags and OSDs of every epoch agree with osdmaptool's dump", async () => {
  for (const { map, bytes } of epochs) {
    const dump = await dumpOsdMap(bytes);
    assert.deepEqual([map.epoch, map.fsid], [dump.epoch, dump.fsid]);
    assert.deepEqual(
      [map.pausedReads, map.pausedWrites],
      ['pauserd', 'pausewr'].map((flag) => dump.flags_set.includes(flag)),
    );
    assert.deepEqual(Array.from(map.pools.values()), dump.pools.map(poolFromDump));
    for (const { osd, up, up_from, public_addrs } of dump.osds) {
      const addresses = map
        .addressesOf(osd)
        .map((address) => ({ type: address.protocol, addr: formatEndpoint(address), nonce: address.nonce }));
      assert.deepEqual([map.isUp(osd), map.upFrom(osd), addresses], [up === 1, up_from, public_addrs.addrvec]);
    }
  }
});

test('the history holds the changes that those comparisons are meant to cover', () => {
  const { first, second, spare } = pg21;
  const placed = (seed: number) => (map: OsdMap) => (map.pools.has(2) ? map.placement(2, seed) : undefined);
  const states: Record<string, (map: OsdMap) => unknown> = {
    pg_upmap_items: (map) => placed(1)(map)?.up.join() === `${spare},${second}`,
    pg_upmap: (map) => placed(1)(map)?.up.join() === `${spare},${first}`,
    pg_temp: (map) => placed(1)(map)?.acting.join() === `${second},${spare}` && placed(1)(map)?.upPrimary === first,
    primary_temp: (map) => placed(2)(map)?.primary !== placed(2)(map)?.acting[0] && placed(2)(map)?.primary !== -1,
    'a rename': (map) => map.poolByName('renamed')?.id === 2 && !map.poolByName('data'),
    'pool snapshots': (map) => map.pools.get(2)?.snaps.length === 2,
    'a cache tier': (map) => map.pools.get(3)?.writeTier === 4 && map.pools.get(3)?.lastForceOpResend,
    'a pause': (map) => map.pausedWrites,
    'a split': (map) => map.pools.get(1)?.pgCount === 11 && map.pools.get(1)?.pgpCount === 8,
    'a pending merge': (map) => map.pools.get(1)?.pgCountPending === 10 && map.pools.get(1)?.pgCount === 11,
    'a merge': (map) => map.pools.get(1)?.pgCount === 10,
    'an OSD down': (map) => !map.isUp(2) && map.upFrom(2) > 0,
    'an OSD and a pool removed': (map) => map.pools.has(3) && !map.pools.has(2) && map.addressesOf(2).length === 0,
  };
  for (const [name, holds] of Object.entries(states)) assert.ok(history.some(holds), name);
});

test('the blocklist covers processes, whole hosts and ranges, until they are removed', () => {
  for (const [addresses, expected] of [
    [BLOCKED_FOR_A_WHILE, [false, true, false]],
    [BLOCKED_FOR_GOOD, [false, true]],
    [NEVER_BLOCKED, [false]],
  ] as const) {
    for (const address of addresses) {
      const phases = history
        .map((map) => map.isBlocklisted(address))
        .filter((blocked, epoch, all) => blocked !== all[epoch - 1]);
      assert.deepEqual(phases, expected, formatAddress(address));
    }
  }
});

test('object names and namespaces agree with `ceph osd map`', () => {
  for (const [index, { pool: poolName, name, namespace }] of objects.entries()) {
    const theirs = located[index];
    const map = history[theirs.epoch];
    const pool = map.poolByName(poolName)!;
    const hash = objectHash(pool, name, namespace);
    const seed = pgSeedOf(pool, hash);
    const { acting, primary } = map.placement(pool.id, seed);
    const pg = (number: number) => `${pool.id}.${number.toString(16)}`;
    assert.deepEqual(
      [pg(hash), pg(seed), acting, primary],
      [theirs.raw_pgid, theirs.pgid, theirs.acting, theirs.acting_primary],
    );
  }
});
