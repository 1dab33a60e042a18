import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import fc from 'fast-check';
import { objectLength, objectName, pieceAt } from '../../../src/ceph/cephfs/data/striping.js';

const layouts = fc
  .tuple(fc.integer({ min: 1, max: 4 }), fc.integer({ min: 1, max: 4 }), fc.integer({ min: 1, max: 3 }))
  .map(([stripeUnit, stripeCount, units]) => ({
    stripeUnit,
    stripeCount,
    objectSize: stripeUnit * units,
    pool: 1,
    namespace: '',
  }));

/** Deals a file's bytes out to objects, a unit at a time, as the definition of striping has it. */
function deal({ stripeUnit, stripeCount, objectSize }, size: number) {
  const objects: number[][] = [];
  for (let first = 0, byte = 0; byte < size; first += stripeCount) {
    for (let filled = 0; filled < objectSize; filled += stripeUnit) {
      for (let object = first; object < first + stripeCount; object++) {
        for (let count = 0; count < stripeUnit && byte < size; count++) (objects[object] ??= []).push(byte++);
      }
    }
  }
  return objects;
}

describe('striping', () => {
  it('finds every run of a file where dealing its bytes out puts it', () => {
    fc.assert(
      fc.property(layouts, fc.nat(150), fc.integer({ min: 1, max: 50 }), (layout, start, length) => {
        const objects = deal(layout, start + length);
        for (let at = start; at < start + length;) {
          const piece = pieceAt(layout, at, start + length);
          assert.ok(piece.length > 0);
          const expected = Array.from({ length: piece.length }, () => at++);
          assert.deepEqual(
            objects[piece.object].slice(piece.objectOffset, piece.objectOffset + piece.length),
            expected,
          );
        }
      }),
      { seed: 1, numRuns: 500 },
    );
  });

  it("gives each object its own share of a file's size", () => {
    fc.assert(
      fc.property(layouts, fc.nat(200), fc.nat(30), (layout, size, object) => {
        assert.equal(objectLength(layout, object, size), deal(layout, size)[object]?.length ?? 0);
      }),
      { seed: 1, numRuns: 2000 },
    );
  });

  it('reaches beyond 32 bits', () => {
    const layout = { stripeUnit: 2 ** 22, stripeCount: 1, objectSize: 2 ** 22, pool: 1, namespace: '' };
    const { object, objectOffset } = pieceAt(layout, 2 ** 50 + 7, Infinity);
    assert.deepEqual([objectName(0x10000000001n, object), objectOffset], ['10000000001.10000000', 7]);
  });
});
