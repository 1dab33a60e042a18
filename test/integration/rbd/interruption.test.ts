import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { test, type TestContext } from 'node:test';
import { CephError, type Pool } from '../../../src/ceph/rados/index.js';
import type { Image, RbdPool } from '../../../src/ceph/rbd/index.js';
import { tolerate } from '../../../src/ceph/support/errors.js';
import { assertSameBytes, OBJECT, RbdFixture, readAll, SMALL } from '../../harness/rbd.js';
import { sharedCluster } from '../../harness/test-cluster.js';

const cluster = await sharedCluster();

const SIZE = 2 * OBJECT;
const CONTENT = randomBytes(SIZE);

interface Scenario {
  prepare?(rbd: RbdPool, name: string): Promise<unknown>;
  /** Is cut short, and then called again. */
  act(rbd: RbdPool, name: string): Promise<unknown>;
  /** Checks the outcome, and removes all that should be there. */
  finish?(rbd: RbdPool, name: string): Promise<unknown>;
}

/**
 * Runs an action as a process would that is killed after so many writes: no later request reaches the cluster, not even
 * one to unlock. Only its watches end, as they would in time. Returns whether it came to that.
 */
async function killedAfter(writes: number, rbd: RbdPool, action: () => Promise<unknown>) {
  let left = writes;
  let killed = false;
  const restore: (() => void)[] = [];
  const cut = (pool: Pool) => {
    const operate = pool.operate.bind(pool);
    pool.operate = (name, operation, options) => {
      killed ||= operation.writes && left-- === 0;
      return killed ? Promise.reject(new CephError('ENOTCONN', 'killed')) : operate(name, operation, options);
    };
    const release = pool.releaseSnapshotId.bind(pool);
    pool.releaseSnapshotId = (...args) =>
      killed ? Promise.reject(new CephError('ENOTCONN', 'killed')) : release(...args);
    restore.push(() => Object.assign(pool, { operate, releaseSnapshotId: release }));
    return pool;
  };
  const { client } = cut(rbd.pool);
  const openPool = client.pool.bind(client);
  client.pool = async (...args) => cut(await openPool(...args));
  restore.push(() => (client.pool = openPool));
  try {
    await action();
  } catch (error) {
    if (!killed) throw error;
  } finally {
    for (const undo of restore) undo();
  }
  return killed;
}

/** Tries every point at which the action can be killed, several at a time, since each waits mostly for the monitors. */
async function tryEveryStep(t: TestContext, { prepare, act, finish }: Scenario) {
  const fixture = await RbdFixture.create(t, cluster);
  const clients = await Promise.all(Array.from({ length: 12 }, () => fixture.connect()));
  let points = 0;
  for (let first = 0; points === first; first += clients.length) {
    const attempts = clients.map(async (rbd, index) => {
      const name = `after${first + index}`;
      await prepare?.(rbd, name);
      if (await killedAfter(first + index, rbd, () => act(rbd, name))) {
        points++;
        await act(rbd, name);
      }
      await finish?.(rbd, name);
    });
    await Promise.all(attempts);
  }
  assert.ok(points >= 3, `only ${points} points`);
  await fixture.assertEmpty();
}

const contentOf = (rbd: RbdPool, name: string, snapshot?: string) =>
  rbd.withImage(name, (image) => readAll(image), { snapshot });

async function filled(rbd: RbdPool, name: string, then?: (image: Image) => Promise<unknown>) {
  await rbd.create(name, { ...SMALL, size: SIZE });
  await rbd.withImage(name, async (image) => {
    await image.write(0, CONTENT);
    await then?.(image);
  });
}

const snapshotted = (rbd: RbdPool, name: string) => filled(rbd, name, (image) => image.createSnapshot('snap'));
const dropSnapshot = (rbd: RbdPool, name: string) => rbd.withImage(name, (image) => image.removeSnapshot('snap'));
const clone = (rbd: RbdPool, name: string) =>
  tolerate(rbd.clone(name, { parent: { image: `${name}-parent`, snapshot: 'snap' } }), 'EEXIST');

/** A clone whose parent and its snapshot have been removed, and are kept only for it. */
async function orphan(rbd: RbdPool, name: string) {
  await snapshotted(rbd, `${name}-parent`);
  await clone(rbd, name);
  await dropSnapshot(rbd, `${name}-parent`);
  assert.equal(await rbd.remove(`${name}-parent`), 'deferred');
}

async function checkAndRemove(rbd: RbdPool, name: string) {
  assert.equal((await rbd.info(name)).objectMapValid, true);
  assertSameBytes(await contentOf(rbd, name), CONTENT, name);
  assert.equal(await rbd.remove(name), 'removed');
}

