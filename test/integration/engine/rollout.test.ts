import assert from 'node:assert/strict';
import { describe, test, type TestContext } from 'node:test';
import { BlockLoad, type EngineOptions, type EngineProcess, type TestNode } from '../../harness/engine.js';
import { eventually } from '../../harness/process.js';
import { Release } from '../../harness/released.js';
import { sharedCluster } from '../../harness/test-cluster.js';
import { fixture } from './fixture.js';

const [cluster, release] = await Promise.all([sharedCluster(), Release.build()]);
const { attach, newImage, newNode } = await fixture(cluster);
const CURRENT = { flags: ['--linger'] };
const RELEASED = { ...CURRENT, wrapper: release.wrapper };

const ended = (engine: EngineProcess) => eventually('an engine to end', () => !engine.running);

/** As the kubelet starts the container of a pod that is kept, once it has ended. */
async function restart(node: TestNode, engine: EngineProcess, options: EngineOptions) {
  await ended(engine);
  return node.startEngine(options);
}

async function underLoad(t: TestContext, first: EngineOptions, rollOut: (node: TestNode) => Promise<unknown>) {
  const [node, image] = await Promise.all([newNode(t, first), newImage()]);
  const load = new BlockLoad((await attach(node, image)).device);
  await load.progress();
  await rollOut(node);
  await load.progress();
  await load.verify(cluster, image);
}

describe('the volumes end up with the engine whose pod is kept', { concurrency: 2 }, () => {
  for (const [name, options] of Object.entries({ 'this release': CURRENT, 'the last release': RELEASED })) {
    test(`when a rollout from ${name} is undone half-way`, (t) =>
      underLoad(t, options, async (node) => {
        const kept = node.engine;
        const deleted = await node.startEngine(CURRENT);
        deleted.keeper.kill('SIGTERM');
        await restart(node, kept, options);
        await ended(deleted);
      }));
  }

  test('when two rollouts overlap, and the oldest pod is the one that is kept', (t) =>
    underLoad(t, CURRENT, async (node) => {
      const kept = node.engine;
      const deleted = [await node.startEngine(CURRENT), await node.startEngine(CURRENT)];
      for (const { keeper } of deleted) keeper.kill('SIGTERM');
      await restart(node, kept, CURRENT);
      await Promise.all(deleted.map(ended));
    }));

  test('when its successor is killed for good', async (t) => {
    const node = await newNode(t, CURRENT);
    const kept = node.engine;
    await (await node.startEngine(CURRENT)).kill();
    await ended(kept);
    assert.equal(kept.keeper.exitCode, 0);
  });
});
