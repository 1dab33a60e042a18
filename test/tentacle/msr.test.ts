import { test } from 'node:test';
import { ALGORITHMS, compileCrush, crushSource, Dice, isErasureRule, MSR_RULES, range } from '../harness/crush-maps.js';
import { assertAgreement } from '../harness/crushtool.js';
import { assertPlacesAsOsdmaptool, encodeFullMap, IN, State } from '../harness/osd-maps.js';
import { OsdMap } from '../../src/ceph/osdmap/index.js';

for (const seed of range(12)) {
  const dice = new Dice(seed + 1);
  const algorithms = [['straw2'], ALGORITHMS, ['list', 'straw', 'straw2']][seed % 3];
  const osds = dice.pick([12, 40, 200]);
  const msr: [number, number] = seed < 3 ? [100, 100] : [dice.between(1, 20), dice.between(1, 20)];
  const weightSets = dice.pick([[], [-1], [0], [-1, 0]]);
  const compile = () => compileCrush(crushSource(dice, { osds, algorithms, profile: 'jewel', weightSets, msr }));

  test(`MSR rules agree with crushtool on ${osds} OSDs in ${algorithms.join('+')} buckets, seed ${seed}`, async () => {
    const reweights = range(osds).map(() => (dice.chance(60) ? 16 : dice.pick([0, dice.between(1, 15)])));
    await assertAgreement(await compile(), {
      rules: MSR_RULES.length,
      inputs: 48,
      size: dice.between(2, 11),
      reweights,
    });
  });

  test(`pools with MSR rules are placed as by osdmaptool, seed ${seed}`, async () => {
    const bytes = encodeFullMap({
      epoch: 9,
      crush: await compile(),
      osds: range(osds).map(() => ({
        state: dice.chance(85) ? State.running : State.exists,
        weight: dice.chance(75) ? IN : dice.pick([0, dice.between(1, IN)]),
      })),
      pools: MSR_RULES.map((steps, rule) => {
        return { id: rule + 1, rule, erasure: isErasureRule(steps), size: dice.between(2, 8), pgs: 16 };
      }),
    });
    await assertPlacesAsOsdmaptool(OsdMap.decode(bytes), bytes);
  });
}
