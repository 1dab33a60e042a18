import assert from 'node:assert/strict';
import { it } from 'node:test';
import fc from 'fast-check';
import { LockTable } from '../../../src/ceph/cephfs/data/lock-table.js';

const change = fc.record({
  rule: fc.constantFrom('fcntl' as const, 'flock' as const),
  type: fc.constantFrom('shared' as const, 'exclusive' as const, 'unlock' as const),
  owner: fc.constantFrom(1n, 2n),
  handle: fc.constantFrom('a', 'b'),
  start: fc.nat(20),
  length: fc.nat(12),
});

it('records, for each owner and byte, the last lock that was granted and no other', () => {
  fc.assert(
    fc.property(fc.array(change, { maxLength: 25, size: 'max' }), (changes) => {
      const table = new LockTable<string>();
      const model = new Map<string, string>();
      for (const { start, length, ...lock } of changes) {
        table.apply({ ...lock, pid: 1, start: BigInt(start), end: BigInt(start + length) });
        for (let byte = start; byte <= start + length; byte++)
          model.set(`${lock.rule} ${lock.owner} ${byte}`, `${lock.type} ${lock.handle}`);
      }
      const held = table.all.flatMap(({ rule, owner, type, handle, start, end }) =>
        Array.from(
          { length: Number(end - start) + 1 },
          (_, index) => `${rule} ${owner} ${Number(start) + index} ${type} ${handle}`,
        ),
      );
      const expected = Array.from(model, (entry) => entry.join(' ')).filter((line) => !line.includes('unlock'));
      assert.deepEqual(held.sort(), expected.sort());
    }),
    { seed: 1, numRuns: 500 },
  );
});
