import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { test, type TestContext } from 'node:test';
import { Operation } from '../../../src/ceph/rados/index.js';
import { headerObject, type ImageOptions } from '../../../src/ceph/rbd/index.js';
import type { BlockDevice } from '../../../src/nbd/block-device.js';
import { Dice } from '../../harness/crush-maps.js';
import { eventually } from '../../harness/process.js';
import { assertSameBytes, KiB, OBJECT, patch, RbdFixture, readAll, SMALL } from '../../harness/rbd.js';
import { sharedCluster } from '../../harness/test-cluster.js';

const cluster = await sharedCluster();

const SIZE = 8 * OBJECT;
const dataObject = (prefix: string, object: number) => `${prefix}.${object.toString(16).padStart(16, '0')}`;

/** `parent@base`, full of random data, and its clone `child`. */
async function family(t: TestContext, options: ImageOptions = {}) {
  const fixture = await RbdFixture.create(t, cluster);
  const content = randomBytes(SIZE);
  await fixture.rbd.create('parent', { ...SMALL, size: SIZE });
  await fixture.rbd.withImage('parent', async (image) => {
    await image.write(0, Buffer.from(content));
    await image.createSnapshot('base');
  });
  await fixture.rbd.clone('child', { ...options, parent: { image: 'parent', snapshot: 'base' } });
  return { fixture, content, child: await fixture.open('child') };
}

test('we read images that rbd made, whatever their layout, and rbd reads what we write to them', async (t) => {
  const fixture = await RbdFixture.create(t, cluster);
  const layouts = [[], ['--image-feature', 'layering'], ['--stripe-unit', '8192', '--stripe-count', '5']];
  for (const [index, layout] of layouts.entries()) {
    const content = randomBytes(SIZE + 1536);
    await fixture.import(`image${index}`, content, '--object-size', '64K', ...layout);
    const device: BlockDevice = await fixture.open(`image${index}`);
    assertSameBytes(Buffer.concat(await device.read(0, device.size)), content);

    await patch(device, content, 12_345, 3 * OBJECT);
    await device.flush();
    assertSameBytes(await fixture.export(`image${index}`), content);
  }
});

test('a missing object and the end of a short one read as zeros, and empty requests succeed', async (t) => {
  const fixture = await RbdFixture.create(t, cluster);
  await fixture.rbd.create('image', { ...SMALL, size: SIZE, features: [] });
  const image = await fixture.open('image');
  await image.write(OBJECT, Buffer.from('short'));

  const expected = Buffer.alloc(SIZE);
  expected.write('short', OBJECT);
  assertSameBytes(await readAll(image), expected);
  assert.deepEqual(await image.read(SIZE, 0), []);
  await image.write(0, Buffer.alloc(0));
  await image.discard(OBJECT, 0);
  assertSameBytes(await readAll(image), expected);
  assert.deepEqual(await fixture.rbd.allocatedExtents('image'), [{ offset: OBJECT, length: OBJECT }]);
});

test('a range outside the image is refused, and nothing of it is written', async (t) => {
  const fixture = await RbdFixture.create(t, cluster);
  await fixture.rbd.create('image', { ...SMALL, size: SIZE });
  const image = await fixture.open('image');
  await assert.rejects(image.write(SIZE - 1, Buffer.from('ab')), { code: 'EINVAL', message: /not within/ });
  for (const [offset, length] of [
    [SIZE, 1],
    [-1, 1],
    [0, -1],
    [0.5, 1],
    [0, NaN],
  ]) {
    await assert.rejects(image.read(offset, length), { code: 'EINVAL' });
    await assert.rejects(image.discard(offset, length), { code: 'EINVAL' });
  }
  assert.deepEqual(await fixture.rbd.allocatedExtents('image'), []);
});

