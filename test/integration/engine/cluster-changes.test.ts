import assert from 'node:assert/strict';
import { mkdir, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { describe, test, type TestContext } from 'node:test';
import { Driver, rawBlock, rbdStorage } from '../../harness/driver.js';
import { BlockLoad, writeDevice } from '../../harness/engine.js';
import { attempt, eventually, run } from '../../harness/process.js';
import { Release } from '../../harness/released.js';
import { startCluster, type ClusterOptions } from '../../harness/start-cluster.js';
import { fixture } from './fixture.js';

const release = await Release.build();
const BLOCK = Buffer.alloc(4096, 1);

/** What is registered with `inside.after` ends before the cluster does. */
async function newCluster(t: TestContext, options: ClusterOptions = {}) {
  const cluster = await startCluster({ osds: 1, mds: 0, mgr: false, store: 'memstore', ...options });
  const endings: (() => unknown)[] = [];
  t.after(async () => {
    for (const end of endings) await end();
    await cluster.stop();
  });
  const inside = { after: (end: () => unknown) => endings.push(end) } as unknown as TestContext;
  return { cluster, inside, ...(await fixture(cluster)) };
}

async function mountRoot(cluster, node) {
  const mountPoint = join(node.directory, 'mount');
  await mkdir(mountPoint);
  await node.client.mountCephfs({
    volumeId: 'files',
    credentials: cluster.admin,
    path: '/',
    mountPoint,
    readOnly: false,
    shared: true,
  });
  return mountPoint;
}

describe('a mounted volume', { concurrency: 3 }, () => {
  test('outlives all its monitors, through upgrades and crashes, also from the released engine', async (t) => {
    const { cluster, inside, attach, newImage, newNode } = await newCluster(t, { mds: 1 });
    const [node, image, driver] = await Promise.all([
      newNode(inside),
      newImage(),
      Driver.start(await rbdStorage(cluster)),
    ]);
    inside.after(() => driver.stop());
    const { device } = await attach(node, image);
    const mountPoint = await mountRoot(cluster, node);
    await driver.node.startEngine({ wrapper: release.wrapper });
    const volume = await driver.createVolume();
    const staged = await driver.mount(volume, rawBlock());

    const monitor = await cluster.replaceMonitor('a', 'b');
    await writeFile(driver.configFile, JSON.stringify([{ ...driver.storage.config[0], monitors: [monitor] }]));
    await eventually('the engine to hear of it', async () => {
      const records = await run(['sh', '-c', 'cat "$0"/volumes/*.json', node.directory]);
      return records
        .trim()
        .split('\n')
        .every((line) => line.includes(monitor));
    });
    for (const replace of [() => node.startEngine(), () => node.engine.killWorker()]) {
      await replace();
      await writeDevice(device, 0, BLOCK);
      await run(['dd', `of=${mountPoint}/file`, 'conv=fsync'], { input: 'text' });
    }
    await node.client.detach('files');

    // That engine has only the old address to hand over, so the new one has to come from config.json.
    await driver.node.startEngine();
    await writeDevice(staged.targetPath, 0, BLOCK);
    await driver.unmount(staged);
  });

  test('outlives the name of its pool, which then belongs to another, also from the released engine', async (t) => {
    const { cluster, inside, attach, newImage, newNode } = await newCluster(t);
    const [node, old] = await Promise.all([newNode(inside), newNode(inside, { wrapper: release.wrapper })]);
    const [image, oldImage] = await Promise.all([newImage(), newImage()]);
    const credentials = cluster.admin;
    const { device } = await attach(node, image, { credentials });
    const { device: oldDevice } = await attach(old, oldImage, { credentials });
    const load = new BlockLoad(device);
    await cluster.ceph('osd', 'pool', 'rename', 'rbd', 'renamed');
    await old.startEngine();
    await writeDevice(oldDevice, 0, BLOCK);

    await cluster.ceph('osd', 'pool', 'create', 'rbd', '1');
    for (const replace of [() => node.engine.killWorker(), () => node.startEngine()]) {
      await replace();
      await load.progress();
    }
    assert.equal((await attach(node, image, { credentials, pool: 'renamed' })).device, device);
    await assert.rejects(attach(node, image, { credentials }), { code: 'EEXIST' });
    await load.verify(cluster, `renamed/${image}`);
  });

  test('outlives the name of its pool in its caps, if they got the new name before an upgrade', async (t) => {
    const { cluster, inside, attach, newImage, newNode } = await newCluster(t);
    const [node, image] = await Promise.all([newNode(inside), newImage()]);
    const credentials = await cluster.createUser({ mon: 'profile rbd', osd: 'profile rbd pool=rbd' });
    const load = new BlockLoad((await attach(node, image, { credentials })).device);
    const both = 'profile rbd pool=rbd, profile rbd pool=renamed';
    await cluster.ceph('auth', 'caps', `client.${credentials.user}`, 'mon', 'profile rbd', 'osd', both);
    await node.startEngine();
    await cluster.ceph('osd', 'pool', 'rename', 'rbd', 'renamed');
    await load.progress();
    await node.engine.killWorker();
    await load.progress();
    await load.verify(cluster, `renamed/${image}`);
  });

  test('stays on its file system when another becomes the default', async (t) => {
    const { cluster, inside, newNode } = await newCluster(t, { mds: 2 });
    const node = await newNode(inside);
    const mountPoint = await mountRoot(cluster, node);
    await writeFile(join(mountPoint, 'file'), 'first', { flush: true });
    for (const pool of ['other_meta', 'other_data']) await cluster.ceph('osd', 'pool', 'create', pool, '1');
    await cluster.ceph('fs', 'new', 'other', 'other_meta', 'other_data');
    await cluster.ceph('fs', 'set-default', 'other');
    await node.engine.killWorker();
    assert.equal(await readFile(join(mountPoint, 'file'), 'utf8'), 'first');
    await node.client.detach('files');
  });

  test('is unmounted while its MDS is down, and keeps the next one waiting for nobody', async (t) => {
    const { cluster, inside, newNode } = await newCluster(t, { mds: 1 });
    const node = await newNode(inside);
    const mountPoint = join(node.directory, 'mount');
    await mkdir(mountPoint);
    const request = {
      volumeId: 'files',
      credentials: cluster.admin,
      path: '/',
      mountPoint,
      readOnly: false,
      shared: true,
    };
    await node.client.mountCephfs(request);
    await cluster.stopDaemon('mds.a');
    await node.client.detach('files');
    await cluster.ceph('mds', 'fail', 'a');
    cluster.startDaemon('mds.a');
    await node.client.mountCephfs(request);
    await node.client.detach('files');
    assert.doesNotMatch(await readFile(join(cluster.layout.directory, 'log/mds.a.log'), 'utf8'), /unresponsive/);
  });

  test('fails its stuck writes when the engine is told to stop and no successor comes, and is fenced by the next writer', async (t) => {
    const { cluster, inside, attach, blocklist, newImage, newNode } = await newCluster(t);
    const [node, next, busy, idle] = await Promise.all([newNode(inside), newNode(inside), newImage(), newImage()]);
    const { device, client } = await attach(node, busy);
    await attach(node, idle);
    const osd = cluster.daemons.get('osd.0')!;
    osd.kill('SIGSTOP');
    node.engine.keeper.kill('SIGTERM');
    const write = await attempt(['dd', 'if=/dev/zero', `of=${device}`, 'bs=4k', 'count=1', 'oflag=direct']).finally(
      () => osd.kill('SIGCONT'),
    );
    assert.match(write.stderr, /Input\/output error/);
    assert.match((await node.becomes(busy, 'fenced')).problem!, /told to stop/);
    await node.becomes(idle, 'healthy');
    await attach(next, busy, { outOfService: [node.name] });
    assert.ok(client! in (await blocklist()));
  });
});
