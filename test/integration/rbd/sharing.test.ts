import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { test, type TestContext } from 'node:test';
import { setTimeout as delay } from 'node:timers/promises';
import { Encoder } from '../../../src/ceph/encoding/encoder.js';
import { formatAddress, Operation } from '../../../src/ceph/rados/index.js';
import { Opcode, Step } from '../../../src/ceph/rados/step.js';
import { headerObject, type Image, type RbdPool } from '../../../src/ceph/rbd/index.js';
import { encodePeerMessage, makeRequestId } from '../../../src/ceph/rbd/peer-messages.js';
import { deferred } from '../../../src/ceph/support/wait.js';
import { eventually, stop } from '../../harness/process.js';
import { assertSameBytes, MiB, OBJECT, patch, RbdFixture, readAll, SMALL } from '../../harness/rbd.js';
import { sharedCluster } from '../../harness/test-cluster.js';

const cluster = await sharedCluster();

const SIZE = 16 * OBJECT;

async function newImage(t: TestContext, features?: string[]) {
  const fixture = await RbdFixture.create(t, cluster);
  await fixture.rbd.create('image', { ...SMALL, size: SIZE, features });
  return fixture;
}

/** `image` is a clone that is full of its parent's data. */
async function newClone(t: TestContext, features?: string[]) {
  const fixture = await RbdFixture.create(t, cluster);
  const content = randomBytes(SIZE);
  await fixture.import('parent', content, '--object-size', '64K');
  await fixture.tool('snap create', 'parent@base');
  await fixture.rbd.clone('image', { features, parent: { image: 'parent', snapshot: 'base' } });
  return { fixture, content };
}

/** Has the OSD drop a client's watch without a word, as it does when the client has been silent for too long. */
async function dropWatch(rbd: RbdPool, id: string) {
  const { cookie } = (await rbd.watchers({ id })).find(({ name }) => name.id === rbd.pool.client.globalId)!;
  const unwatch = new Operation();
  unwatch.add(new Step(Opcode.watch, new Encoder().u64(cookie).finish()));
  unwatch.writes = true;
  await rbd.pool.operate(headerObject(id), unwatch);
}

/** Keeps the watches that start from now on from pinging, and so from noticing a loss, until the result is called. */
function holdPings(t: TestContext) {
  t.mock.timers.enable({ apis: ['setInterval'] });
  return () => t.mock.timers.tick(5000);
}

/** Makes a client's requests for data objects wait. Returns a function that counts them. */
function stallData(t: TestContext, { pool }: RbdPool, wait: () => Promise<unknown>) {
  const operate = pool.operate.bind(pool);
  let requests = 0;
  t.mock.method(pool, 'operate', async (...args: Parameters<typeof operate>) => {
    if (args[0].startsWith('rbd_data.')) {
      requests++;
      await wait();
    }
    return operate(...args);
  });
  return () => requests;
}

async function isBlocklisted({ pool: { client } }: RbdPool) {
  return (await cluster.ceph('osd', 'blocklist', 'ls')).includes(formatAddress(client.address));
}

/** Writes a rising number to one object after another, each write only when the one before is done. */
function count(image: Image) {
  const counter = { written: 0, running: true };
  const done = (async () => {
    while (counter.running) {
      const next = counter.written + 1;
      await image.write((next % 16) * OBJECT, Buffer.from(Uint32Array.of(next).buffer));
      counter.written = next;
    }
  })();
  return { counter, stop: () => ((counter.running = false), done) };
}

/** The last number in an image that holds exactly the writes up to it. */
function countIn(content: Buffer) {
  const numbers = Array.from({ length: 16 }, (_, object) => content.readUInt32LE(object * OBJECT));
  const last = Math.max(...numbers);
  const expected = numbers.map((_, object) => Math.max(0, last - ((last - object + 16) % 16)));
  assert.deepEqual(numbers, expected);
  return last;
}

