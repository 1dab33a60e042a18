/** The fault harness's own judges must be able to object. */
import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { FAULTS, schedule } from '../../faults/campaign.js';
import { BLOCK_BYTES, blockOf, Model } from '../../faults/journal.js';
import { trendOf } from '../../faults/usage.js';
import { seeded } from '../../harness/cephfs.js';

describe('the model of a volume', () => {
  /** Write 1 was acknowledged, 2 failed, 3 was acknowledged, and 4 was under way at the end. */
  function afterFourWrites() {
    const model = new Model('volume');
    for (const sequence of [1, 2, 3, 4]) {
      model.apply({ event: 'try', sequence, file: 'file', start: 0, count: 1 });
      if (sequence % 2 === 1) model.apply({ event: 'ack', sequence, lane: 'lane', ms: 1 });
    }
    return model;
  }
  const write = (sequence: number) => blockOf('volume', 'file', 0, sequence);
  const half = BLOCK_BYTES / 2;
  const cases: Record<string, [Buffer, RegExp]> = {
    'accepts the last acknowledged write': [write(3), /^$/],
    'accepts a later write that got no answer': [write(4), /^$/],
    'refuses an older write': [write(1), /holds write 1, not write 3/],
    'refuses a failed write that landed late': [write(2), /holds write 2, not write 3/],
    'refuses a hole': [Buffer.alloc(BLOCK_BYTES), /holds nothing/],
    'refuses a file that is too short': [Buffer.alloc(0), /holds nothing/],
    'refuses a torn block': [Buffer.concat([write(3).subarray(half), write(1).subarray(half)]), /garbage/],
    "refuses another volume's block": [blockOf('other', 'file', 0, 3), /garbage/],
    'refuses data where none was written': [Buffer.concat([write(3), write(3)]), /block 1 .* garbage, not nothing/],
  };
  for (const [name, [content, verdict]] of Object.entries(cases)) {
    it(name, () => {
      const model = afterFourWrites();
      model.check('file', content);
      assert.match(model.violations.join(), verdict);
    });
  }

  it('remembers a loss that a later write covered', () => {
    const model = afterFourWrites();
    model.apply({ event: 'saw', file: 'file', start: 0, found: [1] });
    model.check('file', write(4));
    assert.match(model.violations.join(), /holds write 1, not write 3/);
  });
});

it('a steady leak of memory or descriptors is not flat, but warming up is', () => {
  const isFlat = (at: (index: number) => { mib?: number; descriptors?: number }) =>
    trendOf(Array.from({ length: 60 }, (_, index) => ({ role: '', pid: 1, mib: 80, descriptors: 30, ...at(index) })))
      .flat;
  assert.ok(isFlat((index) => ({ mib: Math.min(80 + 10 * index, 200) })));
  assert.ok(!isFlat((index) => ({ mib: 80 + 2 * index })));
  assert.ok(!isFlat((index) => ({ descriptors: 30 + index / 2 })));
});

it('a run of 200 has every fault in its share, in an order that follows from the seed', () => {
  const plan = (seed: number) => schedule(Object.keys(FAULTS), 200, seeded(seed));
  for (const [name, { share }] of Object.entries(FAULTS)) {
    assert.equal(plan(1).filter((each) => each === name).length, share, name);
  }
  assert.deepEqual(plan(1), plan(1));
  assert.notDeepEqual(plan(1), plan(2));
});
