import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs/promises';
import { basename, join } from 'node:path';
import { test, type TestContext } from 'node:test';
import {
  attachLoop,
  checkFileSystem,
  describeDevice,
  detachLoop,
  FILE_SYSTEM_TYPES,
  findLoop,
  formatIfBlank,
  growFileSystem,
  listLoops,
  mount,
  needsGrowing,
  probeDevice,
  resizeLoop,
  unmount,
  volumeStats,
} from '../../../src/linux/index.js';
import { python, TestMount } from '../../harness/fuse-mount.js';
import { attempt, run, start, stop } from '../../harness/process.js';

const MIB = 2 ** 20;

async function loopOverFuse(t: TestContext, size: number, readOnly = false) {
  const fuse = await TestMount.create();
  const name = basename(fuse.scratch);
  const [image, mountPoint, file] = [join(fuse.scratch, 'image'), join(fuse.scratch, 'volume'), join(fuse.path, name)];
  let device: string | undefined;
  t.after(async () => {
    await unmount(mountPoint, { lazy: true });
    // Its number may be another test's by now, if it was detached already.
    if (device && (await listLoops()).some((loop) => device === `/dev/${loop.name}` && loop.backingFile.endsWith(name)))
      await detachLoop(device, { lazy: true });
    await fuse.remove();
  });
  await fs.mkdir(mountPoint);
  await fs.writeFile(image, '');
  await fs.truncate(image, size);
  const serve = async () => (await fuse.startWorker()).ask('serveDevice', name, image, readOnly);
  await serve();
  device = await attachLoop(file, { readOnly });
  return { fuse, image, mountPoint, file, device, serve };
}

for (const type of FILE_SYSTEM_TYPES) {
  test(`${type} on the loop device keeps its data through a change of worker and growth`, async (t) => {
    const { fuse, image, mountPoint, device, serve } = await loopOverFuse(t, 320 * MIB);
    const volume = { device, mountPoint, type };
    assert.equal(await formatIfBlank(device, type), 'formatted');
    await checkFileSystem(device, type);
    await mount({ source: device, target: mountPoint, type });
    assert.equal(await needsGrowing(volume), false);

    const data = randomBytes(3 * MIB);
    const { canResend } = fuse.fuse.connection;
    await fuse.worker.ask('clearCalls');
    await fuse.worker.ask('hold', 'write');
    const writing = fs.writeFile(join(mountPoint, 'data'), data, { flush: true });
    await fuse.worker.called('write');
    if (!canResend) await Promise.all([fuse.worker.ask('stop'), fuse.worker.ask('release', 'write')]);
    await fuse.worker.kill();
    // This also shows that growth while nobody serves is noticed.
    await fs.truncate(image, 640 * MIB);
    await serve();
    await writing;

    assert.equal(await resizeLoop(device), 640 * MIB);
    assert.equal(await needsGrowing(volume), true);
    // Growing a mounted ext4 takes a capability that containers often lack, so a guest kernel tests that.
    if (type === 'xfs') {
      await growFileSystem(volume);
      assert.equal(await needsGrowing(volume), false);
      assert.ok((await volumeStats(mountPoint)).bytes.total > 500 * MIB);
    }
    await unmount(mountPoint);
    await run(type === 'xfs' ? ['xfs_repair', '-n', '-f', image] : ['e2fsck', '-fn', image]);
    assert.equal(await formatIfBlank(device, type), 'existing');
    await mount({ source: device, target: mountPoint, type, options: ['ro'] });
    assert.ok(data.equals(await fs.readFile(join(mountPoint, 'data'))));
  });
}

