import assert from 'node:assert/strict';
import { constants } from 'node:fs';
import { test } from 'node:test';
import { UNNAMED_CALLER } from '../../../src/ceph/cephfs/index.js';
import { Scratch } from '../../harness/cephfs.js';
import { sharedCluster } from '../../harness/test-cluster.js';

const cluster = await sharedCluster();
const unnamed = { caller: UNNAMED_CALLER };

for (const mds of [
  'allow rw root_squash',
  'allow r, allow rw uid=1000 gids=0,1000',
  'allow r, allow rw uid=0 gids=0',
]) {
  test(`a key with "${mds}" lets an unnamed caller change nothing`, async (t) => {
    const scratch = await Scratch.during(t, cluster);
    const admin = await scratch.library();
    await admin.setAttributes(admin.root, { mode: 0o777 });
    await (await admin.create(admin.root, 'file', constants.O_RDWR, 0o666)).close();
    await admin.unmount();

    const fs = await scratch.library(await cluster.createUser({ mon: 'allow r', osd: 'allow rw', mds }));
    const inode = await fs.resolve('file', unnamed);
    await assert.rejects(fs.open(inode, constants.O_WRONLY, unnamed), { code: 'EACCES' });
    await assert.rejects(fs.setAttributes(inode, { mode: 0 }, unnamed), { code: 'EACCES' });
    await assert.rejects(fs.unlink(fs.root, 'file', unnamed), { code: 'EACCES' });
  });
}

test('with any other key an unnamed caller removes snapshots, and changes a new file without a request', async (t) => {
  const fs = await (await Scratch.during(t, cluster)).library();
  const snapshots = await fs.resolve('.snap');
  await fs.mkdir(snapshots, 'then');
  await fs.rmdir(snapshots, 'then', unnamed);

  const file = await fs.create(fs.root, 'file', constants.O_RDWR, 0o644, { caller: { uid: 1000, gid: 1000 } });
  const requests = t.mock.method(fs.client.requests, 'attempt');
  await fs.setAttributes(file.inode, { mode: 0o600 }, unnamed);
  await (await fs.open(file.inode, constants.O_WRONLY, unnamed)).close();
  assert.equal(requests.mock.callCount(), 0);
  await file.close();
});