test('rbd resizes, snapshots and flattens an image through us, without taking the lock', async (t) => {
  const { fixture, content } = await newClone(t);
  const image = await fixture.open('image', { exclusive: true });
  await image.write(0, Buffer.from(content.subarray(0, 10)));
  const sizes: number[] = [];
  image.onResize((size) => void sizes.push(size));

  await fixture.tool('resize', 'image', '--size', '3M');
  await fixture.tool('snap create', 'image@first');
  await fixture.tool('snap create', 'image@second');
  await image.write(0, randomBytes(2 * OBJECT));
  await fixture.tool('snap rm', 'image@second');
  await fixture.tool('flatten', 'image');
  await fixture.tool('image-meta set', 'image', 'colour', 'blue');
  await fixture.tool('image-meta set', 'image', 'shape', 'round');
  await fixture.tool('image-meta remove', 'image', 'shape');
  await assert.rejects(fixture.tool('resize', 'image', '--size', '2M'), /shrinking an image is only allowed/);
  await fixture.tool('resize', 'image', '--size', '2M', '--allow-shrink');

  assert.equal(image.ownsLock, true);
  assert.deepEqual(sizes, [3 * MiB, 2 * MiB]);
  assert.deepEqual([image.info.parent, image.info.snapshots.map(({ name }) => name)], [undefined, ['first']]);
  assert.deepEqual(await fixture.rbd.metadata('image'), new Map([['colour', 'blue']]));
  assert.deepEqual(await fixture.rbd.children('parent'), []);
  await image.close();
  assertSameBytes(await fixture.export('image@first'), Buffer.concat([content], 3 * MiB));
  for (const spec of ['image', 'image@first']) await fixture.checkObjectMap(spec);
});

for (const owner of ['librbd', 'another handle of ours']) {
  test(`our changes are made by the owner of the lock, when that is ${owner}`, async (t) => {
    const { fixture, content } = await newClone(t);
    if (owner === 'librbd')
      await (await fixture.librbd('image')).call('image.lock_acquire(rbd.RBD_LOCK_MODE_EXCLUSIVE)');
    else await (await fixture.open('image', { exclusive: true })).acquireLock();
    const holder = await fixture.rbd.lockOwner('image');

    const image = await fixture.open('image');
    await image.resize(2 * SIZE);
    assert.equal(image.size, 2 * SIZE);
    await assert.rejects(image.resize(SIZE), { code: 'EINVAL' });
    assert.equal((await image.createSnapshot('first')).size, 2 * SIZE);
    await image.createSnapshot('second');
    await image.removeSnapshot('second');
    await image.renameSnapshot('first', 'renamed');
    await image.protectSnapshot('renamed');
    await assert.rejects(image.removeSnapshot('renamed'), { code: 'EBUSY' });
    await image.flatten();
    await assert.rejects(image.write(0, Buffer.from('x')), { code: 'EROFS', message: /client\.\d+ at .* keeps/ });

    assert.deepEqual(await fixture.rbd.lockOwner('image'), holder);
    assert.equal((await fixture.json('info', 'image')).parent, undefined);
    const [{ name, protected: isProtected }, ...others] = await fixture.json('snap ls', 'image');
    assert.deepEqual([name, isProtected, others], ['renamed', 'true', []]);
    assertSameBytes(await readAll(image), Buffer.concat([content], 2 * SIZE));
  });
}

test('what we cannot do for librbd, it takes the lock and does itself', async (t) => {
  const fixture = await newImage(t);
  const image = await fixture.open('image');
  const content = Buffer.alloc(SIZE);
  const changes = [
    ['feature disable', 'object-map'],
    ['feature disable', 'exclusive-lock'],
    ['feature enable', 'exclusive-lock', 'object-map'],
    ['object-map rebuild'],
    ['sparsify'],
  ];
  for (const [index, [command, ...args]] of changes.entries()) {
    await image.write(2 * index * OBJECT, Buffer.from('before'));
    await fixture.tool(command, 'image', ...args);
    assert.equal(image.ownsLock, false, command);
    await image.write((2 * index + 1) * OBJECT, Buffer.from('after'));
    assert.equal(image.ownsLock, index !== 1, command);
    content.write('before', 2 * index * OBJECT);
    content.write('after', (2 * index + 1) * OBJECT);
  }
  assertSameBytes(await readAll(image), content);
  await fixture.checkObjectMap('image');
});

