import assert from 'node:assert/strict';
import { randomBytes, randomInt } from 'node:crypto';
import { existsSync } from 'node:fs';
import { readFile, statfs, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { after, describe, it } from 'node:test';
import { assertNothingRemains } from '../../harness/csi-checks.js';
import { cephfsStorage, Driver, fileSystem, MiB, rawBlock, rbdStorage, type Mounted } from '../../harness/driver.js';
import { TestNode } from '../../harness/engine.js';
import { cephletCommand, eventually, run } from '../../harness/process.js';
import { Scrape } from '../../harness/prometheus.js';
import { Release } from '../../harness/released.js';
import { sharedCluster } from '../../harness/test-cluster.js';
import { upgradeEngine } from './upgrade.js';

const [cluster, release] = await Promise.all([sharedCluster(), Release.build()]);
const SIZE = 320 * MiB;
const data = randomBytes(MiB);

/** The parameters of the release's classes that need no second pool. */
const PARAMETERS: Record<string, Record<string, string>> = {
  rbd: {
    volumeNamePrefix: 'disk-',
    imageFeatures: 'layering,exclusive-lock,object-map,fast-diff,deep-flatten',
    objectSize: `${MiB}`,
    stripeUnit: '65536',
    stripeCount: '2',
    mkfsOptions: '-K',
    mapOptions: 'krbd:queue_depth=64;nbd:try-netlink',
    unmapOptions: 'force',
    mounter: 'rbd-nbd',
  },
  cephfs: {
    volumeNamePrefix: 'share-',
    pool: 'cephfs_data',
    kernelMountOptions: 'noatime,recover_session=clean',
    fuseMountOptions: 'nodev',
    mounter: 'kernel',
  },
};
const CLAIM = { 'csi.storage.k8s.io/pvc/name': 'data', 'csi.storage.k8s.io/pvc/namespace': 'shop' };

/** Such as `spec.kind: string`, for each value in a piece of JSON. */
function fieldsOf(value: unknown, path = ''): string[] {
  if (typeof value !== 'object' || value === null) return [`${path}: ${typeof value}`];
  return Object.entries(value).flatMap(([key, inner]) => fieldsOf(inner, `${path}.${key}`));
}

for (const storageOf of [rbdStorage, cephfsStorage]) {
  const storage = await storageOf(cluster);
  const { type } = storage;

  describe(`${type} volumes that the release made and staged`, async () => {
    const node = await TestNode.start({ wrapper: release.wrapper });
    const address = `127.${randomInt(1, 255)}.${randomInt(256)}.${randomInt(1, 255)}`;
    const flags = [`--nodeserver`, `--nodeid=${node.name}`, `--state-dir=${node.directory}`];
    flags.push(`--metricsaddress=${address}`, '--metricsport=9838');
    const options = { node: false, ownKey: true, flags, wrapper: release.wrapper };
    const driver = await Driver.start(storage, options);
    after(async () => {
      const leftovers = await driver.stop();
      await node.remove();
      assert.deepEqual(leftovers, []);
    });

    // Without CAP_SYS_RESOURCE, a mounted ext4 cannot grow.
    const capability = type === 'rbd' ? fileSystem('xfs') : fileSystem('', 'MULTI_NODE_MULTI_WRITER');
    const parameters = { ...PARAMETERS[type], ...CLAIM };
    const create = (name: string, more = {}) =>
      eventually(name, () => driver.createVolume({ name, size: SIZE, capability, parameters, ...more }));
    const file = ({ targetPath }: Pick<Mounted, 'targetPath'>, name = 'file') => join(targetPath, name);
    const assertWhole = async (mounted: Mounted) => assert.ok((await readFile(file(mounted))).equals(data));

    /** The metrics with their types and labels, and the fields of `status --json`. */
    async function reports(command: string[]) {
      const { text, samples } = await Scrape.of(`http://${address}:9838/metrics`);
      const labels = samples.flatMap(({ name, labels }) => Object.keys(labels).map((label) => `${name}{${label}}`));
      const volumes = JSON.parse(await run([...command, 'status', '--json', `--state-dir=${node.directory}`]));
      const fields = volumes.flatMap((volume: unknown) => fieldsOf(volume, 'status'));
      return new Set<string>([...text.match(/^# TYPE .*/gm)!, ...labels, ...fields]);
    }

    const volume = await create('volume');
    const mounted = await driver.mount(volume, capability);
    await writeFile(file(mounted), data, { flush: true });
    const snapshot = await driver.createSnapshot(volume, { name: 'snapshot' });
    const copies = await Promise.all([
      create('restored', { volumeContentSource: { snapshot } }),
      create('clone', { volumeContentSource: { volume } }),
    ]);
    // The other kinds of staging: a raw device, ext4, a single-node CephFS mount, and a snapshot that is served itself.
    const others: Awaited<ReturnType<Driver['mount']>>[] = [];
    for (const kind of type === 'rbd' ? [rawBlock(), fileSystem('ext4')] : [fileSystem()]) {
      others.push(await driver.mount(await driver.createVolume({ capability: kind }), kind));
    }
    const reader = fileSystem(capability.mount.fsType, 'MULTI_NODE_READER_ONLY');
    const shallow = await driver.mount(
      await create('reader', { capability: reader, volumeContentSource: { snapshot } }),
      reader,
    );
    const staged = [mounted, shallow, ...others];
    const before = await reports(release.command);

    async function assertServed() {
      for (const request of staged) {
        await driver.call('NodeStageVolume', request);
        await driver.call('NodePublishVolume', request);
        const { usage } = await driver.call('NodeGetVolumeStats', { ...request, volumePath: request.targetPath });
        assert.ok(usage[0].total > 0);
        const { volumeHealth } = await driver.call('NodeGetVolumeHealth', request);
        assert.deepEqual(volumeHealth.healthStatuses, []);
      }
      for (const request of [mounted, shallow]) {
        const second = { ...request, targetPath: driver.newPath('target') };
        await driver.call('NodePublishVolume', second);
        await assertWhole(second);
        await driver.call('NodeUnpublishVolume', second);
      }
    }

    it("are served by this tree's node plugin while the released engine still runs", async () => {
      options.wrapper = [];
      await driver.restart();
      await assertServed();
    });

    it('are served and expanded once the engine is upgraded too', async () => {
      await upgradeEngine(node, release);
      for (const { volumeId } of staged) await node.becomes(volumeId, 'healthy');
      await assertServed();
      assert.equal(await driver.expand(mounted, 2 * SIZE), 2 * SIZE);
      await eventually('the mount to grow', async () => {
        const { blocks, bsize } = await statfs(mounted.targetPath);
        return blocks * bsize > 1.5 * SIZE;
      });
      await writeFile(file(mounted, 'later'), data, { flush: true });
    });

    it('keep their metrics and the fields of their status', async () => {
      const now = await reports(cephletCommand);
      assert.ok(before.has('cephlet_volume_bytes_total{pvc}') && before.has('status.spec.kind: string'));
      assert.deepEqual(
        [...before].filter((item) => !now.has(item)),
        [],
      );
    });

    it('are found again by name, and their snapshots and clones open whole', async () => {
      assert.equal((await driver.createSnapshot(volume, { name: 'snapshot' })).snapshotId, snapshot.snapshotId);
      assert.deepEqual(await create('restored', { volumeContentSource: { snapshot } }), copies[0]);
      assert.deepEqual(await create('clone', { volumeContentSource: { volume } }), copies[1]);
      copies.push(await create('restored later', { volumeContentSource: { snapshot } }));
      for (const copy of copies) {
        const request = await driver.mount(copy, capability);
        await assertWhole(request);
        assert.ok(!existsSync(file(request, 'later')));
        await driver.unmount(request);
      }
    });

    it('are unstaged, staged anew, and deleted without remains', async () => {
      for (const request of staged) await driver.unmount(request);
      assert.deepEqual(await node.client.list(), []);
      const again = await driver.mount(volume, capability);
      await assertWhole(again);
      assert.ok((await readFile(file(again, 'later'))).equals(data));
      await driver.unmount(again);
      for (const each of [shallow, ...others, ...copies]) await driver.deleteVolume(each);
      await driver.deleteSnapshot(snapshot);
      await driver.deleteVolume(volume);
      await assertNothingRemains(cluster, storage);
    });
  });
}
