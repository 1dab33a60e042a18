/** Creations that one driver began and the other went on with. The kept ones have been handed out, and have data. */
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { afterEach, describe, it } from 'node:test';
import { RadosClient } from '../../../src/ceph/rados/index.js';
import { childInput } from '../../../src/ceph/rbd/children.js';
import { headerObject } from '../../../src/ceph/rbd/index.js';
import { Store } from '../../../src/ceph/rbd/store.js';
import { CephCsiJournal, CephCsiRbd, poolIdOf, type Item } from '../../harness/ceph-csi.js';
import { uniqueName } from '../../harness/cluster.js';
import { assertNothingRemains, assertStatus, omapOf, suiteDriver } from '../../harness/csi-checks.js';
import { cephfsStorage, CLUSTER_ID, MiB, rbdStorage, type Driver } from '../../harness/driver.js';
import { exportImage } from '../../harness/engine.js';
import { eventually } from '../../harness/process.js';
import { assertSameBytes } from '../../harness/rbd.js';
import { sharedCluster } from '../../harness/test-cluster.js';

const cluster = await sharedCluster();
const size = 4 * MiB;
const UNFINISHED = { 'cephlet.unfinished': 'true' };

const from = ({ kind, handle }: Item) => ({
  size,
  volumeContentSource: kind === 'volume' ? { volume: { volumeId: handle } } : { snapshot: { snapshotId: handle } },
});
const remove = (driver: Driver, { kind, handle }: Item) =>
  kind === 'volume' ? driver.deleteVolume({ volumeId: handle }) : driver.deleteSnapshot({ snapshotId: handle });

/** Repeats the request that made `item`, and gives the ID in the answer. */
async function repeat(driver: Driver, { kind, request: name }: Item, source?: Item) {
  if (kind === 'snapshot') return (await driver.createSnapshot({ volumeId: source!.handle }, { name })).snapshotId;
  return (await driver.createVolume({ size, ...(source && from(source)), name })).volumeId;
}

describe('RBD creations that change hands', async () => {
  const storage = await rbdStorage(cluster);
  const driver = await suiteDriver(storage, { node: false, ownKey: true });
  afterEach(() => assertNothingRemains(cluster, storage));
  const location = await poolIdOf(cluster, 'rbd');
  const theirs = new CephCsiRbd(cluster, { ...storage, clusterId: CLUSTER_ID, location });
  const data = Buffer.concat([randomBytes(4096)], size);
  const contents = (name: string) => exportImage(cluster, theirs.spec(name));
  const createEmpty = (name: string) =>
    cluster.rbd('create', '--size=4M', '--image-feature=layering', theirs.spec(name));

  /** Leaves a clone as librbd has it between attaching its parent and being listed by that parent. */
  async function unlist(child: string) {
    const { id, parent } = await theirs.info(child);
    const snapshots = await cluster.json('rbd', 'snap', 'ls', theirs.spec(parent.image));
    const snapId = BigInt(snapshots.find(({ name }) => name === parent.snapshot).id);
    const client = await RadosClient.connect(cluster.admin);
    try {
      const store = new Store(await client.pool('rbd', storage), client.log, undefined);
      const spec = { poolId: location, namespace: storage.namespace, imageId: id };
      await store.change(headerObject(parent.id), 'child_detach', childInput(snapId, spec));
    } finally {
      client.close();
    }
  }

  it('are kept when ceph-csi has finished ours, even if their sources are gone or the request differs', async () => {
    const volume = await theirs.createVolume(data);
    const snapshot = await theirs.createSnapshot(volume);
    const [restored, clone] = await Promise.all([theirs.restore(snapshot), theirs.cloneVolume(volume, 'kept')]);
    await Promise.all([
      theirs.setKeys(volume, UNFINISHED),
      theirs.setKeys(snapshot, UNFINISHED),
      theirs.setKeys(restored, { ...UNFINISHED, 'cephlet.contentsource': `snapshot:${snapshot.handle}` }),
      theirs.setKeys(clone, { ...UNFINISHED, 'cephlet.contentsource': `volume:${volume.handle}` }),
      // ceph-csi answers without this key when it makes a clone from a `-temp` image that it found.
      theirs.rados('rmomapkey', `csi.volume.${clone.uuid}`, 'csi.imageid'),
    ]);
    assert.equal((await driver.call('ListVolumes', {})).entries.length, 3);
    assert.equal((await driver.call('ListSnapshots', {})).entries.length, 1);
    await assertStatus(repeat(driver, volume, snapshot), 'ALREADY_EXISTS');
    await assertStatus(repeat(driver, restored), 'ALREADY_EXISTS');
    await assertStatus(repeat(driver, snapshot, clone), 'ALREADY_EXISTS');

    assert.equal(await repeat(driver, volume), volume.handle);
    await remove(driver, volume);
    assert.equal(await repeat(driver, snapshot, volume), snapshot.handle);
    await remove(driver, snapshot);
    for (const [copy, source] of [
      [restored, snapshot],
      [clone, volume],
    ]) {
      assert.equal(await repeat(driver, copy, source), copy.handle);
      assertSameBytes(await contents(copy.name), data);
      assert.ok(!('cephlet.unfinished' in (await omapOf(cluster, storage, `csi.volume.${copy.uuid}`))));
      await remove(driver, copy);
    }
  });

  it('are made again when ceph-csi was stopped inside a clone', async () => {
    const volume = await theirs.createVolume(data);
    const snapshot = await theirs.createSnapshot(volume);
    const cloneOf = async (image: string, child: string) => {
      await theirs.snap('create', image, child);
      await theirs.clone(image, child, child);
    };
    const stops: [source: Item, kind: Item['kind'], steps: (name: string) => Promise<unknown>][] = [
      [snapshot, 'volume', createEmpty],
      [snapshot, 'volume', (name) => theirs.clone(snapshot.name, snapshot.name, name).then(() => unlist(name))],
      [volume, 'volume', (name) => theirs.link(volume.name, `${name}-temp`).then(() => createEmpty(name))],
      // In these, ceph-csi's own retry has built on the half-made image, and was stopped too.
      [volume, 'volume', (name) => createEmpty(`${name}-temp`).then(() => cloneOf(`${name}-temp`, name))],
      [volume, 'snapshot', (name) => createEmpty(name).then(() => theirs.snap('create', name, name))],
      [
        volume,
        'snapshot',
        async (name) => {
          await cloneOf(volume.name, name);
          await unlist(name);
          await theirs.snap('create', name, name);
        },
      ],
    ];
    for (const [index, [source, kind, steps]] of stops.entries()) {
      const begun = await theirs.reserve(theirs.draft(kind), kind === 'snapshot' ? { 'csi.source': volume.name } : {});
      await steps(begun.name);
      const made = await theirs.lookUp(kind, await repeat(driver, begun, source));
      assert.notEqual(made.handle, begun.handle, `at stop ${index}`);
      assertSameBytes(await contents(made.name), data);
      await remove(driver, made);
    }
    for (const item of [snapshot, volume]) await remove(driver, item);
  });

  it('are neither handed out nor removed when ceph-csi has handed out a half-made copy', async () => {
    const volume = await theirs.createVolume(data);
    const recorded = { ...UNFINISHED, 'cephlet.contentsource': `volume:${volume.handle}` };
    const clone = await theirs.reserve(theirs.draft('volume'), recorded);
    const snapshot = await theirs.reserve(theirs.draft('snapshot'), { 'csi.source': volume.name });
    await theirs.snap('create', volume.name, snapshot.name);
    for (const item of [clone, snapshot]) {
      await createEmpty(item.name);
      if (item === snapshot) await theirs.snap('create', item.name, item.name);
      await theirs.setKeys(item, { 'csi.imageid': (await theirs.info(item.name)).id });
      await assertStatus(repeat(driver, item, volume), 'ALREADY_EXISTS', /lacks the data.*left in place/);
      await theirs.info(item.name);
      await remove(driver, item);
    }
    await remove(driver, volume);
  });
});

