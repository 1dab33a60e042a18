import assert from 'node:assert/strict';
import { describe, test, type TestContext } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { Operation, RadosClient } from '../../../src/ceph/rados/index.js';
import { eventually } from '../../harness/process.js';
import { connectClient } from '../../harness/rados.js';
import { startCluster, type ClusterOptions } from '../../harness/start-cluster.js';

async function newCluster(t: TestContext, config: ClusterOptions['config'] = {}) {
  const cluster = await startCluster({ osds: 1, mds: 0, mgr: false, store: 'memstore', config });
  t.after(() => cluster.stop());
  return cluster;
}

function recorder() {
  const lines: string[] = [];
  const note = (_: object, message: string) => void lines.push(message);
  const matching = (pattern: RegExp) => lines.filter((line) => pattern.test(line));
  return { log: { debug: note, info: note, warn: note, error: note }, matching };
}

// These mostly wait for time to pass.
describe('a client keeps its connections', { concurrency: true }, () => {
  test('to a monitor that sends it maps all the time, and hears nothing in return', async (t) => {
    const cluster = await newCluster(t, { 'mon session timeout': 20, 'mon tick interval': 1 });
    const { log, matching } = recorder();
    await connectClient(t, { ...cluster.admin, log });
    const admin = await connectClient(t, cluster.admin);
    for (let round = 0; round < 16; round++) {
      await admin.monCommand({ prefix: round % 2 ? 'osd unset' : 'osd set', key: 'noout' });
      await sleep(2000);
    }
    assert.deepEqual(matching(/lost the connection/), []);
  });

  test('to an OSD that reads nothing for over 30 s, whether or not its socket is full', async (t) => {
    const cluster = await newCluster(t);
    const { log, matching } = recorder();
    const connect = async () => (await connectClient(t, { ...cluster.admin, log })).pool('rbd');
    const [small, large] = await Promise.all([connect(), connect()]);
    for (const pool of [small, large]) await pool.write('first', 0, Buffer.from('x'));
    const osd = cluster.daemons.get('osd.0')!;
    osd.kill('SIGSTOP');
    const writes = [small.write('small', 0, Buffer.from('y')), large.write('large', 0, Buffer.alloc(32 << 20))];
    await sleep(37_000);
    osd.kill('SIGCONT');
    await Promise.all(writes);
    assert.deepEqual(matching(/lost the connection/), []);
  });

  test('and its tickets after its key is rotated, and takes the new key', async (t) => {
    const cluster = await newCluster(t, { 'auth service ticket ttl': 12 });
    const user = await cluster.createUser({ mon: 'profile rbd', osd: 'profile rbd pool=rbd' });
    const { log, matching } = recorder();
    const client = await connectClient(t, { ...user, log });
    const key = await cluster.rotateKey(user.user);
    await eventually('the refusal', () => client.keyRefused);
    assert.notDeepEqual(matching(/is no longer accepted/), []);

    // By then the first ticket for the OSDs has run out.
    await sleep(13_000);
    await (await client.pool('rbd')).operate('object', new Operation().create());
    client.replaceKey(key);
    await eventually('the new key to be accepted', () => !client.keyRefused);
    assert.deepEqual(matching(/lost the connection to mon/), []);
  });
});

test("a monitor of another cluster among the addresses fails no login, and is named if ours don't answer", async (t) => {
  const [ours, other] = await Promise.all([newCluster(t), newCluster(t)]);
  const credentials = { ...ours.admin, monitors: [...other.admin.monitors, ...ours.admin.monitors] };
  for (let round = 0; round < 12; round++) (await RadosClient.connect(credentials)).close();
  await ours.stopDaemon('mon.a');
  const message = new RegExp(`${other.admin.monitors[0]} refused.*No other let it in: .*connection refused`);
  await assert.rejects(RadosClient.connect(credentials), { code: 'EACCES', message });
});
