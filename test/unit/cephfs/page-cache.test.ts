import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { setImmediate as nextTurn } from 'node:timers/promises';
import fc from 'fast-check';
import { MemoryBudget } from '../../../src/ceph/cephfs/data/memory-budget.js';
import { PageCache, type Backing, type Run } from '../../../src/ceph/cephfs/data/page-cache.js';

const SIZE = 200;

/** Bytes whose requests are answered only when the test says. Writes take effect in order, but not before that. */
class SlowBytes implements Backing {
  readonly stored = Buffer.alloc(SIZE);
  readonly answers: (() => void)[] = [];
  readonly writes: (readonly Run[])[] = [];
  readonly errors: unknown[] = [];
  readonly #held: (readonly Run[])[] = [];
  failure: Error | undefined;

  readBoundary = (start: number, end: number) => Math.min(end, start - (start % 64) + 64);
  cancelWrites = () => void this.#held.splice(0);
  mayKeep = () => true;
  wroteBack = (error) => void (error && this.errors.push(error));

  read(start: number, end: number) {
    const data = Buffer.from(this.stored.subarray(start, end));
    return new Promise<Buffer>((resolve) => this.answers.push(() => resolve(data)));
  }

  write(runs: readonly Run[]) {
    if (this.failure) return Promise.reject(this.failure);
    this.writes.push(runs);
    this.#held.push(runs);
    return new Promise<void>((resolve) =>
      this.answers.push(() => {
        const due = this.#held.splice(0, this.#held.indexOf(runs) + 1);
        for (const { offset, data } of due.flat()) data.copy(this.stored, offset);
        resolve();
      }),
    );
  }

  async answerAll() {
    for (const answer of this.answers.splice(0)) answer();
    await nextTurn();
  }
}

const step = fc.record({
  action: fc.constantFrom(
    'write',
    'write',
    'read',
    'read',
    'ahead',
    'writeBack',
    'answer',
    'answer',
    'dropClean',
    'shed',
    'direct',
  ),
  start: fc.nat(SIZE - 1),
  length: fc.integer({ min: 1, max: 90 }),
});

describe('the page cache', () => {
  it('returns what was last written, in whatever order requests are answered, and gives all memory back', async () => {
    const property = fc.asyncProperty(fc.array(step, { maxLength: 60, size: 'max' }), async (steps) => {
      const budget = new MemoryBudget();
      const backing = new SlowBytes();
      const cache = new PageCache(budget, backing);
      const model = Buffer.alloc(SIZE);
      const reads: Promise<void>[] = [];
      for (const [index, { action, start, length }] of steps.entries()) {
        const end = Math.min(start + length, SIZE);
        const data = Buffer.alloc(end - start, index + 1);
        if (action === 'write') data.copy(model, start);
        const expected = Buffer.from(model.subarray(start, end));
        const read = () => {
          const compare = (pieces) => assert.deepEqual(Buffer.concat(pieces), expected);
          reads.push(Promise.resolve(cache.read(start, end)).then(compare));
        };
        const actions = {
          write: () => cache.write(start, data),
          async direct() {
            let done = false;
            // As a punch in a full pool does, it passes the writes that are held.
            const change = () => Promise.resolve(void data.copy(backing.stored, start));
            read();
            void cache.bypass(start, end, change).then(() => (done = true));
            for (await nextTurn(); !done;) await (backing.answers.shift()!(), nextTurn());
            data.copy(model, start);
          },
          read,
          ahead: () => cache.readAhead(start, end),
          writeBack: () => cache.startWriteBack(),
          answer: () => (backing.answers.splice(start % (backing.answers.length || 1), 1)[0]?.(), nextTurn()),
          dropClean: () => cache.dropClean(start, end),
          shed: () => cache.shed(length * 10),
        };
        await actions[action]();
      }
      cache.startWriteBack();
      await backing.answerAll();
      await Promise.all(reads);
      assert.deepEqual(backing.stored, model);
      cache.dropClean();
      assert.deepEqual([cache.hasUnwritten, budget.cachedBytes, budget.unwrittenBytes], [false, 0, 0]);
    });
    await fc.assert(property, { seed: 1, numRuns: 400 });
  });

  it('joins small writes that follow each other into one run', () => {
    const backing = new SlowBytes();
    const cache = new PageCache(new MemoryBudget(), backing);
    for (let offset = 0; offset < SIZE; offset++) cache.write(offset, Buffer.of(offset));
    cache.startWriteBack();
    assert.deepEqual(
      backing.writes.map((runs) => runs.map(({ data }) => data.length)),
      [[SIZE]],
    );
  });

  it('reports a failed write-back, and does not go on serving its data', async () => {
    const backing = new SlowBytes();
    const cache = new PageCache(new MemoryBudget(), backing);
    backing.failure = new Error('refused');
    cache.write(0, Buffer.from('lost'));
    await cache.writeBack();
    assert.deepEqual(backing.errors, [backing.failure]);
    const reading = cache.read(0, 4);
    await backing.answerAll();
    assert.deepEqual(Buffer.concat(await reading), Buffer.alloc(4));
  });
});
