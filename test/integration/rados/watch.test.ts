import assert from 'node:assert/strict';
import { test, type TestContext } from 'node:test';
import { formatAddress } from '../../../src/ceph/rados/index.js';
import { deferred } from '../../../src/ceph/support/wait.js';
import { uniqueName } from '../../harness/cluster.js';
import { eventually } from '../../harness/process.js';
import { connectClient } from '../../harness/rados.js';
import { sharedCluster } from '../../harness/test-cluster.js';

const cluster = await sharedCluster();

async function newObject(t: TestContext) {
  const client = await connectClient(t, cluster.admin);
  const pool = await client.pool('rbd');
  const name = uniqueName('watched');
  await pool.write(name, 0, Buffer.from('x'));
  return { client, pool, name };
}

test('rados sees our watch, and its notification reaches us', async (t) => {
  const { client, pool, name } = await newObject(t);
  const payloads: string[] = [];
  const watch = await pool.watch(name, { onNotify: ({ payload }) => void payloads.push(payload.toString()) });

  assert.equal(
    (await cluster.rados('-p', 'rbd', 'listwatchers', name)).trim(),
    `watcher=${formatAddress(client.address)} client.${client.globalId} cookie=${watch.cookie}`,
  );
  await cluster.rados('-p', 'rbd', 'notify', name, 'from rados');
  assert.match(payloads[0], /from rados$/);
  const [watcher] = await pool.listWatchers(name);
  assert.equal(formatAddress(watcher.address), formatAddress(client.address));
});

test('a notification gathers answers, and names the watchers that gave none', async (t) => {
  const { client, pool, name } = await newObject(t);
  const echo = await pool.watch(name, { onNotify: async ({ payload }) => Buffer.concat([payload, payload]) });
  const failing = await pool.watch(name, { onNotify: () => Promise.reject(new Error('cannot act on it')) });

  assert.deepEqual(await pool.notify(name, Buffer.from('hi'), { timeoutSeconds: 3 }), {
    replies: [{ clientId: client.globalId, cookie: echo.cookie, payload: Buffer.from('hihi') }],
    timedOut: [{ clientId: client.globalId, cookie: failing.cookie }],
  });
});

test('no callback runs once unwatch has been called', async (t) => {
  const { pool, name } = await newObject(t);
  let calls = 0;
  const watch = await pool.watch(name, { onNotify: () => void calls++, onEnded: () => void calls++ });
  const racing = pool.notify(name, Buffer.from('on its way'), { timeoutSeconds: 2 });
  await watch.unwatch();
  await racing;
  assert.deepEqual(await pool.listWatchers(name), []);
  await pool.remove(name);
  assert.equal(calls, 0);
});

test('a watch that the OSD timed out comes back, and says that it was away', async (t) => {
  const { pool, name } = await newObject(t);
  const events: string[] = [];
  const record = (event: string) => () => void events.push(event);
  const handlers = { onNotify: record('notify'), onLost: record('lost'), onRestored: record('restored') };
  await pool.watch(name, handlers, { timeoutSeconds: 2 });

  // A stalled process sends no pings.
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 4000);
  await eventually('the watch to return', () => events.includes('restored'));
  await pool.notify(name, Buffer.alloc(0));
  assert.deepEqual(events.slice(0, 3), ['lost', 'restored', 'notify']);
});

test('a watch ends when its object is deleted, and cannot start without one', async (t) => {
  const { pool, name } = await newObject(t);
  const ended = deferred<Error>();
  await pool.watch(name, { onNotify() {}, onEnded: ended.resolve });
  await cluster.rados('-p', 'rbd', 'rm', name);
  assert.match((await ended.promise).message, /ENOENT/);
  await assert.rejects(pool.watch(name, { onNotify() {} }), { code: 'ENOENT' });
});
