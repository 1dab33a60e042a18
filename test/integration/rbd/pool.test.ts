import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { test } from 'node:test';
import { EarlySnapshotId, RbdPool, type CreateOptions } from '../../../src/ceph/rbd/index.js';
import { eventually } from '../../harness/process.js';
import { assertSameBytes, MiB, OBJECT, RbdFixture, readAll, SMALL } from '../../harness/rbd.js';
import { sharedCluster } from '../../harness/test-cluster.js';

const cluster = await sharedCluster();

const SIZE = 4 * OBJECT;

async function snapshotted(rbd: RbdPool, name: string, content = randomBytes(SIZE)) {
  await rbd.create(name, { ...SMALL, size: SIZE });
  await rbd.withImage(name, async (image) => {
    await image.write(0, content);
    await image.createSnapshot('base');
  });
  return { image: name, snapshot: 'base' };
}

const dropBase = (rbd: RbdPool, name: string) => rbd.withImage(name, (image) => image.removeSnapshot('base'));

test('an id that was asked for early serves one snapshot, and none that is newer than it', async (t) => {
  const fixture = await RbdFixture.create(t, cluster);
  const { rbd } = fixture;
  const [earlyId, outdated] = [new EarlySnapshotId(rbd.pool), new EarlySnapshotId(rbd.pool)];
  const later = await rbd.pool.allocateSnapshotId();
  const idsOf = async (name: string) => (await fixture.json('snap ls', name)).map(({ id }) => BigInt(id));
  for (const name of ['first', 'second']) {
    await rbd.create(name, { ...SMALL, size: SIZE });
    await rbd.withImage(name, (image) => image.createSnapshot('early', { earlyId }));
  }
  await rbd.withImage('second', (image) => image.createSnapshot('late', { earlyId: outdated }));
  assert.ok((await idsOf('first'))[0] < later);
  const [early, late] = await idsOf('second');
  assert.ok(later < early && early < late);
});

test('rbd sees an image as we made it, and can remove it', async (t) => {
  const fixture = await RbdFixture.create(t, cluster);
  const { rbd } = fixture;
  const options = { size: 5 * MiB, order: 20, stripeUnit: 4096, stripeCount: 3, metadata: { owner: 'é' } };
  const id = await rbd.create('image', options);

  const info = await fixture.json('info', 'image');
  assert.deepEqual(
    [info.id, info.size, info.order, info.stripe_unit, info.stripe_count, info.flags],
    [id, 5 * MiB, 20, 4096, 3, []],
  );
  const ours = await rbd.info({ id });
  assert.deepEqual(ours.features, info.features);
  assert.ok(Math.abs(ours.createdAt.getTime() - new Date(info.create_timestamp).getTime()) < 1000);
  assert.deepEqual(await fixture.json('image-meta list', 'image'), { owner: 'é' });
  assert.deepEqual(
    [await rbd.list(), await rbd.findId('image'), await rbd.nameOf(id)],
    [[{ name: 'image', id }], id, 'image'],
  );
  await assert.rejects(rbd.create('image', options), { code: 'EEXIST' });

  await fixture.tool('rm', 'image');
  await fixture.assertEmpty();
  await assert.rejects(rbd.info('image'), { code: 'ENOENT', message: /image does not exist/ });
  assert.equal(await rbd.remove('image'), 'absent');
});

