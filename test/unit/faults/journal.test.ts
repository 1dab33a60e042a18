/** The fault harness's own judges must be able to object. */
import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { FAULTS, schedule } from '../../faults/campaign.js';
import { BLOCK_BYTES, blockOf, Model } from '../../faults/journal.js';
import { COUNTERS, RECORD_BYTES, recordOf, SHARED_LOG, SharedHistory, SharedModel } from '../../faults/shared-model.js';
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

describe('the model of a shared volume', () => {
  /** A write as its writer, its place, its value, and whether it was acknowledged. */
  type Write = [writer: 'a' | 'b', index: number, value: number, acknowledged: boolean];

  /** `stored` gives each record of the file as the number of a write, or as its bytes. */
  function verdict(file: string, writes: Write[], stored: (number | string)[]) {
    const history = new SharedHistory();
    const models = { a: new SharedModel('a', history), b: new SharedModel('b', history) };
    const records = writes.map(([writer, index, value, acknowledged], sequence) => {
      models[writer].apply({ event: 'claim', sequence, file, index, value });
      if (acknowledged) models[writer].apply({ event: 'ack', sequence, lane: 'lane', ms: 1 });
      return recordOf(writer, { sequence, index, value });
    });
    const content = Buffer.from(stored.map((each) => (typeof each === 'number' ? records[each] : each)).join(''));
    for (const model of Object.values(models)) model.check(file, content);
    return [...models.a.violations, ...models.b.violations].join();
  }
  const hole = '\0'.repeat(RECORD_BYTES);
  const acknowledged = (writer: Write[0], index: number, value = 0): Write => [writer, index, value, true];
  const failed = (writer: Write[0], index: number, value = 0): Write => [writer, index, value, false];
  const appends = [acknowledged('a', 0), failed('b', 1), acknowledged('b', 2)];
  const updates = [acknowledged('a', 0, 1), failed('a', 0, 2), acknowledged('b', 0, 2), failed('a', 0, 3)];

  const cases: Record<string, [...Parameters<typeof verdict>, RegExp]> = {
    'accepts a failed append that landed': [SHARED_LOG, appends, [0, 1, 2], /^$/],
    'accepts a hole for a failed append': [SHARED_LOG, appends, [0, hole, 2], /^$/],
    'refuses a hole for an acknowledged append': [SHARED_LOG, appends, [hole, 1, 2], /a: record 0 .* lost write 0/],
    'refuses a log that is too short': [SHARED_LOG, appends, [0, 1], /b: record 2 .* lost write 2/],
    'refuses a record out of its place': [SHARED_LOG, appends, [0, 0, 2], /record 1 .* garbage/],
    'refuses two appends at one place': [SHARED_LOG, [...appends, acknowledged('a', 2)], [0, 1, 3], /given both/],
    'accepts the last acknowledged value': [COUNTERS, updates, [2], /^$/],
    'accepts a later value that got no answer': [COUNTERS, updates, [3], /^$/],
    'refuses an older value': [COUNTERS, updates, [0], /b: record 0 .* lost write 2/],
    'refuses a failed update that landed late': [COUNTERS, updates, [1], /lost write 2/],
    'refuses a value that nobody wrote': [COUNTERS, updates, ['9 0 '.padEnd(RECORD_BYTES)], /garbage/],
    'remembers a lost update that a later one covered': [
      COUNTERS,
      [...updates, acknowledged('a', 0, 2)],
      [3],
      /given both/,
    ],
  };
  for (const [name, [file, writes, stored, expected]] of Object.entries(cases)) {
    it(name, () => assert.match(verdict(file, writes, stored), expected));
  }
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