test('an I/O fails if any of its objects does', async (t) => {
  const fixture = await RbdFixture.create(t, cluster);
  const id = await fixture.rbd.create('image', { ...SMALL, size: SIZE, features: [] });
  const allowed = [headerObject(id), dataObject(`rbd_data.${id}`, 0), dataObject(`rbd_data.${id}`, 2)];
  const osd = allowed.map((name) => `allow rwx pool=rbd object_prefix ${name}`).join(', ');
  const rbd = await fixture.connect(await cluster.createUser({ mon: 'profile rbd', osd }));
  const image = await fixture.open({ id }, {}, rbd);

  await image.write(0, randomBytes(OBJECT));
  await assert.rejects(image.write(0, randomBytes(3 * OBJECT)), { code: 'EPERM', message: /0000000000000001/ });
  await assert.rejects(image.read(0, 3 * OBJECT), { code: 'EPERM' });
});

test('offsets beyond 32 bits reach the right objects', async (t) => {
  const fixture = await RbdFixture.create(t, cluster);
  const offset = 2 ** 45 + 2 ** 32 - 3;
  await fixture.rbd.create('huge', { size: 2 ** 46, order: 12, features: ['layering'] });
  const image = await fixture.open('huge');
  await image.write(offset, Buffer.from('across'));
  assert.equal((await (await fixture.librbd('huge')).read(offset, 6)).toString(), 'across');
});

test('a discard frees whole objects, and write-zeroes can keep them', async (t) => {
  const fixture = await RbdFixture.create(t, cluster);
  const id = await fixture.rbd.create('image', { ...SMALL, size: 4 * OBJECT });
  const image = await fixture.open('image');
  await image.write(0, randomBytes(4 * OBJECT));
  await image.discard(OBJECT / 2, 2.5 * OBJECT);
  await image.writeZeroes(3 * OBJECT, OBJECT, { keepAllocated: true });

  const data = (await fixture.objects()).filter((name) => name.startsWith('rbd_data.'));
  assert.deepEqual(data, [dataObject(`rbd_data.${id}`, 0), dataObject(`rbd_data.${id}`, 3)]);
  assert.equal((await fixture.rbd.pool.stat(data[1])).size, OBJECT);
  assertSameBytes(await readAll(image, OBJECT / 2), Buffer.alloc(3.5 * OBJECT));
  assert.deepEqual(await fixture.rbd.allocatedExtents('image'), [
    { offset: 0, length: OBJECT },
    { offset: 3 * OBJECT, length: OBJECT },
  ]);
});

test('the object map is written only when an object changes state, and in runs', async (t) => {
  const fixture = await RbdFixture.create(t, cluster);
  await fixture.rbd.create('image', { ...SMALL, size: SIZE });
  const image = await fixture.open('image');
  await image.acquireLock();
  const operate = t.mock.method(fixture.rbd.pool, 'operate');
  const requests = (prefix: string) => operate.mock.calls.filter((call) => call.arguments[0].startsWith(prefix)).length;

  await image.read(0, SIZE);
  assert.equal(requests(''), 0);
  for (let round = 0; round < 3; round++) await image.write(0, randomBytes(SIZE));
  assert.deepEqual([requests('rbd_object_map.'), requests('rbd_data.'), requests('')], [1, 24, 25]);
});

test('fast-diff names just the objects that changed, as rbd finds by asking the OSDs', async (t) => {
  const fixture = await RbdFixture.create(t, cluster);
  await fixture.rbd.create('image', { ...SMALL, size: SIZE });
  await fixture.rbd.withImage('image', async (image) => {
    await image.write(0, randomBytes(4 * OBJECT));
    await image.createSnapshot('first');
    await image.write(OBJECT, randomBytes(OBJECT));
    await image.createSnapshot('removed');
    await image.write(6 * OBJECT, randomBytes(OBJECT));
    await image.removeSnapshot('removed');
  });

  const changed = [OBJECT, 6 * OBJECT].map((offset) => ({ offset, length: OBJECT, exists: 'true' }));
  assert.deepEqual(await fixture.json('diff', 'image', '--from-snap', 'first', '--whole-object'), changed);
  assert.deepEqual(await fixture.json('diff', 'image', '--from-snap', 'first'), changed);
  const usage = await fixture.json('du', 'image');
  assert.deepEqual(
    usage.images.map(({ used_size }: any) => used_size),
    [4 * OBJECT, 2 * OBJECT],
  );
  assert.deepEqual(usage, await fixture.json('du', 'image', '--exact'));
});

