import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { PieceReader } from '../../../src/ceph/rbd/buffers.js';
import { Layout } from '../../../src/ceph/rbd/layout.js';

const layouts = fc
  .tuple(fc.integer({ min: 12, max: 14 }), fc.integer({ min: 0, max: 3 }), fc.integer({ min: 1, max: 5 }))
  .map(([order, split, count]) => new Layout(order, 2 ** (order - split), count));

/** Where one byte goes, by the definition of striping. */
function place({ objectSize, stripeUnit, stripeCount }: Layout, offset: number) {
  const [at, unit, count, size] = [offset, stripeUnit, stripeCount, objectSize].map(BigInt);
  const stripe = at / unit / count;
  const object = (stripe / (size / unit)) * count + ((at / unit) % count);
  return { object: Number(object), offset: Number((stripe % (size / unit)) * unit + (at % unit)) };
}

const offsets = fc
  .tuple(fc.constantFrom(0, 2 ** 32 - 50_000, 2 ** 51), fc.nat(100_000))
  .map(([base, more]) => base + more);

test('the extents of a range hold each of its bytes once, in the place that striping gives it', () => {
  const property = fc.property(layouts, offsets, fc.nat(100_000), (layout, offset, length) => {
    const extents = [...layout.extents(offset, length)];
    assert.equal(new Set(extents.map(({ object }) => object)).size, extents.length);
    const units = extents.flatMap((extent) => {
      let at = extent.offset;
      return layout.units(extent).map((unit) => {
        assert.deepEqual(place(layout, unit.imageOffset), { object: extent.object, offset: at });
        at += unit.length;
        assert.deepEqual(place(layout, unit.imageOffset + unit.length - 1), { object: extent.object, offset: at - 1 });
        return unit;
      });
    });
    let next = offset;
    for (const unit of units.sort((a, b) => a.imageOffset - b.imageOffset)) {
      assert.equal(unit.imageOffset, next);
      next += unit.length;
    }
    assert.equal(next, offset + length);
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});

test('the short cut for a range in one piece agrees with the long way', () => {
  const property = fc.property(layouts, offsets, fc.integer({ min: 1, max: 5000 }), (layout, offset, length) => {
    const extents = [...layout.extents(offset, length)];
    const inOnePiece = extents.length === 1 && layout.units(extents[0]).length === 1;
    assert.deepEqual(layout.singleExtent(offset, length), inOnePiece ? extents[0] : undefined);
  });
  fc.assert(property, { seed: 2, numRuns: 1000 });
});

test('an image has as many objects as its bytes reach', () => {
  const property = fc.property(layouts, fc.nat(200_000), (layout, size) => {
    let count = 0;
    for (let offset = 0; offset < size; offset += 512) count = Math.max(count, place(layout, offset).object + 1);
    assert.equal(layout.objectCount(size), count);
  });
  fc.assert(property, { seed: 3 });
});

test('pieces are dealt out in order, however they were cut', () => {
  const property = fc.property(fc.array(fc.uint8Array()), fc.integer({ min: 1, max: 20 }), (arrays, step) => {
    const whole = Buffer.concat(arrays);
    const reader = new PieceReader(arrays.map((array) => Buffer.from(array)));
    for (let at = 0; at < whole.length; at += step) {
      const expected = whole.subarray(at, at + step);
      assert.deepEqual(Buffer.concat(reader.take(expected.length)), expected);
    }
  });
  fc.assert(property, { seed: 4 });
});
