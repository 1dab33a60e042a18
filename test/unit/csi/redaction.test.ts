import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { holdsKey, redact } from '../../../src/ceph/support/redact.js';
import { parseClientOptions } from '../../../src/csi/client-options.js';
import { parseJsonText } from '../../../src/csi/json-text.js';
import { parseMountOptions } from '../../../src/linux/mount-options.js';

const seeded = { seed: 13, numRuns: 300 };

/** Ceph's CryptoKey: a type, a time, and the secret after its length. */
const keys = fc
  .tuple(fc.constantFrom(1, 2), fc.uint8Array({ minLength: 40, maxLength: 40 }))
  .map(([type, bytes]) =>
    Buffer.from([type, 0, ...bytes.subarray(0, 8), 16 * type, 0, ...bytes.subarray(8, 8 + 16 * type)]).toString(
      'base64',
    ),
  );

test('a cephx key is hidden whole, unpadded or encoded twice', () => {
  fc.assert(
    fc.property(keys, fc.constantFrom('', '=', ' "', '/', 'client.'), (key, before) => {
      for (const form of [key, key.replace(/=+$/, ''), btoa(key), btoa(`${key}\n`)]) {
        assert.equal(redact(`${before}${form},x`), `${before}<hidden>,x`);
      }
    }),
    seeded,
  );
});

test('handles and paths are not taken for keys', () => {
  const hash = 'f3b1'.repeat(16);
  for (const text of [
    `/var/lib/kubelet/plugins/${hash}/globalmount`,
    `/AQUARIUM/${hash}`,
    '/Agents/a',
    `0001-${hash}`,
  ]) {
    assert.ok(!holdsKey(text), text);
  }
});

test("no parser repeats an option's value or a file's text", () => {
  const marks = fc.string({ unit: fc.constantFrom(...'",=:{}[] a1\0\n'.split('')) });
  const names = fc.constantFrom('secret', 'loop', 'X-a', 'ms_mode', 'context');
  fc.assert(
    fc.property(names, marks, marks, (name, before, after) => {
      const text = `${name}=${before}Sesame${after}`;
      for (const parse of [
        () => parseMountOptions([text]),
        () => parseClientOptions('field', text.split(','), 'mount'),
        () => parseJsonText(`${before}Sesame${after}`),
      ]) {
        try {
          parse();
        } catch (error) {
          assert.doesNotMatch((error as Error).message, /Sesame/);
        }
      }
    }),
    seeded,
  );
});
