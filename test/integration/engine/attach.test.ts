import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { mkdtemp, open, readdir, readFile, rmdir, stat } from 'node:fs/promises';
import { connect, createServer, type AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { after, describe, test } from 'node:test';
import { describeWaits } from '../../../src/ceph/support/wait.js';
import { EngineClient } from '../../../src/engine/client.js';
import { exportImage, TestNode, writeDevice } from '../../harness/engine.js';
import { attempt, cephletCommand, eventually, run } from '../../harness/process.js';
import { sharedCluster } from '../../harness/test-cluster.js';
import { fixture, kernelSize, MiB } from './fixture.js';

const cluster = await sharedCluster();
const { attach, claim, credentials, newImage, request } = await fixture(cluster);

describe('an engine', async () => {
  const node = await TestNode.start();
  const { client } = node;
  after(() => node.remove());

  test('makes an image a device, once, and leaves nothing behind when it is detached', async () => {
    const image = await newImage();
    const labels = { pvc: 'data', namespace: 'shop' };
    const [first, second] = await Promise.all([attach(node, image, { labels }), attach(node, image, { labels })]);
    assert.equal(first.device, second.device);
    assert.equal(await kernelSize(first.device), 16 * MiB);
    assert.equal(first.transport, existsSync('/sys/module/nbd') ? 'nbd' : 'loop');
    if (first.transport === 'loop') await node.engine.logged('using a loop device over FUSE');
    await assert.rejects(attach(node, image, { access: 'read-only' }), { code: 'EEXIST' });

    const table = await run([...cephletCommand, 'status', '--state-dir', node.directory]);
    assert.match(table, new RegExp(`${image} +shop/data +${first.device} +${first.transport} +16 MiB +healthy`));

    const data = randomBytes(3 * MiB);
    await writeDevice(first.device, 512, data);
    await run(['blkdiscard', '--force', '--zeroout', '--offset', `${MiB}`, '--length', '4096', first.device]);
    data.fill(0, MiB - 512, MiB - 512 + 4096);
    await client.detach(image);
    await client.detach(image);
    assert.ok((await exportImage(cluster, image)).subarray(512, 512 + data.length).equals(data));
    assert.deepEqual(await client.list(), []);
    assert.deepEqual((await cluster.json('rbd', 'status', image)).watchers, []);
    assert.equal(await claim(image), '');
    assert.deepEqual(await readdir(join(node.directory, 'volumes')), []);
    assert.ok(!(await readFile('/proc/self/mountinfo', 'utf8')).includes(node.directory));
  });

  test('has resized the device by the time `rbd resize` returns', async () => {
    const image = await newImage();
    const { device } = await attach(node, image);
    const grown = client.waitForSize(image, 40 * MiB);
    await cluster.rbd('resize', image, '--size', '40M');
    assert.equal(await kernelSize(device), 40 * MiB);
    assert.equal((await grown).size, 40 * MiB);
    await writeDevice(device, 39 * MiB, Buffer.from('beyond'));
    assert.equal((await exportImage(cluster, image)).toString('latin1', 39 * MiB, 39 * MiB + 6), 'beyond');
    await cluster.rbd('resize', image, '--size', '8M', '--allow-shrink');
    assert.equal(await kernelSize(device), 8 * MiB);
    await client.detach(image);
  });

  test('does not detach a device that is mounted or open, and goes on serving it', async () => {
    const image = await newImage();
    const { device } = await attach(node, image);
    await run(['mkfs.ext4', '-q', device]);
    const directory = await mkdtemp(join(tmpdir(), 'cephlet-mount-'));
    await run(['mount', device, directory]);
    try {
      await assert.rejects(client.detach(image), { code: 'EBUSY', message: new RegExp(`mounted on ${directory}`) });
    } finally {
      await run(['umount', directory]);
      await rmdir(directory);
    }
    const file = await open(device);
    await assert
      .rejects(client.detach(image), { code: 'EBUSY', message: /open in process/ })
      .finally(() => file.close());
    await writeDevice(device, 0, Buffer.from('still here'));
    await client.detach(image);
  });

  test('attaches a snapshot read-only, and claims nothing', async () => {
    const image = await newImage();
    await writeDevice((await attach(node, image)).device, 0, Buffer.from('before'));
    await cluster.rbd('snap', 'create', `${image}@s`);
    await writeDevice((await attach(node, image)).device, 0, Buffer.from('after!'));
    await client.detach(image);
    await assert.rejects(attach(node, image, { snapshot: 's' }), { code: 'EINVAL', message: /read-only/ });
    const { device } = await attach(node, image, { snapshot: 's', access: 'read-only' });
    assert.equal(await run(['head', '-c', '6', device]), 'before');
    await assert.rejects(writeDevice(device, 0, Buffer.from('no')), { code: /EPERM|EROFS|EACCES/ });
    assert.equal(await claim(image), '');
    await client.detach(image);
  });

  test('names what is wrong with a request, and keeps nothing of it', async () => {
    const image = await newImage();
    const otherKey = Buffer.from(credentials.key, 'base64').fill(7, 12).toString('base64');
    const cases: [object, string, RegExp][] = [
      [{ image: 'absent' }, 'ENOENT', /absent/],
      [{ pool: 'absent' }, 'ENOENT', /pool absent/],
      [{ access: 'all' }, 'EINVAL', /spec\.access/],
      [{ encrypted: true }, 'EINVAL', /encrypted/],
      [{ credentials: { ...credentials, key: otherKey } }, 'EACCES', /key/],
    ];
    for (const [change, code, message] of cases) await assert.rejects(attach(node, image, change), { code, message });
    await assert.rejects(client.waitForSize(image, 1), { code: 'ENOENT' });
    assert.deepEqual(await client.list(), []);
  });

  test('says what a call waits for, serves others meanwhile, and forgets a call that was cancelled', async (t) => {
    const silent = createServer((socket) => socket.on('error', () => {}).resume()).listen(0, '127.0.0.1');
    t.after(() => void silent.close());
    await once(silent, 'listening');
    const monitor = `127.0.0.1:${(silent.address() as AddressInfo).port}`;
    const stuck = request(node, 'stuck', { credentials: { ...credentials, monitors: [monitor] } });
    const [first, second] = [new AbortController(), new AbortController()];
    const calls = [client.attachBlock(stuck, first)];
    await eventually('word of the monitor', () => describeWaits(first.signal).join().includes(monitor));
    calls.push(client.attachBlock(stuck, second));
    await eventually('word of the first call', () => describeWaits(second.signal).join().includes(monitor));
    assert.equal((await client.status('stuck'))?.health, 'attaching');

    const image = await newImage();
    await attach(node, image);
    await client.detach(image);

    second.abort();
    await assert.rejects(calls[1], { code: 'ECANCELED', message: /the attach of volume stuck, which waits for/ });
    first.abort();
    await assert.rejects(calls[0], { code: 'ECANCELED', message: new RegExp(monitor) });
    await eventually('the volume to be forgotten', async () => (await client.list()).length === 0);
  });

  test('shares one Ceph client among volumes, and keeps keys off the disk and out of the log', async () => {
    const images = [await newImage(), await newImage()];
    const volumeId = '../../escape';
    const volumes = [await attach(node, images[0], { volumeId }), await attach(node, images[1])];
    assert.equal(volumes[0].client, volumes[1].client);
    assert.equal((await readdir(join(node.directory, 'volumes'))).length, 2);
    const search = (text: string) => attempt(['grep', '-rqF', '-D', 'skip', '-e', text, node.directory]);
    assert.equal((await search(images[0])).status, 0);
    assert.equal((await search(credentials.key)).status, 1);
    assert.ok(!node.engine.lines.join().includes(credentials.key));
    for (const { volumeId } of volumes) await client.detach(volumeId);
  });

  test('admits root only, and hangs up on bad bytes without harm', async () => {
    for (const name of ['engine.sock', 'handover.sock']) {
      const path = join(node.directory, name);
      assert.equal((await stat(path)).mode & 0o777, 0o600);
      for (const bytes of ['not json\n', '{"type":"call"}\n', Buffer.alloc(17 * MiB, 'x')]) {
        const socket = connect(path).on('error', () => {});
        socket.resume().write(bytes);
        await eventually('a hang-up', () => socket.destroyed);
      }
    }
    assert.deepEqual(await client.list(), []);
  });
});

test('a call with no engine says so', async () => {
  await assert.rejects(new EngineClient('/nonexistent').list(), { name: 'EngineUnavailableError' });
});
