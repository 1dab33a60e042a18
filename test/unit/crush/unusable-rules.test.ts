import assert from 'node:assert/strict';
import { test } from 'node:test';
import { decodeCrushMap, evaluateRule } from '../../../src/ceph/crush/index.js';
import { compileCrush, flatCrushSource } from '../../harness/crush-maps.js';

// Rule 0 goes through the bucket, and rule 1 names an OSD directly.
const compiled = await compileCrush(
  flatCrushSource(1, ['take top; choose firstn 0 type osd; emit', 'take osd.0; emit']),
);

// Offsets in that map, to damage it as crushtool would refuse to.
const BUCKET_HASH = 27;
const BUCKET_ITEM = 36;
const RULE = 16 + 28 + 4 * (compiled.readUInt32LE(4) - 1);
const RULE_RULESET = RULE + 8;
const RULE_TYPE = RULE + 9;
const CHOOSE_STEP = RULE + 24;

function evaluate(bytes: Buffer, ruleId: number) {
  return evaluateRule(decodeCrushMap(bytes), {
    ruleId,
    input: 1,
    size: 2,
    poolId: 4,
    osdWeights: Uint32Array.of(0x10000),
  });
}

const DAMAGE: [RegExp, (bytes: Buffer) => unknown][] = [
  [/is an MSR rule whose steps are not/, (bytes) => bytes.writeUInt8(5, RULE_TYPE)],
  [/has a step of the unknown kind 16/, (bytes) => bytes.writeUInt32LE(16, CHOOSE_STEP)],
  [/belongs to ruleset 3/, (bytes) => bytes.writeUInt8(3, RULE_RULESET)],
  [/reaches bucket -1, which has the unknown hash 1/, (bytes) => bytes.writeUInt8(1, BUCKET_HASH)],
  [/reaches bucket -1, which contains itself/, (bytes) => bytes.writeInt32LE(-1, BUCKET_ITEM)],
  [/reaches bucket -70, which does not exist/, (bytes) => bytes.writeInt32LE(-70, BUCKET_ITEM)],
  [/retries too often/, (bytes) => bytes.writeInt32LE(2 ** 31 - 1, CHOOSE_STEP + 4)],
];

for (const [cause, damage] of DAMAGE) {
  test(`a rule that ${cause.source.replaceAll('\\', '')} is refused by name, and other rules still work`, () => {
    const bytes = Buffer.from(compiled);
    assert.deepEqual(evaluate(bytes, 0), [0]);
    damage(bytes);
    const message = new RegExp(`pool 4: CRUSH rule rule0 \\(id 0\\) ${cause.source}`);
    assert.throws(() => evaluate(bytes, 0), { name: 'CephError', code: 'EOPNOTSUPP', message });
    assert.deepEqual(evaluate(bytes, 1), [0]);
  });
}

test('billions of tries for a shard that cannot be placed end in an error', async () => {
  const bytes = await compileCrush(
    flatCrushSource(1, ['set_choose_tries 2000000000; take top; choose indep 0 type osd; emit']),
  );
  assert.throws(() => evaluate(bytes, 0), { code: 'EOPNOTSUPP', message: /rule0 .* retries too often/ });
});

test('the tunables that Squid appends for MSR rules do not affect other rules', () => {
  assert.deepEqual(evaluate(Buffer.concat([compiled, Buffer.alloc(8, 100)]), 0), [0]);
});
