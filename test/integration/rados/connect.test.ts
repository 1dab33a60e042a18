import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer, type AddressInfo } from 'node:net';
import { test } from 'node:test';
import { formatAddress, loadCredentials, RadosClient } from '../../../src/ceph/rados/index.js';
import { uniqueName } from '../../harness/cluster.js';
import { eventually } from '../../harness/process.js';
import { connectClient } from '../../harness/rados.js';
import { sharedCluster } from '../../harness/test-cluster.js';

const cluster = await sharedCluster();
const [, v1Monitor] = /v1:([\d.:]+)/.exec(readFileSync(cluster.conf, 'utf8'))!;

async function closedPort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address() as AddressInfo;
  await once(server.close(), 'close');
  return port;
}

test('ceph.conf and its keyring are enough to connect', async (t) => {
  const client = await connectClient(t, await loadCredentials({ conf: cluster.conf }));
  assert.equal(client.fsid, (await cluster.ceph('fsid')).trim());
});

test('a wrong key and an unknown user are refused at once', async () => {
  const other = await cluster.createUser({ mon: 'allow r' });
  const refusal = { code: 'EACCES', message: /refused client\.\w+: the key is wrong, or there is no such user/ };
  await assert.rejects(RadosClient.connect({ ...cluster.admin, key: other.key }), refusal);
  await assert.rejects(RadosClient.connect({ ...cluster.admin, user: 'nobody' }), refusal);
  await assert.rejects(RadosClient.connect({ ...cluster.admin, key: other.key, monitors: [v1Monitor] }), refusal);
  await assert.rejects(RadosClient.connect({ ...cluster.admin, key: undefined }), /requires cephx/);
});

test('an unreachable monitor is named when the call gives up', async () => {
  const port = await closedPort();
  const options = { ...cluster.admin, monitors: [`127.0.0.1:${port}`], signal: AbortSignal.timeout(1500) };
  await assert.rejects(RadosClient.connect(options), {
    code: 'ETIMEDOUT',
    message: `timed out waiting for a monitor: mon at 127.0.0.1:${port} (connection refused)`,
  });
});

test('hunting passes over monitors that refuse or never answer', async (t) => {
  const silent = createServer((socket) => socket.resume().on('error', () => {})).listen(0, '127.0.0.1');
  await once(silent, 'listening');
  t.after(() => silent.close());
  const dead = [await closedPort(), (silent.address() as AddressInfo).port].map((port) => `127.0.0.1:${port}`);
  const byName = cluster.layout.monitors[0].replace('127.0.0.1', 'localhost');
  const client = await connectClient(t, { ...cluster.admin, monitors: [...dead, byName] });
  assert.ok(client.osdMap.poolByName('rbd'));
});

test('a client that was given only a v1 port moves to v2 under the same id', async (t) => {
  const client = await connectClient(t, { ...cluster.admin, monitors: [v1Monitor] });
  await eventually('the v2 port', () => client.monitors.describe() === `mon.a at ${cluster.layout.monitors[0]}`);
  await client.monCommand({ prefix: 'osd stat' });
  assert.equal(client.messenger.tickets.newLogin().globalId, client.globalId);
});

test('a client that insists on secure mode refuses a v1 port', async () => {
  await assert.rejects(RadosClient.connect({ ...cluster.admin, monitors: [v1Monitor], modes: ['secure'] }), {
    code: 'EPROTONOSUPPORT',
    message: /speaks messenger v1, which has no secure mode/,
  });
});

test('monitor and mgr commands return output, and fail in the words of the daemon', async (t) => {
  const client = await connectClient(t, cluster.admin);
  const key = uniqueName('key');
  await client.monCommand({ prefix: 'config-key set', key }, { input: Buffer.from('from input') });
  assert.equal(await cluster.ceph('config-key', 'get', key), 'from input');
  await assert.rejects(client.monCommand({ prefix: 'osd pool get', pool: 'absent', var: 'size' }), {
    code: 'ENOENT',
    message: /unrecognized pool 'absent'/,
  });

  const { output } = await client.mgrCommand({ prefix: 'fs volume ls', format: 'json' });
  assert.ok(JSON.parse(output.toString()).some(({ name }) => name === 'cephfs'));
  await assert.rejects(client.mgrCommand({ prefix: 'fs subvolume getpath', vol_name: 'cephfs', sub_name: 'absent' }), {
    code: 'ENOENT',
    message: /subvolume 'absent' does not exist/,
  });
});

test('statfs agrees with ceph df', async (t) => {
  const client = await connectClient(t, cluster.admin);
  await eventually('equal totals', async () => {
    const { stats } = await cluster.json('ceph', 'df');
    return stats.total_bytes > 0 && stats.total_bytes === (await client.statfs()).totalBytes;
  });
});

test('a blocklisted client fails for good, and its neighbour on the host goes on', async (t) => {
  const user = await cluster.createUser({ mon: 'profile rbd', osd: 'profile rbd pool=rbd' });
  const [fencer, victim] = await Promise.all([connectClient(t, user), connectClient(t, user)]);
  const pool = await victim.pool('rbd');
  const name = uniqueName('fenced');
  await pool.write(name, 0, Buffer.from('before'));
  const told = new Promise((resolve) => victim.onBlocklisted(resolve));

  await fencer.blocklist(victim.address, { seconds: 600 });
  assert.ok((await cluster.ceph('osd', 'blocklist', 'ls')).includes(formatAddress(victim.address)));
  await told;
  await cluster.ceph('osd', 'blocklist', 'rm', formatAddress(victim.address));

  await assert.rejects(pool.write(name, 0, Buffer.from('after!')), { code: 'ESHUTDOWN' });
  assert.equal((await (await fencer.pool('rbd')).read(name, 0, 6)).toString(), 'before');
  await assert.rejects(fencer.blocklist({ ...victim.address, nonce: 0 }), /every client of its host/);
});
