import assert from 'node:assert/strict';
import { test, type TestContext } from 'node:test';
import { Operation, type Pool } from '../../../src/ceph/rados/index.js';
import { uniqueName } from '../../harness/cluster.js';
import { eventually } from '../../harness/process.js';
import { connectClient } from '../../harness/rados.js';
import { privateCluster } from '../../harness/test-cluster.js';

const TICKET_SECONDS = 12;
const cluster = await privateCluster({
  monitors: 3,
  mds: 0,
  config: {
    'auth service ticket ttl': TICKET_SECONDS,
    'auth mon ticket ttl': TICKET_SECONDS,
    'osd backoff on peering': true,
    'osd backoff on degraded': true,
    'mon lease': 2,
    'mon election timeout': 2,
    'mgr tick period': 1,
    'mon tick interval': 1,
    'mgr stats period': 1,
    'osd mon report interval': 1,
    'osd beacon report interval': 2,
  },
});

/**
 * Keeps many numbered appends in flight. An append shows a write that was lost, applied twice or out of order, where
 * an overwrite would hide it.
 */
function appendUnderLoad(pool: Pool) {
  const objects = Array.from({ length: 8 }, () => ({ name: uniqueName('log'), next: 0 }));
  let running = true;
  let completed = 0;
  const writers = objects.flatMap((object) =>
    Array.from({ length: 3 }, async () => {
      while (running) {
        await pool.operate(object.name, new Operation().append(Buffer.from(`${object.next++}\n`)));
        completed++;
        await new Promise((resolve) => setTimeout(resolve, 20));
      }
    }),
  );
  return {
    async progress() {
      const goal = completed + 100;
      await eventually('writes to go on', () => completed > goal);
    },
    async verify() {
      running = false;
      await Promise.all(writers);
      for (const { name, next } of objects) {
        const expected = Array.from({ length: next }, (_, index) => `${index}\n`).join('');
        assert.equal(await cluster.rados('-p', pool.name, 'get', name, '-'), expected);
      }
    },
  };
}

/** Runs a fault under load, and checks that a watch works afterwards. */
async function survives(t: TestContext, poolName: string, fault: (progress: () => Promise<void>) => Promise<unknown>) {
  const client = await connectClient(t, cluster.admin);
  const pool = await client.pool(poolName);
  const watched = uniqueName('watched');
  await pool.write(watched, 0, Buffer.from('x'));
  const watch = await pool.watch(watched, { onNotify: () => Buffer.from('here') });
  const load = appendUnderLoad(pool);
  await load.progress();
  await fault(() => load.progress());
  await load.progress();
  await load.verify();
  await eventually('the watch to answer', async () => {
    const { replies } = await pool.notify(watched, Buffer.alloc(0));
    return replies[0]?.cookie === watch.cookie;
  });
  return client;
}

const osdsUp = (count: number) =>
  eventually(`${count} OSDs up`, async () => (await cluster.json('ceph', 'osd', 'stat')).num_up_osds === count);

test('writes complete once and in order while an OSD is killed, restarted and marked out', async (t) => {
  await survives(t, 'rbd', async (progress) => {
    await cluster.stopDaemon('osd.1');
    await progress();
    cluster.startDaemon('osd.1');
    await osdsUp(3);
    await progress();
    await cluster.ceph('osd', 'out', '2');
    await progress();
    await cluster.ceph('osd', 'in', '2');
  });
});

test('writes complete once and in order while PGs split and merge', async (t) => {
  const pool = await cluster.createPool({ pgs: 2 });
  await survives(t, pool, async () => {
    for (const count of [4, 3]) {
      await cluster.ceph('osd', 'pool', 'set', pool, 'pg_num', `${count}`);
      const current = async () => (await cluster.json('ceph', 'osd', 'pool', 'get', pool, 'pg_num')).pg_num;
      await eventually(`${count} PGs`, async () => (await current()) === count);
    }
  });
});

test('writes complete once and in order over sockets that keep failing', async (t) => {
  await survives(t, 'rbd', async (progress) => {
    await cluster.ceph('config', 'set', 'osd', 'ms_inject_socket_failures', '150');
    for (let round = 0; round < 5; round++) await progress();
    await cluster.ceph('config', 'rm', 'osd', 'ms_inject_socket_failures');
  });
});

