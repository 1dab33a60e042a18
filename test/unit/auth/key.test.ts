import assert from 'node:assert/strict';
import { test } from 'node:test';
import { inspect } from 'node:util';
import { parseKey } from '../../../src/ceph/auth/key.js';
import { Encoder } from '../../../src/ceph/encoding/encoder.js';

const keyText = (secret: string) =>
  new Encoder().u16(1).zeros(8).u16(16).raw(Buffer.from(secret)).finish().toString('base64');
const text = keyText('sixteen byte key');

test('white space around a key does not change it', () => {
  assert.equal(parseKey(` ${text}\r\n`).prove(1n, 2n), parseKey(text).prove(1n, 2n));
});

test('a bad key is explained without being quoted', () => {
  const faults = {
    '': /empty/,
    [text.slice(0, 20)]: /not a cephx key/,
    [`${text} ${text}`]: /not a cephx key/,
    [Buffer.from(`${text}\n`).toString('base64')]: /base64-encoded twice/,
  };
  for (const [bad, message] of Object.entries(faults)) {
    assert.throws(() => parseKey(bad), { code: 'EINVAL', message });
    assert.throws(
      () => parseKey(bad),
      (error: Error) => bad === '' || !error.message.includes(bad),
    );
  }
});

test('what another key sealed does not open', () => {
  const sealed = parseKey(text).seal(1, new Encoder().u32(7));
  assert.equal(parseKey(text).open(1, sealed).u32(), 7);
  assert.throws(() => parseKey(keyText('another long key')).open(1, sealed), /under another key/);
});

test('a key shows nothing when logged', () => {
  assert.equal(inspect(parseKey(text), { showHidden: true }) + JSON.stringify(parseKey(text)), 'Key {}{}');
});
