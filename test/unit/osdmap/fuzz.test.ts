import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { objectHash, OsdMap, pgSeedOf } from '../../../src/ceph/osdmap/index.js';
import { CephError } from '../../../src/ceph/support/errors.js';
import { ALGORITHMS, compileCrush, crushSource, Dice, isErasureRule, range, RULES } from '../../harness/crush-maps.js';
import { encodeFullMap, encodeIncremental, IN, seal, State } from '../../harness/osd-maps.js';

const shape = { osds: 30, algorithms: [...ALGORITHMS, 'straw2'], profile: 'argonaut', weightSets: [-1, 1] };
const crush = await compileCrush(crushSource(new Dice(3), shape));
const pools = [0, 4, 13, 17].map((rule) => ({ id: rule + 1, rule, erasure: isErasureRule(RULES[rule]), pgs: 2 }));
const exceptions = {
  pgTemp: { '1.0': [1, 2] },
  primaryTemp: { '1.1': 4 },
  upmaps: { '5.0': [3, 4, 5] },
  upmapItems: { '14.1': [[1, 2]] },
  upmapPrimaries: { '5.0': 4 },
};
const osds = range(shape.osds).map(() => ({ state: State.running, weight: IN }));
const full = encodeFullMap({ epoch: 1, crush, osds, pools, ...exceptions });
const incremental = encodeIncremental({
  epoch: 2,
  pools,
  osdCount: 32,
  booted: { 31: [{ protocol: 'v2', host: '::1', port: 6800, nonce: 1 }] },
  stateFlips: { 2: State.up },
  weights: { 3: 100 },
  affinities: { 4: 100 },
  ...exceptions,
});
const first = OsdMap.decode(full);

const KINDS = [
  { name: 'a full map', bytes: full, tail: 0, read: (bytes: Buffer) => OsdMap.decode(bytes) },
  { name: 'an incremental', bytes: incremental, tail: 4, read: (bytes: Buffer) => first.applyIncremental(bytes) },
];

function useEveryPool(map: OsdMap) {
  for (const pool of map.pools.values()) {
    for (const seed of [0, 1, pgSeedOf(pool, objectHash(pool, 'name', 'space'))]) {
      const { acting, primary, shard } = map.placement(pool.id, seed);
      assert.ok([...acting, primary, shard].every(Number.isInteger));
    }
  }
}

const extremeWords = fc.constantFrom(0, 1, 2, 255, 256, 65536, 2 ** 31 - 1, 2 ** 31, 2 ** 32 - 2, 2 ** 32 - 1);

for (const { name, bytes, tail, read } of KINDS) {
  test(`${name} cut short anywhere is EBADMSG`, () => {
    for (const length of range(bytes.length)) assert.throws(() => read(bytes.subarray(0, length)), { code: 'EBADMSG' });
  });

  test(`${name} with any byte changed is EBADMSG`, () => {
    for (const at of range(bytes.length)) {
      const damaged = Buffer.from(bytes);
      damaged[at] ^= 1 << (at % 8);
      assert.throws(() => read(damaged), { code: 'EBADMSG' });
    }
  });

  test(`${name} that is damaged behind a good CRC either works or gives a CephError`, () => {
    const outcomes = new Set<string>();
    const edit = fc.tuple(fc.noBias(fc.nat(bytes.length - 4)), fc.constantFrom(1, 4), fc.oneof(extremeWords, fc.nat()));
    const survives = fc.property(fc.array(edit, { minLength: 1, maxLength: 3 }), (edits) => {
      const damaged = Buffer.from(bytes);
      for (const [at, width, value] of edits) damaged.writeUIntLE(value % 256 ** width, at, width);
      try {
        useEveryPool(read(seal(damaged, tail)));
        outcomes.add('placed');
      } catch (error) {
        if (!(error instanceof CephError)) throw error;
        outcomes.add(error.code);
      }
    });
    fc.assert(survives, { seed: 6, numRuns: 2500 });
    // The damage must get past the decoder often enough to try placement too.
    for (const outcome of ['placed', 'EBADMSG', 'EOPNOTSUPP']) assert.ok(outcomes.has(outcome), outcome);
  });
}
