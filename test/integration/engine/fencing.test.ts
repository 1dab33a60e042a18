import assert from 'node:assert/strict';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test, type TestContext } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { BlockLoad, exportImage, writeDevice, type TestNode } from '../../harness/engine.js';
import { attempt, cephletCommand, eventually, run, start, stop } from '../../harness/process.js';
import { Release } from '../../harness/released.js';
import { sharedCluster } from '../../harness/test-cluster.js';
import { upgradeEngine } from '../released/upgrade.js';
import { fixture } from './fixture.js';

const [cluster, release] = await Promise.all([sharedCluster(), Release.build()]);
const { attach, blocklist, header, newImage, newNode } = await fixture(cluster);

const SHARED = { access: 'multi-writer' } as const;
const NO_LOCK = ['--image-feature', 'layering'];

const write = (device: string, text: string) => writeDevice(device, 0, Buffer.from(text.padEnd(4096)));
const stored = async (image: string) => (await exportImage(cluster, image)).toString('latin1', 0, 4096).trim();
const watchers = async (image: string): Promise<string[]> =>
  (await cluster.json('rbd', 'status', image)).watchers.map(({ address }: { address: string }) => address);
const foreignWrite = (image: string) =>
  cluster.run(['qemu-io', '-f', 'raw', '-c', 'write -P 0x46 0 4k', `rbd:rbd/${image}:conf=${cluster.conf}`]);
const FOREIGN = 'F'.repeat(4096);

/** Stops a node's worker, and returns the function that wakes or kills it. */
function freeze(node: TestNode) {
  const pid = node.engine.workerPid;
  process.kill(pid, 'SIGSTOP');
  return (signal: 'SIGCONT' | 'SIGKILL') => process.kill(pid, signal);
}

/** Queues a write in the kernel, and gives its outcome. Node's own threads stay free meanwhile. */
async function queueWrite(device: string, command = ['dd', 'if=/dev/urandom', 'bs=4k', 'count=1', 'oflag=direct']) {
  const inFlight = async () => (await run(['cat', `${device.replace('/dev/', '/sys/block/')}/inflight`])).trim();
  const outcome = attempt([...command, command[0] === 'dd' ? `of=${device}` : device]);
  await eventually('the write to be queued', async () => !/^0\s+0$/.test(await inFlight()));
  return { failed: async () => assert.notEqual((await outcome).status, 0, 'the old write succeeded') };
}

async function breakLock(image: string, ...options: string[]) {
  const [lock] = await cluster.json('rbd', 'lock', 'ls', image);
  await cluster.rbd('lock', 'rm', image, lock.id, lock.locker, ...options);
}

/** Leaves no trace of the fencing but the end of the client's watch. */
async function blocklistBriefly(image: string, client: string) {
  await cluster.ceph('osd', 'blocklist', 'add', client);
  await eventually('the watch to end', async () => !(await watchers(image)).includes(client));
  await cluster.ceph('osd', 'blocklist', 'rm', client);
}

async function watchAsStranger(t: TestContext, image: string) {
  const before = await watchers(image);
  const watcher = start(cluster.command('rados', '-p', 'rbd', 'watch', await header(image)));
  t.after(() => stop(watcher));
  await eventually('the watcher', async () => (await watchers(image)).some((address) => !before.includes(address)));
}

async function sharedByTwo(t: TestContext) {
  const [a, b, image] = await Promise.all([newNode(t), newNode(t), newImage(...NO_LOCK)]);
  const [old, next] = [await attach(a, image, SHARED), await attach(b, image, SHARED)];
  await write(old.device, 'first');
  return { a, b, image, old, next };
}