test('a damaged object map is flagged and bypassed, and rbd can rebuild it', async (t) => {
  const fixture = await RbdFixture.create(t, cluster);
  const content = randomBytes(SIZE);
  await fixture.import('image', content, '--object-size', '64K');
  const { id } = await fixture.rbd.info('image');
  await fixture.rbd.pool.write(`rbd_object_map.${id}`, 18, Buffer.alloc(2));

  const image = await fixture.open('image');
  await image.discard(0, OBJECT);
  content.fill(0, 0, OBJECT);
  assertSameBytes(await readAll(image), content);
  assert.deepEqual((await fixture.json('info', 'image')).flags, ['object map invalid', 'fast diff invalid']);

  await fixture.tool('object-map rebuild', 'image');
  await image.write(0, content.subarray(OBJECT, 2 * OBJECT));
  await fixture.checkObjectMap('image');
});

test('an open snapshot is read-only, keeps its data and size, and fails once it is deleted', async (t) => {
  const { fixture, content } = await family(t);
  const parent = await fixture.open('parent');
  await parent.createSnapshot('mapped');
  const snapshot = await fixture.open('parent', { snapshot: 'mapped' });
  const failures: Error[] = [];
  snapshot.onFailure((error) => failures.push(error));

  await parent.write(0, randomBytes(SIZE));
  await parent.resize(OBJECT, { allowShrink: true });
  assert.equal(snapshot.readOnly, true);
  assertSameBytes(await readAll(snapshot), content);
  await assert.rejects(snapshot.write(0, Buffer.from('x')), { code: 'EROFS' });
  await assert.rejects(snapshot.discard(0, 1), { code: 'EROFS' });

  await fixture.tool('snap rm', 'parent@mapped');
  await assert.rejects(snapshot.read(0, 1), { code: 'ENOENT', message: /@mapped has been deleted/ });
  assert.deepEqual(failures, [snapshot.failure]);
});

test('a clone reads through every ancestor, in any namespace', async (t) => {
  const { fixture, content, child } = await family(t);
  const other = await RbdFixture.create(t, cluster);
  let [image, parent] = [child, { pool: fixture.rbd, image: 'child', snapshot: 'link' }];
  for (let depth = 1; depth <= 4; depth++) {
    await patch(image, content, depth * OBJECT + 7);
    await image.createSnapshot('link');
    await other.rbd.clone(`depth${depth}`, { parent });
    [image, parent] = [
      await other.open(`depth${depth}`),
      { pool: other.rbd, image: `depth${depth}`, snapshot: 'link' },
    ];
  }
  assertSameBytes(await readAll(image), content);
  assertSameBytes(await other.export('depth4'), content);
  assert.equal((await other.rbd.parents('depth4')).length, 5);
});

test('shrinking a clone lowers its overlap for good, but not that of its snapshots', async (t) => {
  const { fixture, content, child } = await family(t);
  await child.createSnapshot('before');
  await child.resize(2 * OBJECT + 100, { allowShrink: true });
  await child.resize(2 * SIZE);
  const expected = Buffer.concat([content.subarray(0, 2 * OBJECT + 100)], 2 * SIZE);
  assertSameBytes(await readAll(child), expected);

  await child.flatten();
  await fixture.tool('snap rm', 'parent@base');
  assert.equal(await fixture.rbd.remove('parent'), 'removed');
  assertSameBytes(await fixture.export('child'), expected);
  assertSameBytes(await fixture.export('child@before'), content);
});

