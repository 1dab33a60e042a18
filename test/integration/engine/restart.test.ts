import assert from 'node:assert/strict';
import { closeSync, existsSync } from 'node:fs';
import { mkdtemp, readFile, rmdir, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { test } from 'node:test';
import { deferred } from '../../../src/ceph/support/wait.js';
import { descriptorLink } from '../../../src/engine/control/descriptor-link.js';
import { Rpc, type Handlers } from '../../../src/engine/control/rpc.js';
import { connectUnix, listenUnix } from '../../../src/linux/index.js';
import { BlockLoad, exportImage, writeDevice, type EngineProcess, type TestNode } from '../../harness/engine.js';
import { attempt, cephletCommand, eventually, run } from '../../harness/process.js';
import { sharedCluster } from '../../harness/test-cluster.js';
import { fixture, kernelSize, MiB } from './fixture.js';

const cluster = await sharedCluster();
const { attach, blocklist, newImage, newNode } = await fixture(cluster);

async function exitsCleanly(engine: EngineProcess) {
  await eventually('the engine to exit', () => !engine.running);
  assert.equal(engine.keeper.exitCode, 0);
}

/** Asks the running engine for its volumes, as a new keeper would. */
function askForHandover(node: TestNode, handlers: Handlers, versions = [1]) {
  const rpc = new Rpc(descriptorLink(connectUnix(join(node.directory, 'handover.sock'))), 'the engine', handlers);
  return { rpc, answer: rpc.call('handOver', { versions }) };
}

test('a killed worker is replaced and fenced, I/O sees no error, and a resize that it missed is seen', async (t) => {
  // With an exclusive lock, `rbd resize` would break it, and the volume could not tell that from another writer.
  const [node, image] = await Promise.all([newNode(t), newImage('--image-feature', 'layering')]);
  const { device, client } = await attach(node, image);
  const load = new BlockLoad(device);
  await load.progress();
  process.kill(node.engine.workerPid, 'SIGKILL');
  await load.progress();
  assert.ok(client! in (await blocklist()));

  const { keeper, workerPid } = node.engine;
  const second = await node.becomes(image, 'healthy');
  keeper.kill('SIGSTOP');
  try {
    process.kill(workerPid, 'SIGKILL');
    await cluster.ceph('osd', 'blocklist', 'add', second.client!);
    await cluster.rbd('resize', image, '--size', '32M');
  } finally {
    keeper.kill('SIGCONT');
  }
  await node.client.waitForSize(image, 32 * MiB);
  assert.equal(await kernelSize(device), 32 * MiB);
  await load.progress();
  await load.verify(cluster, image);
  await node.client.detach(image);
});

test('a new engine in other namespaces is handed the volumes under load, and the old one leaves', async (t) => {
  const wrapper = ['unshare', '--mount', '--pid', '--mount-proc', '--kill-child'];
  const [node, image] = await Promise.all([newNode(t, { wrapper }), newImage()]);
  const { device, client } = await attach(node, image);
  const load = new BlockLoad(device);
  for (let round = 0; round < 2; round++) {
    await load.progress();
    const old = node.engine;
    await node.startEngine({ wrapper });
    await exitsCleanly(old);
  }
  await load.progress();
  await cluster.rbd('resize', image, '--size', '32M');
  assert.equal(await kernelSize(device), 32 * MiB);
  await load.verify(cluster, image);
  t.diagnostic(`the longest write took ${Math.round(load.longestMs)} ms`);
  assert.ok(!(client! in (await blocklist())));
  await node.client.detach(image);
});

test('a volume that cannot stop holds up the handover of no other, and loses nothing', async (t) => {
  const [node, peer, image, other] = await Promise.all([newNode(t), newNode(t), newImage(), newImage()]);
  const shared = { access: 'multi-writer' } as const;
  const { device, client } = await attach(node, image, shared);
  await attach(node, other);
  // The write has to wait for the exclusive lock of a peer that is paused.
  await writeDevice((await attach(peer, image, shared)).device, 0, Buffer.alloc(4096));
  process.kill(peer.engine.workerPid, 'SIGSTOP');
  const stuck = writeDevice(device, 0, Buffer.alloc(4096, 'x'));
  try {
    const inFlight = `${device.replace('/dev/', '/sys/block/')}/inflight`;
    await eventually('the write to be sent', async () => /[1-9]/.test(await readFile(inFlight, 'utf8')));
    const successor = node.spawnEngine();
    await successor.logged('the engine is ready');
    const resumed = (volumeId: string) => `"volumeId":"${volumeId}","cause"`;
    await successor.logged(`${resumed(image)}:"crash"`);
    const lineOf = (text: string) => successor.lines.findIndex((line) => line.includes(text));
    assert.ok(lineOf(resumed(other)) >= 0 && lineOf(resumed(other)) < lineOf('the engine is ready'));
  } finally {
    process.kill(peer.engine.workerPid, 'SIGCONT');
  }
  await stuck;
  assert.equal((await exportImage(cluster, image)).toString('latin1', 0, 4), 'xxxx');
  assert.ok(client! in (await blocklist()));
  await node.becomes(other, 'healthy');
});

test('a full state directory refuses new volumes, and harms none that is attached', async (t) => {
  const [node, image] = await Promise.all([newNode(t), newImage()]);
  const records = join(node.directory, 'volumes');
  await run(['mount', '-t', 'tmpfs', '-o', 'size=16k', 'tmpfs', records]);
  try {
    const { device } = await attach(node, image);
    await assert.rejects(writeFile(join(records, 'ballast'), Buffer.alloc(MiB)), { code: 'ENOSPC' });
    await assert.rejects(attach(node, image, { volumeId: 'another', access: 'read-only' }), { code: 'ENOSPC' });
    await cluster.rbd('resize', image, '--size', '32M');
    process.kill(node.engine.workerPid, 'SIGKILL');
    await writeDevice(device, 31 * MiB, Buffer.from('written'));
    await node.client.detach(image);
  } finally {
    await run(['umount', records]);
  }
});

test('workers share the volumes, die apart, and hand over to an engine with another number of them', async (t) => {
  const [node, ...images] = await Promise.all([newNode(t, { flags: ['--workers', '2'] }), newImage(), newImage()]);
  const volumes = await Promise.all(images.map((image) => attach(node, image)));
  const clients = async () => {
    for (const image of images) await node.becomes(image, 'healthy');
    return new Set((await node.client.list()).map(({ client }) => client));
  };
  const before = await clients();
  assert.equal(before.size, 2);
  process.kill(node.engine.workerPid, 'SIGKILL');
  await node.engine.logged('"cause":"crash"');
  assert.equal([...(await clients())].filter((client) => before.has(client)).length, 1);
  for (const count of [1, 2]) {
    await node.startEngine({ flags: ['--workers', `${count}`] });
    assert.equal((await clients()).size, count);
  }
  for (const { device, volumeId } of volumes) {
    await writeDevice(device, 0, Buffer.from(volumeId));
    assert.equal((await exportImage(cluster, volumeId)).toString('latin1', 0, volumeId.length), volumeId);
  }
});

test('cephlet status does without a stuck worker, and says so', async (t) => {
  const [node, ...images] = await Promise.all([newNode(t, { flags: ['--workers', '2'] }), newImage(), newImage()]);
  for (const image of images) await attach(node, image);
  const [first] = await node.client.list();
  const { workerPid } = node.engine;
  process.kill(workerPid, 'SIGSTOP');
  const asking = attempt([...cephletCommand, 'status', '--json', '--state-dir', node.directory]);
  const { status, stdout, stderr } = await asking.finally(() => process.kill(workerPid, 'SIGCONT'));
  assert.deepEqual(JSON.parse(stdout.toString()), [first]);
  assert.equal(stderr, 'cephlet: the volumes of workers that do not answer are missing (1)\n');
  assert.equal(status, 1);
});

test('of several engines that start at once, one is left, with the volumes', async (t) => {
  const [node, image] = await Promise.all([newNode(t), newImage()]);
  const load = new BlockLoad((await attach(node, image)).device);
  const engines = [node.engine, node.spawnEngine(), node.spawnEngine(), node.spawnEngine()];
  await eventually('one engine to be left', () => engines.filter(({ running }) => running).length === 1);
  await load.progress();
  await load.verify(cluster, image);
});

test('SIGTERM waits for a successor, and --linger for SIGTERM', async (t) => {
  const [node, image] = await Promise.all([newNode(t), newImage()]);
  const load = new BlockLoad((await attach(node, image)).device);
  const first = node.engine;
  first.keeper.kill('SIGTERM');
  await first.logged('volumes are attached');
  await load.progress();

  const readyFile = join(node.directory, 'ready');
  const second = await node.startEngine({ flags: ['--linger', '--ready-file', readyFile] });
  assert.ok(existsSync(readyFile));
  await exitsCleanly(first);
  const third = await node.startEngine();
  await second.logged('handed over');
  await load.progress();
  assert.ok(second.running);
  second.keeper.kill('SIGTERM');
  await exitsCleanly(second);

  await load.verify(cluster, image);
  third.keeper.kill('SIGTERM');
  await third.logged('volumes are attached');
  await node.client.detach(image);
  await exitsCleanly(third);
});

test('an engine whose successor dies half-way, or speaks another protocol, serves on', async (t) => {
  const [node, ...images] = await Promise.all([newNode(t), newImage(), newImage()]);
  const loads = await Promise.all(images.map(async (image) => new BlockLoad((await attach(node, image)).device)));
  const stranger = askForHandover(node, {}, [99]);
  await assert.rejects(stranger.answer, { code: 'ENOTSUP' }).finally(() => stranger.rpc.close());
  const steps = ['begin', 'expect', 'listen', 'take'];
  for (const fatal of steps) {
    const handler =
      (step: string): Handlers[string] =>
      (_, { descriptors }) => {
        for (const descriptor of descriptors) closeSync(descriptor);
        if (step === fatal) rpc.close();
      };
    const { rpc, answer } = askForHandover(node, Object.fromEntries(steps.map((step) => [step, handler(step)])));
    await assert.rejects(answer, { name: 'LinkClosedError' });
    for (const image of images) await node.becomes(image, 'healthy');
    for (const load of loads) await load.progress();
  }
  for (const [index, load] of loads.entries()) await load.verify(cluster, images[index]);
});

test('a successor whose predecessor dies half-way goes on as after a crash', async (t) => {
  const [node, image] = await Promise.all([newNode(t), newImage()]);
  const { device, client } = await attach(node, image);
  const load = new BlockLoad(device);
  const old = node.engine;

  // The test relays the handover, so that it can choose the moment.
  const calls: { method: string; params: unknown; descriptors: number[] }[] = [];
  const offered = deferred();
  const keep =
    (method: string): Handlers[string] =>
    (params, { descriptors }) =>
      void calls.push({ method, params, descriptors });
  const listen = () => (offered.resolve(), new Promise(() => {}));
  const { answer } = askForHandover(node, { begin: keep('begin'), expect: keep('expect'), listen });
  answer.catch(() => {});
  await offered.promise;
  await old.kill();
  const relay = (socket: number) => {
    const successor: Rpc = new Rpc(descriptorLink(socket), 'the successor', {
      async handOver() {
        for (const { method, params, descriptors } of calls) await successor.call(method, params, { descriptors });
        await successor.call('listen');
        successor.close();
      },
    });
  };
  const listener = listenUnix(join(node.directory, 'handover.sock'), relay, assert.ifError);
  await node.startEngine().finally(() => {
    listener.close();
    for (const descriptor of calls.flatMap((call) => call.descriptors)) closeSync(descriptor);
  });
  await load.progress();
  await load.verify(cluster, image);
  assert.ok(client! in (await blocklist()));
});

test('after the whole engine is killed, a volume is dead, can be detached while mounted, and attaches again', async (t) => {
  const [node, image, other] = await Promise.all([newNode(t), newImage(), newImage()]);
  const { device, client } = await attach(node, image, { labels: { pvc: 'data' } });
  await attach(node, other);
  const directory = await mkdtemp(join(tmpdir(), 'cephlet-mount-'));
  t.after(() => rmdir(directory));
  await run(['mkfs.ext4', '-q', device]);
  await run(['mount', device, directory]);
  try {
    await writeFile(join(directory, 'file'), 'synced', { flush: true });
    await node.engine.kill();
    await writeFile(join(node.directory, 'volumes', 'damaged.json'), '{"version":');
    await (await node.startEngine()).logged('ignoring a volume record');
    assert.equal((await node.becomes(image, 'dead')).labels.pvc, 'data');
    await node.client.detach(image);
  } finally {
    await run(['umount', directory]);
  }

  await run(['mount', (await attach(node, image)).device, directory]);
  assert.equal(await readFile(join(directory, 'file'), 'utf8').finally(() => run(['umount', directory])), 'synced');
  assert.ok(client! in (await blocklist()));
  await writeDevice((await attach(node, other)).device, 0, Buffer.from('with no detach'));
  assert.equal((await exportImage(cluster, other)).toString('latin1', 0, 14), 'with no detach');
});

test('a second signal stops an engine that has volumes', async (t) => {
  const [node, image] = await Promise.all([newNode(t), newImage()]);
  await attach(node, image);
  const { engine } = node;
  engine.keeper.kill('SIGINT');
  await engine.logged('signal again');
  engine.keeper.kill('SIGINT');
  await exitsCleanly(engine);
  assert.deepEqual(await cluster.json('rbd', 'lock', 'ls', image), []);
});
