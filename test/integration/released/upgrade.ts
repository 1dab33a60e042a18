import assert from 'node:assert/strict';
import type { TestNode } from '../../harness/engine.js';
import { eventually } from '../../harness/process.js';
import type { Release } from '../../harness/released.js';

/** Starts this tree's engine beside the node's released one, and waits until that has handed over and left. */
export async function upgradeEngine(node: TestNode, release: Release) {
  const old = node.engine;
  assert.ok(old.keeper.spawnargs.includes(release.command[1]), 'the running engine is not the released one');
  const successor = await node.startEngine();
  await eventually('the released engine to leave', () => !old.running);
  assert.equal(old.keeper.exitCode, 0);
  return successor;
}
