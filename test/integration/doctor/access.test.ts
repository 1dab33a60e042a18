import assert from 'node:assert/strict';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { after, describe, test } from 'node:test';
import { uniqueName } from '../../harness/cluster.js';
import { run } from '../../harness/process.js';
import { sharedCluster } from '../../harness/test-cluster.js';
import { applyFix, doctor, names } from './doctor.js';

const cluster = await sharedCluster();
const scratch = await mkdtemp(join(tmpdir(), 'cephlet-doctor-'));
after(() => rm(scratch, { recursive: true }));

// As docs/csi.md lists them.
const RBD_CAPS = { mon: 'profile rbd', mgr: 'profile rbd pool=rbd', osd: 'profile rbd pool=rbd' };
const CEPHFS_CAPS = {
  mon: 'allow r fsname=cephfs',
  mgr: 'allow rw',
  osd: 'allow rw tag cephfs metadata=cephfs, allow rw tag cephfs data=cephfs',
  mds: 'allow r fsname=cephfs path=/volumes, allow rws fsname=cephfs path=/volumes/csi',
};
const RBD = ['--pool', 'rbd'];
const CEPHFS = ['--fs', 'cephfs'];

/** The flags for a config.json and a Secret, as the chart mounts them. */
async function podFlags({ user, key }: { user: string; key: string }, entry = {}) {
  const directory = await mkdtemp(join(scratch, 'pod-'));
  const config = JSON.stringify([{ clusterID: 'prod', monitors: cluster.layout.monitors, ...entry }]);
  for (const [name, text] of Object.entries({ 'config.json': config, userID: user, userKey: key })) {
    await writeFile(join(directory, name), text);
  }
  return ['--config', join(directory, 'config.json'), '--secret-dir', directory];
}

const check = (args: string[], input?: string) => doctor(cluster.command(), ['--only', 'ceph', ...args], { input });

async function assertHealthy(args: string[], input?: string) {
  const report = await check(args, input);
  assert.deepEqual([...report.failed, ...report.warnings], []);
  return report;
}

describe('a healthy cluster', () => {
  test('every daemon is named with the address that Ceph gives for it', async () => {
    const { findings, passed } = await assertHealthy([...RBD, ...CEPHFS]);
    assert.equal(passed.length, findings.length);
    const [mons, osds, mgr, fs] = await Promise.all(
      ['mon', 'osd', 'mgr', 'fs'].map((map) => cluster.json('ceph', map, 'dump')),
    );
    const at = (name: string, { addrvec }) => `${name} ${addrvec[0].addr}`;
    const { info } = fs.filesystems.find(({ mdsmap }) => mdsmap.fs_name === 'cephfs').mdsmap;
    assert.deepEqual(
      passed.filter(({ address }) => address).map(({ subject, address }) => `${subject} ${address}`),
      [
        ...mons.mons.map((mon) => at(`mon.${mon.name}`, mon.public_addrs)),
        ...osds.osds.map((osd) => at(`osd.${osd.osd}`, osd.public_addrs)),
        at(`mgr.${mgr.active_name}`, mgr.active_addrs),
        ...[...Object.values<any>(info), ...fs.standbys].map((mds) => at(`mds.${mds.name}`, mds.addrs)),
      ],
    );
  });

  test("CephFS's least caps do, with a Secret as people type it, and no session or object stays", async () => {
    const { user, key } = await cluster.createUser(CEPHFS_CAPS);
    const { passed, text } = await assertHealthy([
      ...(await podFlags({ user: ` client.${user}\r\n`, key: `${key} \n` })),
      ...CEPHFS,
    ]);
    assert.ok(names(passed).includes('caps mds'));
    assert.ok(!text.includes(key));
    assert.ok(!(await cluster.ceph('tell', 'mds.cephfs:0', 'session', 'ls')).includes(user));
    assert.doesNotMatch(await cluster.rados('-p', 'cephfs_meta', '-N', 'csi', 'ls'), /cephlet-doctor/);
  });

  test("RBD's least caps do, with the key on standard input, and no object or task stays", async () => {
    const login = await cluster.createUser(RBD_CAPS);
    const config = (await podFlags(login)).slice(0, 2);
    await assertHealthy([...config, '--cluster-id', 'prod', '--id', login.user, '--key-file', '-', ...RBD], login.key);
    assert.doesNotMatch(await cluster.rados('-p', 'rbd', 'ls'), /cephlet-doctor/);
    assert.doesNotMatch(await cluster.ceph('rbd', 'task', 'list'), /cephlet-doctor/);
  });
});

test('a wrong key is named, and the fix prints the right one', async () => {
  const { user } = await cluster.createUser(RBD_CAPS);
  const key = await run(['ceph-authtool', '--gen-print-key']);
  const { failed } = await check([...(await podFlags({ user, key })), ...RBD]);
  assert.deepEqual(names(failed), [`key client.${user}`]);
  assert.match(failed[0].detail, /the key is wrong/);
  const keyring = join(scratch, 'keyring');
  await writeFile(keyring, await applyFix(cluster, failed[0]));
  await assertHealthy(['--id', user, '--keyring', keyring, ...RBD]);
});

