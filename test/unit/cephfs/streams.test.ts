import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { MemoryBudget } from '../../../src/ceph/cephfs/data/memory-budget.js';
import { PageCache, STREAM_BYTES, type Backing } from '../../../src/ceph/cephfs/data/page-cache.js';
import { ReadAhead } from '../../../src/ceph/cephfs/data/read.js';

const MiB = 2 ** 20;
const CHUNK = Buffer.alloc(MiB, 1);

function newCache(write: Backing['write'] = () => Promise.resolve()) {
  const budget = new MemoryBudget();
  const cache = new PageCache(budget, {
    readBoundary: (start) => start + MiB,
    read: () => Promise.resolve(Buffer.alloc(MiB, 2)),
    write,
    cancelWrites: () => {},
    mayKeep: () => true,
    wroteBack: () => {},
  });
  return { cache, cachedMiB: () => Math.floor(budget.cachedBytes / MiB) };
}

test('of a file that is written from end to end only the start stays cached, but scattered writes all stay', async () => {
  for (const [stride, expected] of [
    [MiB, STREAM_BYTES / MiB],
    [2 * MiB, 64],
  ]) {
    const { cache, cachedMiB } = newCache();
    for (let index = 0; index < 64; index++) cache.write(index * stride, CHUNK);
    await cache.writeBack();
    assert.equal(cachedMiB(), expected);
  }
});

test('a writer is congested while a stream of its data is on the way, and no longer', async () => {
  const answers: (() => void)[] = [];
  const { cache } = newCache(() => new Promise((resolve) => answers.push(resolve)));
  let written = 0;
  for (; !cache.isCongested && written < 2 * STREAM_BYTES; written += MiB) cache.write(written, CHUNK);
  assert.equal(written, STREAM_BYTES);
  answers[0]();
  await nextTurn();
  assert.equal(cache.isCongested, false);
});

test('a long reader drops what it has passed, and never what is unwritten', async () => {
  const { cache, cachedMiB } = newCache();
  const reader = new ReadAhead();
  cache.write(30 * MiB, CHUNK);
  for (let at = 0; at < 64 * MiB; at += MiB) {
    await cache.read(at, at + MiB);
    reader.after(at, at + MiB, STREAM_BYTES);
    if (reader.passed) cache.dropPassed(...reader.passed);
  }
  assert.equal(cachedMiB(), STREAM_BYTES / MiB + 1 + 2);
  assert.ok(Buffer.concat(await cache.read(30 * MiB, 31 * MiB)).equals(CHUNK));
});
