import assert from 'node:assert/strict';
import { test } from 'node:test';
import { NO_OSD, objectHash, OsdMap, pgSeedOf, StringHashType } from '../../../src/ceph/osdmap/index.js';
import { cephRelease } from '../../harness/ceph-release.js';
import {
  ALGORITHMS,
  compileCrush,
  crushSource,
  Dice,
  flatCrushSource,
  isErasureRule,
  range,
  RULES,
  withFile,
  type CrushShape,
} from '../../harness/crush-maps.js';
import {
  assertPlacesAsOsdmaptool,
  dumpOsdMap,
  encodeFullMap,
  IN,
  State,
  type MapSpec,
} from '../../harness/osd-maps.js';
import { run } from '../../harness/process.js';

// Pacific's osdmaptool skips pg_upmap_primary, so it cannot judge maps that have it.
const judgesUpmapPrimary = (await cephRelease()) >= 18;

/** A pool for each rule, over OSDs in every state. */
async function randomMap(dice: Dice, shape: CrushShape): Promise<MapSpec> {
  const share = () => (dice.chance(75) ? IN : dice.pick([0, dice.between(1, IN)]));
  const osds = range(shape.osds).map(() => ({
    state: dice.chance(85) ? State.running : dice.pick([State.exists, State.exists, 0]),
    weight: share(),
    affinity: share(),
  }));
  const pools = RULES.map((steps, rule) => {
    const pgs = dice.pick([1, 64, 256, dice.between(2, 300)]);
    const erasure = isErasureRule(steps);
    const size = erasure ? dice.between(3, 11) : dice.between(1, 5);
    return {
      id: rule + 1,
      rule,
      erasure,
      size,
      pgs,
      pgps: dice.pick([pgs, dice.between(1, pgs)]),
      hashPsPool: dice.chance(70),
    };
  });
  return { epoch: 9, crush: await compileCrush(crushSource(dice, shape)), osds, pools };
}

/** Exceptions that mostly name a PG's own OSDs, so that they take effect, and now and then any OSD, or none. */
function withExceptions(dice: Dice, spec: MapSpec): MapSpec {
  const plain = OsdMap.decode(encodeFullMap(spec));
  const anyOsd = () => (dice.chance(3) ? NO_OSD : dice.between(0, spec.osds.length + 1));
  function someOfEveryPool<T>(value: (ownOsd: () => number, size: number) => T) {
    const entries = Array.from(plain.pools.values()).flatMap(({ id, pgCount, size }) =>
      range(pgCount)
        .filter(() => dice.chance(20))
        .map((seed) => {
          const ownOsd = () => dice.pick([...plain.placement(id, seed).up, anyOsd()]);
          return [`${id}.${seed.toString(16)}`, value(ownOsd, size)] as const;
        }),
    );
    return Object.fromEntries(entries);
  }
  const osdSet = (ownOsd: () => number, size: number) => range(size).map(() => dice.pick([ownOsd, anyOsd])());
  return {
    ...spec,
    pgTemp: someOfEveryPool(osdSet),
    // osdmaptool indexes an array by the primary, so that must be a real OSD.
    primaryTemp: someOfEveryPool((ownOsd) => ownOsd() % spec.osds.length),
    upmaps: someOfEveryPool(osdSet),
    upmapItems: someOfEveryPool((ownOsd) =>
      range(dice.between(1, 3)).map(() => [ownOsd(), dice.pick([ownOsd, anyOsd, anyOsd])()]),
    ),
    upmapPrimaries: judgesUpmapPrimary ? someOfEveryPool((ownOsd) => ownOsd()) : undefined,
  };
}

const SHAPES: CrushShape[] = [
  { osds: 1000, algorithms: ['straw2'], profile: 'jewel', weightSets: [-1, 1, 4, 14, 18] },
  { osds: 1000, algorithms: ['straw2', 'straw', 'list'], profile: 'firefly', weightSets: [2, 15] },
  { osds: 1000, algorithms: ALGORITHMS, profile: 'bobtail' },
  { osds: 300, algorithms: ALGORITHMS, profile: 'argonaut', weightSets: [-1] },
  { osds: 100, algorithms: ['uniform', 'tree'], profile: 'odd' },
  { osds: 24, algorithms: ['straw2'], profile: 'jewel' },
];

for (const [seed, shape] of SHAPES.entries()) {
  const { osds, algorithms, profile } = shape;
  test(`every PG agrees with osdmaptool on ${osds} OSDs in ${algorithms.join('+')} buckets, ${profile} tunables`, async () => {
    const dice = new Dice(seed);
    const bytes = encodeFullMap(withExceptions(dice, await randomMap(dice, shape)));
    await assertPlacesAsOsdmaptool(OsdMap.decode(bytes), bytes);
  });
}

const oneOsd = {
  epoch: 1,
  crush: await compileCrush(flatCrushSource(1, [RULES[1]])),
  osds: [{ state: State.running, weight: IN }],
};

test('the flags of the cluster and of pools mean what osdmaptool says', async () => {
  const pools = range(17).map((bit) => ({ id: bit, otherFlags: 1 << bit }));
  for (const flags of [1, 2, 4, 8]) {
    const bytes = encodeFullMap({ ...oneOsd, flags, pools });
    const map = OsdMap.decode(bytes);
    const dump = await dumpOsdMap(bytes);
    const among = (set: string, names: string[]) => names.map((name) => set.split(',').includes(name));
    assert.deepEqual([map.pausedReads, map.pausedWrites], among(dump.flags, ['pauserd', 'pausewr']));
    // Ceph no longer prints this flag, which its clients still obey.
    assert.equal(map.full, flags === 2);
    for (const { pool: id, flags_names: set } of dump.pools) {
      const { full, fullQuota, ecOverwrites, selfManagedSnaps, eio } = map.pools.get(id)!;
      assert.deepEqual(
        [full, fullQuota, ecOverwrites, selfManagedSnaps],
        among(set, ['full', 'full_quota', 'ec_overwrites', 'selfmanaged_snaps']),
      );
      // Pacific has no name for this flag.
      assert.equal(eio, id === 16);
    }
  }
});

test('object names agree with osdmaptool under both name hashes', async () => {
  const pools = Object.values(StringHashType).map((hashType) => ({ id: hashType, hashType, pgs: 2_000_000_011 }));
  const bytes = encodeFullMap({ ...oneOsd, pools });
  await withFile(bytes, async (path) => {
    for (const pool of OsdMap.decode(bytes).pools.values()) {
      for (const name of [
        'a',
        'twelve bytes',
        'rbd_data.10ab6b8b4567.00000000000000ff',
        'žluťoučký 🐙',
        'é'.repeat(700),
      ]) {
        const output = await run(['osdmaptool', path, '--test-map-object', name, '--pool', `${pool.id}`]);
        assert.equal(pgSeedOf(pool, objectHash(pool, name, '')).toString(16), /-> \d+\.(\w+) ->/.exec(output)![1]);
      }
    }
  });
});
