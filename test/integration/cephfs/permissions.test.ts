import assert from 'node:assert/strict';
import { constants } from 'node:fs';
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { after, before, describe, it, type TestContext } from 'node:test';
import { ACCESS_ACL } from '../../../src/ceph/cephfs/index.js';
import { creationCalls } from '../../../src/engine/cephfs/adapter/creation.js';
import { Permissions } from '../../../src/engine/cephfs/permissions/index.js';
import { complaints, Scratch, type Mounted, type Program } from '../../harness/cephfs.js';
import { asPod, cephFuseWithAcls, lacksIdMapping, script, withAclHelpers } from '../../harness/permissions.js';
import { attempt, run } from '../../harness/process.js';
import { sharedCluster } from '../../harness/test-cluster.js';

const cluster = await sharedCluster();
const STEPS = process.env.CEPHLET_TEST_FORM === 'long' ? 4000 : 600;

describe('permissions, beside tmpfs', { timeout: 900_000 }, () => {
  async function compare(t: TestContext, seed: number, as: typeof asPod = () => []) {
    const scratch = await Scratch.during(t, cluster);
    const [mount, reference] = await Promise.all([scratch.mount(), scratch.newMountPoint()]);
    await run(['mount', '-t', 'tmpfs', '-o', 'mode=755', 'reference', reference]);
    const directories = [reference, mount.directory];
    // A pod's root may have no way into the checkout, so the script comes on the standard input.
    const input = await readFile(script('permission-steps.py'));
    const command = [...as(...directories), '/usr/bin/python3', '-', `${seed}`, `${STEPS}`, ...directories];
    const counts = JSON.parse(await run(command, { input, cwd: '/', timeoutMs: 900_000 }));
    const clearing = ['write', 'truncate', 'ftruncate', 'O_TRUNC', 'fallocate', 'chown', 'chown to nobody new'];
    for (const kind of [...clearing, 'set access ACL'])
      assert.ok(counts[`${kind}: cleared`] && counts[`${kind}: ok`], `no ${kind} cleared a bit, or none kept one`);
    assert.deepEqual(complaints(mount), []);
  }

  it('random steps of random users end alike', (t) => compare(t, 1));
  it('so they do in a pod with a user namespace', { skip: lacksIdMapping }, (t) => compare(t, 2, asPod));
});

describe('ACLs, beside ceph-fuse', { timeout: 300_000 }, () => {
  let scratch: Scratch;
  let mount: Mounted;
  let app: Program;
  let judge: Program;

  before(async () => {
    scratch = await Scratch.create(cluster);
    const theirs = await cephFuseWithAcls(scratch);
    mount = await scratch.mount();
    [app, judge] = await Promise.all([mount, theirs].map((each) => withAclHelpers(each.program())));
  });
  after(() => scratch.remove());

  it('both store the same modes and bytes', async () => {
    const make = (top: string) => `
      os.mkdir('${top}'); os.umask(0o077)
      os.setxattr('${top}', DEFAULT, acl('u::rwx,u:7:rwx,g::rx,g:8:w,m::rwx,o::r'))
      put('${top}/file', b''); os.mkdir('${top}/directory', 0o751); os.mkfifo('${top}/fifo', 0o660)
      put('${top}/chmod', b''); os.chmod('${top}/chmod', 0o415)
      put('${top}/plain', b''); os.setxattr('${top}/plain', ACCESS, acl('u::r,g::w,o::x'))
      put('${top}/set', b''); os.setxattr('${top}/set', ACCESS, acl('u::r,g::,g:9:rwx,m::wx,o::'))
      os.umask(0o022)`;
    await Promise.all([app.run(make('ours')), judge.run(make('theirs'))]);
    const look = (top: string) => `[look('${top}/' + name) for name in 'file directory fifo chmod set'.split()]`;
    const wanted = await judge.run(look('theirs'));
    assert.ok(wanted.every(([, xattrs]: any) => ACCESS_ACL in xattrs));
    assert.deepEqual(await judge.run(look('ours')), wanted);
    assert.deepEqual(await app.run(look('theirs')), wanted);
    assert.deepEqual(await judge.run(`look('ours/plain')`), ['0o100421', {}]);
    // Setting an ACL afterwards would have moved the ctime.
    const ages = `[s.st_ctime_ns - s.st_mtime_ns for s in map(os.stat, ['ours/file', 'ours/directory', 'ours/fifo'])]`;
    assert.deepEqual(await judge.run(ages), [0, 0, 0]);
  });

  it("another client's change of an ACL holds at once, by any way to the file", async () => {
    await app.run(`os.mkdir('inside'); put('inside/file', b''); os.link('inside/file', 'link')`);
    await app.run(`fd = os.open('link', O_RDONLY); directory = os.open('inside', O_RDONLY)`);
    const ways = `[may(path, O_RDONLY, 7, 7) for path in ('inside/file', 'link', f'/proc/self/fd/{fd}')]`;
    const through = `attempt(lambda: os.stat('file', dir_fd=directory), 7, 7)`;
    // The mode stays the same throughout, so that only the ACL can tell.
    for (const rights of ['rx', '', 'rx', '']) {
      const set = (path: string) => `os.setxattr('${path}', ACCESS, acl('u::rwx,u:7:${rights},g::rx,m::rx,o::rx'))`;
      const outcome = rights ? 'ok' : 'EACCES';
      await judge.run(set('link'));
      assert.deepEqual(await app.run(ways), [outcome, outcome, outcome]);
      await judge.run(set('inside'));
      assert.equal(await app.run(through), outcome);
      await judge.run(`os.removexattr('inside', ACCESS)`);
    }
  });

  it('a snapshot keeps its ACLs, and .snap is guarded by that of its directory', async () => {
    await app.run(`
      os.mkdir('kept'); put('kept/file', b'')
      os.setxattr('kept', ACCESS, acl('u::rwx,u:7:rwx,g::x,m::rwx,o::x'))
      os.setxattr('kept/file', ACCESS, acl('u::rw,u:7:r,g::,m::r,o::'))
      then = look('kept/file'); os.mkdir('kept/.snap/then')
      os.removexattr('kept/file', ACCESS)`);
    assert.deepEqual(await app.run(`look('kept/.snap/then/file')`), await app.run('then'));
    const readers = `[may('kept/.snap/then/file', O_RDONLY, *ids) for ids in ((7, 7), (8, 0))]`;
    assert.deepEqual(await app.run(readers), ['ok', 'EACCES']);
    assert.equal(await app.run(`attempt(lambda: os.mkdir('kept/.snap/now'), 8, 0)`), 'EACCES');
    assert.equal(await app.outcome(`os.removexattr('kept/.snap/then/file', ACCESS)`), 'EROFS');
  });

  it('cp -a copies ACLs out and back', async () => {
    await app.run(`
      os.mkdir('tree'); os.setxattr('tree', DEFAULT, acl('u::rwx,u:7:rw,g::,m::rwx,o::'))
      put('tree/file', b''); put('tree/plain', b''); os.removexattr('tree/plain', ACCESS); os.chmod('tree/file', 0o2750)`);
    const outside = join(scratch.directory, 'outside');
    await run(['cp', '-a', join(mount.directory, 'tree'), outside]);
    await run(['cp', '-a', outside, join(mount.directory, 'copy')]);
    const look = (top: string) => judge.run(`[look('${top}' + name) for name in ('', '/file', '/plain')]`);
    assert.deepEqual(await look('copy'), await look('tree'));
  });

  it('a file that another client has just made is not opened past its ACL, or truncated with its set-id bits', async () => {
    await judge.run(`
      put('denied', b''); os.setxattr('denied', ACCESS, acl('u::rw,u:7:,g::rw,m::rw,o::rw'))
      put('tool', b'code'); os.chmod('tool', 0o4777)`);
    // The kernel sends CREATE for a name that exists only if it loses a race, so the test sends it.
    const fs = await scratch.library();
    const nodes: any = { fs, withInode: (_: bigint, __: unknown, action: any) => action(fs.root) };
    const { create } = creationCalls(nodes, new Permissions(fs, { canResend: true, canExpireEntries: true }, () => {}));
    const caller = { uid: 7, gid: 7, pid: 0, resent: false, signal: new AbortController().signal };
    for (const name of ['denied', 'tool']) {
      const flags = constants.O_CREAT | constants.O_WRONLY | constants.O_TRUNC;
      await assert.rejects(async () => create(1n, Buffer.from(name), 0o100644, flags, caller), { code: 'ESTALE' });
    }
    assert.equal(await judge.run(`get('tool')`), 'code');
  });
});

