import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Operation, type Pool } from '../../src/ceph/rados/index.js';
import { connectClient } from '../harness/rados.js';
import { privateCluster } from '../harness/test-cluster.js';

const cluster = await privateCluster({ mds: 0, mgr: false, store: 'memstore', config: { 'osd pool default size': 3 } });

test('I/O follows pg_upmap_primary as it is set, found in a full map and removed', async (t) => {
  await cluster.ceph('osd', 'set-require-min-compat-client', 'reef');
  const name = await cluster.createPool({ pgs: 1 });
  const located = () => cluster.json('ceph', 'osd', 'map', name, 'log');
  const { pgid, acting } = await located();

  let expected = '';
  // An OSD drops a request that is meant for another without a word, so a wrong primary shows as a timeout.
  async function appendThrough(pool: Pool, primary: number) {
    assert.equal((await located()).acting_primary, primary);
    const signal = AbortSignal.timeout(60_000);
    const line = `through osd.${primary}\n`;
    await pool.operate('log', new Operation().append(Buffer.from(line)), { signal });
    expected += line;
    assert.equal(String(await pool.read('log', 0, 4096, { signal })), expected);
  }

  const early = await connectClient(t, cluster.admin);
  const pool = await early.pool(name);
  await appendThrough(pool, acting[0]);
  await pool.watch('log', { onNotify: () => Buffer.from('here') });

  await cluster.ceph('osd', 'pg-upmap-primary', pgid, `${acting[2]}`);
  await appendThrough(pool, acting[2]);
  await early.waitForLatestMap();
  assert.deepEqual(early.osdMap.placement(pool.id, 0).acting, (await located()).acting);
  assert.match(await cluster.rados('-p', name, 'notify', 'log', 'anyone?'), /here/);

  const late = await (await connectClient(t, cluster.admin)).pool(name);
  await appendThrough(late, acting[2]);

  await cluster.ceph('osd', 'rm-pg-upmap-primary', pgid);
  await appendThrough(pool, acting[0]);
  await appendThrough(late, acting[0]);
  assert.equal(await cluster.rados('-p', name, 'get', 'log', '-'), expected);
});