test('the device writes in parallel, flushes, zeroes, fails and changes size as its backend does', async (t) => {
  const { fuse, image, file, device } = await loopOverFuse(t, 8 * MIB);
  const { worker } = fuse;
  const opening = `device = os.open('${device}', os.O_RDWR | os.O_DIRECT)\nblock = mmap.mmap(-1, 4096)\nblock.write(b'x' * 4096)\n`;
  assert.deepEqual(await fs.readdir(fuse.path), [basename(file)]);
  assert.equal(await findLoop(file), device);
  assert.equal(await fs.readFile(`/sys/block/${basename(device)}/loop/dio`, 'utf8'), '1\n');

  await worker.ask('hold', 'write');
  const writing = run(
    python(
      '/',
      `${opening}
from concurrent.futures import ThreadPoolExecutor
list(ThreadPoolExecutor(8).map(lambda index: os.pwrite(device, block, index << 16), range(8)))
os.fsync(device)`,
    ),
  );
  await worker.called('write', 8);
  await worker.ask('release', 'write');
  await writing;
  await worker.called('flush');

  await run(['blkdiscard', '--force', '--offset', '0', '--length', '4096', device]);
  await run(['blkdiscard', '--force', '--zeroout', '--offset', '65536', '--length', '4096', device]);
  await run(['fallocate', '--punch-hole', '--offset', '131072', '--length', '4096', device]);
  assert.deepEqual(
    (await worker.ask('calls', 'writeZeroes')).map((args) => args[2].keepAllocated),
    [false, true, false],
  );
  const stored = await fs.readFile(image);
  assert.deepEqual(
    [0, 1, 2, 3].map((index) => stored[index << 16]),
    [0, 0, 0, 120],
  );
  assert.equal(
    await run(
      python(fuse.path, `print(failure(os.pwrite, os.open('${basename(file)}', os.O_WRONLY), b'xx', (8 << 20) - 1))`),
    ),
    'ENOSPC\n',
  );

  const load = start(python('/', `${opening}while True: os.pwrite(device, block, 0)`));
  t.after(() => stop(load));
  await worker.called('write', 20);
  const backend = await fs.open(image, 'r+');
  t.after(() => backend.close());
  for (let size = 9 * MIB; size < 30 * MIB; size += MIB) {
    await worker.ask('resizeDevice', size);
    assert.equal(await resizeLoop(device), size);
    await backend.write('end', size - 3);
    const reader = await fs.open(device);
    const { buffer } = await reader.read(Buffer.alloc(3), 0, 3, size - 3).finally(() => reader.close());
    assert.equal(buffer.toString(), 'end');
  }
  await stop(load);
  await worker.ask('resizeDevice', 4 * MIB);
  assert.equal(await resizeLoop(device, { file }), 4 * MIB);

  await worker.ask('failWith', 'flush', 'EIO');
  assert.equal(await run(python('/', `${opening}print(failure(os.fsync, device))`)), 'EIO\n');
  await worker.ask('failWith', 'flush');

  // The device lives on once its mount is out of sight.
  await unmount(fuse.path, { lazy: true });
  assert.equal((await probeDevice(device)).kind, 'other');
});

test('a read-only backend gives a read-only device, and one that cannot be read is never blank', async (t) => {
  const { fuse, file, device } = await loopOverFuse(t, 16 * MIB, true);
  assert.equal((await describeDevice(device)).readOnly, true);
  await assert.rejects(attachLoop(file), { code: 'EROFS' });
  assert.notEqual((await attempt(['dd', 'if=/dev/zero', `of=${device}`, 'count=1'])).status, 0);
  await assert.rejects(formatIfBlank(device, 'ext4'), { code: 'EROFS' });

  await fuse.worker.ask('failWith', 'read', 'EIO');
  assert.equal((await attempt(['blkid', '--probe', device])).status, 2);
  await assert.rejects(probeDevice(device), { code: 'EIO' });
});

test('a loop device whose mount has died can be found and detached', async (t) => {
  const { fuse, file, device } = await loopOverFuse(t, MIB);
  await fuse.worker.kill();
  fuse.dropDescriptor();
  assert.equal(await findLoop(file), device);
  await detachLoop(device);
  assert.equal(await findLoop(file), undefined);
  await unmount(fuse.path);
});