describe('keys and id-mapped mounts', { timeout: 300_000 }, () => {
  async function mountWith(t: TestContext, mds: string, ...flags: string[]) {
    const scratch = await Scratch.during(t, cluster);
    const admin = await scratch.library();
    await admin.setAttributes(admin.root, { mode: 0o777 });
    await admin.unmount();
    const { user, key } = await cluster.createUser({ mon: 'allow r', osd: 'allow rw', mds });
    const keyring = join(scratch.directory, 'keyring');
    await writeFile(keyring, `[client.${user}]\nkey = ${key}\n`, { mode: 0o600 });
    const mount = await scratch.mount('--id', user, '--keyring', keyring, ...flags);
    const { status, stderr } = await attempt([...asPod(mount.directory), 'ls', mount.directory]);
    return { app: await withAclHelpers(mount.program()), mapping: status === 0 ? 'ok' : stderr.trim() };
  }

  for (const mds of ['allow rw root_squash', 'allow r, allow rw uid=7 gids=7']) {
    it(`"${mds}" keeps its callers' names, and so allows no id mapping`, async (t) => {
      const { app, mapping } = await mountWith(t, mds);
      assert.equal(mapping, 'mount_setattr: Invalid argument');
      const setAcl = `os.setxattr('file', ACCESS, acl('u::rw,u:8:rw,g::,m::rw,o::'))`;
      assert.equal(await app.run(`attempt(lambda: (put('file', b'x'), ${setAcl}), 7, 7)`), 'ok');
      const was = await app.run(`look('file')`);
      for (const change of [
        setAcl,
        `os.chmod('file', 0)`,
        `put('file', b'')`,
        `os.unlink('file')`,
        `os.removexattr('file', ACCESS)`,
      ])
        assert.equal(await app.outcome(change), 'EACCES', change);
      assert.deepEqual(await app.run(`look('file')`), was);
      assert.equal(await app.run(`attempt(lambda: os.unlink('file'), 7, 7)`), 'ok');
    });
  }

  it('a read-only mount allows it if every caller may read', { skip: lacksIdMapping }, async (t) => {
    assert.equal((await mountWith(t, 'allow r', '--read-only')).mapping, 'ok');
    assert.match((await mountWith(t, 'allow r uid=0', '--read-only')).mapping, /^mount_setattr/);
  });
});