test('bad options are refused by name and leave nothing behind', async (t) => {
  const fixture = await RbdFixture.create(t, cluster);
  const { rbd } = fixture;
  const refusals: [Partial<CreateOptions>, RegExp][] = [
    [{ size: -1 }, /^size/],
    [{ size: 2 ** 50, order: 12 }, /^size.*object map/],
    [{ order: 11 }, /^order/],
    [{ stripeUnit: 4096 }, /both or neither/],
    [{ stripeUnit: 3000, stripeCount: 2 }, /^stripeUnit/],
    [{ features: ['layering', 'journaling'] }, /^features: journaling/],
    [{ features: ['object-map'] }, /object-map needs exclusive-lock/],
    [{ dataPool: 'no-such-pool' }, /no-such-pool/],
    [{ metadata: { '': 'x' } }, /^metadata/],
  ];
  for (const [options, message] of refusals)
    await assert.rejects(rbd.create('image', { size: MiB, ...options }), { message });
  for (const name of ['', 'a/b', 'a@b'])
    await assert.rejects(rbd.create(name, { size: MiB }), { message: /^image name/ });
  await fixture.assertEmpty();

  const parent = await snapshotted(rbd, 'parent');
  await assert.rejects(rbd.clone('clone', { parent: { ...parent, snapshot: 'other' } }), { code: 'ENOENT' });
  await assert.rejects(rbd.clone('clone', { parent, size: OBJECT }), { message: /^size/ });
  await assert.rejects(rbd.clone('clone', { parent, features: [] }), { message: /needs layering/ });

  const elsewhere = new RbdPool(rbd.pool.inNamespace(`${fixture.namespace}-missing`));
  assert.deepEqual([await rbd.namespaceExists(), await elsewhere.namespaceExists()], [true, false]);
  await assert.rejects(elsewhere.clone('clone', { parent: { ...parent, pool: rbd } }), { message: /no RBD namespace/ });
  assert.equal(await cluster.rados('-p', 'rbd', '-N', elsewhere.pool.namespace, 'ls'), '');
  assert.deepEqual(await rbd.children('parent'), []);
});

test('of several clients that create one name at once, one image is left', async (t) => {
  const fixture = await RbdFixture.create(t, cluster);
  const clients = [fixture.rbd, await fixture.connect(), await fixture.connect()];
  for (let round = 0; round < 5; round++) {
    const results = await Promise.allSettled(clients.map((rbd) => rbd.create('image', { size: MiB })));
    const made = results.flatMap((result) => (result.status === 'fulfilled' ? [result.value] : []));
    assert.ok(made.length <= 1);
    const id = made[0] ?? (await fixture.rbd.create('image', { size: MiB }));
    assert.deepEqual(await fixture.rbd.list(), [{ name: 'image', id }]);
    assert.deepEqual(await fixture.objects(), [`rbd_header.${id}`, 'rbd_id.image', `rbd_object_map.${id}`]);
    await fixture.rbd.remove('image');
  }
});

test('metadata is changed in one step, listed beyond one page, and handed down to clones', async (t) => {
  const { rbd } = await RbdFixture.create(t, cluster);
  const parent = await snapshotted(rbd, 'parent');
  const many = Object.fromEntries(Array.from({ length: 1100 }, (_, index) => [`key${index}`, `${index}`]));
  await rbd.updateMetadata('parent', { ...many, '.rbd.private': 'x', conf_rbd_cache: 'false', dropped: 'x' });
  await rbd.updateMetadata('parent', { conf_rbd_cache: undefined, key0: 'changed' });
  await rbd.clone('clone', { parent, metadata: { dropped: undefined, own: 'y' } });
  assert.deepEqual(Object.fromEntries(await rbd.metadata('clone')), { ...many, key0: 'changed', own: 'y' });
  await assert.rejects(rbd.updateMetadata({ id: 'missing' }, { key: 'x' }), { code: 'ENOENT' });
});

test('an image that is open, has snapshots, is in a group or is mirrored is not removed', async (t) => {
  const pool = await cluster.createPool({ pgs: 1 });
  const fixture = await RbdFixture.create(t, cluster, pool);
  t.after(() => cluster.removePool(pool));
  const { rbd } = fixture;
  const content = randomBytes(SIZE);
  await snapshotted(rbd, 'image', content);
  await assert.rejects(rbd.remove('image'), { code: 'ENOTEMPTY', message: /snapshots: base/ });
  await dropBase(rbd, 'image');

  const librbd = await fixture.librbd('image');
  const inUse = { code: 'EBUSY', message: new RegExp(`in use by client.${librbd.globalId} at `) };
  await assert.rejects(rbd.remove('image'), inUse);
  await assert.rejects(rbd.moveToTrash('image'), inUse);
  await librbd.close();
  await rbd.withImage('image', async () => {
    await assert.rejects(rbd.remove('image'), { code: 'EBUSY' });
    await assert.rejects(fixture.tool('rm', 'image'), /still has watchers/);
  });

  await fixture.tool('group create', 'group');
  await fixture.tool('group image add', 'group', fixture.spec('image'));
  await assert.rejects(rbd.remove('image'), { code: 'EMLINK' });
  await fixture.tool('group rm', 'group');

  assert.equal(await rbd.mirrorState('image'), undefined);
  for (const where of [pool, `${pool}/${fixture.namespace}`])
    await cluster.rbd('mirror', 'pool', 'enable', where, 'image');
  await fixture.tool('feature enable', 'image', 'journaling');
  await fixture.tool('mirror image enable', 'image', 'journal');
  assert.deepEqual(await rbd.mirrorState('image'), { mode: 'journal', state: 'enabled', primary: undefined });
  await assert.rejects(rbd.remove('image'), { code: 'ENOTSUP', message: /mirrored/ });
  assertSameBytes(await fixture.export('image'), content);

  const plain = new RbdPool(rbd.pool.inNamespace(''));
  await plain.create('mirrored', { size: SIZE });
  await cluster.rbd('mirror', 'pool', 'peer', 'add', pool, 'client.peer@elsewhere');
  await cluster.rbd('mirror', 'image', 'enable', `${pool}/mirrored`, 'snapshot');
  assert.deepEqual(await plain.mirrorState('mirrored'), { mode: 'snapshot', state: 'enabled', primary: true });
  await cluster.rbd('mirror', 'image', 'demote', `${pool}/mirrored`);
  assert.equal((await plain.mirrorState('mirrored'))?.primary, false);
  await assert.rejects(plain.openImage('mirrored'), { code: 'ENOTSUP', message: /non-primary/ });
});

