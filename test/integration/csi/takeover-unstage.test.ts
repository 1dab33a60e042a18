/** The kernel's clients are in kernel-nbd.test.ts, which has a guest. */
import assert from 'node:assert/strict';
import { mkdir, open, readFile, rename } from 'node:fs/promises';
import { join } from 'node:path';
import { describe, it, type TestContext } from 'node:test';
import { assertStatus, suiteDriver } from '../../harness/csi-checks.js';
import { cephfsStorage } from '../../harness/driver.js';
import { attempt, eventually, run, start, stop } from '../../harness/process.js';
import { sharedCluster } from '../../harness/test-cluster.js';

const cluster = await sharedCluster();
const isMounted = async (path: string) => (await attempt(['findmnt', '--nocanonicalize', path])).status === 0;

describe('unmounting CephFS that the engine is not known to serve', async () => {
  const driver = await suiteDriver(await cephfsStorage(cluster));

  /** As ceph-csi stages and publishes with ceph-fuse. */
  async function mountTheirs(t: TestContext) {
    const volume = await driver.createVolume();
    const paths = { stagingTargetPath: driver.newPath('staging'), targetPath: driver.newPath('target') };
    for (const path of Object.values(paths)) await mkdir(path);
    const root = volume.volumeContext.subvolumePath;
    const daemon = start(cluster.command('ceph-fuse', '-f', '-r', root, paths.stagingTargetPath), { stdio: 'ignore' });
    t.after(() => stop(daemon));
    await eventually('ceph-fuse to mount', () => isMounted(paths.stagingTargetPath));
    await run(['mount', '--bind', paths.stagingTargetPath, paths.targetPath]);
    return { request: { ...volume, ...paths }, daemon };
  }

  it('leaves a ceph-fuse mount working while it is in use, and keeps what was written', async (t) => {
    const { request } = await mountTheirs(t);
    for (const [method, path] of [
      ['NodeUnpublishVolume', request.targetPath],
      ['NodeUnstageVolume', request.stagingTargetPath],
    ] as const) {
      const file = await open(join(path, 'file'), 'a');
      try {
        await assertStatus(driver.call(method, request), 'FAILED_PRECONDITION', /EBUSY/);
        await file.write(`${method} `);
      } finally {
        await file.close();
      }
      await driver.call(method, request);
    }
    const ours = await driver.mount(request);
    assert.equal(await readFile(join(ours.targetPath, 'file'), 'utf8'), 'NodeUnpublishVolume NodeUnstageVolume ');
    await driver.unmount(ours);
  });

  it('clears a ceph-fuse mount whose daemon is gone, even while it is in use', async (t) => {
    const { request, daemon } = await mountTheirs(t);
    const holders = await Promise.all([request.targetPath, request.stagingTargetPath].map((path) => open(path)));
    // This cuts the daemon off. A killed one would keep its session, and hold up the MDS's other clients for a minute.
    await attempt(['umount', '--force', '--no-canonicalize', request.stagingTargetPath]);
    await eventually('ceph-fuse to end', () => daemon.exitCode !== null);
    assert.ok(await isMounted(request.stagingTargetPath));
    await driver.unmount(request).finally(() => Promise.allSettled(holders.map((holder) => holder.close())));
    assert.ok(!(await isMounted(request.stagingTargetPath)));
  });

  it("does not abort our own mount because the engine's socket is missing", async () => {
    const mounted = await driver.mount(await driver.createVolume());
    await driver.call('NodeUnpublishVolume', mounted);
    const socket = join(driver.node.directory, 'engine.sock');
    const file = await open(join(mounted.stagingTargetPath, 'file'), 'w');
    await rename(socket, `${socket}.away`);
    try {
      await assertStatus(driver.call('NodeUnstageVolume', mounted), 'UNAVAILABLE', /still served/);
      await file.write('late');
      await file.sync();
    } finally {
      await rename(`${socket}.away`, socket);
      await file.close();
    }
    await driver.call('NodeUnstageVolume', mounted);
  });
});