test('the lock goes back and forth with librbd under load, and neither side loses a write', async (t) => {
  const fixture = await newImage(t);
  const [image, librbd] = await Promise.all([fixture.open('image'), fixture.librbd('image')]);
  const content = Buffer.alloc(SIZE);
  const HALF = OBJECT / 2;
  let handovers = 0;

  // We keep the first half of each object busy, while librbd now and then writes to a second half.
  const lanes = [0, 1, 2, 3].map(async (lane) => {
    for (let round = 1; handovers < 20; round++) {
      const offset = ((round % 4) * 4 + lane) * OBJECT;
      const data = Buffer.alloc(HALF, round);
      await image.write(offset, data);
      data.copy(content, offset);
    }
  });
  for (; handovers < 20; handovers++) {
    await eventually('the lock to come back', () => image.ownsLock);
    const offset = (handovers % 16) * OBJECT + HALF;
    await librbd.fill(offset, HALF, handovers + 1);
    content.fill(handovers + 1, offset, offset + HALF);
    assertSameBytes(await readAll(image, offset, HALF), Buffer.alloc(HALF, handovers + 1));
    if (handovers % 8 === 3) await librbd.call(`image.create_snap('snap${handovers}')`);
  }
  await Promise.all(lanes);

  assertSameBytes(await librbd.read(0, SIZE), content);
  assert.equal(await isBlocklisted(fixture.rbd), false);
  for (const spec of ['image', 'image@snap3', 'image@snap11']) await fixture.checkObjectMap(spec);
});

test('a flatten gives the lock up to a writer, who finishes it', async (t) => {
  const { fixture, content } = await newClone(t);
  const other = await fixture.connect();
  const [flattener, writer] = [await fixture.open('image'), await fixture.open('image', {}, other)];
  await flattener.acquireLock();
  const [copying, asked] = [deferred(), deferred()];
  const copies = stallData(t, fixture.rbd, () => (copying.resolve(), asked.promise));
  const notify = other.pool.notify.bind(other.pool);
  t.mock.method(other.pool, 'notify', (...args: Parameters<typeof notify>) => notify(...args).finally(asked.resolve));
  await Promise.all([flattener.flatten(), copying.promise.then(() => writer.write(5, Buffer.from('written')))]);

  assert.ok(copies() < 16, 'the flatten kept the lock to its end');
  content.write('written', 5);
  assert.deepEqual([writer.ownsLock, writer.info.parent, flattener.info.parent], [true, undefined, undefined]);
  assertSameBytes(await fixture.export('image'), content);
});

for (const features of [undefined, ['layering']]) {
  const kind = features ? 'without an exclusive lock' : 'with an exclusive lock';

  test(`snapshots that others take under our writes are consistent and never change, ${kind}`, async (t) => {
    const fixture = await newImage(t, features);
    const controller = await fixture.connect();
    const { counter, stop: stopCounting } = count(await fixture.open('image'));
    const takers = [
      (name: string) => fixture.tool('snap create', `image@${name}`),
      (name: string) => controller.withImage('image', (image) => image.createSnapshot(name)),
    ];
    const taken = new Map<string, number>();
    for (const [index, take] of [...takers, ...takers].entries()) {
      const [snapshot, before] = [`snap${index}`, counter.written];
      await take(snapshot);
      const after = counter.written;
      const held = countIn(await controller.withImage('image', (image) => readAll(image), { snapshot }));
      assert.ok(before <= held && held <= after + 1, `${held} is not from ${before} to ${after}`);
      taken.set(snapshot, held);
      await eventually('more writes', () => counter.written > after + 16);
    }
    await stopCounting();
    for (const [snapshot, held] of taken) assert.equal(countIn(await fixture.export(`image@${snapshot}`)), held);
  });

  test(`a resize by rbd has reached the open image and its listeners when rbd returns, ${kind}`, async (t) => {
    const fixture = await newImage(t, features);
    const image = await fixture.open('image');
    const seen: number[] = [];
    const stopListening = image.onResize(async (size) => {
      await delay(500);
      seen.push((await readAll(image, size - 1)).length);
    });
    await fixture.tool('resize', 'image', '--size', '2M');
    assert.deepEqual([image.size, seen], [2 * MiB, [1]]);
    stopListening();
    await fixture.tool('resize', 'image', '--size', '3M');
    assert.deepEqual([image.size, seen], [3 * MiB, [1]]);
  });
}