test('the trash is shared with rbd', async (t) => {
  const fixture = await RbdFixture.create(t, cluster);
  const { rbd } = fixture;
  const content = randomBytes(SIZE);
  await fixture.import('image', content);
  const id = await rbd.moveToTrash('image', { keepSeconds: 3600 });
  assert.deepEqual(await cluster.json('rbd', 'trash', 'ls', `rbd/${fixture.namespace}`), [{ id, name: 'image' }]);
  await assert.rejects(rbd.removeFromTrash(id), { code: 'EPERM' });
  assertSameBytes(await rbd.withImage({ id }, (image) => readAll(image)), content);
  await fixture.tool('trash restore', id);

  await fixture.tool('trash mv', 'image');
  const [{ name, source, state }] = await rbd.listTrash();
  assert.deepEqual([name, source, state], ['image', 'user', 'normal']);
  await rbd.create('image', { size: MiB });
  await assert.rejects(rbd.restoreFromTrash(id), { code: 'EEXIST' });
  await rbd.restoreFromTrash(id, { name: 'restored' });
  assertSameBytes(await fixture.export('restored'), content);

  await rbd.removeFromTrash(await rbd.moveToTrash('restored', { keepSeconds: 3600 }), { force: true });
  await fixture.tool('trash rm', await rbd.moveToTrash('image'), '--force');
  await assert.rejects(rbd.removeFromTrash(id), { code: 'ENOENT' });
  await fixture.assertEmpty();
});

test('a removed snapshot and a removed parent stay for their clones, and go with the last, whoever removes it', async (t) => {
  const fixture = await RbdFixture.create(t, cluster);
  const { rbd } = fixture;
  for (const removeLast of [() => rbd.remove('last'), () => fixture.tool('rm', 'last')]) {
    const content = randomBytes(SIZE);
    const parent = await snapshotted(rbd, 'parent', content);
    const firstId = await rbd.clone('first', { parent });
    await fixture.tool('clone', 'parent@base', fixture.spec('last'), '--rbd-default-clone-format', '2');
    await dropBase(rbd, 'parent');
    const children = await rbd.children('parent');
    assert.deepEqual(new Set(children.map(({ imageId }) => imageId)), new Set([firstId, await rbd.findId('last')]));
    const [{ namespace }] = await fixture.json('snap ls', 'parent', '--all');
    assert.deepEqual([namespace.type, namespace.original_name], ['trash', 'base']);

    assert.equal(await rbd.remove('parent'), 'deferred');
    assert.equal(await rbd.remove('first'), 'removed');
    assert.deepEqual(
      (await rbd.parents('last')).map(({ trashed }) => trashed),
      [true],
    );
    assertSameBytes(await fixture.export('last'), content);
    await removeLast();
    await fixture.assertEmpty();
  }
  await eventually('the OSDs to drop the snapshots', async () => (await fixture.objects()).length === 0);
});