test('the client moves to another monitor under the same id, and keeps renewing its tickets', async (t) => {
  const client = await connectClient(t, cluster.admin);
  const endpoint = () => /at (\S+)/.exec(client.monitors.describe())![1];
  const monitor = `mon.${'abc'[cluster.layout.monitors.indexOf(endpoint())]}`;
  const lost = endpoint();
  await cluster.stopDaemon(monitor);
  await client.monCommand({ prefix: 'osd stat' });
  assert.notEqual(endpoint(), lost);
  cluster.startDaemon(monitor);

  // By now the first tickets have run out, and no OSD connection has been made with them.
  await new Promise((resolve) => setTimeout(resolve, TICKET_SECONDS * 1000 + 1000));
  const pool = await client.pool('rbd');
  await pool.write('after-renewal', 0, Buffer.from('x'));
  await pool.watch('after-renewal', { onNotify() {} });
  assert.match(await cluster.rados('-p', 'rbd', 'listwatchers', 'after-renewal'), RegExp(`client.${client.globalId} `));
  assert.equal(client.messenger.tickets.newLogin().globalId, client.globalId);
});

test('a mgr command waits for a restarted mgr', async (t) => {
  const client = await connectClient(t, cluster.admin);
  await client.mgrCommand({ prefix: 'pg stat' });
  await cluster.stopDaemon('mgr.x');
  const answer = client.mgrCommand({ prefix: 'pg stat' });
  cluster.startDaemon('mgr.x');
  assert.match((await answer).output.toString(), /pgs/);
});

test('a full pool holds writes until it has room, and still reads and deletes', async (t) => {
  const name = await cluster.createPool();
  const client = await connectClient(t, cluster.admin);
  const pool = await client.pool(name);
  await pool.write('filler', 0, Buffer.alloc(2 ** 20, 1));
  await pool.write('spare', 0, Buffer.from('x'));
  await cluster.ceph('osd', 'pool', 'set-quota', name, 'max_bytes', '1000');
  await eventually('the pool to be full', () => pool.info.full);

  const held = pool.write('late', 0, Buffer.from('kept'));
  assert.equal((await pool.read('filler', 0, 1))[0], 1);
  await pool.remove('spare');
  assert.deepEqual(client.describeWaits(), [`pool ${name} to have free space, for write on ${name}/late`]);
  await cluster.ceph('osd', 'pool', 'set-quota', name, 'max_bytes', '0');
  await held;
  assert.equal(await cluster.rados('-p', name, 'get', 'late', '-'), 'kept');
});

test('a paused cluster holds requests, and one cancelled meanwhile is never sent', async (t) => {
  const client = await connectClient(t, cluster.admin);
  const pool = await client.pool('rbd');
  await cluster.ceph('osd', 'pause');
  await client.waitForLatestMap();
  const held = pool.write('paused', 0, Buffer.from('kept'));
  await assert.rejects(pool.write('paused', 0, Buffer.from('lost'), { signal: AbortSignal.timeout(200) }), {
    code: 'ETIMEDOUT',
    message: /the cluster's pause flag to be cleared/,
  });
  await cluster.ceph('osd', 'unpause');
  await held;
  assert.equal(await cluster.rados('-p', 'rbd', 'get', 'paused', '-'), 'kept');
});

test('a request for a PG that cannot serve obeys the backoff, and goes on when it is lifted', async (t) => {
  const name = await cluster.createPool({ pgs: 1 });
  await cluster.ceph('osd', 'pool', 'set', name, 'min_size', '2');
  const client = await connectClient(t, cluster.admin);
  const pool = await client.pool(name);
  const replica = `osd.${(await cluster.json('ceph', 'osd', 'map', name, 'any')).acting[1]}`;
  await cluster.stopDaemon(replica);
  await osdsUp(2);

  const writes = ['a', 'b', 'c'].map((text) => pool.operate('log', new Operation().append(Buffer.from(text))));
  await eventually('a backoff', () => client.describeWaits().some((wait) => wait.includes('to become available')));
  cluster.startDaemon(replica);
  await Promise.all(writes);
  assert.equal(await cluster.rados('-p', name, 'get', 'log', '-'), 'abc');
});