test('a snapshot of an image without a lock holds the write that was under way, and none after it', async (t) => {
  const fixture = await newImage(t, ['layering']);
  const image = await fixture.open('image');
  stallData(t, fixture.rbd, () => delay(1500));
  const slow = image.write(0, Buffer.from('slow'));
  await fixture.tool('snap create', 'image@snap');
  t.mock.restoreAll();
  await image.write(4, Buffer.from('next'));
  await slow;
  assert.equal((await fixture.export('image@snap')).toString('latin1', 0, 8), 'slow\0\0\0\0');
});

test('told to unquiesce, we find the new snapshot before the next write, as librbd announces it only later', async (t) => {
  const fixture = await newImage(t, ['layering']);
  const image = await fixture.open('image');
  const { pool } = await fixture.connect();
  const request = makeRequestId({ globalId: 1n, cookie: 1n }, 1);
  await pool.notify(headerObject(image.id), encodePeerMessage({ op: 'quiesce', request }));
  const held = image.write(0, Buffer.from('later'));
  const record = new Encoder().string('snap').u64(await pool.allocateSnapshotId());
  await pool.operate(headerObject(image.id), new Operation().callWrite('rbd', 'snapshot_add', record.finish()));
  await pool.notify(headerObject(image.id), encodePeerMessage({ op: 'unquiesce', request }));
  await held;
  assertSameBytes(await fixture.export('image@snap'), Buffer.alloc(SIZE));
});

test('a change made while the image opens is not missed', async (t) => {
  const fixture = await newImage(t, ['layering']);
  const watch = fixture.rbd.pool.watch.bind(fixture.rbd.pool);
  t.mock.method(fixture.rbd.pool, 'watch', async (...args: Parameters<typeof watch>) => {
    await fixture.tool('resize', 'image', '--size', '2M');
    return watch(...args);
  });
  assert.equal((await fixture.open('image')).size, 2 * MiB);
});

test('a live owner is never blocklisted, even if it does not answer', async (t) => {
  const fixture = await newImage(t);
  const librbd = await fixture.librbd('image');
  await librbd.fill(0, 1, 1);
  const image = await fixture.open('image');
  librbd.child.kill('SIGSTOP');
  assert.equal(await image.tryAcquireLock(), false);
  await assert.rejects(image.acquireLock({ signal: AbortSignal.timeout(2500) }), {
    code: 'ETIMEDOUT',
    message: new RegExp(`client.${librbd.globalId} at \\S+ to hand over the exclusive lock`),
  });
  librbd.child.kill('SIGCONT');
  await librbd.fill(0, 1, 2);
  await image.write(1, Buffer.of(3));
  assert.deepEqual([...(await librbd.read(0, 2))], [2, 3]);
});

test('a dead owner is blocklisted before its lock is broken, and learns of it', async (t) => {
  const fixture = await newImage(t);
  const deadRbd = await fixture.connect();
  holdPings(t);
  const dead = await fixture.open('image', {}, deadRbd);
  await dead.write(0, Buffer.from('old'));
  const failures: Error[] = [];
  dead.onFailure((error) => failures.push(error));
  const heir = await fixture.open('image');
  await dropWatch(deadRbd, dead.id);
  const blocklist = t.mock.method(fixture.rbd.pool.client, 'blocklist');
  await heir.write(OBJECT, Buffer.from('new'));

  assert.equal(blocklist.mock.callCount(), 1);
  assert.equal(await isBlocklisted(deadRbd), true);
  await assert.rejects(dead.write(OBJECT, Buffer.from('bad')), { code: 'ESHUTDOWN', message: /blocklisted/ });
  await assert.rejects(dead.read(2 * OBJECT, 1), { code: 'ESHUTDOWN' });
  assert.deepEqual(failures, [dead.failure]);
  await dead.close();
  assert.equal((await readAll(heir, OBJECT, 3)).toString(), 'new');
  await heir.close();
  await fixture.checkObjectMap('image');
});

