/** This process stands for the kubelet, and its mount namespace for the host's. */
import assert from 'node:assert/strict';
import { mkdir, open, readFile, stat, symlink, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { describe, it } from 'node:test';
import { uniqueName } from '../../harness/cluster.js';
import { assertStatus, suiteDriver } from '../../harness/csi-checks.js';
import { cephfsStorage, fileSystem, MiB, rawBlock, rbdStorage, type Driver } from '../../harness/driver.js';
import type { Mounted } from '../../harness/driver.js';
import { enterOwnMountNamespace } from '../../harness/own-mounts.js';
import { attempt, eventually, run } from '../../harness/process.js';
import { sharedCluster } from '../../harness/test-cluster.js';

await enterOwnMountNamespace();
const cluster = await sharedCluster();

const typeOn = async (path: string) =>
  (await attempt(['findmnt', '-no', 'FSTYPE', path])).stdout.toString().trim().split('\n').at(-1);
const save = ({ targetPath }: Mounted) => writeFile(join(targetPath, 'file'), 'precious', { flush: true });
const assertSaved = async ({ targetPath }: Mounted) =>
  assert.equal(await readFile(join(targetPath, 'file'), 'utf8'), 'precious');

async function troubles(driver: Driver, { volumeId, targetPath }: Mounted) {
  const { volumeHealth } = await driver.call('NodeGetVolumeHealth', { volumeId, volumePublishPath: targetPath });
  return volumeHealth.healthStatuses.map(({ reason }) => reason);
}

/** Runs `check` while a mount lies on `path`, and sees that it is still there afterwards. */
async function covered(path: string, mount: string[], check: () => Promise<unknown>) {
  await run(['mount', ...mount, path]);
  const { dev } = await stat(path);
  try {
    await check();
    assert.equal((await stat(path)).dev, dev, 'the mount that was in the way is gone');
  } finally {
    await run(['umount', path]);
  }
}
const TMPFS = ['-t', 'tmpfs', 'tmpfs'];

const OWN_PIDS = ['--pid', '--mount-proc', '--kill-child'];
const container = (propagation: string, script: string, flags: string[]) => [
  'unshare',
  '--mount',
  `--propagation=${propagation}`,
  ...flags,
  'sh',
  '-c',
  `${script} && exec "$@"`,
  'sh',
];

for (const prepare of [rbdStorage, cephfsStorage]) {
  const isRbd = prepare === rbdStorage;

  describe(`the paths of ${isRbd ? 'an RBD' : 'a CephFS'} volume`, async () => {
    const driver = await suiteDriver(await prepare(cluster));
    const capabilities = isRbd ? [fileSystem(), rawBlock()] : [fileSystem()];
    const create = () => driver.createVolume({ size: 16 * MiB });
    const stats = (mounted: Mounted, volumePath: string) =>
      driver.call('NodeGetVolumeStats', { ...mounted, volumePath });
    const dispose = async (mounted: Mounted) => {
      await driver.unmount(mounted);
      await driver.deleteVolume(mounted);
    };

    it('are refused while another file system or volume covers them', async () => {
      const [mounted, other] = [await driver.mount(await create()), await driver.mount(await create())];
      const { stagingTargetPath, targetPath } = mounted;
      const second = { ...mounted, targetPath: driver.newPath('target') };
      await save(mounted);
      for (const mount of [TMPFS, ['--bind', other.stagingTargetPath]]) {
        await covered(stagingTargetPath, mount, async () => {
          await assertStatus(driver.call('NodeStageVolume', mounted), 'FAILED_PRECONDITION', /is taken by/);
          await assertStatus(driver.call('NodePublishVolume', second), 'FAILED_PRECONDITION', /no longer mounted/);
          await assertStatus(stats(mounted, stagingTargetPath), 'NOT_FOUND');
          assert.deepEqual(await troubles(driver, mounted), ['NotMounted']);
          if (isRbd) await assertStatus(driver.expand(mounted, 16 * MiB), 'NOT_FOUND');
        });
        await covered(targetPath, mount, async () => {
          await assertStatus(driver.call('NodePublishVolume', mounted), 'ALREADY_EXISTS', /is taken by/);
          await assertStatus(stats(mounted, targetPath), 'NOT_FOUND');
          assert.deepEqual(await troubles(driver, mounted), ['NotPublished']);
          await driver.call('NodeStageVolume', mounted);
        });
      }
      await assertSaved(mounted);
      for (const each of [mounted, other]) await dispose(each);
    });

    it('are not taken for the volume when they show a part of it, or a mount above hides them', async () => {
      const parent = driver.newPath('parent');
      const paths = { stagingTargetPath: join(parent, 'staging'), targetPath: driver.newPath('target') };
      const mounted = { ...(await create()), ...paths, volumeCapability: fileSystem() };
      await driver.call('NodeStageVolume', mounted);
      await mkdir(join(paths.stagingTargetPath, 'part'));
      const assertRefused = () =>
        assertStatus(driver.call('NodePublishVolume', mounted), 'FAILED_PRECONDITION', /no longer mounted/);
      await covered(paths.stagingTargetPath, ['--bind', join(paths.stagingTargetPath, 'part')], assertRefused);
      await covered(parent, TMPFS, () => mkdir(paths.stagingTargetPath).then(assertRefused));
      await dispose(mounted);
    });

    it('are found through a symbolic link, as the kubelet spells them in some calls', async () => {
      const link = driver.newPath('link');
      await symlink(driver.directory, link);
      const through = (path: string) => path.replace(driver.directory, link);
      for (const capability of capabilities) {
        const mounted = await driver.mount(await create(), capability);
        const { stagingTargetPath, targetPath } = mounted;
        const linked = { ...mounted, stagingTargetPath: through(stagingTargetPath), targetPath: through(targetPath) };
        await driver.call('NodePublishVolume', linked);
        await stats(linked, linked.targetPath);
        assert.deepEqual(await troubles(driver, linked), []);
        await driver.call('NodeUnpublishVolume', linked);
        if ('block' in capability) assert.equal(await driver.expand(linked, 32 * MiB), 32 * MiB);
        await driver.call('NodeUnstageVolume', linked);
        assert.deepEqual(await driver.node.client.list(), []);
        await driver.deleteVolume(mounted);
      }
    });

    if (isRbd) {
      it('are not published from a file system that has shut down', async () => {
        const capability = fileSystem('xfs');
        const mounted = await driver.mount(await driver.createVolume({ capability }), capability);
        await run(['xfs_io', '-x', '-c', 'shutdown', mounted.targetPath]);
        await assertStatus(driver.call('NodePublishVolume', mounted), 'FAILED_PRECONDITION', /dead mount/);
        await assertStatus(driver.call('NodeStageVolume', mounted), 'FAILED_PRECONDITION', /dead mount/);
        await dispose(mounted);
      });

      it('keep no node of a device that has been freed for another volume', async () => {
        const mounted = await driver.mount(await create(), rawBlock());
        await driver.node.client.detach(mounted.volumeId);
        const other = await driver.mount(await create(), rawBlock());
        await assertStatus(stats(mounted, mounted.targetPath), 'NOT_FOUND');
        const reader = await cluster.createUser({ mon: 'profile rbd', osd: 'profile rbd-read-only' });
        const secrets = { userID: reader.user, userKey: reader.key };
        await assertStatus(driver.call('NodeStageVolume', { ...mounted, secrets }), 'PERMISSION_DENIED');
        assert.ok((await stat(mounted.targetPath)).isFile());

        await driver.call('NodeStageVolume', mounted);
        const { device } = (await driver.node.client.status(mounted.volumeId))!;
        assert.equal((await stat(mounted.targetPath)).rdev, (await stat(device!)).rdev);
        for (const each of [mounted, other]) await dispose(each);
      });
    } else {
      it('are mounted anew, not reported as staged, when the mount lives on only out of sight', async () => {
        const mounted = await driver.mount(await create());
        await save(mounted);
        const holder = await open(join(mounted.stagingTargetPath, 'file'));
        try {
          await run(['umount', '--lazy', mounted.stagingTargetPath]);
          await assertStatus(driver.call('NodeStageVolume', mounted), 'FAILED_PRECONDITION', /stop its pods/);
          await driver.call('NodeUnpublishVolume', mounted);
          await assertStatus(driver.call('NodeStageVolume', mounted, 2000), 'DEADLINE_EXCEEDED');
        } finally {
          await holder.close();
        }
        await eventually('the staging', () => driver.call('NodeStageVolume', mounted));
        await driver.call('NodePublishVolume', mounted);
        await assertSaved(mounted);
        await dispose(mounted);
      });

      it("are refused when the engine's mount does not reach the plugin", async (t) => {
        await driver.node.startEngine({ wrapper: container('private', 'true', []) });
        t.after(() => driver.node.startEngine());
        const volume = await create();
        await assertStatus(driver.mount(volume), 'FAILED_PRECONDITION', /engine's mount .* Bidirectional/);
        assert.deepEqual(await driver.node.client.list(), []);
        await driver.deleteVolume(volume);
      });
    }

    /** A kubelet's directory on a shared mount, named through a link, and a volume for each capability. */
    async function withKubelet(use: (disk: string, root: string, requests: Mounted[]) => Promise<void>) {
      const [disk, root] = [driver.newPath('disk'), driver.newPath('kubelet')];
      await mkdir(disk);
      await symlink(disk, root);
      await run(['mount', '--make-shared', ...TMPFS, disk]);
      const requests = await Promise.all(
        capabilities.map(async (volumeCapability) => {
          const stagingTargetPath = join(root, 'plugins/kubernetes.io/csi', uniqueName('volume'), 'globalmount');
          const targetPath = join(root, 'pods', uniqueName('pod'), 'volumes/mount');
          for (const path of [stagingTargetPath, dirname(targetPath)]) await mkdir(path, { recursive: true });
          return { ...(await create()), stagingTargetPath, targetPath, volumeCapability };
        }),
      );
      try {
        await use(disk, root, requests);
      } finally {
        await driver.restart();
        for (const request of requests) await dispose(request);
        await run(['umount', disk]);
      }
    }

    const FAULTS: Record<string, (disk: string) => string[]> = {
      "lacks the kubelet's directory": (disk) => container('slave', `mount -t tmpfs --make-shared x ${disk}`, OWN_PIDS),
      'has private mounts': () => container('private', 'true', []),
      'only receives mounts': () => container('slave', 'true', OWN_PIDS),
    };
    for (const [fault, wrapper] of Object.entries(FAULTS)) {
      it(`are refused by a plugin whose container ${fault}`, () =>
        withKubelet(async (disk, root, requests) => {
          const remedy = new RegExp(`kubeletDir to the kubelet's --root-dir, ${root},`);
          for (const method of ['NodeStageVolume', 'NodePublishVolume'] as const) {
            await driver.restart(wrapper(disk));
            for (const request of requests)
              await assertStatus(driver.call(method, request), 'FAILED_PRECONDITION', remedy);
            if (method === 'NodePublishVolume') return;
            assert.deepEqual(await driver.node.client.list(), []);
            await driver.restart();
            for (const request of requests) await driver.call(method, request);
          }
        }));
    }

    it('are refused by a plugin whose mounts are shared, but not with the kubelet', () =>
      withKubelet(async (disk, _root, requests) => {
        for (const request of requests) await driver.call('NodeStageVolume', request);
        await driver.restart(container('slave', `mount --make-rshared ${disk}`, []));
        for (const request of requests) {
          await assertStatus(driver.call('NodePublishVolume', request), 'FAILED_PRECONDITION', /does not reach/);
        }
      }));

    it("are served by a plugin that has the chart's mounts, with or without the host's PIDs", () =>
      withKubelet(async (_disk, _root, requests) => {
        for (const flags of [OWN_PIDS, []]) {
          await driver.restart(container('unchanged', 'true', flags));
          for (const request of requests) {
            await driver.call('NodeStageVolume', request);
            await driver.call('NodePublishVolume', request);
            assert.match((await typeOn(request.targetPath))!, /^(ext4|fuse\.cephlet|(dev)?tmpfs)$/);
            assert.deepEqual(await troubles(driver, request), []);
            await driver.unmount(request);
          }
        }
      }));
  });
}
