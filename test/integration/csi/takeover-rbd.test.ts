import assert from 'node:assert/strict';
import { randomBytes, randomUUID } from 'node:crypto';
import { mkdir, readdir, readFile, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { after, afterEach, describe, it } from 'node:test';
import { CephCsiRbd, handleOf, hex16, poolIdOf, type Item } from '../../harness/ceph-csi.js';
import { assertNothingRemains, assertStatus, omapOf, suiteDriver } from '../../harness/csi-checks.js';
import { CLUSTER_ID, MiB, rawBlock, rbdStorage } from '../../harness/driver.js';
import { exportImage, writeDevice } from '../../harness/engine.js';
import { run } from '../../harness/process.js';
import { assertSameBytes } from '../../harness/rbd.js';
import { sharedCluster } from '../../harness/test-cluster.js';

const cluster = await sharedCluster();
const SIZE = 4 * MiB;
const IN_TREE_CLUSTER = '7982de6a23b77bce50b1ba9f2e879cce';

describe("ceph-csi's RBD volumes", async () => {
  const otherPool = await cluster.createPool({ pgs: 1 });
  const storage = await rbdStorage(cluster, { otherPools: [otherPool] });
  const { namespace } = storage;
  await cluster.rbd('namespace', 'create', `${otherPool}/${namespace}`);
  const config = [...storage.config, { clusterID: IN_TREE_CLUSTER, monitors: cluster.layout.monitors }];
  const flags = [
    '--drivername=rbd.csi.ceph.com',
    '--rbdsoftmaxclonedepth=5',
    '--rbdhardmaxclonedepth=5',
    '--minsnapshotsonimage=5',
    '--maxsnapshotsonimage=5',
  ];
  const driver = await suiteDriver({ ...storage, config }, { ownKey: true, flags });
  after(() => cluster.removePool(otherPool));
  afterEach(() => assertNothingRemains(cluster, storage));

  const [theirs, elsewhere] = await Promise.all(
    ['rbd', otherPool].map(
      async (pool) =>
        new CephCsiRbd(cluster, { clusterId: CLUSTER_ID, pool, namespace, location: await poolIdOf(cluster, pool) }),
    ),
  );
  const plain = new CephCsiRbd(cluster, { ...elsewhere.place, namespace: '' });

  const data = randomBytes(64 << 10);
  const [files, disk] = [driver.newPath('files'), driver.newPath('disk')];
  await mkdir(files);
  await writeFile(join(files, 'file'), data);
  await run(['mkfs.ext4', '-q', '-d', files, disk, `${SIZE / MiB}M`]);
  const ext4 = await readFile(disk);

  const classParameters = {
    ...storage.parameters,
    imageFeatures: 'layering',
    mounter: 'rbd-nbd',
    tryOtherMounters: 'true',
    mapOptions: 'krbd:lock_on_read,queue_depth=1024;nbd:try-netlink',
    unmapOptions: 'krbd:force;nbd:force',
    cephLogStrategy: 'remove',
  };
  const pv = ({ handle, name }: Item) => ({
    volumeId: handle,
    volumeContext: { ...classParameters, journalPool: 'rbd', imageName: name },
  });
  const from = ({ kind, handle }: Pick<Item, 'kind' | 'handle'>) => ({
    size: SIZE,
    parameters: classParameters,
    volumeContentSource: kind === 'volume' ? { volume: { volumeId: handle } } : { snapshot: { snapshotId: handle } },
  });
  const remove = ({ kind, handle }: Item) =>
    kind === 'volume' ? driver.deleteVolume({ volumeId: handle }) : driver.deleteSnapshot({ snapshotId: handle });
  const grow = (volumeId: string, secrets = storage.secrets) =>
    driver.call('ControllerExpandVolume', { volumeId, secrets, capacityRange: { requiredBytes: 2 * SIZE } });
  const contents = (name: string, place = theirs) => exportImage(cluster, place.spec(name));
  const snapshotsOf = (name: string) => cluster.json('rbd', 'snap', 'ls', '--all', theirs.spec(name));
  const assertMounts = async (volume: Parameters<typeof driver.mount>[0]) => {
    const mounted = await driver.mount(volume);
    assertSameBytes(await readFile(join(mounted.targetPath, 'file')), data);
    await driver.unmount(mounted);
  };

  it('are mounted, grown, copied and deleted, with both layouts of a clone', async () => {
    const volume = await theirs.createVolume(ext4, 'db-');
    const snapshot = await theirs.createSnapshot(volume);
    const [restored, older, newer] = await Promise.all([
      theirs.restore(snapshot),
      theirs.cloneVolume(volume, 'removed'),
      theirs.cloneVolume(volume, 'kept'),
    ]);
    const [{ snapshot: listed }] = (await driver.call('ListSnapshots', { snapshotId: snapshot.handle })).entries;
    assert.deepEqual([listed.sourceVolumeId, listed.sizeBytes, listed.readyToUse], [volume.handle, SIZE, true]);
    assert.deepEqual(await driver.createSnapshot(pv(volume), { name: snapshot.request }), listed);

    const taken = await driver.createSnapshot(pv(newer));
    const sources = [snapshot, older, { kind: 'snapshot' as const, handle: taken.snapshotId }];
    const copies = await Promise.all(sources.map((source) => driver.createVolume(from(source))));
    await Promise.all([volume, restored, older, newer].map((each) => assertMounts(pv(each))));
    await Promise.all([older, newer].map(({ handle }) => grow(handle)));
    for (const { name } of [older, newer]) assert.equal((await theirs.info(name)).size, 2 * SIZE);

    for (const item of [volume, snapshot, older, newer, restored]) await remove(item);
    await driver.deleteSnapshot(taken);
    for (const copy of copies) {
      assertSameBytes(await contents(copy.volumeContext.imageName), ext4);
      await driver.deleteVolume(copy);
    }
  });

  it('are finished or made again, wherever a creation had stopped', async () => {
    const source = await theirs.createVolume(ext4);
    await cluster.rbd('image-meta', 'set', theirs.spec(source.name), 'csi.storage.k8s.io/pvc/name', 'source');
    const cloning = ({ name }: Item, temp = `${name}-temp`) => [
      () => theirs.snap('create', source.name, temp),
      () => theirs.clone(source.name, temp, temp, 'layering,deep-flatten'),
      () => theirs.snap('rm', source.name, temp),
      () => theirs.snap('create', temp, name),
      () => theirs.clone(temp, name, name),
    ];
    for (const done of [1, 2, 4, 5]) {
      const begun = await theirs.reserve(theirs.draft('volume'));
      for (const step of cloning(begun).slice(0, done)) await step();
      const parameters = { 'csi.storage.k8s.io/pvc/name': 'copy' };
      const copy = await driver.createVolume({ ...from(source), name: begun.request, size: 2 * SIZE, parameters });
      const { imageName } = copy.volumeContext;
      assertSameBytes(await contents(imageName), Buffer.concat([ext4, Buffer.alloc(SIZE)]));
      assert.equal(copy.volumeId === begun.handle, done === 5);
      if (done === 5) {
        assert.deepEqual(await cluster.json('rbd', 'image-meta', 'list', theirs.spec(imageName)), parameters);
        const entry = await omapOf(cluster, storage, `csi.volume.${begun.uuid}`);
        assert.equal(entry['csi.imageid'], (await theirs.info(imageName)).id);
      }
      await driver.deleteVolume(copy);
      assert.deepEqual(await snapshotsOf(source.name), [], `after ${done} steps`);
    }

    for (const done of [1, 2]) {
      const begun = await theirs.reserve(theirs.draft('snapshot'), { 'csi.source': source.name });
      for (const step of cloning(begun, begun.name).slice(0, done)) await step();
      const snapshot = await driver.createSnapshot(pv(source), { name: begun.request });
      const name = `csi-snap-${snapshot.snapshotId.slice(-36)}`;
      assertSameBytes(await contents(`${name}@${name}`), ext4);
      await driver.deleteSnapshot(snapshot);
      assert.deepEqual(await snapshotsOf(source.name), []);
    }
    await remove(source);
  });

  it('leave the trash, where a deletion had stopped, once no clone needs them', async () => {
    const volume = await theirs.reserve(theirs.draft('volume'));
    await theirs.import(volume.name, ext4);
    const clone = await theirs.cloneVolume(volume, 'removed');
    await theirs.trash(volume.name);
    await remove(volume);
    assertSameBytes(await contents(clone.name), ext4);
    await theirs.trash(`${clone.name}-temp`);
    await remove(clone);
  });

  it('are flattened to stay within the depth and snapshot limits', async () => {
    const chain = [await theirs.createVolume(ext4)];
    for (const layout of ['removed', 'kept'] as const) chain.unshift(await theirs.cloneVolume(chain[0], layout));
    const depthOf = async (name: string): Promise<number> => {
      const { parent } = await theirs.info(name);
      return parent ? 1 + (await depthOf(parent.image)) : 0;
    };
    assert.equal(await depthOf(chain[0].name), 4);
    const copy = await driver.createVolume(from(chain[0]));
    assert.equal(await depthOf(copy.volumeContext.imageName), 3);

    const root = chain[2];
    const snapshots = await Promise.all([1, 2, 3, 4].map(() => theirs.createSnapshot(root)));
    assert.equal((await snapshotsOf(root.name)).length, 5);
    const sixth = await driver.createSnapshot(pv(root));
    assert.equal((await snapshotsOf(root.name)).length, 5);
    for (const name of [copy.volumeContext.imageName, chain[1].name]) assertSameBytes(await contents(name), ext4);
    for (const item of [...chain, ...snapshots]) await remove(item);
    await driver.deleteVolume(copy);
    await driver.deleteSnapshot(sixth);
  });

  for (const keysIn of ["the image's pool", "the directory's pool"]) {
    it(`are served from a journal that is split, with the keys in ${keysIn}`, async () => {
      const volume = elsewhere.draft('volume', 'zone-');
      const keys = { 'csi.journalpool': hex16(theirs.place.location) };
      const listedAs = `${hex16(elsewhere.place.location)}/${volume.uuid}`;
      await elsewhere.rados('create', `csi.volume.${volume.uuid}`);
      if (keysIn === "the directory's pool") {
        await theirs.reserve(volume, keys, listedAs);
      } else {
        await theirs.rados('setomapval', 'csi.volumes.default', `csi.volume.${volume.request}`, listedAs);
        await elsewhere.setKeys(volume, { ...keys, 'csi.volname': volume.request, 'csi.imagename': volume.name });
      }
      await elsewhere.import(volume.name, ext4);
      await assertMounts(pv(volume));
      const { entries } = await driver.call('ListVolumes', {});
      assert.deepEqual(
        entries.map((entry) => entry.volume.volumeId),
        [volume.handle],
      );
      await remove(volume);
      await assertNothingRemains(cluster, elsewhere.place);
    });
  }

  it('are found through cluster-mapping.json after a failover, which brings no journal', async (t) => {
    const path = join(driver.directory, 'cluster-mapping.json');
    const volume = theirs.draft('volume');
    await theirs.import(volume.name, ext4);
    const failedOver = { ...volume, handle: handleOf('lost-site', 9999, volume.uuid) };
    await assertStatus(driver.mount(pv(failedOver)), 'INVALID_ARGUMENT', /lost-site/);
    t.after(() => rm(path));
    await writeFile(path, '[{"RBDPoolIDMapping": [{"1": "rbd"}]}]');
    await assertStatus(driver.mount(pv(failedOver)), 'FAILED_PRECONDITION', /cluster-mapping.json: .*pool ID/);
    const pools = [{ 9999: `${elsewhere.place.location}` }, { [theirs.place.location]: '9999' }];
    await writeFile(path, JSON.stringify([{ clusterIDMapping: { 'lost-site': CLUSTER_ID }, RBDPoolIDMapping: pools }]));

    const snapshot = await driver.createSnapshot(pv(failedOver));
    assert.equal(snapshot.sourceVolumeId, failedOver.handle);
    const clone = await driver.createVolume(from(failedOver));
    assertSameBytes(await contents(clone.volumeContext.imageName), ext4);
    await assertMounts(pv(failedOver));
    await assertMounts({
      volumeId: volume.name,
      volumeContext: { staticVolume: 'true', clusterID: 'lost-site', pool: 'rbd' },
    });
    await driver.deleteVolume(clone);
    await driver.deleteSnapshot(snapshot);
    await remove(failedOver);
  });

  describe('that came from the in-tree plugin', () => {
    const secrets = { adminId: storage.secrets.userID, key: storage.secrets.userKey };
    const inTree = () => {
      const id = randomUUID();
      const imageName = `kubernetes-dynamic-pvc-${id}`;
      const volumeId = `mig_mons-${IN_TREE_CLUSTER}_image-${id}_${Buffer.from(otherPool).toString('hex')}`;
      const volumeContext = {
        staticVolume: 'true',
        migration: 'true',
        clusterID: IN_TREE_CLUSTER,
        pool: otherPool,
        imageName,
      };
      return { volumeId, volumeContext, imageName };
    };

    it('are mounted, grown and deleted with its Secret, but not copied', async () => {
      const volume = inTree();
      await plain.import(volume.imageName, ext4);
      await assertMounts(volume);
      await grow(volume.volumeId, secrets);
      assert.equal((await plain.info(volume.imageName)).size, 2 * SIZE);
      await assertStatus(driver.createSnapshot(volume), 'INVALID_ARGUMENT', /in-tree/);
      await assertStatus(driver.createVolume({ volumeContentSource: { volume } }), 'INVALID_ARGUMENT', /in-tree/);
      for (const _ of [1, 2]) await driver.call('DeleteVolume', { volumeId: volume.volumeId, secrets });
      assert.deepEqual(await cluster.json('rbd', 'ls', otherPool), []);
    });

    it('may have format 1, which is written and grown, and is not reported as deleted', async () => {
      const volume = inTree();
      const spec = plain.spec(volume.imageName);
      await cluster.run(['env', 'RBD_FORCE_ALLOW_V1=1', 'rbd', 'import', '--image-format=1', disk, spec]);
      await assertMounts({
        volumeId: volume.imageName,
        volumeContext: { staticVolume: 'true', clusterID: IN_TREE_CLUSTER, pool: otherPool },
      });
      const before = await contents(volume.imageName, plain);
      const mounted = await driver.mount(volume, rawBlock());
      assert.equal(await driver.expand(mounted, 2 * SIZE), 2 * SIZE);
      await writeDevice(mounted.targetPath, SIZE, data);
      await driver.killWithEngine();
      await driver.node.startEngine();
      await driver.call('NodeStageVolume', mounted);
      await writeDevice(mounted.targetPath, SIZE + data.length, data);
      await driver.unmount(mounted);
      assertSameBytes(await contents(volume.imageName, plain), Buffer.concat([before, data, data], 2 * SIZE));
      await assertStatus(driver.deleteVolume(volume), 'FAILED_PRECONDITION', /format 1/);
    });
  });

  it("are not mounted while they are a mirror's secondary", async () => {
    const { name } = plain.draft('volume');
    await plain.import(name, ext4);
    await cluster.rbd('mirror', 'pool', 'enable', otherPool, 'image');
    await cluster.rbd('mirror', 'image', 'enable', plain.spec(name), 'snapshot');
    const volume = {
      volumeId: name,
      volumeContext: { staticVolume: 'true', clusterID: IN_TREE_CLUSTER, pool: otherPool },
    };
    await cluster.rbd('mirror', 'image', 'demote', plain.spec(name));
    await assertStatus(driver.mount(volume, rawBlock('MULTI_NODE_READER_ONLY')), 'FAILED_PRECONDITION', /secondary/);
    await cluster.rbd('mirror', 'image', 'promote', plain.spec(name));
    await assertMounts(volume);
  });

  it('are never formatted, copied or grown if anything marks them as protected', async () => {
    const blank = Buffer.alloc(SIZE);
    const volume = await theirs.createVolume(blank);
    const assertRefused = async (key: string) => {
      const calls = [
        () => driver.mount(pv(volume)),
        () => driver.createSnapshot(pv(volume)),
        () => driver.createVolume(from(volume)),
        () => grow(volume.handle),
      ];
      for (const call of calls) await assertStatus(call(), 'FAILED_PRECONDITION', new RegExp(key));
    };
    for (const key of [
      'rbd.csi.ceph.com/encrypted',
      '.rbd.csi.ceph.com/encrypted',
      'rbd.csi.ceph.com/dek',
      '.rbd.csi.ceph.com/serviceaccount',
    ]) {
      await cluster.rbd('image-meta', 'set', theirs.spec(volume.name), key, 'encryptionPrepared');
      await assertRefused(key);
      await cluster.rbd('image-meta', 'remove', theirs.spec(volume.name), key);
    }
    const marked = { volumeId: volume.handle, volumeContext: { encrypted: 'true' } };
    await assertStatus(driver.mount(marked), 'INVALID_ARGUMENT', /volume_context.encrypted/);

    const snapshot = await theirs.createSnapshot(volume);
    await cluster.rbd('image-meta', 'set', theirs.spec(snapshot.name), '.rbd.csi.ceph.com/encrypted', 'encrypted');
    await assertStatus(driver.createVolume(from(snapshot)), 'FAILED_PRECONDITION', /encrypted/);
    for (const key of ['csi.volume.encryptionType', 'csi.volume.encryptKMS']) {
      await theirs.setKeys(volume, { [key]: 'block' });
      await assertRefused(key);
    }
    await assertStatus(driver.createVolume({ name: volume.request, size: SIZE }), 'FAILED_PRECONDITION', /encrypted/);
    assertSameBytes(await contents(volume.name), blank);
    for (const item of [snapshot, volume]) await remove(item);
  });

  it('are mounted whatever their mounter, with a warning if the image has limits', async () => {
    const volume = await theirs.createVolume(ext4);
    await cluster.rbd('image-meta', 'set', theirs.spec(volume.name), 'conf_rbd_qos_iops_limit', '100');
    for (const mounter of ['rbd', '', 'nvmeof'])
      await assertMounts({ volumeId: volume.handle, volumeContext: { mounter } });
    assert.ok(driver.lines.some((line) => /LimitsNotApplied.*conf_rbd_qos_iops_limit/.test(line)));
    await remove(volume);
  });

  it('are left alone while ceph-csi has them staged, and its files are cleared after a reboot', async () => {
    const volume = await theirs.createVolume(ext4);
    const request = { ...pv(volume), stagingTargetPath: driver.newPath('staging'), volumeCapability: rawBlock() };
    const mountPoint = join(request.stagingTargetPath, volume.handle);
    await mkdir(mountPoint, { recursive: true });
    await writeFile(join(request.stagingTargetPath, 'image-meta.json'), '{"Version":3}');
    await run(['mount', '-t', 'tmpfs', 'tmpfs', mountPoint]);
    for (const method of ['NodeStageVolume', 'NodeUnstageVolume'] as const) {
      await assertStatus(driver.call(method, request), 'FAILED_PRECONDITION', /ceph-csi has volume/);
    }
    await run(['umount', mountPoint]);
    await driver.call('NodeStageVolume', request);
    await driver.call('NodeUnstageVolume', request);
    assert.deepEqual(await readdir(request.stagingTargetPath), []);
    await remove(volume);
  });

  it("can be ours, which ceph-csi's steps find, copy and delete", async () => {
    const parameters = { ...classParameters, 'csi.storage.k8s.io/pvc/namespace': 'shop' };
    const made = await driver.createVolume({ size: SIZE, parameters });
    const mounted = await driver.mount(made, rawBlock());
    await writeDevice(mounted.targetPath, 0, ext4);
    await driver.unmount(mounted);
    const volume = await theirs.lookUp('volume', made.volumeId);
    const snapshot = await theirs.lookUp('snapshot', (await driver.createSnapshot(made)).snapshotId);
    const [restored, clone] = await Promise.all(
      [snapshot, volume].map(async (source) =>
        theirs.lookUp('volume', (await driver.createVolume(from(source))).volumeId),
      ),
    );

    const expected = [
      [volume, { 'csi.volume.owner': 'shop' }, undefined],
      [snapshot, { 'csi.volume.owner': 'shop', 'csi.source': volume.name }, volume.name],
      [restored, { 'cephlet.contentsource': `snapshot:${snapshot.handle}` }, snapshot.name],
      [clone, { 'cephlet.contentsource': `volume:${volume.handle}` }, `${clone.name}-temp`],
    ] as const;
    for (const [{ kind, uuid, request, name, handle }, keys, parent] of expected) {
      const short = kind === 'volume' ? 'vol' : 'snap';
      const image = await theirs.info(name);
      assert.equal(handle, handleOf(CLUSTER_ID, theirs.place.location, uuid));
      assert.deepEqual(await omapOf(cluster, storage, `csi.${kind === 'volume' ? kind : short}.${uuid}`), {
        [`csi.${short}name`]: request,
        'csi.imagename': `csi-${short}-${uuid}`,
        'csi.imageid': image.id,
        ...keys,
      });
      const features = image.features.filter((feature) => feature !== 'operations');
      assert.deepEqual(
        [image.parent?.image, features],
        [parent, kind === 'volume' ? ['layering'] : ['layering', 'deep-flatten']],
      );
    }
    assert.deepEqual(
      (await snapshotsOf(snapshot.name)).map(({ name, protected: kept }) => [name, kept]),
      [[snapshot.name, 'false']],
    );

    // It waits in the trash for its copies, and librbd has to take it away with the last of them.
    await driver.deleteVolume(made);
    const again = await theirs.restore(snapshot);
    assertSameBytes(await contents(again.name), ext4);
    await theirs.snap('rm', snapshot.name, snapshot.name);
    const names = [again.name, restored.name, snapshot.name, clone.name, `${clone.name}-temp`];
    for (const purge of await Promise.all(names.map((name) => theirs.trash(name)))) await purge();
    await Promise.all([again, restored, snapshot, clone].map((item) => theirs.undo(item)));
  });
});