test('a parent goes when its clones are removed all at once', async (t) => {
  const fixture = await RbdFixture.create(t, cluster);
  const { rbd } = fixture;
  await snapshotted(rbd, 'parent');
  const names = ['a', 'b', 'c', 'd'];
  await Promise.all(
    names.map((name) =>
      rbd.withImage('parent', async (image) => {
        await image.createSnapshot(name);
        await rbd.clone(name, { parent: { image: 'parent', snapshot: name } });
        await image.removeSnapshot(name);
      }),
    ),
  );
  await dropBase(rbd, 'parent');
  assert.equal(await rbd.remove('parent'), 'deferred');
  await Promise.all(names.map((name) => rbd.remove(name)));
  await fixture.assertEmpty();
});

test('without deep-flatten, a flattened clone needs its parent until its last snapshot goes', async (t) => {
  const fixture = await RbdFixture.create(t, cluster);
  const { rbd } = fixture;
  await rbd.clone('clone', { parent: await snapshotted(rbd, 'parent'), features: ['layering'] });
  await rbd.withImage('clone', async (clone) => {
    await clone.createSnapshot('old');
    await clone.flatten();
    assert.equal((await rbd.children('parent')).length, 1);
    await clone.removeSnapshot('old');
    assert.deepEqual([await rbd.children('parent'), clone.info.parent], [[], undefined]);
  });
});

test('removing a clone of format 1 frees its parent', async (t) => {
  const fixture = await RbdFixture.create(t, cluster);
  await snapshotted(fixture.rbd, 'parent');
  await fixture.tool('snap protect', 'parent@base');
  await fixture.tool('clone', 'parent@base', fixture.spec('clone'), '--rbd-default-clone-format', '1');
  const registered = () => cluster.rados('-p', 'rbd', '-N', fixture.namespace, 'listomapkeys', 'rbd_children');
  assert.notEqual(await registered(), '');
  await fixture.rbd.remove('clone');
  assert.equal(await registered(), '');
});

test('everything works with the caps of `profile rbd`, down to one namespace', async (t) => {
  const fixture = await RbdFixture.create(t, cluster);
  const osd = `profile rbd pool=rbd namespace=${fixture.namespace}`;
  const user = await cluster.createUser({ mon: 'profile rbd', osd });
  const rbd = await fixture.connect(user);
  await rbd.clone('clone', { parent: await snapshotted(rbd, 'parent'), size: 2 * SIZE });
  await dropBase(rbd, 'parent');
  assert.equal(await rbd.remove('parent'), 'deferred');

  // Its watch ends while its lock stays, as if it had died.
  const deadRbd = await fixture.connect(user);
  const dead = await deadRbd.openImage('clone');
  await dead.acquireLock();
  t.mock.method(deadRbd.pool, 'operate', () => Promise.reject(new Error('dead')));
  await assert.rejects(dead.close(), /dead/);

  await rbd.withImage('clone', (clone) => clone.flatten());
  await rbd.removeFromTrash(await rbd.moveToTrash('clone'));
  await fixture.assertEmpty();
});

test('in a full pool a write waits, and images can be opened and removed', async (t) => {
  const pool = await cluster.createPool({ pgs: 1 });
  const fixture = await RbdFixture.create(t, cluster, pool);
  t.after(() => cluster.removePool(pool));
  const { rbd } = fixture;
  await rbd.clone('clone', { parent: await snapshotted(rbd, 'parent') });
  await rbd.create('waiting', { ...SMALL, size: SIZE });
  await cluster.ceph('osd', 'pool', 'set-quota', pool, 'max_objects', '1');
  await eventually('the pool to be full', async () => (await rbd.pool.client.waitForLatestMap(), rbd.pool.info.full));

  const image = await fixture.open('waiting');
  let written = false;
  const write = image.write(0, Buffer.from('held')).then(() => (written = true));
  try {
    await assert.rejects(rbd.create('more', { size: SIZE }), { code: 'EDQUOT' });
    await dropBase(rbd, 'parent');
    assert.deepEqual([await rbd.remove('parent'), await rbd.remove('clone')], ['deferred', 'removed']);
    assert.deepEqual([await rbd.listTrash(), written], [[], false]);
  } finally {
    await cluster.ceph('osd', 'pool', 'set-quota', pool, 'max_objects', '0');
  }
  await write;
  assert.equal((await readAll(image, 0, 4)).toString(), 'held');
});