// The first two mostly wait for time to pass, so the others run beside them.
describe('a writer that was fenced, or may have been', { concurrency: 3 }, () => {
  test('is displaced from a shared image by a new writer once it is silent', async (t) => {
    const [a, b, image] = await Promise.all([newNode(t), newNode(t), newImage(...NO_LOCK)]);
    const old = await attach(a, image, SHARED);
    const resume = freeze(a);
    const late = await queueWrite(old.device);
    try {
      await eventually('the watch to lapse', async () => (await watchers(image)).length === 0);
      await write((await attach(b, image, SHARED)).device, 'new');
    } finally {
      resume('SIGCONT');
    }
    await late.failed();
    assert.equal(await stored(image), 'new');
  });

  test('does not write through serve-nbd after a stall in which its lock was broken', async (t) => {
    const [node, image] = await Promise.all([newNode(t), newImage()]);
    const socket = join(node.directory, 'nbd.sock');
    const server = start(cluster.command(...cephletCommand, 'serve-nbd', `rbd/${image}`, '--socket', socket));
    t.after(() => stop(server, 'SIGKILL'));
    await eventually('the socket', () => existsSync(socket));
    const client = start(['qemu-io', '-f', 'raw', `nbd+unix:///?socket=${socket}`], { stdio: 'pipe' });
    t.after(() => stop(client, 'SIGKILL'));
    let output = '';
    client.stdout!.on('data', (chunk) => (output += chunk));
    client.stdin!.write('write -P 1 0 4k\n');
    await eventually('the first write', () => output.includes('wrote'));
    server.kill('SIGSTOP');
    const stalled = sleep(15_000);
    client.stdin!.write('write -P 2 0 4k\n');
    await breakLock(image, '--rbd-blocklist-on-break-lock=false');
    await foreignWrite(image);
    await stalled;
    server.kill('SIGCONT');
    await eventually('the second write to end', () => /failed|wrote[^]*wrote/.test(output));
    assert.match(output, /write failed/);
    assert.equal(await stored(image), FOREIGN);
  });

  for (const signal of ['SIGCONT', 'SIGKILL'] as const) {
    const fate = signal === 'SIGCONT' ? 'wakes' : 'is replaced';

    test(`repeats no write or zeroing on a shared image when its blocklisted worker ${fate}`, async (t) => {
      const { a, image, old, next } = await sharedByTwo(t);
      const resume = freeze(a);
      const late = await queueWrite(old.device, signal === 'SIGKILL' ? ['blkdiscard', '-fzl', '4096'] : undefined);
      await cluster.ceph('osd', 'blocklist', 'add', old.client!);
      await write(next.device, 'new');
      resume(signal);
      await late.failed();
      await a.becomes(image, 'fenced');
      await a.startEngine();
      await assert.rejects(write(old.device, 'later'), { code: 'EIO' });
      assert.equal(await stored(image), 'new');
    });
  }

  test('stays off a shared image after a crash, though the blocklist entry and the other writer have gone', async (t) => {
    const { a, b, image, old, next } = await sharedByTwo(t);
    const resume = freeze(a);
    const late = await queueWrite(old.device);
    await blocklistBriefly(image, old.client!);
    await write(next.device, 'new');
    await b.client.detach(image);
    resume('SIGKILL');
    await late.failed();
    assert.match((await a.becomes(image, 'fenced')).problem!, /may have been fenced/);
    assert.equal(await stored(image), 'new');
  });

  test('is blocklisted on a shared image when its node is out of service, and its neighbours go on', async (t) => {
    const { a, b, image, old, next } = await sharedByTwo(t);
    const others = await Promise.all([newImage(...NO_LOCK), newImage()]);
    const neighbours = [await attach(a, others[0], SHARED), await attach(a, others[1])];
    assert.deepEqual(next.otherWriters, [a.name]);
    assert.deepEqual((await attach(b, image, { ...SHARED, outOfService: [a.name] })).otherWriters, []);
    assert.ok(old.client! in (await blocklist()));
    await assert.rejects(write(old.device, 'late'), { code: 'EIO' });
    for (const { device } of neighbours) await write(device, 'undisturbed');

    const again = await attach(a, image, { ...SHARED, outOfService: [b.name] });
    await assert.rejects(write(next.device, 'late'), { code: 'EIO' });
    await write(again.device, 'new');
    assert.equal(await stored(image), 'new');
  });

  const intrusions: Record<string, (t: TestContext, image: string, client: string) => Promise<unknown>> = {
    'broke its lock': (_, image) => breakLock(image),
    'broke its lock without blocklisting it': (_, image) => breakLock(image, '--rbd-blocklist-on-break-lock=false'),
    'blocklisted it and opened an image that has no lock': async (t, image, client) => {
      await cluster.ceph('osd', 'blocklist', 'add', client);
      await watchAsStranger(t, image);
    },
  };
  for (const [what, intrude] of Object.entries(intrusions)) {
    test(`is not brought back by a new worker after another client ${what}`, async (t) => {
      const [node, image] = await Promise.all([newNode(t), newImage(...(what.includes('no lock') ? NO_LOCK : []))]);
      const { device, client } = await attach(node, image);
      const resume = freeze(node);
      const late = await queueWrite(device);
      await intrude(t, image, client!);
      await foreignWrite(image);
      resume('SIGKILL');
      await late.failed();
      await node.becomes(image, 'fenced');
      assert.equal(await stored(image), FOREIGN);
    });
  }

  test('stops when its lock is broken under it without a blocklisting', async (t) => {
    const [node, image] = await Promise.all([newNode(t), newImage()]);
    const { device } = await attach(node, image);
    await breakLock(image, '--rbd-blocklist-on-break-lock=false');
    await foreignWrite(image);
    await assert.rejects(write(device, 'late'), { code: 'EIO' });
    assert.match((await node.becomes(image, 'fenced')).problem!, /broke the lock/);
    assert.equal(await stored(image), FOREIGN);
  });

  test('is not one whose write to a shared image is stuck while the released engine hands it over', async (t) => {
    const [node, peer, image] = await Promise.all([newNode(t, { wrapper: release.wrapper }), newNode(t), newImage()]);
    const { device } = await attach(node, image, SHARED);
    // The write has to wait for the exclusive lock of a peer that is paused.
    await write((await attach(peer, image, SHARED)).device, 'first');
    const resume = freeze(peer);
    const stuck = write(device, 'stuck');
    const successor = await upgradeEngine(node, release).finally(() => resume('SIGCONT'));
    await successor.logged('"cause":"crash"');
    await stuck;
    assert.equal(await stored(image), 'stuck');
  });

  test('is none of those whose worker is just killed or upgraded, whoever else has their images open', async (t) => {
    const [node, peer] = await Promise.all([newNode(t, { wrapper: release.wrapper }), newNode(t)]);
    const images = await Promise.all([newImage(...NO_LOCK), newImage(), newImage(...NO_LOCK), newImage()]);
    const [shared, locked, plain, idle] = images;
    const volumes = [await attach(node, shared, SHARED), await attach(node, locked), await attach(node, plain)];
    const { device } = await attach(node, idle);
    await attach(peer, shared, SHARED);
    for (const image of [locked, plain]) await attach(peer, image, { access: 'read-only' });
    const load = new BlockLoad(volumes[0].device);
    const assertServed = async () => {
      await load.progress();
      for (const volume of volumes.slice(1)) await write(volume.device, 'served');
      await node.becomes(idle, 'healthy');
    };
    await upgradeEngine(node, release);
    await assertServed();
    // The lock goes to a client that asks for it, and that is no fencing.
    await foreignWrite(idle);
    await node.engine.killWorker();
    await assertServed();
    await node.engine.killWorker();
    await node.startEngine();
    await assertServed();
    await write(device, 'served');
    await load.verify(cluster, shared);
  });
});
