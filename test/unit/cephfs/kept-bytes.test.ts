import assert from 'node:assert/strict';
import { test } from 'node:test';
import { decodeXattrs } from '../../../src/ceph/cephfs/wire/fields.js';
import { decodeInlineData } from '../../../src/ceph/cephfs/wire/reply.js';
import { Decoder } from '../../../src/ceph/encoding/decoder.js';
import { Encoder } from '../../../src/ceph/encoding/encoder.js';

test('the bytes that an inode keeps pin no other memory', () => {
  const value = Buffer.from('value');
  const xattrs = decodeXattrs(new Encoder().u32(1).blob(Buffer.from('user.a')).blob(value).finish())!;
  for (const kept of [xattrs.get('user.a')!, decodeInlineData(new Decoder(new Encoder().blob(value).finish()))]) {
    assert.deepEqual(kept, value);
    assert.equal(kept.buffer.byteLength, value.length);
  }
});
