import assert from 'node:assert/strict';
import { once } from 'node:events';
import { closeSync } from 'node:fs';
import * as fs from 'node:fs/promises';
import { join } from 'node:path';
import { describe, test, type TestContext } from 'node:test';
import { findMount, unmount, volumeStats } from '../../../src/linux/index.js';
import { python, TestMount } from '../../harness/fuse-mount.js';
import { eventually, run, start, stop } from '../../harness/process.js';

async function servedMount(t: TestContext, resend: boolean) {
  const mount = await TestMount.create({ locks: true });
  t.after(() => mount.remove());
  mount.fuse.connection.canResend &&= resend;
  await (await mount.startWorker()).ask('serveMemory');
  return mount;
}

const stateOf = (mount: TestMount) => join(mount.scratch, 'state');

async function resume(mount: TestMount, handover?: { descriptor: number; requests: string[] }) {
  const worker = await mount.startWorker(handover);
  await worker.ask('load', stateOf(mount));
  await worker.ask('serveMemory');
  return worker;
}

for (const resend of [true, false]) {
  describe(resend ? 'with resending, if the kernel has it' : 'as on a kernel that cannot resend', () => {
    test('a stop finishes what was read, and open files and lock waits go on with the next server', async (t) => {
      const mount = await servedMount(t, resend);
      const old = mount.worker;
      const locking = `file = open('file', 'a+')\nfcntl.flock(file, fcntl.LOCK_EX)\n`;
      const holder = start(
        python(mount.path, `${locking}print()\nsys.stdin.read()\nfile.write('by the holder')\nfile.close()`),
      );
      t.after(() => stop(holder));
      await once(holder.stdout!, 'data');
      const waiter = run(python(mount.path, `${locking}file.seek(0)\nprint(file.read())`));
      await old.called('setlk', 2);
      await old.ask('hold', 'mkdir');
      const making = fs.mkdir(join(mount.path, 'slow'));
      await old.called('mkdir');

      const stopping = old.ask('stop');
      await old.ask('clearCalls');
      const unread = fs.statfs(mount.path);
      await old.ask('release', 'mkdir');
      const [requests] = await Promise.all([stopping, making]);
      assert.equal(await old.ask('ended'), 'stopped');
      assert.deepEqual(await old.ask('calls', 'statfs'), []);
      assert.equal(requests?.length, mount.fuse.connection.canResend ? undefined : 1);
      await old.ask('save', stateOf(mount));
      await old.kill();

      await resume(mount, requests && { descriptor: old.received[0], requests });
      old.received.forEach((descriptor) => closeSync(descriptor));
      await unread;
      holder.stdin!.end();
      assert.equal(await waiter, 'by the holder\n');
    });

    test('a worker that is killed, even in a blocked invalidation, leaves nobody hanging', async (t) => {
      const mount = await servedMount(t, resend);
      const old = mount.worker;
      await fs.writeFile(join(mount.path, 'file'), 'kept');
      await old.ask('hold', 'mkdir');
      const making = fs.mkdir(join(mount.path, 'lost')).then(
        () => 'made',
        (error) => error.code,
      );
      await old.called('mkdir');
      await old.ask('save', stateOf(mount));
      void old.ask('invalidateEntries', '', ['file']);
      await old.blockedInKernel();
      await old.kill();

      const worker = await resume(mount);
      const { canResend } = mount.fuse.connection;
      assert.equal(await making, canResend ? 'made' : 'ECONNABORTED');
      assert.deepEqual(
        (await worker.ask('calls', 'mkdir')).map((args) => args[3].resent),
        canResend ? [true] : [],
      );
      assert.equal(await fs.readFile(join(mount.path, 'file'), 'utf8'), 'kept');
      await stop(old.child, 'SIGKILL');
    });
  });
}

test('a stopping server still serves the requests that its invalidations wait for', async (t) => {
  const mount = await servedMount(t, true);
  const { worker } = mount;
  await worker.ask('hold', 'lookup');
  // The kernel keeps the directory locked from the lookup until after the mkdir, which is not yet read.
  const making = fs.mkdir(join(mount.path, 'new'));
  await worker.called('lookup');
  const invalidating = worker.ask('invalidateEntries', '', ['new']);
  await worker.blockedInKernel();
  const stopping = worker.ask('stop');
  await worker.ask('release', 'lookup');
  await Promise.all([making, invalidating, stopping]);
  assert.equal((await worker.ask('calls', 'mkdir')).length, 1);
});

test('a forced unmount frees a killed worker that nobody replaces', async (t) => {
  const mount = await servedMount(t, true);
  const { worker } = mount;
  await worker.ask('hold', 'mkdir');
  const failing = assert.rejects(fs.mkdir(join(mount.path, 'lost')), { code: 'ECONNABORTED' });
  await worker.called('mkdir');
  void worker.ask('invalidateEntries', '', ['name']);
  await worker.blockedInKernel();
  await worker.kill();
  mount.dropDescriptor();
  await unmount(mount.path, { force: true, lazy: true });
  await Promise.all([failing, stop(worker.child, 'SIGKILL')]);
});

test('a notification does not stop the server while an unmount waits behind one of its threads', async (t) => {
  const mount = await servedMount(t, true);
  const { worker } = mount;
  await fs.writeFile(join(mount.path, 'file'), Buffer.alloc(65_536));
  await worker.ask('hold', 'read');
  // Read-ahead keeps its pages locked, and keeps no mount busy.
  await run(python(mount.path, `os.posix_fadvise(os.open('file', os.O_RDONLY), 0, 0, os.POSIX_FADV_WILLNEED)`));
  await worker.called('read');
  const dropping = worker.ask('invalidateData', 'file');
  await worker.blockedInKernel();
  const unmounting = start(['umount', '--no-canonicalize', mount.path]);
  const ended = once(unmounting, 'exit');
  const isQueued = async () => /rwsem|fuse_/.test(await fs.readFile(`/proc/${unmounting.pid}/wchan`, 'utf8'));
  await eventually('the unmount to wait for the notification', isQueued);
  await worker.ask('invalidateAttributes', 'file');
  await worker.ask('release', 'read');
  await dropping;
  assert.deepEqual(await ended, [0, null]);
});

test('unmounting ends the server', async (t) => {
  const mount = await servedMount(t, true);
  await volumeStats(mount.path);
  await unmount(mount.path);
  assert.equal(await mount.worker.ask('ended'), 'unmounted');
});

test('a mount with no server can be found, waited on with a deadline, and once dead unmounted', async (t) => {
  const mount = await TestMount.create();
  t.after(() => mount.remove());
  assert.ok(await findMount(mount.path));
  await assert.rejects(
    volumeStats(mount.path, { signal: AbortSignal.timeout(20) }),
    /timed out waiting for the file system at .* to answer/,
  );
  mount.dropDescriptor();
  await assert.rejects(volumeStats(mount.path), { code: 'ENOTCONN' });
  assert.ok(await findMount(mount.path));
  await unmount(mount.path);
  assert.equal(await findMount(mount.path), undefined);
});
