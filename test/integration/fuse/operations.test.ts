import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import * as fs from 'node:fs/promises';
import { join } from 'node:path';
import { after, afterEach, before, beforeEach, describe, test } from 'node:test';
import { findMount, volumeStats } from '../../../src/linux/index.js';
import { python, TestMount, type FuseWorker } from '../../harness/fuse-mount.js';
import { eventually, run, start, stop } from '../../harness/process.js';

const MIB = 2 ** 20;

describe('system calls on a FUSE mount', () => {
  let mount: TestMount;
  let worker: FuseWorker;
  let directory: string;
  let count = 0;
  const at = (name: string) => join(mount.path, directory, name);
  const inPython = async (script: string) => (await run(python(at('.'), script))).trim().split('\n');

  before(async () => {
    mount = await TestMount.create({ locks: true, options: ['noatime'] });
    worker = await mount.startWorker();
    await worker.ask('serveMemory');
  });
  beforeEach(async () => {
    directory = `test${count++}`;
    await fs.mkdir(at('.'));
    await worker.ask('setOpenFlags', {});
    await worker.ask('clearCalls');
  });
  afterEach(async () => assert.deepEqual(await worker.ask('takeErrors'), []));
  after(() => mount.remove());

  test('the mount shows its type, options and usage', async () => {
    const { type, source, options, superOptions } = (await findMount(mount.path))!;
    assert.deepEqual([type, source], ['fuse.cephlet-test', 'test']);
    assert.ok(options.includes('noatime') && superOptions.includes('default_permissions'));
    assert.deepEqual(await volumeStats(mount.path), {
      bytes: { total: 2 ** 45, used: 2 ** 45 - 4096000, available: 4096000 },
      inodes: { total: 50, used: 30, available: 20 },
    });
  });

  test('data moves a mebibyte at a time, and written buffers are never reused', async () => {
    await worker.ask('setOpenFlags', { directIo: true });
    await inPython(`
file = os.open('big', os.O_CREAT | os.O_RDWR)
memory = mmap.mmap(-1, 4 << 20)
memory.write(os.urandom(4 << 20))
os.write(file, memory)
os.write(file, b'tail')
back = mmap.mmap(-1, 5 << 20)
assert os.preadv(file, [back], 0) == (4 << 20) + 4
assert back[:(4 << 20) + 4] == memory[:] + b'tail'`);
    assert.deepEqual(
      (await worker.ask('calls', 'write')).map(([, { data }]) => data),
      [MIB, MIB, MIB, MIB, 4],
    );
    assert.equal((await worker.ask('calls', 'read'))[0][3], MIB);
  });

  test('cached reads grow to a mebibyte too', async () => {
    await fs.writeFile(at('long'), '');
    await fs.truncate(at('long'), 16 * MIB);
    await fs.readFile(at('long'));
    assert.equal(Math.max(...(await worker.ask('calls', 'read')).map((args) => args[3])), MIB);
  });

  test('fsx finds no fault with reads, writes, truncation and mapping', async () => {
    await run(['fsx', '-N', '500', '-S', '7', '-P', mount.scratch, at('fsx')]);
    assert.ok((await worker.ask('calls', 'write')).some(([, request]) => request.fromCache));
  });

  test('requests overlap, and are answered in any order', async () => {
    await worker.ask('setOpenFlags', { directIo: true });
    await fs.writeFile(at('file'), Buffer.from([...Array(40).keys()]));
    await worker.ask('hold', 'read');
    const readers = inPython(`
from concurrent.futures import ThreadPoolExecutor
file = os.open('file', os.O_RDONLY)
print(list(ThreadPoolExecutor(40).map(lambda at: os.pread(file, 1, at)[0], range(40))) == list(range(40)))`);
    await worker.called('read', 40);
    await fs.mkdir(at('meanwhile'));
    await worker.ask('release', 'read');
    assert.deepEqual(await readers, ['True']);
  });

  test('names are bytes, and a long listing brings its attributes with it', async () => {
    const names = Array.from({ length: 300 }, (_, index) =>
      Buffer.from(`\xff\xfe${'n'.repeat(index % 200)}${index}`, 'latin1'),
    );
    const path = (name: Buffer) => Buffer.concat([Buffer.from(`${at('.')}/`), name]);
    for (const name of names) await fs.mkdir(path(name));
    const listed = await fs.readdir(at('.'), { encoding: 'buffer', withFileTypes: true });
    assert.deepEqual(
      listed.map((entry) => entry.name),
      names.toSorted((a, b) => a.compare(b)),
    );
    assert.ok(listed.every((entry) => entry.isDirectory()));
    await worker.ask('clearCalls');
    for (const name of names) await fs.stat(path(name));
    assert.deepEqual(await worker.ask('calls', 'lookup'), []);
  });

  test('every lookup is forgotten exactly once', async () => {
    const names = Array.from({ length: 100 }, (_, index) => `file${index}`);
    for (const name of names) await fs.writeFile(at(name), '');
    await fs.readdir(at('.'));
    assert.ok((await worker.ask('lookups', directory)).every((lookups) => lookups === 2));
    await worker.ask('invalidateEntries', '', [directory]);
    await eventually('no lookups', async () =>
      (await worker.ask('lookups', directory)).every((lookups) => lookups === 0),
    );
  });

  test('links, special files and attributes come back as they were made', async () => {
    assert.deepEqual(
      await inPython(`
os.umask(0o027)
os.mknod('device', 0o060666, os.makedev(259, 70000))
os.symlink(b'tar\\xffget', 'link')
os.link('device', 'again')
os.chown('device', 4000000000, 7)
os.utime('device', ns=(-1500000001, 2**33 * 10**9 + 5))
s = os.stat('again')
print(oct(s.st_mode), os.major(s.st_rdev), os.minor(s.st_rdev), s.st_nlink, s.st_uid, s.st_gid, s.st_ino >> 63)
print(s.st_atime_ns, s.st_mtime_ns, os.readlink(b'link'))
os.unlink('again')
os.utime('device')
print(os.stat('device').st_nlink, os.stat('device').st_atime > 0, failure(os.rmdir, '../${directory}'))`),
      ['0o60640 259 70000 2 4000000000 7 1', "-1500000001 8589934592000000005 b'tar\\xffget'", '1 True ENOTEMPTY'],
    );
  });

  test('rename honours its flags', async () => {
    await Promise.all(['a', 'b'].map((name) => fs.writeFile(at(name), name)));
    const results = await inPython(`
def rename(old, new, flags):
    print(errno.errorcode[ctypes.get_errno()] if libc.renameat2(-100, old, -100, new, flags) else 'ok')
rename(b'a', b'b', 2)
rename(b'a', b'c', 1)
rename(b'b', b'd', 4)
rename(b'b', b'e', 0)`);
    assert.deepEqual(results, ['ok', 'ok', 'EINVAL', 'ok']);
    assert.deepEqual(
      (await worker.ask('calls', 'rename')).map(([{ mode }]) => mode),
      ['exchange', 'no-replace', 'replace'],
    );
    assert.deepEqual([await fs.readFile(at('c'), 'utf8'), await fs.readFile(at('e'), 'utf8')], ['b', 'a']);
  });

  test('extended attributes report their size, and refuse a small buffer', async () => {
    assert.deepEqual(
      await inPython(`
os.setxattr('.', 'user.big', b'x' * 60000)
os.setxattr('.', 'user.empty', b'')
print(len(os.getxattr('.', 'user.big')), os.getxattr('.', 'user.empty'), os.listxattr('.'))
print(libc.getxattr(b'.', b'user.big', None, 0), libc.listxattr(b'.', None, 0))
print(libc.getxattr(b'.', b'user.big', ctypes.create_string_buffer(9), 9), errno.errorcode[ctypes.get_errno()])
print(failure(os.setxattr, '.', 'user.big', b'', os.XATTR_CREATE), failure(os.setxattr, '.', 'user.no', b'', os.XATTR_REPLACE))
os.removexattr('.', 'user.big')
print(failure(os.getxattr, '.', 'user.big'))`),
      ["60000 b'' ['user.big', 'user.empty']", '60000 20', '-1 ERANGE', 'EEXIST ENODATA', 'ENODATA'],
    );
  });

  test('fallocate, lseek and the syncs reach the file system', async () => {
    assert.deepEqual(
      await inPython(`
file = os.open('sparse', os.O_CREAT | os.O_RDWR)
os.pwrite(file, b'abcdefgh', 2**40)
for mode, offset, length in (3, 1, 2), (16, 5, 1), (0, 0, 10):
    assert libc.fallocate(file, mode, ctypes.c_long(2**40 + offset), ctypes.c_long(length)) == 0
print(os.pread(file, 20, 2**40).hex())
print(os.lseek(file, 0, os.SEEK_DATA) - 2**40, os.lseek(file, 2**40, os.SEEK_HOLE) - 2**40, failure(os.lseek, file, 2**60, os.SEEK_DATA))
print(failure(os.pwrite, file, b'x', 2**60), failure(os.ftruncate, file, 2**60))
os.fsync(file)
os.fdatasync(file)
os.fsync(os.open('.', os.O_RDONLY))`),
      ['61000064650067680000', '0 10 ENXIO', 'EFBIG EFBIG'],
    );
    assert.deepEqual(
      (await worker.ask('calls', 'fsync')).map((args) => args[2]),
      [false, true],
    );
    assert.equal((await worker.ask('calls', 'fsyncdir')).length, 1);
  });

  test('other users are checked, and their changes drop set-id bits', async () => {
    assert.deepEqual(
      await inPython(`
changes = {'write': lambda f: os.write(f, b'x'), 'truncate': lambda f: os.ftruncate(f, 5)}
for name in *changes, 'by root', 'chown':
    os.close(os.open(name, os.O_CREAT))
    os.chmod(name, 0o6777)
os.write(os.open('by root', os.O_WRONLY), b'x')
os.chown('chown', 1, 1)
os.setuid(1234)
for name, change in changes.items():
    change(os.open(name, os.O_WRONLY))
print(*(oct(os.stat(name).st_mode & 0o7777) for name in (*changes, 'by root', 'chown')))
print(failure(os.mkdir, 'denied'))`),
      ['0o777 0o777 0o6777 0o777', 'EACCES'],
    );
    assert.equal((await worker.ask('calls', 'write')).at(-1)![2].uid, 1234);
  });

  for (const call of ['flock', 'lockf']) {
    test(`${call} conflicts, waits, can be interrupted, and ends with its holder`, async (t) => {
      const opening = `file = open('locked', 'w+')\n`;
      const holder = start(python(at('.'), `${opening}fcntl.${call}(file, fcntl.LOCK_EX)\nprint()\nsignal.pause()`));
      t.after(() => stop(holder));
      await once(holder.stdout!, 'data');
      const attempt = `${opening}print(failure(fcntl.${call}, file, fcntl.LOCK_SH | fcntl.LOCK_NB))`;
      assert.deepEqual(await inPython(attempt), ['EAGAIN']);
      const query = `${opening}print(struct.unpack('hhqqi', fcntl.fcntl(file, fcntl.F_GETLK, struct.pack('hhqqi', 0, 0, 0, 0, 0)))[::4])`;
      assert.deepEqual(await inPython(query), [call === 'lockf' ? `(1, ${holder.pid})` : '(2, 0)']);

      await worker.ask('clearCalls');
      const wait = `${opening}fcntl.${call}(file, fcntl.LOCK_EX)\nprint('locked')`;
      const [interrupted, patient] = [start(python(at('.'), wait)), inPython(wait)];
      await worker.called('setlk', 2);
      await stop(interrupted, 'SIGINT');
      await stop(holder);
      assert.deepEqual(await patient, ['locked']);
    });
  }

  test('an error keeps its errno, and an unknown one is EIO that does not switch fsync off', async () => {
    const file = await fs.open(at('file'), 'w');
    for (const [thrown, code] of [
      ['EDQUOT', /EDQUOT|-122/],
      ['ENOSYS', /EIO/],
      ['ERR_SURPRISE', /EIO/],
      ['ENOSPC', /ENOSPC/],
    ] as const) {
      await worker.ask('failWith', 'fsync', thrown);
      await assert.rejects(file.sync(), { code });
    }
    await worker.ask('failWith', 'fsync');
    await file.close();
    assert.equal((await worker.ask('takeErrors')).length, 2);
  });

  test('open decides whether cached pages are kept', async () => {
    const data = randomBytes(8192);
    await fs.writeFile(at('file'), data);
    for (const [flags, reads] of [
      [{}, true],
      [{ keepCache: true }, false],
      [{ keepCache: true, directIo: true }, true],
    ] as const) {
      await worker.ask('setOpenFlags', flags);
      await worker.ask('clearCalls');
      assert.deepEqual(await fs.readFile(at('file')), data);
      assert.equal((await worker.ask('calls', 'read')).length > 0, reads);
    }
  });
});
