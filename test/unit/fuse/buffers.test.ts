import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import { keep, makeResident, readBuffer } from '../../../src/fuse/buffers.js';

const MIB = 2 ** 20;

test('memory that was never written gets pages of its own, so that a kill cannot fail the copy', () => {
  const resident = () => Number(/^RssAnon:\s+(\d+)/m.exec(readFileSync('/proc/self/status', 'utf8'))![1]) * 1024;
  const bytes = Buffer.alloc(64 * MIB);
  bytes[4096] = 7;
  const before = resident();
  makeResident(bytes);
  assert.ok(resident() - before > 32 * MIB);
  assert.deepEqual([bytes[0], bytes[4096], makeResident(Buffer.alloc(0)).length], [0, 7, 0]);
});

test('a large write is kept without a copy, and a small one without the read buffer', () => {
  const first = readBuffer();
  assert.equal(keep(first.subarray(80, 80 + 8192)).buffer.byteLength, 8192);
  assert.equal(readBuffer(), first);
  assert.equal(keep(first.subarray(80, 80 + MIB)).buffer, first.buffer);
  assert.notEqual(readBuffer().buffer, first.buffer);
});
