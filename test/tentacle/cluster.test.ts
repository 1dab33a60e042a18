import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { test } from 'node:test';
import { Operation, RadosClient } from '../../src/ceph/rados/index.js';
import { range } from '../harness/crush-maps.js';
import { eventually, runForBytes } from '../harness/process.js';
import { connectClient } from '../harness/rados.js';
import { privateCluster } from '../harness/test-cluster.js';

const cluster = await privateCluster({ osds: 4, mds: 0, mgr: false, config: { 'osd backoff on degraded': true } });
const stored = (pool: string, name: string) => runForBytes(cluster.command('rados', '-p', pool, 'get', name, '-'));

test('a connected client lets the minimum release rise, and then uses a pool with an MSR rule', async (t) => {
  const client = await connectClient(t, cluster.admin);
  for (const release of ['squid', 'tentacle']) await cluster.ceph('osd', 'set-require-min-compat-client', release);
  for (const osd of range(4))
    await cluster.ceph('osd', 'crush', 'set', `osd.${osd}`, '1', 'root=default', `host=h${osd >> 1}`);
  const spread = ['crush-failure-domain=host', 'crush-num-failure-domains=2', 'crush-osds-per-failure-domain=2'];
  await cluster.ceph('osd', 'erasure-code-profile', 'set', 'wide', 'k=2', 'm=2', ...spread);
  await cluster.ceph('osd', 'pool', 'create', 'wide', '8', 'erasure', 'wide');
  assert.match(await cluster.ceph('osd', 'crush', 'rule', 'dump', 'wide'), /choosemsr/);

  const [before, after] = [await client.pool('wide'), await (await connectClient(t, cluster.admin)).pool('wide')];
  const data = randomBytes(65536);
  for (const index of range(32)) await before.operate(`object${index}`, new Operation().writeFull(data));
  for (const index of range(32)) assert.deepEqual(await after.read(`object${index}`, 0, data.length), data);
  assert.deepEqual(await stored('wide', 'object0'), data);
  await cluster.removePool('wide');
});

test('the refusal of a right key whose type is no longer allowed names the type', async () => {
  await cluster.ceph('mon', 'set', 'auth_allowed_ciphers', 'aes,aes256k');
  await cluster.ceph('config', 'set', 'mon', 'mon_auth_allow_insecure_key', 'true');
  const key = await cluster.ceph('auth', 'get-or-create-key', 'client.old', '--key-type=aes', 'mon', 'profile rbd');
  const credentials = { ...cluster.admin, user: 'old', key: key.trim() };
  (await RadosClient.connect(credentials)).close();
  await cluster.ceph('mon', 'set', 'auth_allowed_ciphers', 'aes256k');
  await assert.rejects(RadosClient.connect(credentials), { code: 'EACCES', message: /keys of its type, aes$/ });
});

test('a write that an optimised erasure-coded PG backs off goes on when a parity shard leads it', async (t) => {
  await cluster.ceph('osd', 'erasure-code-profile', 'set', 'fast', 'k=2', 'm=2', 'crush-failure-domain=osd');
  await cluster.ceph('osd', 'pool', 'create', 'fast', '1', 'erasure', 'fast');
  const settings = { allow_ec_overwrites: 'true', allow_ec_optimizations: 'true', min_size: '2' };
  for (const setting of Object.entries(settings)) await cluster.ceph('osd', 'pool', 'set', 'fast', ...setting);
  const placement = () => cluster.json('ceph', 'osd', 'map', 'fast', 'object');
  const [first, , , last] = (await placement()).up;
  for (const osd of [first, last]) await cluster.stopDaemon(`osd.${osd}`);
  await cluster.ceph('osd', 'down', `${first}`, `${last}`);
  await cluster.ceph('osd', 'set', 'norecover');

  const reasons: string[] = [];
  const note = (_: object, message: string) => void reasons.push(message);
  const client = await connectClient(t, {
    ...cluster.admin,
    log: { debug: note, info: note, warn: note, error: note },
  });
  const pool = await client.pool('fast');
  await pool.operate('object', new Operation().writeFull(randomBytes(65536)));
  cluster.startDaemon(`osd.${last}`);
  await eventually('the last shard to return', async () => (await placement()).acting[3] === last);
  await pool.operate('settled', new Operation().create());

  const data = randomBytes(65536);
  await pool.operate('object', new Operation().writeFull(data), { signal: AbortSignal.timeout(60_000) });
  assert.match(reasons.join(), /to end a backoff/);
  assert.deepEqual(await stored('fast', 'object'), data);
});