test('a user with no mon caps at all is refused like a wrong key, and the cause says so', async () => {
  const { failed } = await check(await podFlags(await cluster.createUser({ osd: RBD_CAPS.osd })));
  assert.match(failed[0].detail, /no mon caps/);
});

describe('missing caps are named, and the printed command grants them', { concurrency: 2 }, () => {
  const cases: [target: string[], service: string, cap: string | undefined, denied: RegExp][] = [
    [RBD, 'mon', 'allow command fsid', /read the cluster's maps/],
    [RBD, 'mon', 'allow r', /blocklist/],
    [RBD, 'osd', undefined, /pool rbd/],
    [RBD, 'osd', 'profile rbd-read-only pool=rbd', /pool rbd/],
    [RBD, 'mgr', undefined, /flattened/],
    [CEPHFS, 'mon', 'profile rbd', /list the file systems/],
    [CEPHFS, 'mon', 'allow r fsname=other', /see the file system cephfs/],
    [CEPHFS, 'osd', 'allow rw tag cephfs data=cephfs', /pool cephfs_meta, namespace csi/],
    [CEPHFS, 'mgr', undefined, /manage subvolumes/],
    [CEPHFS, 'mgr', 'allow r', /manage subvolumes/],
    [CEPHFS, 'mds', undefined, /\/volumes\/csi/],
    [CEPHFS, 'mds', 'allow r', /\/volumes\/csi/],
  ];
  for (const [target, service, cap, denied] of cases) {
    test(`${target.join(' ')} with ${service} caps "${cap ?? ''}"`, async () => {
      const least = target === RBD ? RBD_CAPS : CEPHFS_CAPS;
      const caps: Record<string, string> = { ...least };
      if (cap) caps[service] = cap;
      else delete caps[service];
      const login = await cluster.createUser(caps);
      const args = [...(await podFlags(login)), ...target];
      const { failed, warnings } = await check(args);
      const problems = [...failed, ...warnings];
      assert.deepEqual(names(problems), [`caps ${service}`], JSON.stringify(problems));
      assert.equal(problems[0].status, target === RBD && service === 'mgr' ? 'warning' : 'failed');
      assert.match(problems[0].detail, denied);
      await applyFix(cluster, problems[0]);
      await assertHealthy(args);
    });
  }
});

test('a missing pool, and then its missing namespace, are made by the printed commands', async (t) => {
  const pool = uniqueName('pool');
  const cap = `profile rbd pool=${pool} namespace=tenant`;
  const login = await cluster.createUser({ mon: 'profile rbd', mgr: cap, osd: cap });
  const args = [...(await podFlags(login, { rbd: { radosNamespace: 'tenant' } })), '--pool', pool];
  t.after(() => cluster.removePool(pool));
  for (const missing of [pool, `${pool}/tenant`]) {
    const { failed } = await check(args);
    assert.deepEqual(names(failed), [`pool ${missing}`]);
    assert.match(failed[0].detail, /does not exist/);
    await applyFix(cluster, failed[0]);
  }
  await assertHealthy(args);
});

test('a missing subvolume group is made by the printed command', async (t) => {
  const group = uniqueName('group');
  const login = await cluster.createUser({ ...CEPHFS_CAPS, mds: CEPHFS_CAPS.mds.replace(/csi$/, group) });
  const args = [...(await podFlags(login, { cephFS: { subvolumeGroup: group } })), ...CEPHFS];
  const { failed } = await check(args);
  assert.deepEqual(names(failed), [`fs /volumes/${group}`]);
  await applyFix(cluster, failed[0]);
  t.after(() => cluster.ceph('fs', 'subvolumegroup', 'rm', 'cephfs', group));
  await assertHealthy(args);
});

test('a misspelt file system is told from those that exist', async () => {
  const { failed } = await check(['--fs', 'cepfs']);
  assert.deepEqual(names(failed), ['fs cepfs']);
  assert.match(failed[0].detail, /does not exist; this key sees: .*cephfs/);
});

test('mistakes in the configuration are named before anything is sent', async () => {
  const { admin } = cluster;
  const twice = { ...admin, key: Buffer.from(admin.key).toString('base64') };
  const mistakes: [string[], RegExp][] = [
    [await podFlags(twice), /base64-encoded twice/],
    [await podFlags(admin, { monitors: ['127.0.0.1:99999'] }), /port above 65535/],
    [[...(await podFlags(admin)), '--cluster-id', 'test'], /"test" is not in .*which has "prod"/],
    [(await podFlags(admin)).slice(0, 2), /--config needs a key/],
    [['--conf', join(scratch, 'absent')], /found no ceph.conf/],
  ];
  for (const [args, cause] of mistakes) {
    const { findings, failed } = await check(args);
    assert.equal(findings.length, 1);
    assert.match(failed[0].detail, cause);
  }
});
