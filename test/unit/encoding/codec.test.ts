import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { canonicalHost, decodeAddress, encodeAddress } from '../../../src/ceph/encoding/address.js';
import { crc32c } from '../../../src/ceph/encoding/crc32c.js';
import { Decoder } from '../../../src/ceph/encoding/decoder.js';
import { Encoder } from '../../../src/ceph/encoding/encoder.js';

test('values come back as they went in, however small the first buffer', () => {
  const fields = fc.tuple(
    fc.maxSafeNat(),
    fc.maxSafeInteger(),
    fc.bigInt(0n, 2n ** 64n - 1n),
    fc.array(fc.string({ unit: 'grapheme' })),
  );
  const property = fc.property(fields, ([size, signed, wide, names]) => {
    const encoder = new Encoder(1).u64(size).i64(signed);
    const decoder = new Decoder(
      encoder.struct(1, 1, (e) => e.u64(wide).list(names, (e, name) => e.string(name))).finish(),
    );
    assert.deepEqual([decoder.u64(), decoder.i64()], [size, signed]);
    assert.deepEqual(
      decoder.struct('sample', 1, () => [decoder.bigU64(), decoder.list((d) => d.string())]),
      [wide, names],
    );
    assert.equal(decoder.remaining, 0);
  });
  fc.assert(property, { seed: 1 });
});

test('a number that would lose bits is refused in both directions', () => {
  assert.throws(() => new Decoder(new Encoder().u64(2n ** 53n).finish()).u64(), /beyond 2\^53/);
  for (const value of [2 ** 53, 0.5, -1, NaN]) assert.throws(() => new Encoder().u64(value));
});

test('a struct skips fields that we do not know, and cannot be read past its end', () => {
  const bytes = new Encoder()
    .struct(3, 1, (e) => e.u32(7).u32(8))
    .u32(9)
    .finish();
  const decoder = new Decoder(bytes);
  assert.deepEqual([decoder.struct('sample', 1, () => decoder.u32()), decoder.u32()], [7, 9]);
  const greedy = new Decoder(bytes);
  assert.throws(() => greedy.struct('sample', 1, () => greedy.raw(12)), { code: 'EBADMSG' });
  assert.throws(
    () => new Decoder(new Encoder().struct(3, 2, () => {}).finish()).struct('sample', 1, () => {}),
    /sample version 3/,
  );
});

test('a count larger than the data is refused before any element is read', () => {
  const decoder = new Decoder(
    new Encoder()
      .u32(2 ** 32 - 1)
      .u8(0)
      .finish(),
  );
  assert.throws(() => decoder.list(() => assert.fail('read an element')), { code: 'EBADMSG' });
});

test('addresses of both families survive encoding', () => {
  const address = fc.record(
    {
      protocol: fc.constantFrom('v1', 'v2', 'any' as const),
      host: fc.oneof(fc.ipV4(), fc.ipV6()).map(canonicalHost),
      port: fc.nat(65535),
      nonce: fc.nat(2 ** 32 - 1),
    },
    { noNullPrototype: true },
  );
  const property = fc.property(address, (value) =>
    assert.deepEqual(decodeAddress(new Decoder(encodeAddress(new Encoder(), value).finish())), value),
  );
  fc.assert(property, { seed: 2 });
});

test('CRC32C has the standard check value, and the table and the hardware agree', () => {
  assert.equal(~crc32c(0xffffffff, Buffer.from('123456789')) >>> 0, 0xe3069283);
  const property = fc.property(
    fc.uint8Array({ minLength: 200, maxLength: 900 }),
    fc.nat(2 ** 32 - 1),
    (bytes, seed) => {
      let piecewise = seed;
      for (let start = 0; start < bytes.length; start += 50)
        piecewise = crc32c(piecewise, bytes.subarray(start, start + 50));
      assert.equal(crc32c(seed, bytes), piecewise);
    },
  );
  fc.assert(property, { seed: 3 });
});
