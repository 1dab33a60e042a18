import assert from 'node:assert/strict';
import { randomBytes, randomUUID } from 'node:crypto';
import { after, afterEach, describe, it } from 'node:test';
import { decodeHandle, encodeHandle } from '../../../src/csi/handle.js';
import { uniqueName } from '../../harness/cluster.js';
import { assertStatus, omapOf, assertNothingRemains, suiteDriver } from '../../harness/csi-checks.js';
import { CLUSTER_ID, Driver, fileSystem, MiB, rawBlock, rbdStorage } from '../../harness/driver.js';
import { exportImage } from '../../harness/engine.js';
import { eventually } from '../../harness/process.js';
import { sharedCluster } from '../../harness/test-cluster.js';

const cluster = await sharedCluster();

describe('the RBD controller', async () => {
  const [dataPool, otherPool] = await Promise.all([cluster.createPool({ erasure: true }), cluster.createPool()]);
  const storage = await rbdStorage(cluster, { otherPools: [dataPool, otherPool] });
  const { namespace } = storage;
  await cluster.rbd('namespace', 'create', `${otherPool}/${namespace}`);
  const driver = await suiteDriver(storage, { node: false, ownKey: true, flags: ['--clustername=east'] });
  after(() => Promise.all([dataPool, otherPool].map((pool) => cluster.removePool(pool))));
  afterEach(() => assertNothingRemains(cluster, storage));

  const poolId = (await cluster.json('ceph', 'osd', 'lspools')).find(({ poolname }) => poolname === 'rbd').poolnum;
  const spec = (name: string, pool = 'rbd') => `${pool}/${namespace}/${name}`;
  const uuidOf = (id: string) => decodeHandle(id)!.uuid;
  const info = (name: string, pool?: string) => cluster.json('rbd', 'info', spec(name, pool));
  const metadata = (name: string) => cluster.json('rbd', 'image-meta', 'list', spec(name));
  const snapshots = (name: string) => cluster.json('rbd', 'snap', 'ls', '--all', spec(name));
  const rados = (...args: string[]) => cluster.rados('-p', 'rbd', '-N', namespace, ...args);
  const fill = (name: string) =>
    cluster.rbd('bench', spec(name), '--io-type=write', '--io-total=1M', '--io-pattern=rand');
  const contents = (name: string, pool?: string) => exportImage(cluster, spec(name, pool));
  const from = (id: { snapshotId: string } | { volumeId: string }) => ({
    size: 8 * MiB,
    volumeContentSource: 'snapshotId' in id ? { snapshot: id } : { volume: id },
  });

  it("writes ceph-csi's handle, journal, image and metadata", async () => {
    const kubernetes = {
      'csi.storage.k8s.io/pv/name': 'pvc-1',
      'csi.storage.k8s.io/pvc/name': 'data',
      'csi.storage.k8s.io/pvc/namespace': 'shop',
    };
    const layout = { objectSize: `${MiB}`, stripeUnit: '65536', stripeCount: '4' };
    const parameters = { ...layout, dataPool, imageFeatures: 'layering', volumeNamePrefix: 'db-', mounter: 'rbd-nbd' };
    const volume = await driver.createVolume({
      name: 'pvc-1',
      size: 5 * MiB + 1,
      parameters: { ...parameters, ...kubernetes },
    });

    const uuid = volume.volumeId.slice(-36);
    const imageName = `db-${uuid}`;
    assert.equal(volume.volumeId, `0001-000c-test-cluster-${poolId.toString(16).padStart(16, '0')}-${uuid}`);
    assert.equal(volume.capacityBytes, 6 * MiB);
    const added = { journalPool: 'rbd', imageName, radosNamespace: namespace };
    assert.deepEqual({ ...volume.volumeContext }, { ...storage.parameters, ...parameters, ...added });

    const image = await info(imageName);
    assert.deepEqual(
      [image.size, image.object_size, image.stripe_unit, image.stripe_count, image.data_pool, image.features],
      [6 * MiB, MiB, 65_536, 4, dataPool, ['layering', 'striping', 'data-pool']],
    );
    const own = { 'csi.ceph.com/cluster/name': 'east', 'csi.ceph.com/mounter': 'rbd-nbd' };
    assert.deepEqual(await metadata(imageName), { ...kubernetes, ...own });
    assert.deepEqual(await omapOf(cluster, storage, 'csi.volumes.default'), { 'csi.volume.pvc-1': uuid });
    assert.deepEqual(await omapOf(cluster, storage, `csi.volume.${uuid}`), {
      'csi.volname': 'pvc-1',
      'csi.imagename': imageName,
      'csi.imageid': image.id,
      'csi.volume.owner': 'shop',
    });
    await driver.deleteVolume(volume);
  });

  it("lays out snapshots, restores and clones as ceph-csi's, and deletes parents before their copies", async () => {
    const volume = await driver.createVolume({ size: 8 * MiB, parameters: { 'csi.storage.k8s.io/pvc/name': 'data' } });
    const { imageName } = volume.volumeContext;
    await fill(imageName);
    const original = await contents(imageName);
    const parameters = { 'csi.storage.k8s.io/volumesnapshot/name': 'nightly' };
    const snapshot = await driver.createSnapshot(volume, { name: 'snapshot-1', parameters });
    const clone = await driver.createVolume(from(volume));
    await fill(imageName);
    const restored = await driver.createVolume({ ...from(snapshot), size: 12 * MiB, parameters: { pool: otherPool } });

    const name = `csi-snap-${uuidOf(snapshot.snapshotId)}`;
    const image = await info(name);
    assert.deepEqual([snapshot.sourceVolumeId, snapshot.sizeBytes], [volume.volumeId, 8 * MiB]);
    assert.deepEqual([image.parent.image, image.features], [imageName, ['layering', 'deep-flatten', 'operations']]);
    assert.deepEqual(await metadata(name), { ...parameters, 'csi.ceph.com/cluster/name': 'east' });
    assert.deepEqual(await omapOf(cluster, storage, `csi.snap.${uuidOf(snapshot.snapshotId)}`), {
      'csi.snapname': 'snapshot-1',
      'csi.imagename': name,
      'csi.imageid': image.id,
      'csi.source': imageName,
    });
    const [cloneName, restoredName] = [clone, restored].map(({ volumeContext }) => volumeContext.imageName);
    assert.deepEqual(
      (await snapshots(imageName)).map(({ namespace: scope }) => [scope.type, scope.original_name]),
      [name, `${cloneName}-temp`].map((each) => ['trash', each]),
    );
    const { parent } = await info(restoredName, otherPool);
    assert.deepEqual([parent.image, parent.snapshot], [name, name]);
    assert.equal((await info(cloneName)).parent.image, `${cloneName}-temp`);
    assert.deepEqual(await metadata(cloneName), { 'csi.ceph.com/cluster/name': 'east' });

    await driver.deleteVolume(volume);
    await driver.deleteSnapshot(snapshot);
    assert.ok((await contents(cloneName)).equals(original));
    assert.ok((await contents(restoredName, otherPool)).equals(Buffer.concat([original, Buffer.alloc(4 * MiB)])));
    await driver.deleteVolume(clone);
    await driver.deleteVolume(restored);
    await assertNothingRemains(cluster, { pool: otherPool, namespace });
  });

  it('takes over a clone that ceph-csi made, with the snapshot that its newer releases keep', async () => {
    const [sourceId, cloneId] = [randomUUID(), randomUUID()];
    const [source, clone, temp] = [`csi-vol-${sourceId}`, `csi-vol-${cloneId}`, `csi-vol-${cloneId}-temp`];
    await cluster.rbd('create', '--size=8M', '--image-feature=layering', spec(source));
    for (const [parent, child] of [
      [source, temp],
      [temp, clone],
    ]) {
      await cluster.rbd('snap', 'create', `${spec(parent)}@${child}`);
      await cluster.rbd('clone', '--rbd-default-clone-format=2', `${spec(parent)}@${child}`, spec(child));
    }
    await cluster.rbd('snap', 'rm', `${spec(source)}@${temp}`);
    for (const [name, uuid] of [
      ['old-source', sourceId],
      ['old-clone', cloneId],
    ]) {
      await rados('setomapval', 'csi.volumes.default', `csi.volume.${name}`, uuid);
      await rados('setomapval', `csi.volume.${uuid}`, 'csi.volname', name);
    }

    const [volumeId, cloneHandle] = [sourceId, cloneId].map((uuid) =>
      encodeHandle({ clusterId: CLUSTER_ID, location: poolId, uuid }),
    );
    assert.equal((await driver.createVolume({ name: 'old-clone', ...from({ volumeId }) })).volumeId, cloneHandle);
    await driver.deleteVolume({ volumeId });
    await driver.deleteVolume({ volumeId: cloneHandle });
  });

  it('frees a request name that a killed ceph-csi had blocked', async () => {
    const [empty, missing] = [randomUUID(), randomUUID()];
    await rados('create', `csi.volume.${empty}`);
    for (const uuid of [empty, missing]) {
      await rados('setomapval', 'csi.volumes.default', 'csi.volume.blocked', uuid);
      await driver.deleteVolume(await driver.createVolume({ name: 'blocked' }));
    }
  });

  it('finishes a deletion that ceph-csi left in the trash', async () => {
    const volume = await driver.createVolume();
    await cluster.rbd('trash', 'mv', spec(volume.volumeContext.imageName));
    await driver.deleteVolume(volume);
  });

  it('answers a repeated name with the same volume, or with ALREADY_EXISTS if the request differs', async () => {
    const [volume, other] = [
      await driver.createVolume({ name: 'twice', size: 8 * MiB }),
      await driver.createVolume({ size: 8 * MiB }),
    ];
    assert.deepEqual(await driver.createVolume({ name: 'twice', size: 8 * MiB }), volume);
    await assertStatus(driver.createVolume({ name: 'twice', size: 9 * MiB }), 'ALREADY_EXISTS', /8388608 bytes/);
    await assertStatus(driver.createVolume({ name: 'twice', capacityRange: { limitBytes: MiB } }), 'ALREADY_EXISTS');
    await assertStatus(driver.createVolume({ name: 'twice', ...from(other) }), 'ALREADY_EXISTS', /content_source/);
    await assertStatus(driver.createVolume({ ...from(other), size: 4 * MiB }), 'OUT_OF_RANGE');
    await Promise.all([volume, other].map((each) => driver.deleteVolume(each)));
  });

  it('makes many copies of one volume at once', async () => {
    const volume = await driver.createVolume({ size: 8 * MiB });
    const [clones, taken] = await Promise.all([
      Promise.all([1, 2, 3].map(() => driver.createVolume(from(volume)))),
      Promise.all([1, 2, 3].map(() => driver.createSnapshot(volume))),
    ]);
    await driver.deleteVolume(volume);
    await Promise.all([
      ...clones.map((each) => driver.deleteVolume(each)),
      ...taken.map((each) => driver.deleteSnapshot(each)),
    ]);
  });

  it("does not delete a volume that has somebody else's snapshot", async () => {
    const volume = await driver.createVolume();
    const snapshot = `${spec(volume.volumeContext.imageName)}@backup-${randomUUID()}`;
    await cluster.rbd('snap', 'create', snapshot);
    await assertStatus(driver.deleteVolume(volume), 'FAILED_PRECONDITION', /has snapshots: backup-/);
    await cluster.rbd('snap', 'rm', snapshot);
    await driver.deleteVolume(volume);
  });

  it('refuses a bad parameter by name, and writes nothing', async () => {
    const cases: Record<string, string>[] = [
      { clusterID: 'elsewhere' },
      { pool: '' },
      { pool: 'missing' },
      { pool: dataPool },
      { dataPool: 'missing' },
      { radosNamespace: 'other' },
      { volumeNamePrefix: 'a/b' },
      { imageFeatures: 'layering,journaling' },
      { imageFeatures: 'object-map' },
      { objectSize: '5000' },
      { stripeUnit: '4096' },
      { stripeUnit: '5000', stripeCount: '2' },
      { stripeCount: '-1', stripeUnit: '4096' },
      { encrypted: 'true' },
      { encrypted: 'yes' },
      { baseReadIops: '100' },
      { mapOptions: 'krbd:exclusive' },
      { unmapOptions: 'other:force' },
      { topologyConstrainedPools: '[{"poolName":1}]' },
    ];
    for (const parameters of cases) {
      await assertStatus(
        driver.createVolume({ parameters }),
        'INVALID_ARGUMENT',
        new RegExp(Object.keys(parameters)[0]),
      );
    }
    await assertStatus(driver.createVolume({ mutableParameters: { maxIops: '1' } }), 'INVALID_ARGUMENT', /maxIops/);
    await assertStatus(driver.createVolume({ capability: fileSystem('btrfs') }), 'INVALID_ARGUMENT', /fs_type "btrfs"/);
    await assertStatus(
      driver.createVolume({ capability: fileSystem('', 'MULTI_NODE_MULTI_WRITER') }),
      'INVALID_ARGUMENT',
      /corrupt/,
    );
    await assertStatus(
      driver.createVolume({ capability: rawBlock('MULTI_NODE_READER_ONLY') }),
      'INVALID_ARGUMENT',
      /content_source/,
    );
    await assertStatus(driver.deleteVolume({ volumeId: 'mig_mons-1_image-2' }), 'INVALID_ARGUMENT', /in-tree/);
  });

  it('undoes a creation that Ceph refuses halfway', async () => {
    const request = { size: 2 ** 50, parameters: { objectSize: '4096' } };
    await assertStatus(driver.createVolume(request), 'INVALID_ARGUMENT', /size/);
  });

  it('tells a malformed secret from a refused key and from missing caps, sees them mended, and logs no key', async () => {
    const { userID, userKey } = storage.secrets;
    const wrongKey = Buffer.concat([Buffer.from(userKey, 'base64').subarray(0, 12), randomBytes(16)]).toString(
      'base64',
    );
    await assertStatus(driver.createVolume({ secrets: {} }), 'INVALID_ARGUMENT', /secrets.userID is required/);
    await assertStatus(
      driver.createVolume({ secrets: { userID, userKey: btoa(userKey) } }),
      'INVALID_ARGUMENT',
      /secrets.userKey.*twice/,
    );
    await assertStatus(
      driver.createVolume({ secrets: { userID, userKey: wrongKey } }),
      'INVALID_ARGUMENT',
      /secrets.userKey/,
    );
    const reader = await cluster.createUser({ mon: 'profile rbd', osd: 'profile rbd-read-only' });
    const secrets = { userID: reader.user, userKey: reader.key };
    await assertStatus(driver.createVolume({ secrets }), 'PERMISSION_DENIED');
    await cluster.ceph('auth', 'caps', `client.${reader.user}`, 'mon', 'profile rbd', 'osd', 'profile rbd');
    await driver.deleteVolume(await driver.createVolume({ secrets }));
    await driver.deleteVolume(
      await driver.createVolume({ secrets: { userID: ` client.${userID}\n`, userKey: `${userKey}\n` } }),
    );
    for (const key of [userKey, btoa(userKey), wrongKey]) assert.ok(!driver.lines.join('\n').includes(key));
  });

  it('makes a volume for XFS large enough to be formatted, or refuses it', async () => {
    const capability = fileSystem('xfs');
    const volume = await driver.createVolume({ capability, size: 10 * MiB });
    assert.equal(volume.capacityBytes, 300 * MiB);
    const clone = await driver.createVolume({ capability, volumeContentSource: { volume } });
    assert.equal(clone.capacityBytes, 300 * MiB);
    await driver.deleteVolume(clone);
    await driver.deleteVolume(volume);
    const capacityRange = { requiredBytes: MiB, limitBytes: 100 * MiB };
    await assertStatus(driver.createVolume({ capability, capacityRange }), 'OUT_OF_RANGE', /needs 300 MiB/);
  });

  it('puts a volume in the pool of its topology', async () => {
    const zone = (value: string) => ({ segments: { 'topology.rbd.csi.cephlet/zone': value } });
    const pools = [
      ['rbd', 'a'],
      [otherPool, 'b'],
    ].map(([poolName, value]) => ({ poolName, domainSegments: [{ domainLabel: 'zone', value }] }));
    const parameters = { topologyConstrainedPools: JSON.stringify(pools) };
    const accessibilityRequirements = { requisite: [zone('a'), zone('b')], preferred: [zone('c'), zone('b')] };
    const volume = await driver.createVolume({ parameters, accessibilityRequirements });
    assert.deepEqual([volume.volumeContext.pool, volume.accessibleTopology], [otherPool, [zone('b')]]);
    await info(volume.volumeContext.imageName, otherPool);
    await driver.deleteVolume(volume);

    await assertStatus(
      driver.createVolume({ parameters, accessibilityRequirements: { requisite: [zone('c')] } }),
      'RESOURCE_EXHAUSTED',
    );
    const capacity = async (value: string) =>
      (
        await driver.call('GetCapacity', {
          parameters: { ...storage.parameters, ...parameters },
          accessibleTopology: zone(value),
        })
      ).availableCapacity;
    assert.ok((await capacity('a')) > 1024 * MiB);
    assert.equal(await capacity('c'), 0);
  });

  it('lists volumes across pools a page at a time, and reports one whose image is gone', async () => {
    const volumes = await Promise.all(
      ['rbd', 'rbd', 'rbd', otherPool, otherPool].map((pool) => driver.createVolume({ parameters: { pool } })),
    );
    const pages: string[][] = [];
    for (let startingToken = ''; pages.length === 0 || startingToken;) {
      const { entries, nextToken } = await driver.call('ListVolumes', { maxEntries: 2, startingToken });
      pages.push(entries.map(({ volume }) => volume.volumeId));
      startingToken = nextToken;
    }
    assert.deepEqual(
      pages.map(({ length }) => length),
      [2, 2, 1],
    );
    assert.deepEqual(new Set(pages.flat()), new Set(volumes.map(({ volumeId }) => volumeId)));

    const [{ volumeId, volumeContext }] = volumes;
    assert.equal((await driver.call('ControllerGetVolume', { volumeId })).volume.capacityBytes, 64 * MiB);
    await cluster.rbd('rm', spec(volumeContext.imageName));
    await assertStatus(driver.call('ControllerGetVolume', { volumeId }), 'NOT_FOUND');
    const { entries } = await driver.call('ControllerListVolumeHealth', {});
    assert.deepEqual(
      entries.map((entry) => [entry.volumeId, entry.healthStatuses[0].reason]),
      [[volumeId, 'BackingStoreMissing']],
    );
    await Promise.all(volumes.map((volume) => driver.deleteVolume(volume)));
  });

  describe('with low limits', () => {
    const start = async (t, flags: string) => {
      const limited = await Driver.start(storage, { node: false, flags: flags.split(' ') });
      t.after(() => limited.stop());
      return limited;
    };
    const depthOf = async (name: string): Promise<number> => {
      const { parent } = await info(name);
      return parent ? 1 + (await depthOf(parent.image)) : 0;
    };

    it('flattens before a chain of restores and clones passes the hard depth', async (t) => {
      const limited = await start(t, '--rbdsoftmaxclonedepth=3 --rbdhardmaxclonedepth=3');
      const volumes = [await limited.createVolume({ size: 8 * MiB })];
      await fill(volumes[0].volumeContext.imageName);
      const taken = [];
      for (const step of ['restore', 'restore', 'clone', 'clone']) {
        if (step === 'restore') taken.unshift(await limited.createSnapshot(volumes[0]));
        volumes.unshift(await limited.createVolume(from(step === 'restore' ? taken[0] : volumes[0])));
        assert.ok((await depthOf(volumes[0].volumeContext.imageName)) <= 3, `after ${volumes.length - 1} copies`);
      }
      const [last, first] = await Promise.all(
        [volumes[0], volumes.at(-1)!].map((each) => contents(each.volumeContext.imageName)),
      );
      assert.ok(last.equals(first));
      for (const volume of volumes) await limited.deleteVolume(volume);
      for (const snapshot of taken) await limited.deleteSnapshot(snapshot);
    });

    it('has the mgr flatten at the soft depth', async (t) => {
      const limited = await start(t, '--rbdsoftmaxclonedepth=2');
      const volume = await limited.createVolume({ size: 8 * MiB });
      const snapshot = await limited.createSnapshot(volume);
      const restored = await limited.createVolume(from(snapshot));
      await eventually('the mgr to flatten', async () => (await depthOf(restored.volumeContext.imageName)) === 1);
      await eventually('the mgr to let go', () => limited.deleteSnapshot(snapshot).then(() => true));
      for (const each of [volume, restored]) await limited.deleteVolume(each);
    });

    it("keeps an image's snapshots within their limit, unless they are somebody else's", async (t) => {
      const limited = await start(t, '--minsnapshotsonimage=2 --maxsnapshotsonimage=2');
      const volume = await limited.createVolume({ size: 8 * MiB });
      const { imageName } = volume.volumeContext;
      const taken = [];
      for (let count = 0; count < 4; count++) taken.push(await limited.createSnapshot(volume));
      assert.equal((await snapshots(imageName)).length, 2);
      for (const snapshot of taken) await limited.deleteSnapshot(snapshot);

      for (const _ of [1, 2]) await cluster.rbd('snap', 'create', `${spec(imageName)}@${uniqueName('manual')}`);
      await assertStatus(limited.createSnapshot(volume), 'RESOURCE_EXHAUSTED', /maxsnapshotsonimage/);
      await cluster.rbd('snap', 'purge', spec(imageName));
      await limited.deleteVolume(volume);
    });
  });
});