const trashedId = async (rbd: RbdPool, name: string) =>
  (await rbd.listTrash()).find((entry) => entry.name === name)?.id;

const SCENARIOS: Record<string, Scenario> = {
  creating: {
    act: (rbd, name) => tolerate(rbd.create(name, { size: SIZE, stripeUnit: 4096, stripeCount: 2 }), 'EEXIST'),
    async finish(rbd, name) {
      assert.equal((await rbd.info(name)).layout.stripeCount, 2);
      await rbd.withImage(name, (image) => image.write(0, CONTENT));
      await checkAndRemove(rbd, name);
    },
  },
  cloning: {
    prepare: (rbd, name) => snapshotted(rbd, `${name}-parent`),
    act: clone,
    async finish(rbd, name) {
      assert.equal((await rbd.children(`${name}-parent`)).length, 1);
      await checkAndRemove(rbd, name);
      await dropSnapshot(rbd, `${name}-parent`);
      await checkAndRemove(rbd, `${name}-parent`);
    },
  },
  'taking a snapshot': {
    prepare: (rbd, name) => filled(rbd, name),
    act: (rbd, name) => rbd.withImage(name, (image) => tolerate(image.createSnapshot('snap'), 'EEXIST')),
    async finish(rbd, name) {
      const { id, snapshots } = await rbd.info(name);
      await rbd.pool.stat(`rbd_object_map.${id}.${snapshots[0].id.toString(16).padStart(16, '0')}`);
      assertSameBytes(await contentOf(rbd, name, 'snap'), CONTENT);
      await dropSnapshot(rbd, name);
      await checkAndRemove(rbd, name);
    },
  },
  'removing a snapshot': {
    prepare: snapshotted,
    act: (rbd, name) => tolerate(dropSnapshot(rbd, name), 'ENOENT'),
    async finish(rbd, name) {
      assert.deepEqual((await rbd.info(name)).snapshots, []);
      await checkAndRemove(rbd, name);
    },
  },
  shrinking: {
    prepare: (rbd, name) => filled(rbd, name, (image) => image.resize(2 * SIZE).then(() => image.write(SIZE, CONTENT))),
    act: (rbd, name) => rbd.withImage(name, (image) => image.resize(SIZE, { allowShrink: true })),
    finish: checkAndRemove,
  },
  'flattening the last clone of a removed parent': {
    prepare: orphan,
    act: (rbd, name) => rbd.withImage(name, (image) => image.flatten()),
    async finish(rbd, name) {
      assert.equal(await trashedId(rbd, `${name}-parent`), undefined);
      await checkAndRemove(rbd, name);
    },
  },
  'removing the last clone of a removed parent': { prepare: orphan, act: (rbd, name) => rbd.remove(name) },
  'removing a parent': {
    async prepare(rbd, name) {
      await snapshotted(rbd, `${name}-parent`);
      await clone(rbd, name);
      await dropSnapshot(rbd, `${name}-parent`);
    },
    act: (rbd, name) => rbd.remove(`${name}-parent`),
    finish: checkAndRemove,
  },
  'moving to the trash and removing from there': {
    prepare: (rbd, name) => filled(rbd, name),
    async act(rbd, name) {
      const id = (await tolerate(rbd.moveToTrash(name), 'ENOENT')) ?? (await trashedId(rbd, name));
      if (id) await rbd.removeFromTrash(id);
    },
  },
  'restoring from the trash': {
    prepare: (rbd, name) => filled(rbd, name).then(() => rbd.moveToTrash(name)),
    act: async (rbd, name) => rbd.restoreFromTrash((await trashedId(rbd, name))!),
    finish: checkAndRemove,
  },
};

for (const [title, scenario] of Object.entries(SCENARIOS)) {
  test(`${title} can be killed between any two writes: a retry finishes it and nothing leaks`, (t) =>
    tryEveryStep(t, scenario));
}

test('a half-made image cannot be opened, and removing its name clears it away', async (t) => {
  const fixture = await RbdFixture.create(t, cluster);
  const { rbd } = fixture;
  await snapshotted(rbd, 'image-parent');
  for (let writes = 1; await killedAfter(writes, rbd, () => clone(rbd, 'image')); writes++) {
    assert.equal(await rbd.findId('image'), undefined);
    await assert.rejects(fixture.tool('info', 'image'), /No such file/);
    assert.equal(await rbd.remove('image'), 'removed');
  }
  await checkAndRemove(rbd, 'image');
  await dropSnapshot(rbd, 'image-parent');
  await checkAndRemove(rbd, 'image-parent');
  await fixture.assertEmpty();
});
