import assert from 'node:assert/strict';
import { it, type TestContext } from 'node:test';
import { Scratch } from '../../harness/cephfs.js';
import { uniqueName } from '../../harness/cluster.js';
import { TestNode, type EngineOptions } from '../../harness/engine.js';
import { cephFuseWithAcls, withAclHelpers } from '../../harness/permissions.js';
import { stop } from '../../harness/process.js';
import { Release } from '../../harness/released.js';
import { sharedCluster } from '../../harness/test-cluster.js';
import { upgradeEngine } from './upgrade.js';

const [cluster, release] = await Promise.all([sharedCluster(), Release.build()]);
const SHARED = `acl('u::rw,u:7:rw,g::,m::rw,o::')`;

async function volume(t: TestContext, options?: EngineOptions) {
  const scratch = await Scratch.create(cluster);
  const [node, theirs] = await Promise.all([TestNode.start(options), cephFuseWithAcls(scratch)]);
  const [volumeId, mountPoint] = [uniqueName('volume'), await scratch.newMountPoint()];
  const request = { volumeId, credentials: cluster.admin, path: scratch.path, mountPoint };
  await node.client.mountCephfs({ ...request, readOnly: false, shared: true });
  const [app, judge] = await Promise.all([scratch.program(mountPoint), theirs.program()].map(withAclHelpers));
  t.after(async () => {
    await stop(app.child, 'SIGKILL');
    await node.remove();
    await scratch.remove();
  });
  return { node, app, judge, healthy: () => node.becomes(volumeId, 'healthy') };
}

it('a mount of the released engine takes no ACL, and keeps the stored ones right', async (t) => {
  const { node, app, judge, healthy } = await volume(t, { wrapper: release.wrapper });
  await judge.run(`
    put('file', b''); os.setxattr('file', ACCESS, ${SHARED})
    os.mkdir('team'); os.setxattr('team', DEFAULT, ${SHARED})`);
  await upgradeEngine(node, release);
  await healthy();

  for (const change of [`os.setxattr('file', ACCESS, ${SHARED})`, `os.removexattr('file', ACCESS)`])
    assert.match(await app.outcome(change), /ENOTSUP|EOPNOTSUPP/);
  await app.run(`os.chmod('file', 0o640); os.umask(0o027); put('plain', b''); put('team/new', b'')`);
  await app.run(`os.setxattr('plain', 'user.a', b'1')`);
  const masked = ['0o100640', { 'system.posix_acl_access': await app.run(`acl('u::rw,u:7:rw,g::,m::r,o::').hex()`) }];
  for (const program of [app, judge]) {
    const seen = await program.run(`[look(name) for name in ('file', 'team/new', 'plain')]`);
    assert.deepEqual(seen, [masked, masked, ['0o100640', { 'user.a': '31' }]]);
  }

  await app.run(`os.chmod('plain', 0o6777)`);
  assert.equal(await app.run(`attempt(lambda: os.chown('plain', -1, -1), 7, 7)`), 'EPERM');
  assert.equal(await app.run(`attempt(lambda: put('plain', b'x'), 7, 7)`), 'ok');
  assert.equal(await judge.run(`look('plain')[0]`), '0o100777');
});

it("a mount of this engine goes on taking ACLs, also with an engine that cannot see its callers' processes", async (t) => {
  const { node, app, healthy } = await volume(t);
  const old = node.engine;
  await node.startEngine({ wrapper: ['unshare', '--pid', '--kill-child'] });
  await old.logged('handed');
  await healthy();

  await app.run(`put('file', b''); os.setxattr('file', ACCESS, ${SHARED})`);
  assert.deepEqual(await app.run(`[may('file', O_RDWR, 7, 7), may('file', O_RDWR, 8, 0)]`), ['ok', 'EACCES']);
  const modeAfter = (mode: string, change: string) =>
    app.run(`put('tool', b''); os.chmod('tool', ${mode}); attempt(lambda: ${change}, 7, 7); look('tool')[0]`);
  assert.equal(await modeAfter('0o6777', `os.chown('tool', -1, -1)`), '0o106777');
  assert.equal(await modeAfter('0o6766', `os.write(os.open('tool', O_RDWR), b'x')`), '0o100766');
  assert.equal(await modeAfter('0o6777', `fallocate(os.open('tool', O_RDWR), 0, 0, 1)`), '0o100777');
  await app.run(`os.mkdir('team'); os.chmod('team', 0o2770); os.setxattr('team', ACCESS, ${SHARED})`);
  assert.equal(await app.run(`look('team')[0]`), '0o42660');
});
