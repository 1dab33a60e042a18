import assert from 'node:assert/strict';
import { test, type TestContext } from 'node:test';
import { setImmediate as nextTick } from 'node:timers/promises';
import { silentLog } from '../../../src/ceph/support/log.js';
import { deferred } from '../../../src/ceph/support/wait.js';
import { OutgoingHandover, takeOver } from '../../../src/engine/keeper/handover.js';
import { Rpc, type Link } from '../../../src/engine/control/rpc.js';
import { eventually } from '../../harness/process.js';

const IDS = ['a', 'b', 'c'];

/** Delivers by promises alone, so that all that can happen without a timer has happened by the next tick. */
function linkPair(): Link[] {
  const ends: Parameters<Link['listen']>[] = [];
  return [0, 1].map((side) => ({
    listen: (...listeners) => void (ends[side] = listeners),
    send: (message, descriptors) => queueMicrotask(() => ends[1 - side][0](message, [...descriptors])),
    close: () => queueMicrotask(() => ends[1 - side][1]()),
  }));
}

/** Both halves of a handover, between keepers whose workers do as the test says. */
async function handOver(t: TestContext, { stuck = '' } = {}) {
  const volumes = new Map(
    IDS.map((volumeId) => {
      const spec = { kind: 'block', pool: 'rbd', image: volumeId, access: 'single-writer', node: 'node' };
      const record = { version: 1, volumeId, spec, labels: {}, attached: true };
      return [volumeId, { transfer: { record, cause: 'handover' }, descriptors: [] }];
    }),
  );
  const [stopped, servedAgain]: string[][] = [[], []];
  const resumed = Object.fromEntries(IDS.map((volumeId) => [volumeId, deferred()]));
  const unstuck = deferred();
  const leaving: any = {
    volumes: { all: volumes },
    workers: { catchUp() {} },
    async recall(volumeId: string) {
      stopped.push(volumeId);
      if (volumeId === stuck) await unstuck.promise;
      return volumes.get(volumeId);
    },
    recover: (chosen: (volumeId: string) => boolean) => void servedAgain.push(...IDS.filter(chosen)),
  };
  const coming: any = {
    open() {},
    recover() {},
    receive: async () => {},
    settled: (volumeId: string) => resumed[volumeId].promise,
  };
  const [ours, theirs] = linkPair();
  let outcome = 'under way';
  const run = () =>
    handover.run(0).then(
      () => (outcome = 'done'),
      () => (outcome = 'failed'),
    );
  const successor: Rpc = new Rpc(ours, 'the new engine', { handOver: run });
  const handover = new OutgoingHandover(successor, leaving);
  const taken = takeOver(theirs, { registry: coming, log: silentLog, onLock() {}, listen() {} });
  t.after(() => (successor.close(), taken));
  await nextTick();
  return { stopped, servedAgain, resumed, unstuck, handover, successor, outcome: () => outcome };
}

test('a volume stops only once the one before it is served again, and the old engine outlasts the last', async (t) => {
  const { stopped, resumed, outcome } = await handOver(t);
  for (const [index, volumeId] of IDS.entries()) {
    assert.deepEqual(stopped, IDS.slice(0, index + 1));
    assert.equal(outcome(), 'under way');
    resumed[volumeId].resolve();
    await nextTick();
  }
  assert.equal(outcome(), 'done');
});

test('a volume that does not stop, or is not served again, loses its turn', async (t) => {
  const { stopped, resumed, unstuck, outcome } = await handOver(t, { stuck: 'a' });
  resumed.c.resolve();
  await eventually('the last volume to stop', () => stopped.includes('c'));
  assert.equal(outcome(), 'under way');
  resumed.a.resolve();
  unstuck.resolve();
  await eventually('the handover to end', () => outcome() === 'done');
});

test('a handover that is undone stops no more volumes, and serves again those that it had stopped', async (t) => {
  const { stopped, servedAgain, resumed, handover, successor } = await handOver(t);
  resumed.a.resolve();
  await nextTick();
  successor.close();
  await handover.undo();
  await nextTick();
  assert.deepEqual(stopped, ['a', 'b']);
  assert.deepEqual(servedAgain.toSorted(), ['a', 'b']);
});

test('nor does the next volume stop when the turn of one that is stuck ends after the undoing began', async (t) => {
  const { stopped, servedAgain, unstuck, handover, successor, outcome } = await handOver(t, { stuck: 'a' });
  successor.close();
  const undone = handover.undo();
  await eventually('the handover to fail', () => outcome() === 'failed');
  unstuck.resolve();
  await undone;
  assert.deepEqual([stopped, servedAgain], [['a'], ['a']]);
});
