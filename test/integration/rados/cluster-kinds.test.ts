import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { test } from 'node:test';
import { formatAddress, loadCredentials } from '../../../src/ceph/rados/index.js';
import { eventually, runForBytes } from '../../harness/process.js';
import { connectClient } from '../../harness/rados.js';
import { NO_CEPHX, startCluster, type ClusterOptions } from '../../harness/start-cluster.js';

const kinds: Record<string, ClusterOptions> = {
  'messenger v1 alone, and signatures required': {
    v1Only: true,
    mgr: true,
    config: { 'cephx require signatures': true },
  },
  'no CRC of data': { config: { 'ms crc data': false } },
  'no CRC of data, on messenger v1': { v1Only: true, config: { 'ms crc data': false } },
  'IPv6 alone': { host: '::1' },
  'no cephx': { config: NO_CEPHX },
  'no cephx, on messenger v1': { v1Only: true, config: NO_CEPHX },
};

for (const [kind, options] of Object.entries(kinds)) {
  test(`a cluster with ${kind} stores, notifies and fences`, async (t) => {
    const cluster = await startCluster({ osds: 1, mds: 0, mgr: false, store: 'memstore', ...options });
    t.after(() => cluster.stop());
    const client = await connectClient(t, await loadCredentials({ conf: cluster.conf }));
    const pool = await client.pool('rbd');
    const data = randomBytes(3_000_000);
    await pool.write('object', 0, data);
    assert.ok(data.equals(await runForBytes(cluster.command('rados', '-p', 'rbd', 'get', 'object', '-'))));
    assert.ok(data.equals(await pool.read('object', 0, data.length)));
    if (options.mgr) assert.match((await client.mgrCommand({ prefix: 'pg stat' })).output.toString(), /pgs/);

    // This one makes its choice as a Secret would.
    const other = await connectClient(t, { ...cluster.admin, ...(options.config === NO_CEPHX && { key: 'none' }) });
    await (await other.pool('rbd')).watch('object', { onNotify: () => Buffer.from('here') });
    assert.equal((await pool.notify('object', Buffer.alloc(0))).replies[0].clientId, other.globalId);
    const [watcher] = await pool.listWatchers('object');
    assert.equal(formatAddress(watcher.address), formatAddress(other.address));
    await client.blocklist(watcher.address);
    await eventually('the other client to notice', () => other.blocklisted);
  });
}
