import { test } from 'node:test';
import {
  ALGORITHMS,
  compileCrush,
  crushSource,
  Dice,
  flatCrushSource,
  PROFILES,
  range,
  RULES,
} from '../../harness/crush-maps.js';
import { assertAgreement } from '../../harness/crushtool.js';

let seed = 0;
for (const algorithms of [...ALGORITHMS.map((algorithm) => [algorithm]), ALGORITHMS, ['list', 'straw', 'straw2']]) {
  for (const profile of Object.keys(PROFILES)) {
    const dice = new Dice(++seed);
    const osds = algorithms.length > 1 ? 1000 : dice.pick([20, 60, 200]);
    test(`every rule agrees with crushtool on ${osds} OSDs in ${algorithms.join('+')} buckets, ${profile} tunables`, async () => {
      const weightSets = dice.pick([[], [-1], [0], [-1, 0], [7]]);
      const compiled = await compileCrush(crushSource(dice, { osds, algorithms, profile, weightSets }));
      const reweights = range(osds).map(() => (dice.chance(70) ? 16 : dice.pick([0, dice.between(1, 15)])));
      await assertAgreement(compiled, { rules: RULES.length, inputs: 128, size: dice.between(3, 8), reweights });
    });
  }
}

test('straw2 breaks ties as Ceph does in buckets so heavy that few straws differ', async () => {
  // Ceph refuses such weights in a source file, but a large cluster's upper buckets have them, and beyond 2^31 too.
  for (const weight of [0x7fff_0000, 0x9000_0000]) {
    const compiled = await compileCrush(flatCrushSource(300, ['take top; choose firstn 0 type osd; emit']));
    const firstWeight = 36 + 4 * 300;
    for (const index of range(300)) compiled.writeUInt32LE(weight - index * 999, firstWeight + 4 * index);
    await assertAgreement(compiled, { rules: 1, inputs: 1000, size: 3, reweights: range(300).map(() => 16) });
  }
});
