import assert from 'node:assert/strict';
import { constants } from 'node:fs';
import { test } from 'node:test';
import { ACCESS_ACL, DEFAULT_ACL } from '../../../src/ceph/cephfs/index.js';
import { Scratch } from '../../harness/cephfs.js';
import { sharedCluster } from '../../harness/test-cluster.js';

const cluster = await sharedCluster();

test('a new file, directory or node has the extended attributes that it was made with', async (t) => {
  const scratch = await Scratch.during(t, cluster);
  const fs = await scratch.library();
  const xattrs = { 'trusted.é': Buffer.from([0, 255]), 'trusted.empty': Buffer.alloc(0) };
  const file = await fs.create(fs.root, 'file', constants.O_RDWR, 0o644, { xattrs });
  await file.close();
  const directory = await fs.mkdir(fs.root, 'directory', 0o755, { xattrs });
  const fifo = await fs.mknod(fs.root, 'fifo', constants.S_IFIFO | 0o644, 0, { xattrs });
  for (const inode of [file.inode, directory, fifo])
    assert.deepEqual(await fs.getXattr(inode, 'trusted.é'), xattrs['trusted.é']);

  const judge = (await scratch.cephFuse()).program();
  for (const name of ['file', 'directory', 'fifo']) {
    const stored = await judge.run(`{key: os.getxattr('${name}', key) for key in os.listxattr('${name}')}`);
    assert.deepEqual(stored, { 'trusted.é': '\x00\xff', 'trusted.empty': '' }, name);
  }
});

test('.snap has the access ACL of its directory, and no other attribute', async (t) => {
  const fs = await (await Scratch.during(t, cluster)).library();
  const acl = Buffer.from('0200000001000700ffffffff04000000ffffffff10000700ffffffff20000000ffffffff', 'hex');
  await fs.mkdir(fs.root, 'directory', 0o770, { xattrs: { [ACCESS_ACL]: acl, [DEFAULT_ACL]: acl, 'user.a': acl } });
  const snapshots = await fs.resolve('directory/.snap');
  assert.deepEqual((await fs.listXattrs(snapshots)).map(String), [ACCESS_ACL]);
  assert.deepEqual(await fs.getXattr(snapshots, ACCESS_ACL), acl);
});

test('the MDS is never asked to make a file for the owner -1', async (t) => {
  const fs = await (await Scratch.during(t, cluster)).library();
  for (const caller of [
    { uid: 2 ** 32 - 1, gid: 0 },
    { uid: 0, gid: 2 ** 32 - 1 },
  ]) {
    await assert.rejects(fs.create(fs.root, 'new', constants.O_RDWR, 0o644, { caller }), { code: 'EINVAL' });
    await assert.rejects(fs.mkdir(fs.root, 'new', 0o755, { caller }), { code: 'EINVAL' });
    await assert.rejects(fs.mknod(fs.root, 'new', constants.S_IFIFO, 0, { caller }), { code: 'EINVAL' });
    await assert.rejects(fs.symlink(fs.root, 'new', 'target', { caller }), { code: 'EINVAL' });
  }
});
