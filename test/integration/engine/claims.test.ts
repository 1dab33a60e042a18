import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { VolumeInUseError } from '../../../src/engine/client.js';
import { BlockLoad, exportImage, writeDevice } from '../../harness/engine.js';
import { eventually, start, stop } from '../../harness/process.js';
import { sharedCluster } from '../../harness/test-cluster.js';
import { fixture } from './fixture.js';

const cluster = await sharedCluster();
const { attach, blocklist, claim, header, newImage, newNode } = await fixture(cluster);

const write = (device: string, text: string) => writeDevice(device, 0, Buffer.from(text.padEnd(4096)));
const stored = async (image: string) => (await exportImage(cluster, image)).toString('latin1', 0, 4096).trim();
const watchers = async (image: string) => (await cluster.json('rbd', 'status', image)).watchers.length;
const yearsLeft = async (address: string) => (Date.parse((await blocklist())[address]) - Date.now()) / 3.15e10;

// The first test mostly waits for Ceph to drop a watch, so the others run beside it.
describe('the right to write', { concurrency: 2 }, () => {
  test('passes from a silent node once its watch is gone, and what that node still sends never lands', async (t) => {
    const [lost, next, image] = await Promise.all([newNode(t), newNode(t), newImage()]);
    const old = await attach(lost, image);
    await write(old.device, 'acknowledged');
    const paused = [lost.engine.keeper.pid!, lost.engine.workerPid];
    for (const pid of paused) process.kill(pid, 'SIGSTOP');
    const late = assert.rejects(write(old.device, 'too late'), { code: 'EIO' });
    try {
      await eventually('the watch to lapse', async () => (await watchers(image)) === 0);
      const { device } = await attach(next, image);
      assert.equal(await stored(image), 'acknowledged');
      await write(device, 'the new node');
    } finally {
      for (const pid of paused) process.kill(pid, 'SIGCONT');
    }
    await late;
    assert.match((await lost.becomes(image, 'fenced')).problem!, new RegExp(`node ${next.name} has taken over`));
    assert.equal(await stored(image), 'the new node');
    assert.ok((await yearsLeft(old.client!)) > 4);
  });

  test('is refused to a second node, by name, wherever the exclusive lock has gone', async (t) => {
    const [holder, rival, image] = await Promise.all([newNode(t), newNode(t), newImage()]);
    const { client, device } = await attach(holder, image);
    await cluster.rbd('snap', 'create', `${image}@s`);
    await cluster.rbd('bench', image, '--io-type', 'write', '--io-total', '4K');
    assert.deepEqual(await cluster.json('rbd', 'lock', 'ls', image), []);
    await assert.rejects(attach(rival, image, { outOfService: ['some-other-node'] }), (error) => {
      assert.ok(error instanceof VolumeInUseError);
      assert.deepEqual(error.holder, { node: holder.name, address: client });
      return error.message.includes(`${holder.name} (${client})`);
    });
    await assert.rejects(attach(rival, image, { access: 'multi-writer' }), VolumeInUseError);
    await assert.rejects(attach(holder, image, { volumeId: 'alias' }), VolumeInUseError);
    await write(device, 'undisturbed');
    await holder.client.detach(image);
    await attach(rival, image);
    assert.ok(!(client! in (await blocklist())));
  });

  test('goes to exactly one of two nodes that ask at once', async (t) => {
    const nodes = await Promise.all([newNode(t), newNode(t)]);
    const image = await newImage('--image-feature', 'layering');
    for (let round = 0; round < 5; round++) {
      const outcomes = await Promise.allSettled(nodes.map((node) => attach(node, image)));
      const refusals = outcomes.filter((outcome) => outcome.status === 'rejected');
      assert.deepEqual(
        refusals.map(({ reason }) => reason.name),
        ['VolumeInUseError'],
      );
      for (const { client } of nodes) await client.detach(image);
    }
  });

  test('is refused while a foreign client watches the image, unless that is tolerated', async (t) => {
    const [node, image] = await Promise.all([newNode(t), newImage()]);
    const watcher = start(cluster.command('rados', '-p', 'rbd', 'watch', await header(image)));
    t.after(() => stop(watcher));
    await eventually('the watcher', async () => (await watchers(image)) === 1);
    const [{ address }] = (await cluster.json('rbd', 'status', image)).watchers;
    await assert.rejects(attach(node, image), { code: 'EBUSY', message: `image ${image} is open in ${address}` });
    assert.equal(await claim(image), '');
    await attach(node, image, { toleratedWatchers: 1 });
  });

  test("is taken from a node that is out of service, for good, while that node's other volumes carry on", async (t) => {
    const [old, next, image, other] = await Promise.all([newNode(t), newNode(t), newImage(), newImage()]);
    const [taken, neighbour] = [await attach(old, image), await attach(old, other)];
    const load = new BlockLoad(neighbour.device);
    await load.progress();
    const { device } = await attach(next, image, { outOfService: [old.name] });
    await write(device, 'the new node');
    await next.client.detach(image);

    await assert.rejects(write(taken.device, 'too late'), { code: 'EIO' });
    await load.progress();
    assert.notEqual((await old.becomes(other, 'healthy')).client, neighbour.client);
    await load.verify(cluster, other);
    assert.ok((await yearsLeft(taken.client!)) > 4);

    await old.becomes(image, 'fenced');
    assert.equal(await stored(image), 'the new node');
    await write((await attach(old, image)).device, 'attached anew');
    assert.equal(await stored(image), 'attached anew');
  });

  test('is lost for good when a client that knows no claims breaks the lock', async (t) => {
    const [node, image] = await Promise.all([newNode(t), newImage()]);
    const { device } = await attach(node, image);
    const [lock] = await cluster.json('rbd', 'lock', 'ls', image);
    await write(device, 'acknowledged');
    const worker = node.engine.workerPid;
    process.kill(worker, 'SIGSTOP');
    await cluster.rbd('lock', 'rm', image, lock.id, lock.locker).finally(() => process.kill(worker, 'SIGCONT'));
    await assert.rejects(write(device, 'too late'), { code: 'EIO' });
    assert.match((await node.becomes(image, 'fenced')).problem!, /broke the lock/);

    process.kill(worker, 'SIGKILL');
    await assert.rejects(write(device, 'too late'), { code: 'EIO' });
    await node.becomes(image, 'fenced');
    assert.equal(await stored(image), 'acknowledged');
  });

  test('is shared among nodes that all ask to share it, and readers need none', async (t) => {
    const [a, b, image] = await Promise.all([newNode(t), newNode(t), newImage()]);
    const volumes = [
      await attach(a, image, { access: 'multi-writer' }),
      await attach(b, image, { access: 'multi-writer' }),
    ];
    for (const [index, text] of ['a', 'b', 'c', 'd'].entries()) {
      await writeDevice(volumes[index % 2].device, 4096 * index, Buffer.alloc(4096, text));
    }
    const bytes = await exportImage(cluster, image);
    assert.deepEqual(
      [0, 1, 2, 3].map((index) => String.fromCharCode(bytes[4096 * index])),
      ['a', 'b', 'c', 'd'],
    );
    await b.client.detach(image);
    await assert.rejects(attach(b, image), { holder: { node: a.name, address: volumes[0].client } });
    await attach(b, image, { access: 'read-only' });
  });
});
