import assert from 'node:assert/strict';
import * as fs from 'node:fs/promises';
import { join } from 'node:path';
import { test } from 'node:test';
import {
  checkFileSystem,
  FILE_SYSTEM_TYPES,
  formatIfBlank,
  mount,
  probeDevice,
  unmount,
} from '../../../src/linux/index.js';
import { loopScratch } from '../../harness/loop-scratch.js';
import { run } from '../../harness/process.js';

const MIB = 2 ** 20;
const SIZE = 320 * MIB;

const wipeStart = (device: string, mebibytes: number) =>
  run(['dd', 'if=/dev/zero', `of=${device}`, 'bs=1M', `count=${mebibytes}`, 'conv=fsync']);

test('one stray byte keeps a device from being formatted', async (t) => {
  const scratch = await loopScratch(t);
  for (const offset of [0, 3 * MIB + 1, SIZE / 2, SIZE - 1]) {
    const { device } = await scratch.device(SIZE, 'x', offset);
    await assert.rejects(formatIfBlank(device, 'ext4'), {
      code: 'EEXIST',
      message: new RegExp(`unrecognised data at byte ${offset},`),
    });
  }
});

test('whatever the storage says was written is read in full', async (t) => {
  const offset = 203 * MIB + 12345;
  const { device } = await (await loopScratch(t)).device(SIZE, 'x', offset);
  const written = [
    { offset: 200 * MIB, length: 4 * MIB },
    { offset: SIZE - MIB, length: 4 * MIB },
  ];
  assert.deepEqual(await probeDevice(device, { written }), {
    kind: 'other',
    description: `unrecognised data at byte ${offset}`,
  });
  assert.deepEqual(await probeDevice(device, { written: written.slice(1) }), { kind: 'blank' });
});

test('data written behind cached pages is seen', async (t) => {
  const { file, device } = await (await loopScratch(t)).device(16 * MIB);
  const keepsCache = await fs.open(device);
  t.after(() => keepsCache.close());
  assert.equal((await probeDevice(device)).kind, 'blank');
  await fs.writeFile(file, 'from another node', { flag: 'r+', flush: true });
  assert.equal((await probeDevice(device)).kind, 'other');
});

test('other signatures, and a file system that has lost its start, are never formatted', async (t) => {
  const scratch = await loopScratch(t);
  const [swap, table, ext4] = await Promise.all([
    scratch.device(16 * MIB),
    scratch.device(16 * MIB),
    scratch.device(SIZE),
  ]);
  await run(['mkswap', swap.device]);
  await assert.rejects(formatIfBlank(swap.device, 'ext4'), /holds a swap signature/);
  await fs.writeFile(table.device, Buffer.concat([Buffer.alloc(510), Buffer.of(0x55, 0xaa)]), { flag: 'r+' });
  await assert.rejects(formatIfBlank(table.device, 'ext4'), /holds a dos partition table/);
  await formatIfBlank(ext4.device, 'ext4');
  await assert.rejects(formatIfBlank(ext4.device, 'xfs'), /holds a file system of type ext4, not xfs/);
  await wipeStart(ext4.device, 4);
  await assert.rejects(formatIfBlank(ext4.device, 'ext4'), /holds unrecognised data/);
});

for (const type of FILE_SYSTEM_TYPES) {
  test(`a mkfs.${type} that is killed at any stage is finished by the retry`, async (t) => {
    const scratch = await loopScratch(t);
    const [bin, target] = [await scratch.directory('bin'), await scratch.directory('target')];
    const path = process.env.PATH;
    t.after(() => void (process.env.PATH = path));
    const log = join(bin, 'writes');
    const killingAt = async (device: string, write?: number) => {
      const inject = write ? `-e inject=pwrite64:signal=KILL:when=${write}` : '';
      const script = `#!/bin/sh\nstrace -o ${log} -e trace=pwrite64 ${inject} /sbin/mkfs.${type} "$@"\nkill -KILL $$\n`;
      await fs.writeFile(join(bin, `mkfs.${type}`), script, { mode: 0o755 });
      process.env.PATH = `${bin}:${path}`;
      await assert.rejects(formatIfBlank(device, type), /killed by SIGKILL/);
      process.env.PATH = path;
    };

    // Killed once its work is done: the file system is kept, and from then on protected like any other.
    const whole = await scratch.device(SIZE);
    await killingAt(whole.device);
    const writes = (await fs.readFile(log, 'utf8')).match(/^pwrite64/gm)!.length;
    assert.equal(await formatIfBlank(whole.device, type), 'existing');
    await wipeStart(whole.device, 1);
    assert.equal((await probeDevice(whole.device)).kind, 'other');

    for (const write of [1, Math.floor(writes / 2), writes]) {
      const { device } = await scratch.device(SIZE);
      await killingAt(device, write);
      assert.equal((await probeDevice(device)).kind, 'unfinished', `killed at write ${write} of ${writes}`);
      assert.equal(await formatIfBlank(device, type), 'formatted');
      await run(type === 'xfs' ? ['xfs_repair', '-n', device] : ['e2fsck', '-fn', device]);
      await mount({ source: device, target, type });
      await unmount(target);
    }
  });
}

test("mkfs gets ceph-csi's defaults or the caller's options, and bad options can be corrected", async (t) => {
  const scratch = await loopScratch(t);
  const [plain, custom, xfs] = await Promise.all([
    scratch.device(16 * MIB),
    scratch.device(16 * MIB),
    scratch.device(SIZE),
  ]);
  await formatIfBlank(plain.device, 'ext4');
  assert.match(await run(['dumpe2fs', '-h', plain.device]), /^Reserved block count: +0$/m);
  await formatIfBlank(xfs.device, 'xfs', { mkfsOptions: ['-L', 'label'] });
  assert.match(await run(['xfs_info', xfs.device]), /reflink=0/);

  await assert.rejects(formatIfBlank(custom.device, 'ext4', { mkfsOptions: ['-Onone_such'] }), {
    code: 'EINVAL',
    message: /^mkfsOptions: .*Invalid filesystem option/s,
  });
  await assert.rejects(formatIfBlank(custom.device, 'ext4', { mkfsOptions: ['-n'] }), /left no file system/);
  await formatIfBlank(custom.device, 'ext4', { mkfsOptions: ['-E', 'stride=7', '-m1'] });
  assert.match(await run(['dumpe2fs', '-h', custom.device]), /^RAID stride: +7$/m);
});

test('the check mends what is safe to mend, and fails on the rest', async (t) => {
  const { device } = await (await loopScratch(t)).device(16 * MIB);
  await formatIfBlank(device, 'ext4');
  const damage = (request: string) => run(['debugfs', '-w', '-f', '-', device], { input: `${request}\nssv state 2\n` });
  await damage('sif lost+found links_count 9');
  await checkFileSystem(device, 'ext4');
  await run(['e2fsck', '-fn', device]);
  await damage('clri <2>');
  await assert.rejects(checkFileSystem(device, 'ext4'), /e2fsck -p .* failed with status 4/);
});
