import assert from 'node:assert/strict';
import { test, type TestContext } from 'node:test';
import { FairShare, Neighbours } from '../../../src/engine/block/fair-share.js';

function volumes(t: TestContext, osds: number) {
  t.mock.timers.enable({ apis: ['setTimeout'] });
  const neighbours = new Neighbours();
  const [busy, quiet] = [0, 1].map(() => new FairShare(neighbours, () => osds));
  const started: number[] = [];
  let sent = 0;
  async function send(count: number, now: number) {
    for (const end = sent + count; sent < end; sent++) {
      const index = sent;
      void Promise.resolve(busy.enter(now)).then(() => started.push(index));
    }
    await Promise.resolve();
    return started.length;
  }
  return { busy, quiet, started, send };
}

test('a volume is held back only while a neighbour is at work', async (t) => {
  const { busy, quiet, send } = volumes(t, 3);
  assert.equal(await send(128, 0), 128);
  for (let ended = 0; ended < 128; ended++) busy.leave();
  assert.equal(quiet.enter(10), undefined);
  assert.equal(await send(128, 20), 128 + 24);
  await send(1, 2000);
  busy.leave();
  assert.equal(await send(0, 2000), 257);
});

test('a large cluster takes a deep queue beside a neighbour', async (t) => {
  const { quiet, send } = volumes(t, 30);
  void quiet.enter(0);
  assert.equal(await send(128, 0), 128);
});

test('each request that ends lets the next through, and a stall lets all', async (t) => {
  const { busy, quiet, started, send } = volumes(t, 1);
  void quiet.enter(0);
  assert.equal(await send(40, 0), 16);
  busy.leave();
  assert.equal(await send(0, 0), 17);
  t.mock.timers.tick(100);
  await send(0, 100);
  assert.deepEqual(started, [...Array(40).keys()]);
});
