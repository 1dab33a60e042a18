import assert from 'node:assert/strict';
import { test } from 'node:test';
import { mountHolding, parseMountInfo } from '../../../src/linux/mount-info.js';
import { MS, parseMountOptions } from '../../../src/linux/mount-options.js';

test('mountinfo is read with its optional fields, escapes and empty sources', () => {
  const [first, second] = parseMountInfo(
    '36 35 98:0 /a\\011b /mnt/x\\040-\\040y\\134 rw,noatime master:1 shared:2 - ext4 /dev/root ro,errors=continue\n' +
      '37 36 0:41 / /é rw - fuse.cephlet  rw\n',
  );
  assert.deepEqual(first, {
    id: 36,
    parentId: 35,
    device: '98:0',
    root: '/a\tb',
    mountPoint: '/mnt/x - y\\',
    options: ['rw', 'noatime'],
    shared: true,
    type: 'ext4',
    source: '/dev/root',
    superOptions: ['ro', 'errors=continue'],
  });
  assert.deepEqual([second.mountPoint, second.type, second.source], ['/é', 'fuse.cephlet', '']);
  assert.throws(() => parseMountInfo('36 35 98:0 /\n'), /not a line of mountinfo/);
});

test('a lookup ends in the mount that shows, not in one that a later mount hides', () => {
  const table = ['1 9 /', '2 1 /a/b', '3 1 /a', '4 1 /c', '5 4 /c', '6 5 /c/d', '7 4 /c/e'].map((row) => {
    const [id, parent, point] = row.split(' ');
    return `${id} ${parent} 0:${id} / ${point} rw - tmpfs x rw`;
  });
  const holders = (rows: string[]) =>
    ['/', '/a/b', '/ab', '/c', '/c/d/x', '/c/e'].map((path) => mountHolding(parseMountInfo(rows.join('\n')), path)?.id);
  assert.deepEqual(holders(table), [1, 3, 1, 5, 6, 5]);
  // In a chroot, the table lacks the mount that holds the root.
  assert.deepEqual(holders(table.slice(1)), [undefined, 3, undefined, 5, 6, 5]);
});

test('options split into flags and data, and the last word wins', () => {
  const context = 'context="system_u:object_r:container_file_t:s0:c1,c2"';
  assert.deepEqual(
    parseMountOptions(['ro, nosuid,_netdev', '', `discard,${context},noatime`, 'x-a.b', 'rw', 'relatime']),
    {
      flags: MS.noSuid | MS.relAtime,
      data: ['discard', context],
    },
  );
});

test('options that are not about this mount are refused by name', () => {
  for (const option of ['remount', 'rbind', 'loop=/dev/loop0', 'context="a']) {
    assert.throws(() => parseMountOptions([option]), {
      code: 'EINVAL',
      message: new RegExp(`mount option ${option.split('=')[0]} `),
    });
  }
});