for (const features of [undefined, ['layering']]) {
  const kind = features ? 'without an object map' : 'with an object map';

  test(`the first write to a clone's object is one transaction with its copy-up, ${kind}`, async (t) => {
    const { fixture, content, child } = await family(t, { features });
    const operate = t.mock.method(fixture.rbd.pool, 'operate');
    await Promise.all([0, 1, 2, 3].map((index) => patch(child, content, index * KiB)));

    const steps = operate.mock.calls.map((call) => call.arguments[1].steps.map(({ name }) => name));
    const copies = steps.filter((names) => names.includes('rbd.sparse_copyup'));
    assert.ok(copies.length > 0 && copies.every((names) => names.at(-1) === 'write'), JSON.stringify(steps));
    assertSameBytes(await fixture.export('child'), content);
  });

  test(`a discard does not uncover the parent, ${kind}`, async (t) => {
    const { fixture, content, child } = await family(t, { features });
    await child.write(3 * OBJECT, randomBytes(OBJECT));
    await child.discard(OBJECT / 2, 4 * OBJECT);
    content.fill(0, OBJECT / 2, 4.5 * OBJECT);
    assertSameBytes(await readAll(child), content);
    assertSameBytes(await fixture.export('child'), content);
  });
}

test('flattening copies an object that the map lists but an interrupted copy-up never wrote', async (t) => {
  const { fixture, content, child } = await family(t);
  await child.write(0, Buffer.from('lost'));
  await fixture.rbd.pool.remove(dataObject(child.info.objectPrefix, 0));
  await child.flatten();
  assertSameBytes(await fixture.export('child'), content);
});

test('an open clone goes on reading when its parent is flattened and its grandparent removed', async (t) => {
  const { fixture, content, child } = await family(t);
  await child.createSnapshot('link');
  await fixture.rbd.clone('grandchild', { parent: { image: 'child', snapshot: 'link' } });
  const grandchild = await fixture.open('grandchild');
  const snapshot = await fixture.open('child', { snapshot: 'link' });

  await child.flatten();
  await fixture.rbd.withImage('parent', (parent) => parent.removeSnapshot('base'));
  assert.equal(await fixture.rbd.remove('parent'), 'removed');
  assertSameBytes(await readAll(grandchild), content);
  assertSameBytes(await readAll(snapshot), content);
});

test('a clone whose parent is missing does not open, rather than read as zeros', async (t) => {
  const { fixture, child } = await family(t);
  await fixture.rbd.pool.remove(headerObject(child.info.parent!.imageId));
  await assert.rejects(fixture.open('child'), { code: 'EIO', message: /ancestor of the image is missing/ });
  assert.equal((await fixture.rbd.watchers('child')).length, 1);
});

test('an image with a feature that we lack is refused by name', async (t) => {
  const fixture = await RbdFixture.create(t, cluster);
  await fixture.tool('create', 'journaled', '--size', '1M', '--image-feature', 'exclusive-lock,journaling');
  await assert.rejects(fixture.open('journaled'), { code: 'ENOTSUP', message: /journaled.*: journaling$/ });
  assert.equal((await readAll(await fixture.open('journaled', { readOnly: true }), 0, 1)).length, 1);

  await fixture.rbd.create('image', { size: SIZE });
  const image = await fixture.open('image');
  await image.write(0, Buffer.from('x'));
  await fixture.tool('feature enable', 'image', 'journaling');
  await assert.rejects(image.write(0, Buffer.from('y')), { code: 'ENOTSUP', message: /journaling/ });
});

