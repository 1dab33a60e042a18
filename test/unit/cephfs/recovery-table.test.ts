import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { fstatSync, ftruncateSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { describe, it } from 'node:test';
import { RecoveryTable, type RecoveryRecord } from '../../../src/engine/cephfs/recovery-table.js';

const ALL_ONES = 2n ** 64n - 1n;
const RECORDS: RecoveryRecord[] = [
  { kind: 'session', uuid: randomUUID() },
  { kind: 'snapshot', tag: 65_535, snapshot: ALL_ONES - 2n },
  {
    kind: 'file',
    handle: ALL_ONES,
    node: ALL_ONES,
    flags: 0o102,
    caller: { uid: 2 ** 32 - 1, gid: 7 },
    failed: true,
    origin: { parent: 3n, hash: 4 },
    writesThroughPages: true,
  },
  { kind: 'removed', inode: ALL_ONES },
  {
    kind: 'lock',
    handle: 5n,
    lock: { rule: 'flock', type: 'shared', owner: ALL_ONES, pid: 9, start: 1n, end: 2n ** 63n - 1n },
  },
  { kind: 'risk', inode: 0x10000000001n },
];

describe("a mount's table", () => {
  it('gives a successor what is still recorded, and reuses the slots of what is not', (t) => {
    const table = RecoveryTable.create(tmpdir());
    t.after(() => table.close());
    for (const record of RECORDS) table.add(record);
    table.remove(table.add({ kind: 'risk', inode: 2n }));
    const { size, nlink } = fstatSync(table.descriptor);
    assert.equal(nlink, 0);

    const successor = new RecoveryTable(table.descriptor);
    for (const record of RECORDS) assert.deepEqual([...successor.read(record.kind).values()], [record]);
    for (let count = 0; count < 100; count++) successor.remove(successor.add({ kind: 'risk', inode: 3n }));
    assert.equal(fstatSync(table.descriptor).size, size);
  });

  it('refuses a file that is cut short', (t) => {
    const table = RecoveryTable.create(tmpdir());
    t.after(() => table.close());
    table.add(RECORDS[0]);
    ftruncateSync(table.descriptor, 10);
    assert.throws(() => new RecoveryTable(table.descriptor), /table is damaged/);
  });
});
