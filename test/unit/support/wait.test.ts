import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Backoff } from '../../../src/ceph/support/backoff.js';
import { Condition, deferred, describeWaits, sleep, waitFor } from '../../../src/ceph/support/wait.js';

test('a signal lists its waits until they end, and cancels with their state of that moment', async () => {
  const controller = new AbortController();
  const finished = deferred();
  let state = 'connecting';
  const first = waitFor(finished.promise, 'the first', controller.signal);
  const second = new Condition().until(
    () => false,
    () => `osd.1 (${state})`,
    controller.signal,
  );
  assert.deepEqual(describeWaits(controller.signal), ['the first', 'osd.1 (connecting)']);

  finished.resolve();
  await first;
  state = 'refused';
  assert.deepEqual(describeWaits(controller.signal), ['osd.1 (refused)']);
  controller.abort();
  await assert.rejects(second, { code: 'ECANCELED', message: 'cancelled while waiting for osd.1 (refused)' });
});

test('a signal that has timed out ends a wait at once', async () => {
  const signal = AbortSignal.abort(new DOMException('late', 'TimeoutError'));
  await assert.rejects(sleep(60_000, 'a nap', signal), { code: 'ETIMEDOUT', message: 'timed out waiting for a nap' });
});

test('retry delays double up to their limit, and start over after a reset', () => {
  const backoff = new Backoff(100, 500);
  const within = (ceiling: number) => {
    const delay = backoff.next();
    assert.ok(delay >= ceiling * 0.75 && delay <= ceiling, `${delay} for a ceiling of ${ceiling}`);
  };
  [100, 200, 400, 500, 500].forEach(within);
  backoff.reset();
  within(100);
});