test('a header with values that cannot be is refused before they are used', async (t) => {
  const fixture = await RbdFixture.create(t, cluster);
  const u64 = (value: bigint) => Buffer.from(BigUint64Array.of(value).buffer);
  const damages: [string, Buffer, string, RegExp][] = [
    ['features', u64(3n | (1n << 40n)), 'ENOTSUP', /bit 40/],
    ['order', Buffer.of(63), 'EBADMSG', /order: 63/],
    ['stripe_unit', u64(0n), 'EBADMSG', /stripeUnit: 0/],
    ['stripe_unit', u64(3000n), 'EBADMSG', /stripeUnit: 3000/],
    ['stripe_count', u64(1n << 40n), 'EBADMSG', /stripeCount/],
    ['size', u64(1n << 63n), 'EBADMSG', /beyond 2\^53/],
    ['snap_seq', u64(0n), 'EBADMSG', /snapshot ids/],
  ];
  for (const [index, [key, value, code, message]] of damages.entries()) {
    const id = await fixture.rbd.create(`image${index}`, { size: SIZE, stripeUnit: 4096, stripeCount: 2 });
    if (key === 'snap_seq') await fixture.rbd.withImage({ id }, (image) => image.createSnapshot('snap'));
    await fixture.rbd.pool.operate(headerObject(id), new Operation().omapSet([[key, value]]));
    await assert.rejects(fixture.open({ id }), { code, message });
    assert.deepEqual(await fixture.rbd.watchers({ id }), []);
  }
});

test('closing lets writes finish, gives up the lock and the watch, and refuses what comes after', async (t) => {
  const fixture = await RbdFixture.create(t, cluster);
  await fixture.rbd.create('image', { ...SMALL, size: SIZE });
  const image = await fixture.open('image');
  await image.acquireLock();
  const content = randomBytes(SIZE);
  await Promise.all([image.write(0, content), image.close()]);

  assert.equal(await fixture.rbd.lockOwner('image'), undefined);
  assert.deepEqual((await fixture.json('status', 'image')).watchers, []);
  await assert.rejects(image.read(0, 1), { code: 'EBADF' });
  await assert.rejects(image.write(0, content), { code: 'EBADF' });
  assertSameBytes(await fixture.export('image'), content);
});

test('an open image fails when its header is deleted', async (t) => {
  const fixture = await RbdFixture.create(t, cluster);
  const id = await fixture.rbd.create('image', { size: SIZE });
  const image = await fixture.open('image');
  await cluster.rados('-p', 'rbd', '-N', fixture.namespace, 'rm', headerObject(id));
  await eventually('the image to fail', () => image.failure);
  await assert.rejects(image.write(0, Buffer.from('x')), { code: 'ENOENT', message: /has been deleted/ });
});

test('writes and discards that race for the same objects leave the object map true', async (t) => {
  const { fixture, child } = await family(t);
  await child.resize(2 * SIZE);
  const dice = new Dice(1);
  const lanes = Array.from({ length: 12 }, async () => {
    for (let round = 0; round < 40; round++) {
      const offset = dice.between(6, 11) * OBJECT;
      await (dice.chance(50) ? child.discard(offset, 2 * OBJECT) : child.write(offset + 5, randomBytes(KiB)));
    }
  });
  await Promise.all([...lanes, child.createSnapshot('amid')]);
  // We go by the map, and rbd, without the lock, by the objects.
  assertSameBytes(await readAll(child), await fixture.export('child'));
  for (const spec of ['child', 'child@amid']) await fixture.checkObjectMap(spec);
});

test('small writes all over a clone copy up only a few objects at a time', async (t) => {
  const fixture = await RbdFixture.create(t, cluster);
  await fixture.import('parent', randomBytes(64 * 4 * KiB), '--object-size', '4K');
  await fixture.tool('snap create', 'parent@base');
  await fixture.rbd.clone('child', { parent: { image: 'parent', snapshot: 'base' } });
  const child = await fixture.open('child');
  const operate = fixture.rbd.pool.operate.bind(fixture.rbd.pool);
  let [now, most] = [0, 0];
  t.mock.method(fixture.rbd.pool, 'operate', (...args: Parameters<typeof operate>) => {
    if (!args[0].startsWith('rbd_data.')) return operate(...args);
    most = Math.max(most, ++now);
    return operate(...args).finally(() => now--);
  });
  await Promise.all(Array.from({ length: 64 }, (_, object) => child.write(object * 4 * KiB, Buffer.of(1))));
  assert.ok(most > 0 && most <= 12, `${most} at once`);
});
