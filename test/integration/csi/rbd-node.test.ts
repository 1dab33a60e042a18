import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { existsSync } from 'node:fs';
import { readFile, statfs, writeFile } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { afterEach, describe, it } from 'node:test';
import { uniqueName } from '../../harness/cluster.js';
import { assertStatus, assertNothingRemains, suiteDriver } from '../../harness/csi-checks.js';
import { CLUSTER_ID, Driver, fileSystem, MiB, rawBlock, rbdStorage, type Mounted } from '../../harness/driver.js';
import { exportImage, writeDevice } from '../../harness/engine.js';
import { attempt, eventually, run, runForBytes } from '../../harness/process.js';
import { sharedCluster } from '../../harness/test-cluster.js';

const cluster = await sharedCluster();

describe('RBD volumes on a node', async () => {
  const storage = await rbdStorage(cluster);
  const driver = await suiteDriver(storage);
  const otherNode = await suiteDriver(storage);
  afterEach(async () => {
    assert.deepEqual([...(await driver.node.client.list()), ...(await otherNode.node.client.list())], []);
    await assertNothingRemains(cluster, storage);
  });

  const data = randomBytes(2 * MiB);
  const spec = (name: string) => `rbd/${storage.namespace}/${name}`;
  const save = ({ targetPath }: Mounted, bytes = data) => writeFile(join(targetPath, 'file'), bytes, { flush: true });
  const holdsData = async ({ targetPath }: Mounted) => (await readFile(join(targetPath, 'file'))).equals(data);
  const readDevice = (path: string) =>
    runForBytes(['dd', `if=${path}`, 'bs=1M', 'count=2', 'iflag=direct', 'status=none']);
  const sizeOf = async (path: string) => Number(await run(['blockdev', '--getsize64', path]));
  const troubles = async ({ volumeId, targetPath }: Mounted) => {
    const { volumeHealth } = await driver.call('NodeGetVolumeHealth', { volumeId, volumePublishPath: targetPath });
    return volumeHealth.healthStatuses.map(({ reason }) => reason);
  };
  const dispose = async (mounted: Mounted, on: Driver = driver) => {
    await on.unmount(mounted);
    await on.deleteVolume(mounted);
  };

  for (const type of ['ext4', 'xfs']) {
    it(`carries synced data on ${type} into a restore, a clone and another node`, async () => {
      const [capability, size] = [fileSystem(type, 'SINGLE_NODE_WRITER', ['noatime']), 320 * MiB];
      const volume = await driver.createVolume({ size, capability });
      const mounted = await driver.mount(volume, capability);
      assert.match(
        await run(['findmnt', '-no', 'FSTYPE,OPTIONS', mounted.targetPath]),
        new RegExp(`^${type} +rw,.*noatime`),
      );
      await save(mounted);
      const snapshot = await driver.createSnapshot(volume);
      const clone = await driver.createVolume({ size, volumeContentSource: { volume } });
      await writeFile(join(mounted.targetPath, 'later'), 'later', { flush: true });

      // Taken while mounted, so the reader's copy has a log to replay.
      const reader = fileSystem(type, 'MULTI_NODE_READER_ONLY');
      const restored = await driver.createVolume({ size, capability: reader, volumeContentSource: { snapshot } });
      const copies = [await driver.mount(clone, capability), await driver.mount(restored, reader)];
      const remote = await otherNode.mount(restored, reader);
      for (const copy of [...copies, remote]) {
        assert.ok(await holdsData(copy));
        assert.ok(!existsSync(join(copy.targetPath, 'later')));
      }
      await assert.rejects(save(remote), { code: 'EROFS' });
      await otherNode.unmount(remote);
      for (const copy of copies) await dispose(copy);
      await driver.deleteSnapshot(snapshot);

      await assertStatus(otherNode.mount(volume, capability), 'FAILED_PRECONDITION', new RegExp(driver.node.name));
      await assertStatus(driver.deleteVolume(volume), 'FAILED_PRECONDITION', /in use/);
      await driver.unmount(mounted);
      const moved = await otherNode.mount(volume, fileSystem());
      assert.ok(await holdsData(moved));
      await dispose(moved, otherNode);
    });
  }

  it('grows XFS while it is mounted, and when it is restored into a larger volume', async () => {
    const capability = fileSystem('xfs');
    const mounted = await driver.mount(await driver.createVolume({ size: 320 * MiB }), capability);
    await save(mounted);
    assert.equal(await driver.expand(mounted, 640 * MiB), 640 * MiB);
    const { usage } = await driver.call('NodeGetVolumeStats', { ...mounted, volumePath: mounted.targetPath });
    const { blocks, bsize, files } = await statfs(mounted.targetPath);
    assert.deepEqual(
      usage.map(({ unit, total }) => [unit, total]),
      [
        ['BYTES', blocks * bsize],
        ['INODES', files],
      ],
    );
    assert.ok(usage[0].total > 560 * MiB && (await holdsData(mounted)));

    const clone = await driver.createVolume({ size: 1000 * MiB, volumeContentSource: { volume: mounted } });
    const larger = await driver.mount(clone, capability);
    assert.ok((await statfs(larger.targetPath)).blocks * bsize > 900 * MiB);
    await dispose(larger);
    await dispose(mounted);
  });

  it('publishes a file system read-only beside a writer, and refuses conflicting calls', async () => {
    const mounted = await driver.mount(await driver.createVolume());
    const reader = { ...mounted, targetPath: driver.newPath('reader'), readonly: true };
    await driver.call('NodePublishVolume', reader);
    await save(mounted);
    assert.ok(await holdsData(reader));
    await assert.rejects(save(reader), { code: 'EROFS' });

    await assertStatus(driver.call('NodePublishVolume', { ...reader, readonly: false }), 'ALREADY_EXISTS');
    await assertStatus(driver.call('NodeStageVolume', { ...mounted, volumeCapability: rawBlock() }), 'ALREADY_EXISTS');
    await assertStatus(driver.call('NodeUnstageVolume', mounted), 'FAILED_PRECONDITION', /still published/);
    await driver.call('NodeUnpublishVolume', { ...reader, volumeId: 'another' });
    await driver.call('NodeUnstageVolume', { ...mounted, volumeId: 'another' });
    assert.deepEqual(await troubles(reader), []);
    await driver.call('NodeUnpublishVolume', reader);
    await dispose(mounted);
  });

  it('publishes raw block read-only so that writes fail, and grows both devices', async () => {
    const volume = await driver.createVolume({ size: 8 * MiB, capability: rawBlock() });
    const mounted = await driver.mount(volume, rawBlock());
    const readers = [1, 2].map(() => ({ ...mounted, targetPath: driver.newPath('reader'), readonly: true }));
    for (const reader of readers) await driver.call('NodePublishVolume', reader);
    await writeDevice(mounted.targetPath, 0, data);
    await driver.call('NodeUnpublishVolume', readers[1]);
    const [reader] = readers;
    await assert.rejects(writeDevice(reader.targetPath, 0, Buffer.alloc(4096)), { code: 'EPERM' });
    assert.ok((await readDevice(reader.targetPath)).equals(data));
    assert.ok((await exportImage(cluster, spec(volume.volumeContext.imageName))).subarray(0, data.length).equals(data));

    await driver.expand(mounted, 16 * MiB);
    assert.deepEqual([await sizeOf(mounted.targetPath), await sizeOf(reader.targetPath)], [16 * MiB, 16 * MiB]);
    await driver.call('NodeUnpublishVolume', reader);
    await dispose(mounted);
  });

  it('shares raw block between writers on two nodes, and lets no reader write', async () => {
    const capability = rawBlock('MULTI_NODE_MULTI_WRITER');
    const volume = await driver.createVolume({ size: 8 * MiB, capability });
    const [here, there] = [await driver.mount(volume, capability), await otherNode.mount(volume, capability)];
    await writeDevice(here.targetPath, 0, data.subarray(0, MiB));
    await writeDevice(there.targetPath, MiB, data.subarray(MiB));
    for (const { targetPath } of [here, there]) assert.ok((await readDevice(targetPath)).equals(data));
    await otherNode.unmount(there);
    await driver.unmount(here);

    const reader = await driver.mount(volume, rawBlock('MULTI_NODE_READER_ONLY'));
    await assert.rejects(writeDevice(reader.targetPath, 0, Buffer.alloc(4096)), { code: 'EPERM' });
    await dispose(reader);
  });

  it('never formats over data, however little and wherever it lies', async () => {
    const volume = await driver.createVolume({ parameters: { imageFeatures: 'layering' } });
    const raw = await driver.mount(volume, rawBlock());
    await writeDevice(raw.targetPath, 37 * MiB + 512 * 1024, data.subarray(0, 512));
    await driver.unmount(raw);
    const before = await exportImage(cluster, spec(volume.volumeContext.imageName));
    await assertStatus(driver.mount(volume), 'FAILED_PRECONDITION', /unrecognised data.*will not be formatted/);
    assert.ok((await exportImage(cluster, spec(volume.volumeContext.imageName))).equals(before));
    await driver.deleteVolume(volume);
  });

  it('uses mkfsOptions, keeps a file system of another type, and names a bad mount flag', async () => {
    const volume = await driver.createVolume({
      parameters: { mkfsOptions: '-L  custom', mapOptions: 'ms_mode=secure' },
    });
    const mounted = await driver.mount(volume);
    const { device } = (await driver.node.client.status(volume.volumeId))!;
    assert.equal(await run(['blkid', '-p', '-o', 'value', '-s', 'LABEL', device!]), 'custom\n');
    await driver.unmount(mounted);
    await assertStatus(driver.mount(volume, fileSystem('xfs')), 'FAILED_PRECONDITION', /ext4, not xfs/);
    await assertStatus(
      driver.mount(volume, fileSystem('', 'SINGLE_NODE_WRITER', ['bogus'])),
      'INVALID_ARGUMENT',
      /bogus/,
    );
    await driver.deleteVolume(volume);
  });

  it('mounts a static volume, but does not format a blank one', async () => {
    const volumeId = uniqueName('static');
    const volume = { volumeId, volumeContext: { staticVolume: 'true', clusterID: CLUSTER_ID, pool: 'rbd' } };
    await assertStatus(driver.mount(volume), 'NOT_FOUND', new RegExp(volumeId));
    await cluster.rbd('create', '--size=16M', spec(volumeId));
    await assertStatus(driver.mount(volume), 'FAILED_PRECONDITION', /never formatted/);
    assert.ok((await exportImage(cluster, spec(volumeId))).equals(Buffer.alloc(16 * MiB)));

    const raw = await driver.mount(volume, rawBlock());
    await run(['mkfs.ext4', '-q', raw.targetPath]);
    await driver.unmount(raw);
    const mounted = await driver.mount(volume);
    await save(mounted);
    await driver.unmount(mounted);
    await cluster.rbd('rm', spec(volumeId));
  });

  it('refuses a volume that ceph-csi encrypted or kept to a service account', async () => {
    const volume = await driver.createVolume();
    const image = spec(volume.volumeContext.imageName);
    for (const key of ['rbd.csi.ceph.com/encrypted', '.rbd.csi.ceph.com/serviceaccount']) {
      await cluster.rbd('image-meta', 'set', image, key, 'something');
      await assertStatus(driver.mount(volume), 'FAILED_PRECONDITION', new RegExp(key));
      await cluster.rbd('image-meta', 'remove', image, key);
    }
    const entry = `csi.volume.${volume.volumeId.slice(-36)}`;
    await cluster.rados('-p', 'rbd', '-N', storage.namespace, 'setomapval', entry, 'csi.volume.encryptKMS', 'vault');
    await assertStatus(driver.mount(volume), 'FAILED_PRECONDITION', /encrypted/);
    await assertStatus(driver.createSnapshot(volume), 'FAILED_PRECONDITION', /encrypted/);
    await driver.deleteVolume(volume);
  });

  it('goes on after the plugin is killed, and keeps no key on disk', async () => {
    const mounted = await driver.mount(await driver.createVolume());
    await driver.restart();
    await save(mounted);
    await driver.call('NodeStageVolume', mounted);
    await driver.call('NodePublishVolume', mounted);
    assert.deepEqual(await troubles(mounted), []);
    const search = await attempt(['grep', '-rlFf', '-', join(driver.node.directory, 'csi')], {
      input: storage.secrets.userKey,
    });
    assert.equal(search.status, 1);
    await dispose(mounted);
  });

  it('stops writing to ext4 after an error and reports that, unless the class or the mount says otherwise', async () => {
    for (const [mkfsOptions, flags, stops] of [
      ['', [], true],
      ['-m1', [], true],
      ['-e continue', [], false],
      ['', ['errors=continue'], false],
    ] as const) {
      const volume = await driver.createVolume({ size: 16 * MiB, parameters: { mkfsOptions } });
      const mounted = await driver.mount(volume, fileSystem('ext4', 'SINGLE_NODE_WRITER', [...flags]));
      const { device } = (await driver.node.client.status(mounted.volumeId))!;
      await writeFile(`/sys/fs/ext4/${basename(device!)}/trigger_fs_error`, 'test');
      assert.deepEqual(await troubles(mounted), stops ? ['FileSystemReadOnly'] : []);
      await (stops ? assert.rejects(save(mounted), { code: 'EROFS' }) : save(mounted));
      await dispose(mounted);
    }
  });

  it("never publishes the node's own disk in place of a staging mount that is gone", async () => {
    const mounted = await driver.mount(await driver.createVolume());
    await driver.call('NodeUnpublishVolume', mounted);
    await run(['umount', mounted.stagingTargetPath]);
    assert.deepEqual(await troubles(mounted), ['NotMounted']);
    await assertStatus(driver.call('NodePublishVolume', mounted), 'FAILED_PRECONDITION', /no longer mounted/);
    await dispose(mounted);
  });

  it('reports a killed engine, and mends the mounts when the volume is staged again', async () => {
    const mounted = await driver.mount(await driver.createVolume());
    await save(mounted);
    await driver.killWithEngine();
    assert.deepEqual(await troubles(mounted), ['EngineNotRunning']);
    assert.equal((await driver.call('NodeGetStorageHealth', {})).backendHealth[0].status, 'STORAGE_UNREACHABLE');
    await driver.node.startEngine();
    assert.deepEqual(await troubles(mounted), ['VolumeDead']);

    await driver.call('NodeStageVolume', mounted);
    assert.deepEqual(await troubles(mounted), []);
    assert.ok(await holdsData(mounted));
    await save(mounted, randomBytes(MiB));
    await dispose(mounted);
  });

  for (const engine of ['is back', 'is still down']) {
    it(`unpublishes and unstages dead mounts when the engine ${engine}`, async () => {
      const [volume, block] = [await driver.createVolume(), await driver.createVolume()];
      const [mounted, raw] = [await driver.mount(volume), await driver.mount(block, rawBlock())];
      const reader = { ...raw, targetPath: driver.newPath('reader'), readonly: true };
      await driver.call('NodePublishVolume', reader);
      await save(mounted);
      await driver.killWithEngine();
      if (engine === 'is back') await driver.node.startEngine();
      await driver.call('NodeUnpublishVolume', reader);
      for (const each of [mounted, raw]) await driver.unmount(each);
      if (engine === 'is still down') await driver.node.startEngine();
      await eventually('the engine to let go', async () => (await driver.node.client.list()).length === 0);

      const again = await driver.mount(volume);
      assert.ok(await holdsData(again));
      await dispose(again);
      await eventually("the dead engine's watch to end", () => driver.deleteVolume(block).then(() => true));
    });
  }
});
