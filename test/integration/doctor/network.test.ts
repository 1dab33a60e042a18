import assert from 'node:assert/strict';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { after, test } from 'node:test';
import { uniqueName } from '../../harness/cluster.js';
import { attempt, cephletCommand, eventually, run } from '../../harness/process.js';
import { privateCluster } from '../../harness/test-cluster.js';
import { applyFix, doctor, names } from './doctor.js';

const netns = uniqueName('cephlet');
const ip = (...args: string[]) => run(['ip', '-n', netns, ...args]);
await run(['ip', 'netns', 'add', netns]);
after(() => run(['ip', 'netns', 'delete', netns]));
await ip('link', 'set', 'lo', 'up');
// Loopback's routes come before every rule, until they are moved back.
await ip('rule', 'add', 'pref', '100', 'lookup', 'local');
await ip('rule', 'delete', 'pref', '0');

const cluster = await privateCluster({ netns, monitors: 3, osds: 2, mds: 0, mgr: false, store: 'memstore' });
await eventually('a full quorum', async () => (await cluster.json('ceph', 'quorum_status')).quorum.length === 3);
const check = (...args: string[]) => doctor(cluster.command(), ['--only', 'ceph', '--pool', 'rbd', ...args]);
const osdAddress: string = (await cluster.json('ceph', 'osd', 'dump')).osds[1].public_addrs.addrvec[0].addr;

async function withRule<T>(rule: string[], action: () => Promise<T>) {
  await ip('rule', 'add', 'pref', '10', 'ipproto', 'tcp', ...rule);
  try {
    return await action();
  } finally {
    await ip('rule', 'delete', 'pref', '10');
  }
}

const portOf = (address: string) => address.split(':')[1];
const silence = (address: string) => ['sport', portOf(address), 'blackhole'];
/** Connecting fails at once, with EACCES. It holds for `nobody` alone, so the daemons still reach each other. */
const forbid = (address: string) => ['dport', portOf(address), 'uidrange', '65534-65534', 'prohibit'];
const mayRead = ['--inh-caps', '+dac_read_search', '--ambient-caps', '+dac_read_search'];
const asNobody = cluster.command('setpriv', '--reuid', '65534', ...mayRead, '--');

test('a blocked OSD port is named, and the rest is still checked', async () => {
  const { failed, passed, warnings } = await withRule(silence(osdAddress), check);
  assert.deepEqual(names(failed), ['osd osd.1']);
  assert.equal(failed[0].address, osdAddress);
  assert.match(failed[0].detail, /no TCP connection/);
  for (const name of ['osd osd.0', 'caps osd', 'pool rbd']) assert.ok(names(passed).includes(name), name);
  assert.deepEqual(names(warnings), ['mgr mgr']);
  assert.deepEqual((await check()).failed, []);
});

test('a port that the host forbids is not taken for a refused key', async () => {
  const command = [...asNobody, ...cephletCommand, 'doctor', '--only', 'ceph', '--timeout', '60'];
  const { status, stdout } = await withRule(forbid(osdAddress), () => attempt(command));
  assert.equal(status, 1);
  assert.match(
    stdout.toString(),
    new RegExp(`^FAIL +osd +osd.1 at ${osdAddress}: .*EACCES.*\n +Fix: .*firewalls`, 'm'),
  );
});

test('a monitor that answers only on its other port is a warning', async () => {
  const { failed, warnings } = await withRule(forbid(cluster.layout.monitors[2]), () =>
    doctor(asNobody, ['--only', 'ceph']),
  );
  assert.deepEqual(failed, []);
  assert.deepEqual(names(warnings), ['mon mon.c', 'mgr mgr']);
});

test('a configured monitor that the cluster does not have is a warning', async () => {
  const conf = join(cluster.layout.directory, 'stale.conf');
  await writeFile(conf, `mon_host = 127.0.0.1:1 ${cluster.layout.monitors[0]}\nkey = ${cluster.admin.key}`);
  const { failed, passed, warnings } = await check('--conf', conf);
  assert.deepEqual([failed, warnings[0].address], [[], '127.0.0.1:1']);
  assert.match(warnings[0].detail, /not in the cluster's monitor map/);
  assert.ok(names(passed).includes('mon mon.c'));
});

test('the pause flag is named, and the printed command clears it', async () => {
  await cluster.ceph('osd', 'pause');
  const { failed } = await check();
  assert.deepEqual(names(failed), ['pool rbd']);
  await applyFix(cluster, failed[0]);
  assert.deepEqual((await check()).failed, []);
});

test('an OSD that is down is a warning, until a PG has too few', async () => {
  await cluster.stopDaemon('osd.1', 'SIGTERM');
  await cluster.ceph('osd', 'down', '1');
  const { failed, warnings } = await check();
  assert.deepEqual([names(failed), names(warnings)], [[], ['osd osd.1', 'mgr mgr']]);
  await cluster.ceph('osd', 'pool', 'set', 'rbd', 'min_size', '2');
  assert.match((await check()).failed[0].detail, /8 of 8 PGs have fewer OSDs than min_size 2/);
});

test('a stopped monitor is named, and with all stopped the key is not blamed', async () => {
  await cluster.stopDaemon('mon.c');
  await eventually('a new quorum', async () => (await cluster.json('ceph', 'quorum_status')).quorum.length === 2);
  const one = (await check()).failed.filter(({ check }) => check === 'mon');
  assert.deepEqual(
    one.map(({ subject, address, detail }) => [subject, address, detail]),
    [['mon.c', cluster.layout.monitors[2], 'connection refused']],
  );
  await Promise.all(['mon.a', 'mon.b'].map((name) => cluster.stopDaemon(name)));
  const { failed } = await check();
  assert.deepEqual(new Set(names(failed)), new Set(['mon mon']));
  for (const monitor of cluster.layout.monitors) assert.ok(failed.some(({ address }) => address === monitor));
});
