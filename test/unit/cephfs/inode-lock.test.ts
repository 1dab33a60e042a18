import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setImmediate as nextTurn } from 'node:timers/promises';
import fc from 'fast-check';
import { InodeLock } from '../../../src/ceph/cephfs/data/inode-lock.js';

const step = fc.oneof(
  fc.record({ start: fc.nat(12), length: fc.constantFrom(1, 2, 5, Infinity) }),
  fc.record({ finish: fc.nat(), fails: fc.boolean() }),
);

test('a change runs exactly when no earlier one that overlaps it is unfinished', async () => {
  const property = fc.asyncProperty(fc.array(step, { maxLength: 40, size: 'max' }), async (steps) => {
    const lock = new InodeLock();
    const unfinished: { start: number; end: number; finish?: (fails: boolean) => void }[] = [];
    for (const next of steps) {
      if ('start' in next) {
        const change: (typeof unfinished)[number] = { start: next.start, end: next.start + next.length };
        unfinished.push(change);
        const run = () =>
          new Promise((resolve, reject) => (change.finish = (fails) => (fails ? reject : resolve)(new Error())));
        lock.inRange(change.start, change.end, run).catch(() => {});
      } else {
        const running = unfinished.filter(({ finish }) => finish);
        const change = running[next.finish % running.length];
        if (change) unfinished.splice(unfinished.indexOf(change), 1)[0].finish!(next.fails);
      }
      await nextTurn();
      for (const [index, { start, end, finish }] of unfinished.entries()) {
        const isBehind = unfinished.slice(0, index).some((earlier) => earlier.start < end && start < earlier.end);
        assert.equal(finish === undefined, isBehind);
      }
      assert.equal(lock.idle, unfinished.length === 0);
    }
  });
  await fc.assert(property, { seed: 1, numRuns: 300 });
});
