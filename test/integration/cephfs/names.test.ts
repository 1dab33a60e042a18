// What stays in use when its name changes or goes. These also run on the kernel's client, which sets the standard.
import assert from 'node:assert/strict';
import { mkdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { describe, it, type TestContext } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { attempt, eventually, run } from '../../harness/process.js';
import { sharedCluster } from '../../harness/test-cluster.js';
import { twoMounts } from '../../harness/two-mounts.js';

const cluster = await sharedCluster();

/** By then a client has given up what it holds of a deleted file, if it is going to, and the MDS has purged it. */
const PURGE_MS = 8000;

const HANDLES = `
  def handle(path):
    result = ctypes.create_string_buffer(struct.pack('Ii', 128, 0), 136)
    checked(libc.name_to_handle_at(-100, path.encode(), result, ctypes.byref(ctypes.c_int()), 0))
    return result
  def reopen(handle):
    fd = libc.open_by_handle_at(top, handle, O_RDONLY); checked(fd)
    return fd
  top = os.open('.', O_RDONLY)`;

async function bind(t: TestContext, source: string, target: string) {
  await run(['mount', '--bind', source, target]);
  const unbind = () => attempt(['umount', '--lazy', target]);
  t.after(unbind);
  return unbind;
}

const isStored = (inode: string) =>
  cluster.rados('-p', 'cephfs_data', 'stat', `${inode}.00000000`).then(
    () => true,
    () => false,
  );

const storedFile = (name: string, text: string) => `
  fd = os.open('${name}', O_WRONLY | O_CREAT); os.write(fd, b'${text}'); os.fsync(fd); os.close(fd)
  '%x' % os.stat('${name}').st_ino`;

describe('names that change', { timeout: 900_000 }, () => {
  const newPlace = twoMounts(cluster);

  it('leave a subdirectory mounted, with what is mounted inside it, when another client renames it', async (t) => {
    const { paths, local, program } = await newPlace();
    const [pod, remote] = [program(0), program(1)];
    await pod.run(`os.mkdir('site'); os.mkdir('elsewhere'); put('site/page', b'one'); put('site/app.conf', b'')`);
    await Promise.all([mkdir(join(local, 'pod')), writeFile(join(local, 'key'), 'settings')]);
    const unbind = await bind(t, join(paths[0], 'site'), join(local, 'pod'));
    await run(['mount', '--bind', join(local, 'key'), join(local, 'pod/app.conf')]);
    const look = `[get('page'), get('app.conf'), sorted(os.listdir())]`;
    await pod.run(`os.chdir('${local}/pod')\n${look}`);

    await remote.run(`put('site/upload', b''); os.rename('site', 'elsewhere/old'); os.mkdir('site')`);
    await remote.run(`put('site/page', b'other'); put('elsewhere/old/page', b'two')`);
    assert.deepEqual(await pod.run(look), ['two', 'settings', ['app.conf', 'page', 'upload']]);
    await pod.run(`put('mine', b'three')`);
    assert.equal(await remote.run(`get('elsewhere/old/mine')`), 'three');
    // Once this node has looked the old name up, the mount still shows the directory that it was made of.
    assert.equal(await pod.run(`get('${paths[0]}/site/page')`), 'other');
    assert.deepEqual(await pod.run(`[get('page'), get('${paths[0]}/elsewhere/old/mine')]`), ['two', 'three']);
    await pod.run(`os.chdir('/')`);
    await unbind();
  });

  it('leave what is in use usable once it is deleted, and free it when it is let go', async (t) => {
    const { paths, local, program } = await newPlace();
    const [user, remote] = [program(0), program(1)];
    const mounted = await remote.run(storedFile('config', 'old'));
    const idle = await remote.run(storedFile('idle', 'idle'));
    await remote.run(`os.mkdir('site')`);
    await Promise.all([mkdir(join(local, 'site')), writeFile(join(local, 'config'), '')]);
    const unbinds = [];
    for (const name of ['site', 'config']) unbinds.push(await bind(t, join(paths[0], name), join(local, name)));
    const held = await user.run(storedFile('held', 'held'));
    await user.run(`
      get('idle'); os.mkfifo('fifo'); os.mkdir('cwd')
      fifo = os.open('fifo', O_RDWR); path = os.open('held', os.O_PATH); os.chdir('cwd')
      os.unlink('../fifo'); os.unlink('../held'); os.rmdir('../cwd')`);
    await remote.run(
      `put('new', b'new'); os.rename('new', 'config'); os.unlink('idle'); os.rmdir('site'); os.mkdir('site')`,
    );
    await Promise.all([sleep(PURGE_MS), eventually('the idle file to be purged', async () => !(await isStored(idle)))]);

    const links = `[s.st_nlink for s in (os.fstat(fifo), os.fstat(path), os.stat('${local}/config'))]`;
    assert.deepEqual(await user.run(links), [0, 0, 0]);
    assert.deepEqual(await user.run(`[stat.S_ISDIR(os.stat(name).st_mode) for name in ('.', '${local}/site')]`), [
      true,
      true,
    ]);
    assert.deepEqual(await user.run(`[get('${local}/config'), get(f'/proc/self/fd/{path}')]`), ['old', 'held']);
    assert.equal(await user.outcome(`put('${local}/site/file', b'')`), 'ENOENT');

    await user.run(`os.close(path); os.chdir('/')`);
    for (const unbind of unbinds) await unbind();
    await eventually('the files to be purged', async () => !(await isStored(mounted)) && !(await isStored(held)));
  });

  it('leave a file handle good after the kernel has forgotten its inode, until the file is deleted', async () => {
    const { paths, program } = await newPlace();
    const [server, remote] = [program(0), program(1)];
    await server.run(HANDLES);
    await server.run(`
      os.makedirs('a/b/c'); put('a/b/c/file', b'kept'); put('doomed', b'')
      file, directory, doomed = handle('a/b/c/file'), handle('a/b/c'), handle('doomed'); os.unlink('doomed')`);
    await remote.run(`os.rename('a/b', 'moved')`);
    await server.run(`for _ in range(4): put('/proc/sys/vm/drop_caches', b'2')`);
    assert.equal(await server.run('os.read(reopen(file), 9)'), 'kept');
    assert.deepEqual(await server.run(`fd = reopen(directory)\n[os.listdir(fd), os.readlink(f'/proc/self/fd/{fd}')]`), [
      ['file'],
      `${paths[0]}/moved/c`,
    ]);
    assert.equal(await server.outcome('reopen(doomed)'), 'ESTALE');
  });
});
