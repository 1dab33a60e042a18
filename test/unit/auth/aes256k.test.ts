import assert from 'node:assert/strict';
import { createHmac } from 'node:crypto';
import { test } from 'node:test';
import fc from 'fast-check';
import { decryptAes256k, encryptAes256k } from '../../../src/ceph/auth/aes256k.js';
import { parseKey } from '../../../src/ceph/auth/key.js';
import { Encoder } from '../../../src/ceph/encoding/encoder.js';

const hex = (text: string) => Buffer.from(text, 'hex');

// RFC 8009, appendix A: the base key and, for usage 2, each plaintext's length, confounder, ciphertext and tag.
const secret = hex('6d404d37faf79f9df0d33568d320669800eb4836472ea8a026d16b7182460c52');
const vectors = [
  [
    0,
    'f764e9fa15c276478b2c7d0c4e5f58e4',
    '41f53fa5bfe7026d91faf9be959195a0',
    '58707273a96a40f0a01960621ac612748b9bbfbe7eb4ce3c',
  ],
  [
    6,
    'b80d3251c1f6471494256ffe712d0b9a',
    '4ed7b37c2bcac8f74f23c1cf07e62bc7b75fb3f637b9',
    'f559c7f664f69eab7b6092237526ea0d1f61cb20d69d10f2',
  ],
  [
    16,
    '53bf8a0d105265d4e276428624ce5e63',
    'bc47ffec7998eb91e8115cf8d19dac4bbbe2e163e87dd37f49beca92027764f6',
    '8cf51f14d798c2273f35df574d1f932e40c4ff255b36a266',
  ],
  [
    21,
    '763e65367e864f02f55153c7e3b58af1',
    '40013e2df58e8751957d2878bcd2d6fe101ccfd556cb1eae79db3c3ee86429f2b2a602ac86',
    'fef6ecb647d6295fae077a1feb517508d2c16b4192e01f62',
  ],
] as const;

for (const [length, confounder, ciphertext, tag] of vectors) {
  test(`the RFC's sample of ${length} bytes is reproduced`, () => {
    const plaintext = Buffer.from(Array.from({ length }, (_, index) => index));
    assert.equal(encryptAes256k(secret, 2, plaintext, hex(confounder)).toString('hex'), ciphertext + tag);
    assert.deepEqual(decryptAes256k(secret, 2, hex(ciphertext + tag)), plaintext);
  });
}

test('any length comes back, but not after a change or under another usage', () => {
  const property = fc.property(fc.uint8Array({ maxLength: 200, size: 'max' }), fc.nat(), (bytes, position) => {
    const sealed = encryptAes256k(secret, 4, Buffer.from(bytes));
    assert.deepEqual(decryptAes256k(secret, 4, sealed), Buffer.from(bytes));
    assert.throws(() => decryptAes256k(secret, 5, sealed), /integrity/);
    sealed[position % sealed.length] ^= 1;
    assert.throws(() => decryptAes256k(secret, 4, sealed), /integrity/);
  });
  fc.assert(property, { seed: 1 });
});

test('a key of type 2 seals with this cipher, and proves itself with an HMAC', () => {
  const key = parseKey(new Encoder().u16(2).zeros(8).u16(32).raw(secret).finish().toString('base64'));
  assert.equal(
    decryptAes256k(secret, 0x10, key.seal(0x10, new Encoder().u8(7))).toString('hex'),
    '0155aa2688ad9c00ff07',
  );
  const mac = createHmac('sha256', secret).update(hex('01000000000000000200000000000000')).digest();
  assert.equal(
    key.prove(1n, 2n),
    [0, 8, 16, 24].reduce((sum, offset) => sum ^ mac.readBigUInt64LE(offset), 0n),
  );
});
