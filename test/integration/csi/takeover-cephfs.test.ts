import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { afterEach, describe, it } from 'node:test';
import { CephCsiJournal, handleOf, type Item } from '../../harness/ceph-csi.js';
import { uniqueName } from '../../harness/cluster.js';
import { assertNothingRemains, assertStatus, omapOf, suiteDriver } from '../../harness/csi-checks.js';
import { cephfsStorage, CLUSTER_ID, fileSystem, MiB } from '../../harness/driver.js';
import { eventually, run } from '../../harness/process.js';
import { assertSameBytes } from '../../harness/rbd.js';
import { sharedCluster } from '../../harness/test-cluster.js';

const cluster = await sharedCluster();
const SIZE = 8 * MiB;

describe("ceph-csi's CephFS volumes", async () => {
  const storage = await cephfsStorage(cluster);
  const secrets = { adminID: storage.secrets.userID, adminKey: storage.secrets.userKey };
  const flags = ['--drivername=cephfs.csi.ceph.com', '-kernelmountoptions=noexec,recover_session=clean'];
  const driver = await suiteDriver({ ...storage, secrets }, { flags });
  afterEach(() => assertNothingRemains(cluster, storage));

  const { id: location } = await cluster.json('ceph', 'fs', 'get', 'cephfs');
  const theirs = new CephCsiJournal(cluster, { ...storage, clusterId: CLUSTER_ID, location });
  const data = randomBytes(64 << 10);
  const readOnly = fileSystem('', 'MULTI_NODE_READER_ONLY');
  const subvolume = (command: string, ...args: string[]) =>
    cluster.ceph('fs', 'subvolume', ...command.split(' '), 'cephfs', ...args, `--group_name=${storage.group}`);
  const pv = ({ handle, name }: Item, context = {}) => ({
    volumeId: handle,
    volumeContext: {
      ...storage.parameters,
      subvolumeName: name,
      mounter: 'fuse',
      fuseMountOptions: 'debug',
      ...context,
    },
  });
  const from = ({ kind, handle }: Item) => ({
    size: SIZE,
    volumeContentSource: kind === 'volume' ? { volume: { volumeId: handle } } : { snapshot: { snapshotId: handle } },
  });
  const assertMounts = async (...args: Parameters<typeof driver.mount>) => {
    const mounted = await driver.mount(...args);
    assertSameBytes(await readFile(join(mounted.targetPath, 'file')), data);
    await driver.unmount(mounted);
  };

  async function createVolume(content?: Buffer) {
    const volume = await theirs.reserve(theirs.draft('volume'));
    await subvolume('create', volume.name, `--size=${SIZE}`);
    if (!content) return volume;
    const mounted = await driver.mount(
      pv(volume),
      fileSystem('', 'SINGLE_NODE_WRITER', ['discard', 'rasize=0,noatime']),
    );
    assert.match(await run(['findmnt', '-no', 'OPTIONS', mounted.stagingTargetPath]), /noexec.*noatime/);
    await writeFile(join(mounted.targetPath, 'file'), content, { flush: true });
    await driver.unmount(mounted);
    return volume;
  }

  async function createSnapshot({ name }: Item) {
    const snapshot = await theirs.reserve(theirs.draft('snapshot'), { 'csi.source': name });
    await subvolume('snapshot create', name, snapshot.name);
    return snapshot;
  }

  it('are mounted, grown, restored at their old size, and have their clones finished', async () => {
    const volume = await createVolume(data);
    const snapshot = await createSnapshot(volume);
    const [copying, copied] = await Promise.all([1, 2].map(() => theirs.reserve(theirs.draft('volume'))));
    for (const { name } of [copied, copying]) await subvolume('snapshot create', volume.name, name);
    await subvolume('snapshot clone', volume.name, copied.name, copied.name, `--target_group_name=${storage.group}`);
    await driver.call('ControllerExpandVolume', {
      volumeId: volume.handle,
      capacityRange: { requiredBytes: 2 * SIZE },
    });

    const create = (request: object) => eventually('a copy', () => driver.createVolume(request), 60_000);
    const [restored, resumed] = await Promise.all([
      create({ ...from(snapshot), name: 'restore' }),
      create({ ...from(volume), name: copying.request, size: 2 * SIZE }),
      eventually("ceph-csi's copy", () => subvolume('getpath', copied.name)),
    ]);
    const finished = await driver.createVolume({ ...from(volume), name: copied.request, size: 3 * SIZE });
    const copies = [restored, resumed, finished];
    assert.deepEqual(
      copies.map(({ capacityBytes }) => capacityBytes),
      [SIZE, 2 * SIZE, 3 * SIZE],
    );
    assert.deepEqual([resumed.volumeId, finished.volumeId], [copying.handle, copied.handle]);
    assert.deepEqual(JSON.parse(await subvolume('snapshot ls', volume.name)), [{ name: snapshot.name }]);
    await driver.deleteVolume(pv(volume));
    await driver.deleteSnapshot({ snapshotId: snapshot.handle });
    for (const copy of copies) {
      await assertMounts(copy);
      await driver.deleteVolume(copy);
    }
  });

  it('are served from a snapshot, which stays until the last reference goes', async () => {
    const volume = await createVolume(data);
    const snapshot = await createSnapshot(volume);
    const backed = { 'csi.volume.backingsnapshotid': snapshot.handle };
    const [reader, begun] = await Promise.all([1, 2].map(() => theirs.reserve(theirs.draft('volume'), backed)));
    const references = `rt-backingsnapshot-${snapshot.handle}`;
    const write = (bytes: number[], ...args: string[]) =>
      cluster.run(['rados', '-p', storage.pool, '-N', storage.namespace, ...args], { input: Buffer.from(bytes) });
    await write([0, 0, 0, 2], 'put', references, '-');
    await write([0, 0, 0, 1], 'setxattr', references, 'csi.ceph.com/rt-version');
    for (const key of [snapshot.handle, reader.name]) await write([1], 'setomapval', references, key);

    const finished = await driver.createVolume({ ...from(snapshot), name: begun.request, capability: readOnly });
    await driver.deleteSnapshot({ snapshotId: snapshot.handle });
    await assertMounts(pv(reader), readOnly);
    await driver.deleteVolume(pv(reader));
    assert.deepEqual(await omapOf(cluster, storage, references), { [snapshot.handle]: '\x02', [begun.name]: '\x01' });
    await assertMounts(finished, readOnly);
    for (const each of [finished, pv(volume)]) await driver.deleteVolume(each);
  });

  it('are staged from the group in their context, and refused if they are protected or predate 1.1', async (t) => {
    const volume = await createVolume();
    const moved = { ...storage.config[0], cephFS: { ...storage.config[0].cephFS, subvolumeGroup: 'csi' } };
    t.after(() => writeFile(driver.configFile, JSON.stringify(storage.config)));
    await writeFile(driver.configFile, JSON.stringify([moved]));
    await driver.unmount(await driver.mount(pv(volume, { subvolumeGroup: storage.group })));
    await writeFile(driver.configFile, JSON.stringify(storage.config));

    const legacy = { volumeId: uniqueName('csi-cephfs'), volumeContext: { monitors: 'mon', provisionVolume: 'true' } };
    await assertStatus(driver.mount(legacy), 'INVALID_ARGUMENT', /provisionVolume/);
    await subvolume('metadata set', volume.name, '.cephfs.csi.ceph.com/serviceaccount', 'app');
    await assertStatus(driver.createVolume(from(volume)), 'FAILED_PRECONDITION', /serviceaccount/);
    await assertStatus(driver.createSnapshot(pv(volume)), 'FAILED_PRECONDITION', /serviceaccount/);
    await theirs.setKeys(volume, { 'csi.volume.encryptKMS': 'vault', 'csi.volume.encryptionType': 'file' });
    await assertStatus(driver.mount(pv(volume)), 'FAILED_PRECONDITION', /encryptKMS/);
    await driver.deleteVolume(pv(volume));
  });

  it("can be ours, which ceph-csi's steps find and delete", async () => {
    const made = await driver.createVolume({ size: SIZE });
    const parameters = { 'csi.storage.k8s.io/volumesnapshot/name': 'nightly' };
    const { snapshotId } = await driver.createSnapshot(made, { name: 'snapshot-1', parameters });
    const [volume, snapshot] = await Promise.all([
      theirs.lookUp('volume', made.volumeId),
      theirs.lookUp('snapshot', snapshotId),
    ]);
    assert.equal(snapshotId, handleOf(CLUSTER_ID, location, snapshot.uuid));
    const { 'cephlet.path': path, ...entry } = await omapOf(cluster, storage, `csi.snap.${snapshot.uuid}`);
    assert.ok(path.startsWith(`/volumes/${storage.group}/${volume.name}/.snap/${snapshot.name}/`));
    assert.deepEqual(entry, {
      'csi.snapname': 'snapshot-1',
      'csi.imagename': `csi-snap-${snapshot.uuid}`,
      'csi.source': `csi-vol-${volume.uuid}`,
      'cephlet.size': `${SIZE}`,
    });
    assert.deepEqual(JSON.parse(await subvolume('snapshot metadata ls', volume.name, snapshot.name)), parameters);
    await subvolume('rm', volume.name, '--retain-snapshots');
    await subvolume('snapshot rm', volume.name, snapshot.name, '--force');
    await Promise.all([volume, snapshot].map((item) => theirs.undo(item)));
  });
});
