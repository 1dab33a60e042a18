import assert from 'node:assert/strict';
import { test } from 'node:test';
import { doctor, names } from './doctor.js';

const check = (prefix: string[], ...args: string[]) => doctor(prefix, ['--only', 'node', ...args]);

/** Runs a command in a mount namespace of its own, where a directory is empty. */
const hiding = (directory: string) => [
  'unshare',
  '-m',
  'sh',
  '-ec',
  `mount -t tmpfs none ${directory}; exec "$@"`,
  '-',
];

test('a node on which the other tests can mount volumes passes', async () => {
  const { failed, passed } = await check([]);
  assert.deepEqual(failed, []);
  for (const name of ['CAP_SYS_ADMIN', '/dev/fuse', 'ext4 tools']) assert.ok(names(passed).includes(`node ${name}`));
});

test('a missing capability, device or tool is named', async () => {
  const unprivileged = await check(['setpriv', '--bounding-set', '-sys_admin', '--inh-caps', '-sys_admin', '--']);
  assert.deepEqual(names(unprivileged.failed), ['node CAP_SYS_ADMIN']);
  assert.deepEqual(names((await check(hiding('/dev'), '--fs', 'any')).failed), ['node /dev/fuse']);
  const { failed, warnings } = await check(hiding('/usr/sbin'));
  assert.deepEqual(names(failed), ['node blkid', 'node ext4 tools']);
  assert.ok(names(warnings).includes('node XFS tools'));
});
