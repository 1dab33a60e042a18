// `npm run demo`: takes a block volume and a shared file system through their lives, over the CSI socket.
import assert from 'node:assert/strict';
import { createHash, randomBytes } from 'node:crypto';
import { readFile, statfs, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Cluster } from '../test/harness/cluster.js';
import {
  cephfsStorage,
  Driver,
  fileSystem,
  MiB,
  rbdStorage,
  type Mounted,
  type Storage,
} from '../test/harness/driver.js';
import { eventually, run } from '../test/harness/process.js';
import { startCluster } from '../test/harness/start-cluster.js';

const SIZE = 512 * MiB;

/** Shows a step, and then what `describe` makes of its result. */
async function step<T>(title: string, action: () => Promise<T>, describe?: (result: T) => string | Promise<string>) {
  process.stdout.write(`  ${title.padEnd(42)}`);
  const started = performance.now();
  const result = await action();
  const seconds = ((performance.now() - started) / 1000).toFixed(2);
  console.log(`${seconds.padStart(6)} s  ${(await describe?.(result)) ?? ''}`);
  return result;
}

const digest = (data: Buffer) => `SHA-256 ${createHash('sha256').update(data).digest('hex').slice(0, 16)}…`;

async function describeMount({ targetPath }: Mounted) {
  const { blocks, bsize } = await statfs(targetPath);
  const [type, source] = (await run(['findmnt', '-no', 'FSTYPE,SOURCE', targetPath])).trim().split(/\s+/);
  return `${type}${source.startsWith('/dev/') ? ` on ${source}` : ''}, ${Math.round((blocks * bsize) / MiB)} MiB`;
}

/** A CephFS restore is a copy, and its call answers ABORTED until that is done. Kubernetes retries in the same way. */
async function untilDone<T>(call: () => Promise<T>) {
  for (;;) {
    try {
      return await call();
    } catch (error: any) {
      if (error.status !== 'ABORTED') throw error;
      await new Promise((resolve) => setTimeout(resolve, 250));
    }
  }
}

async function liveAndDie(
  storage: Storage,
  capability: ReturnType<typeof fileSystem>,
  listInCeph: () => Promise<string[]>,
) {
  const driver = await step('Start the engine and the driver', () => Driver.start(storage));
  try {
    const volume = await step(
      'Create a volume of 512 MiB',
      () => driver.createVolume({ size: SIZE, capability }),
      async () => `Ceph lists ${(await listInCeph()).join(', ')}`,
    );
    const mounted = await step('Mount it', () => driver.mount(volume, capability), describeMount);
    const [file, data] = [join(mounted.targetPath, 'data'), randomBytes(32 * MiB)];
    await step(
      'Write 32 MiB, and fsync',
      () => writeFile(file, data, { flush: true }),
      () => digest(data),
    );
    await step(
      'Grow it to 1 GiB while it is mounted',
      async () => {
        await driver.expand(mounted, 2 * SIZE);
        await eventually('the mount to grow', () => statfs(file).then(({ blocks, bsize }) => blocks * bsize > SIZE));
        return mounted;
      },
      describeMount,
    );
    const snapshot = await step('Take a snapshot', () => driver.createSnapshot(volume));
    await step('Overwrite the file', () => writeFile(file, 'a mistake', { flush: true }));

    const request = { name: 'restored', size: 2 * SIZE, capability, volumeContentSource: { snapshot } };
    const restored = await step('Restore the snapshot to a new volume', () =>
      untilDone(() => driver.createVolume(request)),
    );
    const restoredMount = await step('Mount that', () => driver.mount(restored, capability), describeMount);
    await step(
      'Compare its data with what was written',
      async () => {
        const found = await readFile(join(restoredMount.targetPath, 'data'));
        assert.ok(found.equals(data), 'the restored data differs');
        return found;
      },
      (found) => `${digest(found)}, identical`,
    );

    await step(
      'Unmount and delete everything',
      async () => {
        for (const mount of [mounted, restoredMount]) await driver.unmount(mount);
        await driver.deleteVolume(restored);
        await untilDone(() => driver.deleteSnapshot(snapshot));
        await driver.deleteVolume(volume);
        assert.deepEqual(await listInCeph(), []);
      },
      () => 'Ceph lists nothing',
    );
  } finally {
    await driver.stop();
  }
}

async function blockVolumes(cluster: Cluster) {
  console.log('\nA block volume (RBD), with XFS');
  const storage = await rbdStorage(cluster);
  await liveAndDie(storage, fileSystem('xfs'), () => cluster.json('rbd', 'ls', `${storage.pool}/${storage.namespace}`));
}

async function sharedFileSystems(cluster: Cluster) {
  console.log('\nA ReadWriteMany volume (CephFS)');
  const storage = await cephfsStorage(cluster);
  await liveAndDie(storage, fileSystem('', 'MULTI_NODE_MULTI_WRITER'), async () => {
    const subvolumes = await cluster.json('ceph', 'fs', 'subvolume', 'ls', 'cephfs', storage.group);
    return subvolumes.map(({ name }) => name);
  });
}

console.log('A throwaway Ceph cluster on loopback');
const cluster = await step(
  'Start a monitor, 3 OSDs, a mgr and an MDS',
  startCluster,
  ({ layout }) => layout.monitors[0],
);
try {
  await blockVolumes(cluster);
  await sharedFileSystems(cluster);
} finally {
  console.log();
  await step('Stop the cluster, and remove its files', () => cluster.stop());
}