describe('CephFS creations that ceph-csi has finished for us', async () => {
  const storage = await cephfsStorage(cluster);
  const driver = await suiteDriver(storage, { node: false });
  afterEach(() => assertNothingRemains(cluster, storage));
  const { id: location } = await cluster.json('ceph', 'fs', 'get', 'cephfs');
  const theirs = new CephCsiJournal(cluster, { ...storage, clusterId: CLUSTER_ID, location });

  /** ceph-csi writes nothing to the entry of a subvolume or snapshot that it finds. */
  async function make(kind: Item['kind'], source?: Item) {
    const wish = { ...theirs.draft(kind), request: uniqueName(kind) };
    const item = await theirs.lookUp(kind, await eventually('a copy', () => repeat(driver, wish, source)));
    await theirs.setKeys(item, UNFINISHED);
    return item;
  }

  it('are kept, even if they have grown, their sources are gone or the request differs', async () => {
    const volume = await make('volume');
    const snapshot = await make('snapshot', volume);
    const [restored, clone] = await Promise.all([make('volume', snapshot), make('volume', volume)]);
    await assertStatus(repeat(driver, volume, snapshot), 'ALREADY_EXISTS');
    await assertStatus(repeat(driver, restored), 'ALREADY_EXISTS');
    await assertStatus(repeat(driver, snapshot, clone), 'ALREADY_EXISTS');

    const capacityRange = { requiredBytes: 2 * size };
    await driver.call('ControllerExpandVolume', { volumeId: volume.handle, capacityRange });
    const again = await driver.createVolume({ size, name: volume.request });
    assert.deepEqual([again.volumeId, again.capacityBytes], [volume.handle, 2 * size]);
    await remove(driver, volume);
    assert.equal(await repeat(driver, snapshot, volume), snapshot.handle);
    await remove(driver, snapshot);
    assert.equal(await repeat(driver, restored, snapshot), restored.handle);
    assert.equal(await repeat(driver, clone, volume), clone.handle);
    for (const copy of [restored, clone]) await remove(driver, copy);
  });
});
