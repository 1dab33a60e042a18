import assert from 'node:assert/strict';
import { once } from 'node:events';
import * as fs from 'node:fs/promises';
import { basename, join } from 'node:path';
import { test } from 'node:test';
import {
  attachLoop,
  bindMount,
  describeDevice,
  detachLoop,
  deviceUsers,
  findLoop,
  findMount,
  formatIfBlank,
  mount,
  resizeLoop,
  unmount,
} from '../../../src/linux/index.js';
import { loopScratch } from '../../harness/loop-scratch.js';
import { attempt, eventually, projectRoot, run, start, stop } from '../../harness/process.js';

const MIB = 2 ** 20;

test('loop devices attached at once are distinct, and can be found, resized and detached', async (t) => {
  const scratch = await loopScratch(t);
  const loops = await Promise.all([1, 2, 3, 4, 5].map((size) => scratch.device(size * MIB)));
  for (const [index, { file, device }] of loops.entries()) {
    assert.equal(await findLoop(file), device);
    assert.equal((await describeDevice(device)).size, (index + 1) * MIB);
  }
  const [{ file, device }] = loops;
  await fs.truncate(file, 2 ** 40);
  assert.equal(await resizeLoop(device), 2 ** 40);
  await detachLoop(device);
  assert.equal(await findLoop(file), undefined);
  await assert.rejects(describeDevice(file), /is not a block device/);
});

test('a loop device is found by its file, not by its name, when the path that it recorded is gone', async (t) => {
  const scratch = await loopScratch(t);
  const [real, view, other] = await Promise.all(['real', 'view', 'other'].map((name) => scratch.directory(name)));
  const name = basename(scratch.root);
  for (const directory of [real, other]) await fs.writeFile(join(directory, name), Buffer.alloc(4096));
  await bindMount(real, view);
  const device = await attachLoop(join(view, name));
  t.after(() => detachLoop(device));
  await unmount(view, { lazy: true });
  assert.equal(await findLoop(join(real, name)), device);
  assert.equal(await findLoop(join(other, name)), undefined);
});

test('a device node that /dev lacks is made', async (t) => {
  const { device } = await (await loopScratch(t)).device(MIB);
  const script = `import('./dist/linux/index.js').then(async (linux) => {
    await linux.mount({ source: 'empty', target: '/dev', type: 'tmpfs' });
    console.log((await linux.describeDevice(await linux.ensureDeviceNode('${basename(device)}'))).size);
  })`;
  assert.equal(await run(['unshare', '--mount', process.execPath, '-e', script], { cwd: projectRoot }), `${MIB}\n`);
});

test('a device that is open, bound or mounted, even in another namespace, is in use and stays attached', async (t) => {
  const scratch = await loopScratch(t);
  const { file, device } = await scratch.device(16 * MIB);
  const target = await scratch.directory('target');
  await formatIfBlank(device, 'ext4');
  const unused = () => eventually('no users', async () => (await deviceUsers(device)).length === 0);
  const holding = async (...command: string[]) => {
    const child = start([...command, device, target]);
    t.after(() => stop(child));
    await once(child.stdout!, 'data');
    return child;
  };

  const reader = await holding('sh', '-c', 'exec 5<"$0"; echo; read line');
  await assert.rejects(detachLoop(device), {
    code: 'EBUSY',
    message: `cannot detach ${device}: it is open in process ${reader.pid} (sh)`,
  });
  await stop(reader);
  await unused();
  assert.equal(await findLoop(file), device, 'the refused detach must not happen later');

  const elsewhere = await holding('unshare', '--mount', 'sh', '-c', 'mount "$0" "$1"; echo; read line');
  assert.deepEqual(await deviceUsers(device), ['mounted in another namespace, or held exclusively']);
  await stop(elsewhere);
  await unused();

  const node = join(scratch.root, 'node');
  await fs.writeFile(node, '');
  await mount({ source: device, target, type: 'ext4' });
  await bindMount(device, node);
  const view = await attachLoop(device, { readOnly: true });
  t.after(() => detachLoop(view));
  assert.deepEqual(await deviceUsers(node), [`mounted on ${target}`, `bound to ${node}`, `under ${view}`]);
  assert.notEqual((await attempt(['dd', 'if=/dev/zero', `of=${view}`, 'count=1'])).status, 0);
});

test('a mount takes its options, and names one that is wrong', async (t) => {
  const scratch = await loopScratch(t);
  const { device: source } = await scratch.device(16 * MIB);
  const target = await scratch.directory('with space');
  await assert.rejects(mount({ source, target, type: 'ext4' }), /the file system is damaged/);
  await assert.rejects(mount({ source, target, type: 'cephlet-none' }), /the kernel lacks this file system/);
  await formatIfBlank(source, 'ext4');
  await assert.rejects(mount({ source, target, type: 'ext4', options: ['discard,commit=9', 'colour=red'] }), {
    code: 'EINVAL',
    message: /mount option colour is not accepted/,
  });
  await mount({ source, target, type: 'ext4', options: ['noexec,commit=9', '_netdev'] });
  await fs.symlink('with space', join(scratch.root, 'link'));
  const found = (await findMount(join(scratch.root, 'link/')))!;
  assert.deepEqual([found.mountPoint, found.device], [target, (await describeDevice(source)).number]);
  assert.ok(found.options.includes('noexec') && found.superOptions.includes('commit=9'));
});

test('a read-only bind is read-only wherever it propagates, and leaves its source writable', async (t) => {
  const scratch = await loopScratch(t);
  const [source, ours, theirs] = await Promise.all(['source', 'ours', 'theirs'].map((name) => scratch.directory(name)));
  await mount({ source: 'pods', target: ours, type: 'tmpfs' });
  await run(['mount', '--make-shared', ours]);
  await bindMount(ours, theirs);
  await fs.mkdir(join(ours, 'volume'));
  await bindMount(source, join(ours, 'volume'), { options: ['ro', 'noatime', 'discard'] });
  await fs.writeFile(join(source, 'file'), 'data');
  for (const side of [ours, theirs]) {
    assert.deepEqual((await findMount(join(side, 'volume')))!.options, ['ro', 'noatime']);
    await assert.rejects(fs.writeFile(join(side, 'volume/file'), ''), { code: 'EROFS' });
  }
});

test('unmounting takes every layer, refuses a busy one, and can be repeated', async (t) => {
  const scratch = await loopScratch(t);
  const target = await scratch.directory('target');
  for (const source of ['lower', 'upper']) await mount({ source, target, type: 'tmpfs' });
  assert.equal((await findMount(target))!.source, 'upper');
  const file = await fs.open(join(target, 'file'), 'w');
  await assert.rejects(unmount(target), { code: 'EBUSY' });
  await file.close();
  await unmount(target);
  assert.equal(await findMount(target), undefined);
  await unmount(target);
  await unmount(join(target, 'no/such/path'));
});
