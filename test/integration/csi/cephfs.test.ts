import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { existsSync } from 'node:fs';
import { mkdir, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { afterEach, describe, it } from 'node:test';
import { blockMountsPassSyncfs } from '../../../src/fuse/index.js';
import { Program } from '../../harness/cephfs.js';
import { assertNothingRemains, assertStatus, omapOf, suiteDriver } from '../../harness/csi-checks.js';
import { cephfsStorage, CLUSTER_ID, fileSystem, MiB, rawBlock, type Mounted } from '../../harness/driver.js';
import { eventually, runForBytes, stop } from '../../harness/process.js';
import { sharedCluster } from '../../harness/test-cluster.js';

const cluster = await sharedCluster();

describe('CephFS volumes', async () => {
  const storage = await cephfsStorage(cluster);
  const driver = await suiteDriver(storage, { ownKey: true, flags: ['--clustername=east'] });
  const otherNode = await suiteDriver(storage);
  afterEach(() => assertNothingRemains(cluster, storage));

  const data = randomBytes(MiB);
  const shared = fileSystem('', 'MULTI_NODE_MULTI_WRITER');
  const readOnly = fileSystem('', 'MULTI_NODE_READER_ONLY');
  const inGroup = `--group_name=${storage.group}`;
  const subvolume = (command: string, ...args: string[]) =>
    cluster.json('ceph', 'fs', 'subvolume', ...command.split(' '), 'cephfs', ...args, inGroup);
  const save = ({ targetPath }: Mounted, name = 'file') => writeFile(join(targetPath, name), data, { flush: true });
  const holdsData = async ({ targetPath }: Mounted) => (await readFile(join(targetPath, 'file'))).equals(data);
  const dispose = async (mounted: Mounted) => {
    await driver.unmount(mounted);
    await driver.deleteVolume(mounted);
  };

  it("writes ceph-csi's handle, journal, subvolume and metadata", async () => {
    const claim = { 'csi.storage.k8s.io/pvc/name': 'data', 'csi.storage.k8s.io/pvc/namespace': 'shop' };
    const parameters = { pool: 'cephfs_data', mounter: 'kernel' };
    const volume = await driver.createVolume({ name: 'pvc-1', size: 5 * MiB, parameters: { ...parameters, ...claim } });
    const uuid = volume.volumeId.slice(-36);
    const subvolumeName = `csi-vol-${uuid}`;
    const { id } = await cluster.json('ceph', 'fs', 'get', 'cephfs');
    const { path, bytes_quota: quota } = await subvolume('info', subvolumeName);
    assert.equal(volume.volumeId, `0001-000c-test-cluster-${id.toString(16).padStart(16, '0')}-${uuid}`);
    assert.deepEqual([volume.capacityBytes, quota], [8 * MiB, 8 * MiB]);
    assert.deepEqual(
      { ...volume.volumeContext },
      { ...storage.parameters, ...parameters, subvolumeName, subvolumePath: path },
    );
    assert.deepEqual(await subvolume('metadata ls', subvolumeName), { ...claim, 'csi.ceph.com/cluster/name': 'east' });
    assert.deepEqual(await omapOf(cluster, storage, 'csi.volumes.default'), { 'csi.volume.pvc-1': uuid });
    assert.deepEqual(await omapOf(cluster, storage, `csi.volume.${uuid}`), {
      'csi.volname': 'pvc-1',
      'csi.imagename': subvolumeName,
      'csi.volume.owner': 'shop',
    });
    await driver.deleteVolume(volume);
  });

  it('refuses a bad parameter by name, and writes nothing', async () => {
    const cases: Record<string, string>[] = [
      { fsName: 'missing' },
      { pool: 'rbd' },
      { subvolumeGroup: 'other' },
      { encrypted: 'true' },
      { backingSnapshot: 'true' },
      { kernelMountOptions: 'noatime,acl' },
      { topologyConstrainedPools: '[]' },
    ];
    for (const parameters of cases) {
      await assertStatus(
        driver.createVolume({ parameters }),
        'INVALID_ARGUMENT',
        new RegExp(Object.keys(parameters)[0]),
      );
    }
    await assertStatus(driver.createVolume({ capability: rawBlock() }), 'INVALID_ARGUMENT', /block device/);
    await writeFile(
      driver.configFile,
      JSON.stringify([{ ...storage.config[0], cephFS: { subvolumeGroup: 'absent' } }]),
    );
    await assertStatus(driver.createVolume(), 'INVALID_ARGUMENT', /ceph fs subvolumegroup create cephfs absent/);
    await writeFile(driver.configFile, JSON.stringify(storage.config));
  });

  it('shares a volume between nodes, grows it, and copies its data into a restore and a clone', async () => {
    const volume = await driver.createVolume({ size: 16 * MiB, capability: shared });
    const [mounted, remote] = [await driver.mount(volume, shared), await otherNode.mount(volume, shared)];
    await save(mounted);
    assert.ok(await holdsData(remote));
    await otherNode.unmount(remote);
    const snapshot = await driver.createSnapshot(volume);

    assert.equal(await driver.expand(mounted, 32 * MiB), 32 * MiB);
    await eventually('the mount to show the new quota', async () => {
      const { usage } = await driver.call('NodeGetVolumeStats', { ...mounted, volumePath: mounted.targetPath });
      return usage[0].total === 32 * MiB;
    });
    await save(mounted, 'later');

    // A short deadline may send the caller away while the mgr copies, and the retry must go on with the same copy.
    const copy = (name: string, size: number, volumeContentSource: object) =>
      eventually(`the ${name}`, () => driver.createVolume({ name, size, volumeContentSource }));
    const restored = await driver.mount(await copy('restore', 16 * MiB, { snapshot }));
    const clone = await driver.mount(await copy('clone', 48 * MiB, { volume }));
    assert.deepEqual([await holdsData(restored), existsSync(join(restored.targetPath, 'later'))], [true, false]);
    assert.deepEqual([await holdsData(clone), existsSync(join(clone.targetPath, 'later'))], [true, true]);
    assert.equal((await subvolume('info', clone.volumeContext.subvolumeName)).bytes_quota, 48 * MiB);
    const snapshots = await subvolume('snapshot ls', volume.volumeContext.subvolumeName);
    assert.deepEqual(snapshots, [{ name: `csi-snap-${snapshot.snapshotId.slice(-36)}` }]);
    for (const each of [mounted, restored, clone]) await dispose(each);
    await driver.deleteSnapshot(snapshot);
  });

  it('serves read-only volumes from a snapshot with no copy, and keeps it until the last of them goes', async () => {
    const source = await driver.mount(await driver.createVolume());
    await save(source);
    const snapshot = await driver.createSnapshot(source);
    await dispose(source);
    const request = { capability: readOnly, volumeContentSource: { snapshot } };
    const readers = await Promise.all([1, 2].map(() => driver.createVolume(request)));
    await driver.deleteSnapshot(snapshot);

    assert.deepEqual(await subvolume('ls'), [{ name: source.volumeContext.subvolumeName }]);
    const references = `rt-backingsnapshot-${snapshot.snapshotId}`;
    const marks = readers.map(({ volumeContext }) => [volumeContext.subvolumeName, '\x01']);
    assert.deepEqual(await omapOf(cluster, storage, references), {
      ...Object.fromEntries(marks),
      [snapshot.snapshotId]: '\x02',
    });
    const rados = (...args: string[]) =>
      runForBytes(cluster.command('rados', '-p', storage.pool, '-N', storage.namespace, ...args));
    assert.deepEqual([...(await rados('get', references, '-'))], [0, 0, 0, 2]);
    assert.deepEqual([...(await rados('getxattr', references, 'csi.ceph.com/rt-version'))], [0, 0, 0, 1]);
    assert.deepEqual((await driver.call('ListSnapshots', { snapshotId: snapshot.snapshotId })).entries, []);
    await assertStatus(driver.createVolume(request), 'NOT_FOUND');
    await assertStatus(driver.createSnapshot(readers[0]), 'INVALID_ARGUMENT', /served from a snapshot/);

    await driver.deleteVolume(readers[0]);
    const mounted = await driver.mount(readers[1], readOnly);
    assert.ok(await holdsData(mounted));
    await assert.rejects(save(mounted), { code: 'EROFS' });
    await assertStatus(driver.expand(mounted, 128 * MiB), 'INVALID_ARGUMENT', /served from a snapshot/);
    const writable = await driver.mount(
      await eventually('a copy', () => driver.createVolume({ name: 'copy', volumeContentSource: { volume: mounted } })),
    );
    assert.ok(await holdsData(writable));
    for (const each of [writable, mounted]) await dispose(each);
  });

  it('mounts a static volume at its rootPath, and refuses a path that climbs', async () => {
    const owner = await driver.mount(await driver.createVolume({ capability: shared }), shared);
    await mkdir(join(owner.targetPath, 'part'));
    await save(owner, 'part/file');
    const mount = (rootPath: string) =>
      driver.mount(
        {
          volumeId: '../any text',
          volumeContext: { staticVolume: 'true', clusterID: CLUSTER_ID, fsName: 'cephfs', rootPath },
        },
        shared,
      );
    const { subvolumePath } = owner.volumeContext;
    await assertStatus(mount(`${subvolumePath}/../..`), 'INVALID_ARGUMENT', /rootPath/);
    await assertStatus(mount(`${subvolumePath}/missing`), 'NOT_FOUND', /missing/);
    const mounted = await mount(`${subvolumePath}/part`);
    assert.ok(await holdsData(mounted));
    await driver.unmount(mounted);
    await dispose(owner);
  });

  it("does not take a file system that a key's caps hide for one that is gone", async () => {
    const volume = await driver.createVolume();
    const stranger = await cluster.createUser({ mon: 'allow r fsname=other' });
    const secrets = { userID: stranger.user, userKey: stranger.key };
    await assertStatus(driver.call('DeleteVolume', { ...volume, secrets }), 'PERMISSION_DENIED', /caps hide cephfs/);
    await driver.deleteVolume(volume);
  });

  it('refuses a volume that ceph-csi kept to a service account', async () => {
    const volume = await driver.createVolume();
    const key = '.cephfs.csi.ceph.com/serviceaccount';
    await cluster.ceph(
      'fs',
      'subvolume',
      'metadata',
      'set',
      'cephfs',
      volume.volumeContext.subvolumeName,
      key,
      'app',
      inGroup,
    );
    await assertStatus(driver.mount(volume), 'FAILED_PRECONDITION', /serviceaccount/);
    await driver.deleteVolume(volume);
  });

  const skip = !blockMountsPassSyncfs() && 'it needs Linux 6.18';
  it(
    'with the option syncfs, loses nothing that syncfs covered, through a crash and an upgrade',
    { skip },
    async (t) => {
      const capability = fileSystem('', 'MULTI_NODE_MULTI_WRITER', ['syncfs']);
      const mounted = await driver.mount(await driver.createVolume({ capability }), capability);
      const app = new Program(mounted.targetPath);
      t.after(() => stop(app.child, 'SIGKILL'));
      await app.run(`
      fd = os.open('file', O_RDWR | O_CREAT); os.write(fd, b'covered'); checked(libc.syncfs(fd))
      os.kill(${driver.node.engine.workerPid}, signal.SIGSTOP)`);
      await driver.node.engine.killWorker();
      assert.equal(await app.run('os.fsync(fd)\nos.pread(fd, 9, 0)'), 'covered');
      await driver.node.startEngine();
      await driver.node.becomes(mounted.volumeId, 'healthy');
      await driver.call('NodeStageVolume', mounted);
      await driver.call('NodePublishVolume', mounted);
      await stop(app.child, 'SIGKILL');
      await dispose(mounted);
    },
  );

  it('mends a dead mount when it is staged again, and unstages one', async () => {
    const volume = await driver.createVolume();
    const mounted = await driver.mount(volume);
    await save(mounted);
    await driver.killWithEngine();
    await driver.node.startEngine();
    const { volumeHealth } = await driver.call('NodeGetVolumeHealth', mounted);
    assert.equal(volumeHealth.healthStatuses[0].reason, 'VolumeDead');
    await driver.call('NodeStageVolume', mounted);
    assert.ok(await holdsData(mounted));
    await driver.killWithEngine();
    await driver.node.startEngine();
    await dispose(mounted);
    assert.deepEqual(await driver.node.client.list(), []);
  });

  it('frees a caller that hangs on a dead mount when it is unstaged while no engine runs', async () => {
    const volume = await driver.createVolume();
    const mounted = await driver.mount(volume);
    const app = new Program(mounted.targetPath);
    await app.run(`os.listdir('.')`);
    try {
      assert.equal(
        await driver.node.engine.strand(app, () => driver.restart().then(() => driver.unmount(mounted))),
        'ECONNABORTED',
      );
    } finally {
      await stop(app.child, 'SIGKILL');
      await driver.node.startEngine();
    }
    await driver.node.client.detach(volume.volumeId);
    await driver.deleteVolume(volume);
  });
});