test("librbd's lock is broken at once if it is blocklisted already, and the entry keeps its time", async (t) => {
  const fixture = await newImage(t);
  const librbd = await fixture.librbd('image');
  await librbd.fill(0, 1, 1);
  const { address } = (await fixture.rbd.lockOwner('image'))!;
  await stop(librbd.child, 'SIGKILL');
  await fixture.rbd.pool.client.blocklist(address, { seconds: 86_400 });

  const blocklist = t.mock.method(fixture.rbd.pool.client, 'blocklist');
  const image = await fixture.open('image');
  assert.equal(await image.tryAcquireLock(), true);
  assert.equal(blocklist.mock.callCount(), 0);
  await image.write(OBJECT, Buffer.of(2));
  await fixture.checkObjectMap('image');
});

test('a manual lock is named and left alone', async (t) => {
  const fixture = await newImage(t);
  await fixture.tool('lock add', 'image', 'backup');
  const image = await fixture.open('image');
  await assert.rejects(image.write(0, Buffer.of(1)), { code: 'EBUSY', message: /manual lock "backup"/ });
});

test('after a lost watch, what was missed is found: a resize, a snapshot, and a broken lock', async (t) => {
  const fixture = await newImage(t);
  const ping = holdPings(t);
  const image = await fixture.open('image');
  await image.write(0, Buffer.from('first'));
  const sizes: number[] = [];
  image.onResize((size) => void sizes.push(size));
  await dropWatch(fixture.rbd, image.id);
  const noFence = ['--rbd-blocklist-on-break-lock', 'false'];
  await fixture.tool('resize', 'image', '--size', '2M', ...noFence);
  await fixture.tool('snap create', 'image@missed', ...noFence);

  ping();
  await eventually('the watch to return', () => sizes.length > 0 && !image.ownsLock);
  await image.write(0, Buffer.from('later'));
  assert.deepEqual([sizes, image.ownsLock], [[2 * MiB], true]);
  assert.equal((await fixture.export('image@missed')).toString('latin1', 0, 5), 'first');
  await fixture.checkObjectMap('image');
});

test('a client that wakes from a long pause reads the header before it writes without a lock', async (t) => {
  const fixture = await newImage(t, ['layering']);
  holdPings(t);
  const image = await fixture.open('image');
  await image.write(0, Buffer.from('first'));
  await dropWatch(fixture.rbd, image.id);
  await fixture.tool('snap create', 'image@missed');

  const now = performance.now.bind(performance);
  t.mock.method(performance, 'now', () => now() + 60_000);
  await image.write(0, Buffer.from('later'));
  assert.equal((await fixture.export('image@missed')).toString('latin1', 0, 5), 'first');
});

test('two clients that copy up the same objects at once both keep their writes', async (t) => {
  const { fixture, content } = await newClone(t, ['layering']);
  const images = [await fixture.open('image'), await fixture.open('image', {}, await fixture.connect())];
  await images[0].createSnapshot('before');
  const before = Buffer.from(content);
  const writes = images.flatMap((image, index) =>
    Array.from({ length: 16 }, (_, object) => patch(image, content, object * OBJECT + index * 1000)),
  );
  await Promise.all(writes);
  assertSameBytes(await fixture.export('image'), content);
  assertSameBytes(await fixture.export('image@before'), before);
});

test('growing an image without a lock never undoes a larger growth that it has not heard of', async (t) => {
  const fixture = await newImage(t, ['layering']);
  holdPings(t);
  const image = await fixture.open('image');
  await dropWatch(fixture.rbd, image.id);
  await fixture.tool('resize', 'image', '--size', '3M');
  await assert.rejects(image.resize(2 * MiB), { code: 'EINVAL', message: /would shrink/ });
  assert.equal((await fixture.rbd.info('image')).size, 3 * MiB);
});
