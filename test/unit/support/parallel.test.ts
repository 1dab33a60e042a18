import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { forEachLimited } from '../../../src/ceph/support/parallel.js';

test('the first failure is the result, once the tasks that had begun have ended', async () => {
  const ended: number[] = [];
  const run = forEachLimited([0, 1, 2, 3, 4], 3, async (item) => {
    for (let turns = [3, 1, 2][item]; turns > 0; turns--) await nextTurn();
    ended.push(item);
    if (item < 2) throw new Error(`task ${item}`);
  });
  await assert.rejects(run, { message: 'task 1' });
  assert.deepEqual(ended, [1, 2, 0]);
});

test('a long run of tasks with nothing to wait for lets other work in', async () => {
  let done = 0;
  const run = forEachLimited(Array(100_000).keys(), 8, async () => done++);
  await nextTurn();
  assert.ok(done < 10_000, `${done} tasks in one turn`);
  await run;
  assert.equal(done, 100_000);
});
