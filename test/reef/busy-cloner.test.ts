import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { assertNothingRemains, assertStatus, suiteDriver } from '../harness/csi-checks.js';
import { cephfsStorage, fileSystem } from '../harness/driver.js';
import { eventually } from '../harness/process.js';
import { privateCluster } from '../harness/test-cluster.js';

const cluster = await privateCluster({ osds: 1, store: 'memstore' });
const setCloners = (count: number) =>
  cluster.ceph('config', 'set', 'mgr', 'mgr/volumes/max_concurrent_clones', `${count}`);

describe('a mgr that has no cloner free', async () => {
  const storage = await cephfsStorage(cluster);
  const driver = await suiteDriver(storage, { node: false, ownKey: true });

  it('makes a copy RESOURCE_EXHAUSTED, and leaves nothing of it, until a retry finds one', async () => {
    await setCloners(0);
    const volume = await driver.createVolume();
    const request = {
      name: 'copy',
      parameters: storage.parameters,
      volumeCapabilities: [fileSystem()],
      volumeContentSource: { volume },
    };
    await assertStatus(driver.call('CreateVolume', request), 'RESOURCE_EXHAUSTED', /busy/);
    const { subvolumeName } = volume.volumeContext;
    assert.deepEqual(
      await cluster.json('ceph', 'fs', 'subvolume', 'snapshot', 'ls', 'cephfs', subvolumeName, storage.group),
      [],
    );
    const names = await cluster.rados(
      '-p',
      storage.pool,
      '-N',
      storage.namespace,
      'listomapkeys',
      'csi.volumes.default',
    );
    assert.doesNotMatch(names, /copy/);
    await setCloners(1);
    const { volume: copy } = await eventually('the copy', () => driver.call('CreateVolume', request));
    for (const each of [copy, volume]) await driver.deleteVolume(each);
    await assertNothingRemains(cluster, storage);
  });
});
