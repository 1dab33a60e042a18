import assert from 'node:assert/strict';
import { existsSync } from 'node:fs';
import { mkdir, open, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { after, describe, test } from 'node:test';
import { BlockLoad, exportImage } from '../../harness/engine.js';
import { cephletCommand, eventually, run, start, stop } from '../../harness/process.js';
import { startCluster } from '../../harness/start-cluster.js';
import { fixture } from './fixture.js';

const cluster = await startCluster({ osds: 1, mgr: false });
after(() => cluster.stop());
const { attach, newImage, newNode } = await fixture(cluster);

async function restartMonitor() {
  await cluster.stopDaemon('mon.a');
  cluster.startDaemon('mon.a');
  await cluster.ceph('status');
}

/** A client needs a monitor for the map in which the OSD is back. */
async function restartOsd() {
  await cluster.stopDaemon('osd.0', 'SIGTERM');
  cluster.startDaemon('osd.0');
}

describe('a key that is rotated', () => {
  test('reaches mounted volumes, which keep their clients, and then their next worker', async (t) => {
    const credentials = await cluster.createUser({ mon: 'allow r, profile rbd', osd: 'allow rwx', mds: 'allow rw' });
    const [node, image, neighbour] = await Promise.all([newNode(t), newImage(), newImage()]);
    const mountPoint = join(node.directory, 'mount');
    await mkdir(mountPoint);
    const { device } = await attach(node, image, { credentials });
    await attach(node, neighbour, { credentials });
    const mount = { volumeId: 'files', credentials, path: '/', mountPoint, readOnly: false, shared: true };
    await node.client.mountCephfs(mount);
    const all = async (field: string) => (await node.client.list()).map((status) => status[field]);
    const clients = await all('client');
    const load = new BlockLoad(device);
    const file = await open(join(mountPoint, 'log'), 'w');
    await file.write('before ');

    const { user } = credentials;
    const key = await cluster.rotateKey(user);
    await restartMonitor();
    await eventually('the refusals', async () => (await all('refusedUser')).every((refused) => refused === user));
    await load.progress();
    await assert.rejects(node.client.replaceKey(image, { user, key: 'not a key' }), { code: 'EINVAL' });
    for (const id of [image, 'files']) await node.client.replaceKey(id, { user, key });
    await eventually('the neighbour alone to lack the key', async () => {
      assert.deepEqual(await all('refusedUser'), [undefined, user, undefined]);
      return true;
    });
    // Staging again is the other way to bring it.
    await attach(node, neighbour, { credentials: { ...credentials, key } });

    await restartOsd();
    await load.progress();
    await file.write('after');
    await file.sync();
    await file.close();
    assert.deepEqual(await all('client'), clients);

    await load.verify(cluster, image);
    const worker = node.engine.workerPid;
    process.kill(worker, 'SIGKILL');
    await eventually('a new worker', () => node.engine.workerPid !== worker);
    for (const id of [image, neighbour, 'files']) await node.becomes(id, 'healthy');
    assert.deepEqual(await all('refusedUser'), [undefined, undefined, undefined]);
    assert.equal(await readFile(join(mountPoint, 'log'), 'utf8'), 'before after');
    await node.client.detach('files');
  });

  test('is read from the keyring by serve-nbd', async (t) => {
    const { user, key } = await cluster.createUser({ mon: 'profile rbd', osd: 'profile rbd' });
    const [keyring, socket] = ['keyring', 'socket'].map((name) => join(cluster.layout.directory, `${user}.${name}`));
    const store = (value: string) => writeFile(keyring, `[client.${user}]\nkey = ${value}\n`);
    const image = await newImage();
    await store(key);
    const flags = ['--id', user, '--keyring', keyring, '--socket', socket];
    const server = start(cluster.command(...cephletCommand, 'serve-nbd', `rbd/${image}`, ...flags), {
      stdio: 'ignore',
    });
    t.after(() => stop(server));
    await eventually('the socket', () => existsSync(socket));

    await store(await cluster.rotateKey(user));
    await restartMonitor();
    await restartOsd();
    await run(['qemu-io', '-f', 'raw', '-c', 'write -P 7 0 4k', `nbd+unix:///?socket=${socket}`]);
    assert.deepEqual((await exportImage(cluster, image)).subarray(0, 4096), Buffer.alloc(4096, 7));
  });
});
