/** Online growth of ext4 takes CAP_SYS_RESOURCE, and NBD a module. A guest has both, whatever this machine lacks. */
import assert from 'node:assert/strict';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { after, test } from 'node:test';
import { rbdStorage } from '../../harness/driver.js';
import { GuestNetwork } from '../../harness/guest.js';
import { projectRoot } from '../../harness/process.js';
import { privateCluster } from '../../harness/test-cluster.js';

const network = await GuestNetwork.create();
after(() => network.remove());
const { netns, host } = network;
const [cluster, guest] = await Promise.all([
  privateCluster({ netns, host, osds: 1, mds: 1, mgr: false, store: 'memstore' }),
  network.boot({ modules: ['nbd', 'fuse', 'loop', 'ceph', 'rbd'] }),
]);

function runInGuest(script: string, input: string) {
  const node = [process.execPath, '--import', 'tsx', join(projectRoot, 'test/harness', script)];
  return guest.run(['env', 'TMPDIR=/run', ...node, input], { timeoutMs: 600_000 });
}

test('over kernel NBD, ext4 grows online, staging revives a dead device, and unstaging frees one', async () => {
  const storage = join(guest.directory, 'storage.json');
  await writeFile(storage, JSON.stringify(await rbdStorage(cluster)), { mode: 0o600 });
  const output = await runInGuest('csi-in-guest.ts', storage);
  assert.equal(
    output,
    'ext4 grew while mounted\nthe node plugin gave the device to the next engine\na write outlived the whole engine\na dead device was unstaged\n',
  );
});

test("unstaging keeps what the kernel's Ceph clients and a dead NBD device have not saved", async () => {
  const input = join(guest.directory, 'unstage.json');
  const admin = {
    key: cluster.admin.key,
    monitor: (await cluster.json('ceph', 'mon', 'dump')).mons[0].addr.split('/')[0],
  };
  await writeFile(input, JSON.stringify({ storage: await rbdStorage(cluster), admin }), { mode: 0o600 });
  assert.deepEqual((await runInGuest('csi-unstage-in-guest.ts', input)).split('\n'), [
    "the kernel's CephFS client saved its pages",
    'an image that krbd still had mapped was left to ceph-csi',
    'a dead NBD device was revived to save its pages',
    '',
  ]);
});

test('a write that a dead engine had in hand fails once no other has come for long', async () => {
  const input = join(guest.directory, 'orphan.json');
  await cluster.rbd('create', 'orphan', '--size', '4M');
  const request = {
    volumeId: 'v',
    credentials: cluster.admin,
    pool: 'rbd',
    image: 'orphan',
    access: 'single-writer',
    node: 'guest',
  };
  await writeFile(input, JSON.stringify(request), { mode: 0o600 });
  assert.equal(await runInGuest('orphan-in-guest.ts', input), 'the write failed\n');
});
