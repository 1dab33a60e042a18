import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { after, describe, it } from 'node:test';
import { uniqueName } from '../../harness/cluster.js';
import { suiteDriver } from '../../harness/csi-checks.js';
import { CLUSTER_ID, MiB, rawBlock } from '../../harness/driver.js';
import { exportImage, writeDevice } from '../../harness/engine.js';
import { attempt, run, runForBytes } from '../../harness/process.js';
import { assertSameBytes } from '../../harness/rbd.js';
import { sharedCluster } from '../../harness/test-cluster.js';
import { doctor, names } from '../doctor/doctor.js';

const cluster = await sharedCluster();

for (const kind of ['replicated', 'erasure']) {
  describe(`a writeback cache tier over a pool that is ${kind}`, async () => {
    const [base, cache] = [uniqueName('base'), uniqueName('cache')];
    await Promise.all([
      cluster.ceph('osd', 'pool', 'create', base, '1', '1', kind),
      cluster.ceph('osd', 'pool', 'create', cache, '1'),
    ]);
    await cluster.ceph('osd', 'pool', 'application', 'enable', base, 'rbd');
    await cluster.ceph('osd', 'tier', 'add-cache', base, cache, `${2 ** 30}`);
    const osd = `profile rbd pool=${base}, profile rbd pool=${cache}`;
    const { user, key, monitors } = await cluster.createUser({ mon: 'profile rbd', osd });
    const driver = await suiteDriver(
      {
        type: 'rbd',
        config: [{ clusterID: CLUSTER_ID, monitors }],
        parameters: { clusterID: CLUSTER_ID, pool: base, objectSize: `${MiB}` },
        secrets: { userID: user, userKey: key },
      },
      { ownKey: true },
    );
    after(async () => {
      await cluster.ceph('osd', 'tier', 'cache-mode', cache, 'readproxy');
      await cluster.ceph('osd', 'tier', 'remove-overlay', base);
      await cluster.ceph('osd', 'tier', 'remove', base, cache);
      await Promise.all([base, cache].map((pool) => cluster.removePool(pool)));
    });

    const cachedData = async () => (await cluster.rados('-p', cache, 'ls')).match(/^rbd_data.*/gm) ?? [];
    /** The first command fails over a watched header, and passes over an object whose snapshot is only in the base. */
    async function evict() {
      await attempt(cluster.command('rados', '-p', cache, 'cache-flush-evict-all'));
      for (const object of await cachedData()) {
        for (const action of ['cache-flush', 'cache-evict']) await cluster.rados('-p', cache, action, object);
      }
      assert.deepEqual(await cachedData(), []);
    }

    it('passes the doctor, as a pool and as a data pool', async () => {
      const { failed, passed } = await doctor(cluster.command(), ['--only=ceph', '--pool', base, '--data-pool', base]);
      assert.deepEqual(failed, []);
      assert.ok(names(passed).includes(`pool ${base}`));
    });

    it("keeps a volume's data and its copies' through flushes and evictions", async () => {
      const content = Buffer.concat([randomBytes(3 * MiB)], 4 * MiB);
      const volume = await driver.createVolume({ size: content.length });
      const mounted = await driver.mount(volume, rawBlock());
      const change = (path: string, model: Buffer, offset: number) => {
        const data = randomBytes(8192);
        data.copy(model, offset);
        return writeDevice(path, offset, data);
      };
      await writeDevice(mounted.targetPath, 0, content.subarray(0, 3 * MiB));
      assert.equal((await cachedData()).length, 3);
      await evict();
      await change(mounted.targetPath, content, MiB - 4096);
      const clone = await driver.createVolume({ size: content.length, volumeContentSource: { volume } });
      const cloned = Buffer.from(content);
      await evict();
      await change(mounted.targetPath, content, 4096);
      await run(['blkdiscard', '-f', '-z', '-o', `${2 * MiB}`, '-l', `${MiB}`, mounted.targetPath]);
      content.fill(0, 2 * MiB, 3 * MiB);
      await evict();
      const copy = await driver.mount(clone, rawBlock());
      await change(copy.targetPath, cloned, 2 * MiB + 4096);
      await evict();

      for (const [{ targetPath, volumeContext }, expected] of [
        [mounted, content],
        [copy, cloned],
      ] as const) {
        assertSameBytes(
          await runForBytes(['dd', `if=${targetPath}`, 'bs=1M', 'iflag=direct', 'status=none']),
          expected,
        );
        assertSameBytes(await exportImage(cluster, `${base}/${volumeContext.imageName}`), expected);
      }
      const { entries } = await driver.call('ListVolumes', {});
      assert.deepEqual(
        entries.map((entry) => entry.volume.volumeId).toSorted(),
        [volume.volumeId, clone.volumeId].toSorted(),
      );
      for (const each of [mounted, copy]) {
        await driver.unmount(each);
        await driver.deleteVolume(each);
      }
      assert.deepEqual(
        [await cluster.json('rbd', 'ls', base), await cluster.json('rbd', 'trash', 'ls', '--all', base)],
        [[], []],
      );
    });
  });
}
