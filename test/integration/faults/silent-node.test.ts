import assert from 'node:assert/strict';
import { it } from 'node:test';
import { RbdPool } from '../../../src/ceph/rbd/index.js';
import { SilentOwners } from '../../../src/csi/rbd/silent-owners.js';
import { assertStatus } from '../../harness/csi-checks.js';
import { CLUSTER_ID, Driver, MiB, rawBlock, rbdStorage } from '../../harness/driver.js';
import { eventually } from '../../harness/process.js';
import { connectClient } from '../../harness/rados.js';
import { sharedCluster } from '../../harness/test-cluster.js';

const cluster = await sharedCluster();

it('a resize or a snapshot waits for a silent node, and takes the lock from it only after five minutes', async (t) => {
  const storage = await rbdStorage(cluster);
  const driver = await Driver.start(storage);
  t.after(() => driver.stop());
  const volume = await driver.createVolume();
  const { volumeId, volumeContext } = volume;
  await driver.mount(volume, rawBlock());
  const client = (await driver.node.client.status(volumeId))!.client!;
  const images = await RbdPool.open(await connectClient(t, cluster.admin), storage.pool, storage);
  const isFenced = async () => client in (await cluster.json('ceph', 'osd', 'dump')).blocklist;

  // The keeper stands still too, or it would replace the worker.
  const pids = [driver.node.engine.keeper.pid!, driver.node.engine.workerPid];
  for (const pid of pids) process.kill(pid, 'SIGSTOP');
  try {
    const spec = `${storage.pool}/${storage.namespace}/${volumeContext.imageName}`;
    await eventually(
      'the watch to lapse',
      async () => (await cluster.json('rbd', 'status', spec)).watchers.length === 0,
    );
    const expand = { volumeId, capacityRange: { requiredBytes: 128 * MiB } };
    await assertStatus(driver.call('ControllerExpandVolume', expand, 4000), 'DEADLINE_EXCEEDED');
    const snapshot = { name: 'snapshot', sourceVolumeId: volumeId, parameters: { clusterID: CLUSTER_ID } };
    await eventually('the call to end', () =>
      assertStatus(driver.call('CreateSnapshot', snapshot, 4000), 'DEADLINE_EXCEEDED').then(() => true),
    );
    assert.equal(await isFenced(), false);

    // Each look at the clock is two minutes after the last.
    let looks = 0;
    const options = new SilentOwners(() => 120_000 * looks++).sparing(images, {});
    await images.withImage(volumeContext.imageName, (image) => image.resize(128 * MiB), options);
    assert.deepEqual([looks, await isFenced()], [4, true]);
  } finally {
    for (const pid of pids) process.kill(pid, 'SIGCONT');
  }
  await driver.node.becomes(volumeId, 'fenced');
});
