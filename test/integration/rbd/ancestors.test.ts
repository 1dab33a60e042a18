import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { test, type TestContext } from 'node:test';
import { assertSameBytes, OBJECT, patch, RbdFixture, readAll } from '../../harness/rbd.js';
import { sharedCluster } from '../../harness/test-cluster.js';

const cluster = await sharedCluster();
const SIZE = 16 * OBJECT;
const features = ['layering', 'deep-flatten'];

/** `base`, `middle` and `top`, each a clone of the one before. `base` has changed since. */
async function newChain(t: TestContext) {
  const fixture = await RbdFixture.create(t, cluster);
  const content = randomBytes(SIZE).fill(0, 3 * OBJECT, 5 * OBJECT);
  await fixture.import('base', content, '--object-size', '64K', '--image-feature', features.join());
  for (const [parent, child] of [
    ['base', 'middle'],
    ['middle', 'top'],
  ]) {
    await fixture.tool('snap create', `${parent}@s`);
    await fixture.rbd.clone(child, { features, parent: { image: parent, snapshot: 's' } });
  }
  const base = await fixture.rbd.openImage('base');
  await base.write(0, randomBytes(SIZE));
  await base.close();
  return { fixture, content, spec: (name: string) => `${fixture.pool}/${fixture.namespace}/${name}` };
}

for (const [relation, moved] of Object.entries({ parent: 'middle', grandparent: 'base' })) {
  test(`a clone in use keeps its data at each step of its ${relation}'s migration`, async (t) => {
    const { fixture, content, spec } = await newChain(t);
    const top = await fixture.open('top');
    assertSameBytes(await readAll(top), content);
    const steps = [
      ['prepare', spec(moved), spec('moved')],
      ['execute', spec('moved')],
      ['commit', '--force', spec('moved')],
    ];
    for (const [index, step] of steps.entries()) {
      await cluster.rbd('migration', ...step, '--rbd-default-clone-format=2');
      await patch(top, content, index * OBJECT + 7);
      assertSameBytes(await readAll(top), content, `the open clone after ${step[0]}`);
      const fresh = await fixture.rbd.openImage('top', { readOnly: true });
      assertSameBytes(await readAll(fresh).finally(() => fresh.close()), content, `the clone after ${step[0]}`);
    }
    assertSameBytes(await fixture.export('top'), content);
  });
}

test('the walk through the ancestors starts again if one is removed under it', async (t) => {
  const { fixture } = await newChain(t);
  const { rbd } = fixture;
  const pool = rbd.pool.client.pool.bind(rbd.pool.client);
  let opened = 0;
  // The walk opens a pool for each ancestor, after it has read the header that names that ancestor.
  t.mock.method(rbd.pool.client, 'pool', async (...args: Parameters<typeof pool>) => {
    if (++opened === 2)
      for (const command of [
        ['flatten', 'middle'],
        ['snap rm', 'base@s'],
        ['rm', 'base'],
      ])
        await fixture.tool(command[0], command[1]);
    return pool(...args);
  });
  assert.equal((await rbd.parents('top')).length, 1);
});
