import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { assertNothingRemains, assertStatus, suiteDriver } from '../../harness/csi-checks.js';
import { cephfsStorage, fileSystem, rbdStorage } from '../../harness/driver.js';
import { eventually } from '../../harness/process.js';
import { privateCluster } from '../../harness/test-cluster.js';

const cluster = await privateCluster({ osds: 1, store: 'memstore' });

describe('the controller', { concurrency: true }, async () => {
  const [cephfs, rbd] = await Promise.all([cephfsStorage(cluster), rbdStorage(cluster)]);
  const [files, images] = await Promise.all(
    [cephfs, rbd].map((storage) => suiteDriver(storage, { node: false, ownKey: true })),
  );

  it('tells the state of a slow CephFS copy, keeps its source, and clears it away once it is cancelled or its source is gone', async () => {
    await cluster.ceph('config', 'set', 'mgr', 'mgr/volumes/snapshot_clone_no_wait', 'false', '--force');
    await cluster.ceph('config', 'set', 'mgr', 'mgr/volumes/max_concurrent_clones', '0');
    const volume = await files.createVolume();
    const snapshot = await files.createSnapshot(volume);
    const request = {
      name: 'slow',
      parameters: cephfs.parameters,
      volumeCapabilities: [fileSystem()],
      volumeContentSource: { snapshot },
    };
    const { status, message } = await files.call('CreateVolume', request).catch((error) => error);
    assert.equal(status, 'ABORTED');
    const [, clone] = /the copy into (csi-vol-\S+) is pending/.exec(message) ?? assert.fail(message);
    await assertStatus(files.deleteSnapshot(snapshot), 'FAILED_PRECONDITION', /still being copied/);

    await cluster.ceph('fs', 'clone', 'cancel', 'cephfs', clone, `--group_name=${cephfs.group}`);
    await assertStatus(files.call('CreateVolume', request), 'INTERNAL', new RegExp(`${clone} is canceled`));
    await files.deleteSnapshot(snapshot);

    const cloning = { ...request, volumeContentSource: { volume } };
    await assertStatus(files.call('CreateVolume', cloning), 'ABORTED', /is pending/);
    await files.deleteVolume(volume);
    await assertStatus(files.call('CreateVolume', cloning), 'NOT_FOUND');
    await assertNothingRemains(cluster, cephfs);
  });

  it('reports a full pool, and still deletes volumes and snapshots in it', async () => {
    const volume = await images.createVolume();
    const snapshot = await images.createSnapshot(volume);
    await cluster.ceph('osd', 'pool', 'set-quota', rbd.pool, 'max_objects', '1');
    await eventually('the pool to be full', async () => {
      const { volumeHealth } = await images.call('ControllerGetVolumeHealth', volume);
      return volumeHealth.healthStatuses[0]?.reason === 'PoolFull';
    });
    await images.deleteVolume(volume);
    await images.deleteSnapshot(snapshot);
    await assertNothingRemains(cluster, rbd);
  });
});
