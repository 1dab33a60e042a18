/** The order in which changes reach RADOS, and who hears of it when one cannot. */
import assert from 'node:assert/strict';
import { constants } from 'node:fs';
import { before, describe, it, type TestContext } from 'node:test';
import type { CephFs, OpenFile } from '../../../src/ceph/cephfs/index.js';
import { MdsSession } from '../../../src/ceph/cephfs/mds/session.js';
import { MessageType } from '../../../src/ceph/cephfs/wire/constants.js';
import { Pool } from '../../../src/ceph/rados/pool.js';
import { deferred } from '../../../src/ceph/support/wait.js';
import { askMds, Scratch } from '../../harness/cephfs.js';
import { TestNode } from '../../harness/engine.js';
import { eventually } from '../../harness/process.js';
import { privateCluster } from '../../harness/test-cluster.js';

const { O_RDONLY, O_WRONLY, O_RDWR } = constants;
const cluster = await privateCluster({
  osds: 1,
  mds: 1,
  store: 'memstore',
  config: {
    'mds beacon interval': 1,
    'mds beacon grace': 120,
    'mds session blocklist on evict': false,
    'mgr tick period': 1,
    'mgr stats period': 1,
    'mon tick interval': 1,
  },
});

const bytes = (text: string) => Buffer.from(text);
const hole = (offset: number, length: number) => ({ offset, length, zero: true, keepSize: true });
const objectOf = ({ inode }: OpenFile) => `${inode.number.toString(16)}.00000000`;
const stored = (file: OpenFile, pool = 'cephfs_data') => cluster.rados('-p', pool, 'get', objectOf(file), '-');
const userWith = (osd: string) => cluster.createUser({ mon: 'allow r', mds: 'allow rwp', osd });
const evict = (fs: CephFs) => askMds(cluster, 'a', 'client', 'evict', `id=${fs.client.rados.globalId}`);
const pauseJournal = (paused: boolean) => askMds(cluster, 'a', 'config', 'set', 'mds_log_pause', `${paused}`);

/** Keeps buffered writes in memory until something asks for them. */
const stopTimedWriteBack = (t: TestContext, fs: CephFs) => t.mock.method(fs.client.flusher, 'tick', () => {});

async function fileWith(fs: CephFs, name: string, content: string) {
  const file = await fs.create(fs.root, name);
  await file.write(0, bytes(content));
  await file.sync();
  return file;
}

/** Keeps this process's writes from the OSDs, as a full pool or a degraded object does. Reads go on. */
function holdWrites(t: TestContext) {
  const { operate } = Pool.prototype;
  const [held, released] = [deferred(), deferred()];
  t.mock.method(Pool.prototype, 'operate', async function (this: Pool, name, operation, options) {
    if (operation.writes) await (held.resolve(), released.promise);
    return operate.call(this, name, operation, options);
  });
  return { held: held.promise, release: () => released.resolve() };
}

async function restartMds() {
  await cluster.stopDaemon('mds.a');
  await cluster.ceph('mds', 'fail', 'a');
  cluster.startDaemon('mds.a');
  await eventually('an active MDS', async () => (await cluster.ceph('mds', 'stat')).includes('up:active'));
}

describe('the order of changes to a CephFS file', { timeout: 300_000 }, () => {
  it('holds in a pool that fills up while writes are buffered', async (t) => {
    const scratch = await Scratch.during(t, cluster);
    const [fs, evicted] = [await scratch.library(), await scratch.library()];
    for (const each of [fs, evicted]) stopTimedWriteBack(t, each);
    const [punched, spared, cut] = await Promise.all(['a', 'b', 'c'].map((name) => fileWith(fs, name, 'AAAAAAAA')));
    const orphan = await fileWith(evicted, 'd', 'AAAAAAAA');
    for (const file of [punched, spared, cut, orphan]) await file.write(0, bytes('BBBB'));
    const setQuota = (objects: string) =>
      cluster.ceph('osd', 'pool', 'set-quota', 'cephfs_data', 'max_objects', objects);
    await setQuota('1');
    await eventually('a full pool', () => [punched, orphan].every(({ state }) => state.objects.isFull));

    const waiting = [punched.allocate(hole(0, 2)), fs.setAttributes(cut.inode, { size: 2 })];
    try {
      spared.flush();
      orphan.flush();
      await evict(evicted);
      await eventually('the loss of the session', () => orphan.failure);
      await t.test('other ranges can still be punched and read', async () => {
        const options = { direct: true, signal: AbortSignal.timeout(20_000) };
        await spared.allocate(hole(5, 2), options);
        assert.equal(String(await spared.read(4, 4, options)), 'A\0\0A');
        assert.equal(String(await spared.read(0, 8)), 'BBBBA\0\0A');
      });
      await t.test('new writes fail', async () => {
        await assert.rejects(spared.write(0, bytes('C')), { code: 'ENOSPC' });
        await assert.rejects(spared.append(bytes('C')), { code: 'ENOSPC' });
      });
    } finally {
      await setQuota('0');
    }
    await Promise.all([...waiting, punched.sync(), spared.sync()]);
    await t.test('a hole stays a hole', async () => assert.equal(await stored(punched), '\0\0BBAAAA'));
    await t.test('a truncation stays one', async () => {
      await fs.setAttributes(cut.inode, { size: 4 });
      assert.equal(String(await cut.read(0, 8, { direct: true })), 'BB\0\0');
    });
    await t.test('what was reported as lost never arrives', async () => {
      await eventually('the pool to have room', () => !orphan.state.objects.isFull);
      const again = await evicted.open(orphan.inode, O_WRONLY);
      await again.write(7, bytes('Z'), { direct: true });
      assert.equal(await stored(orphan), 'AAAAAAAZ');
    });
  });

  it('shows a reader a buffered write while a direct one to the same range is held up', async (t) => {
    const fs = await (await Scratch.during(t, cluster)).library();
    const file = await fileWith(fs, 'file', 'AAAA');
    const { held, release } = holdWrites(t);
    await file.write(0, bytes('BBBB'));
    const direct = file.write(1, bytes('CC'), { direct: true });
    await held;
    const seen = await file.read(0, 4).finally(release);
    await direct;
    assert.deepEqual([String(seen), String(await file.read(0, 4)), await stored(file)], ['BBBB', 'BCCB', 'BCCB']);
  });

  it('does not let a write that was given up land on a later one', async (t) => {
    const fs = await (await Scratch.during(t, cluster)).library();
    const file = await fileWith(fs, 'file', 'A');
    // Only the first goes beyond what the MDS allows, and so has to ask.
    const offset = file.inode.caps.maxSize - 2;
    const given = file.write(offset, bytes('1111'), { signal: AbortSignal.abort() });
    await assert.rejects(given, { code: 'ECANCELED' });
    await file.write(offset, bytes('22'));
    await eventually('the first write', () => file.inode.size === offset + 4);
    assert.equal(String(await file.read(offset, 4, { direct: true })), '2211');
  });

  it('writes nothing as a new client before the one that it replaces is fenced', async (t) => {
    const scratch = await Scratch.during(t, cluster);
    const [fs, peer] = [await scratch.library(), await scratch.library()];
    const file = await fileWith(fs, 'file', 'A');
    // With a second writer, the MDS need take nothing from our old session to let the new one write.
    await (await peer.open(await peer.resolve('file'), O_WRONLY)).write(1, bytes('B'));
    const { send } = MdsSession.prototype;
    const reclaim = deferred<() => void>();
    t.mock.method(MdsSession.prototype, 'send', function (this: MdsSession, type, front, extras) {
      if (type === MessageType.reclaim) reclaim.resolve(() => send.call(this, type, front, extras));
      else send.call(this, type, front, extras);
    });
    await file.write(0, bytes('C'));
    fs.client.evicted(new Error('the test says so'));
    const sendReclaim = await reclaim.promise;
    let written = false;
    const writing = file.write(0, bytes('D')).then(() => (written = true));
    const early = await eventually('the write to start', () => written || file.inode.caps.writing).then(() =>
      stored(file),
    );
    sendReclaim();
    await writing;
    assert.deepEqual([early, await stored(file)], ['CB', 'DB']);
  });
});

describe('a CephFS client that dies', { timeout: 300_000 }, () => {
  async function watched(t: TestContext) {
    const scratch = await Scratch.during(t, cluster);
    const risks: boolean[] = [];
    const stateObserver = {
      riskChanged: (inode) => void risks.push(inode.atRisk),
      sessionNamed() {},
      locksChanged() {},
      fileFailed() {},
    };
    return { scratch, risks, fs: await scratch.library({ stateObserver }) };
  }

  it('has nothing to lose by writes that it never buffers', async (t) => {
    const { fs, risks } = await watched(t);
    const file = await fs.create(fs.root, 'file');
    await file.write(0, bytes('ab'), { sync: 'data' });
    await file.append(bytes('cd'), { sync: 'all' });
    await fs.setAttributes(file.inode, { size: 4 });
    await file.write(4, bytes('ef'), { direct: true });
    await file.allocate(hole(1, 1));
    await file.allocate({ offset: 0, length: 9, zero: false, keepSize: false });
    assert.deepEqual([risks, await stored(file)], [[], 'a\0cdef']);
    await file.write(0, bytes('buffered'));
    assert.deepEqual(risks, [true]);
  });

  it("is only a pause for the synchronous and direct writes that the engine's worker had under way", async (t) => {
    const [scratch, node] = await Promise.all([Scratch.create(cluster), TestNode.start()]);
    const osd = cluster.daemons.get('osd.0')!;
    t.after(async () => {
      osd.kill('SIGCONT');
      await node.remove();
      await scratch.remove();
    });
    const [volumeId, mountPoint] = ['volume', await scratch.newMountPoint()];
    const { path } = scratch;
    await node.client.mountCephfs({
      volumeId,
      credentials: cluster.admin,
      path,
      mountPoint,
      readOnly: false,
      shared: true,
    });
    const modes = ['O_RDWR | os.O_DSYNC', 'O_WRONLY | os.O_DSYNC', 'O_RDWR | os.O_SYNC', 'O_RDWR | O_DIRECT'];
    const apps = modes.map(() => scratch.program(mountPoint));
    for (const [index, app] of apps.entries())
      await app.run(
        `name = '${index}'\nfd = os.open(name, O_CREAT | ${modes[index]})\nos.write(fd, b'A'); os.fsync(fd)`,
      );
    const observer = scratch.program(mountPoint);
    await observer.run('0');

    osd.kill('SIGSTOP');
    const writes = apps.map((app) => app.outcome(`os.pwrite(fd, b'B', 1)`));
    for (const app of apps) await app.blocked();
    // The worker takes requests in order, so with this answer it has begun the writes.
    await observer.run(`os.getxattr('.', 'ceph.client_id')`);
    await node.engine.killWorker();
    osd.kill('SIGCONT');
    assert.deepEqual(await Promise.all(writes), ['ok', 'ok', 'ok', 'ok']);
    for (const app of apps) assert.equal(await app.run(`os.close(fd)\nget(name)`), 'AB');
    // A session that is left behind would keep the next failover waiting.
    for (const program of [...apps, observer]) await program.run(`os.chdir('/')`);
    await eventually('the volume to be detached', () => node.client.detach(volumeId).then(() => true));
  });

  it('had waited for the journal before it called a synchronous write, or syncAll, done', async (t) => {
    const { fs } = await watched(t);
    stopTimedWriteBack(t, fs);
    const files = await Promise.all(['a', 'b', 'c', 'd'].map((name) => fileWith(fs, name, 'A')));
    const done: string[] = [];
    await files[3].write(1, bytes('B'));
    await pauseJournal(true);
    const calls = Object.entries({
      write: files[0].write(1, bytes('B'), { sync: 'data' }),
      append: files[1].append(bytes('B'), { sync: 'data' }),
      overwrite: files[2].write(0, bytes('B'), { sync: 'all' }),
      syncAll: fs.syncAll(),
    }).map(([name, call]) => call.then(() => done.push(name)));
    try {
      for (const file of files) await eventually('the data', async () => (await stored(file)).includes('B'));
      assert.deepEqual(done, []);
    } finally {
      await pauseJournal(false);
    }
    await Promise.all(calls);
  });

  it('leaves the size of a file whose end it had written and then punched', async (t) => {
    const { fs, scratch } = await watched(t);
    stopTimedWriteBack(t, fs);
    const file = await fileWith(fs, 'file', 'A');
    await file.write(0, bytes('12345678'), { direct: true });
    await file.allocate(hole(4, 4));
    fs.abort();
    await evict(fs);
    const next = await scratch.library();
    assert.equal((await next.stat(await next.resolve('file'))).size, 8);
  });

  it('repeats a synchronous write that the loss of its session cuts short', async (t) => {
    const { fs, scratch } = await watched(t);
    const file = await fileWith(fs, 'file', 'A');
    await pauseJournal(true);
    const writing = file.write(1, bytes('B'), { sync: 'data' });
    try {
      await eventually('the size to be sent', () => file.inode.caps.unsaved && file.inode.reportedSize === 2);
      fs.client.evicted(new Error('the test says so'));
    } finally {
      await pauseJournal(false);
    }
    await writing;
    const next = await scratch.library();
    assert.equal(String(await (await next.open(await next.resolve('file'))).read(0, 9)), 'AB');
  });
});

describe('a CephFS write that cannot be stored', { timeout: 300_000 }, () => {
  before(async () => {
    await cluster.ceph('osd', 'pool', 'create', 'second', '1');
    await cluster.ceph('fs', 'add_data_pool', 'cephfs', 'second');
  });

  async function withLayout(fs: CephFs, name: string, layout: string) {
    const file = await fs.create(fs.root, name);
    await fs.setXattr(file.inode, 'ceph.file.layout', layout);
    return file;
  }

  it('fails at once in a pool or namespace that the key may not write, and nowhere else', async (t) => {
    const scratch = await Scratch.during(t, cluster);
    const fs = await scratch.library(await userWith('allow r, allow w pool=cephfs_data namespace=ours'));
    const allowed = await withLayout(fs, 'allowed', 'pool_namespace=ours');
    await allowed.write(0, bytes('stored'));
    await allowed.sync();
    assert.equal(await cluster.rados('-p', 'cephfs_data', '-N', 'ours', 'get', objectOf(allowed), '-'), 'stored');

    for (const layout of ['pool=cephfs_data', 'pool_namespace=theirs', 'pool=second pool_namespace=ours']) {
      const file = await withLayout(fs, layout, layout);
      await assert.rejects(file.write(0, bytes('x')), { code: 'EPERM', message: /do not allow writing to .*pool/ });
      await assert.rejects(file.append(bytes('x')), { code: 'EPERM' });
      await assert.rejects(file.write(0, bytes('x'), { direct: true }), { code: 'EPERM' });
      assert.equal((await fs.stat(file.inode)).size, 0);
      await file.close();
    }
    await fs.syncAll();
  });

  it('is no hole to a key that may not read the pool', async (t) => {
    const scratch = await Scratch.during(t, cluster);
    await (await fileWith(await scratch.library(), 'file', 'secret')).close();
    const fs = await scratch.library(await userWith('allow rw pool=second'));
    const file = await fs.open(await fs.resolve('file'));
    for (const direct of [false, true]) await assert.rejects(file.read(0, 9, { direct }), { code: 'EPERM' });
  });

  it('is reported when the pool goes from under it, and no more are taken', async (t) => {
    const scratch = await Scratch.during(t, cluster);
    await cluster.ceph('osd', 'pool', 'create', 'doomed', '1');
    await cluster.ceph('fs', 'add_data_pool', 'cephfs', 'doomed');
    const fs = await scratch.library();
    stopTimedWriteBack(t, fs);
    const [dirty, clean, unused] = await Promise.all(
      ['a', 'b', 'c'].map((name) => withLayout(fs, name, 'pool=doomed')),
    );
    await clean.write(0, bytes('x'), { direct: true });
    await dirty.write(0, bytes('x'));
    // An MDS turns read-only if it cannot store a file's backtrace.
    await fs.sync(clean.inode);
    await askMds(cluster, 'a', 'flush', 'journal');
    await cluster.ceph('fs', 'rm_data_pool', 'cephfs', 'doomed');
    await cluster.removePool('doomed');
    await fs.client.rados.waitForLatestMap();
    for (const file of [clean, unused])
      await assert.rejects(file.write(0, bytes('x')), { code: 'EIO', message: /has been deleted/ });
    await assert.rejects(dirty.sync(), { code: 'EIO' });
  });

  it('is reported once the key has lost its rights, and no more are taken', async (t) => {
    const scratch = await Scratch.during(t, cluster);
    const login = await userWith('allow rw');
    const fs = await scratch.library(login);
    stopTimedWriteBack(t, fs);
    const names = ['open', 'closed', 'forgotten', 'later'];
    const [open, closed, forgotten, later] = await Promise.all(names.map((name) => fileWith(fs, name, 'A')));
    for (const file of [open, closed, forgotten]) await file.write(0, bytes('never stored'));
    await cluster.ceph('auth', 'caps', `client.${login.user}`, 'mon', 'allow r', 'mds', 'allow rw', 'osd', 'allow r');
    // Caps come with a ticket, which an OSD looks at only on a new connection.
    fs.client.rados.monitors.renewTickets();
    await cluster.ceph('osd', 'down', '0');
    await fs.client.rados.waitForLatestMap();
    const reader = await fs.open(open.inode, O_RDONLY);
    await forgotten.close();
    // The kernel passes a close on in two steps, and the program hears only of the first.
    closed.flush();
    await eventually('the write-back to fail', () => closed.failure);
    await closed.release();

    await assert.rejects(open.sync(), { code: 'EIO', message: /was lost.*EPERM/ });
    await assert.rejects(later.write(0, bytes('x')), { code: 'EPERM' });
    await assert.rejects(open.sync(), { code: 'EIO' });
    await assert.rejects(open.close(), { code: 'EIO' });
    await assert.rejects(reader.sync(), { code: 'EIO' });
    await reader.sync();
    await assert.rejects(fs.syncAll(), { code: 'EIO', message: /was lost/ });
    const again = await fs.open(closed.inode, O_RDONLY);
    await assert.rejects(again.sync(), { code: 'EIO' });
    await again.sync();
    await assert.rejects(fs.unmount(), { code: 'EIO', message: /changes to 1 files were lost/ });
  });

  it('is not taken for saved by an MDS that no longer lets the key write', async (t) => {
    const scratch = await Scratch.during(t, cluster);
    const login = await userWith('allow rw');
    const fs = await scratch.library(login);
    stopTimedWriteBack(t, fs);
    const file = await fileWith(fs, 'file', 'A');
    const closed = await fileWith(fs, 'closed', 'A');
    await closed.close();
    await file.write(1, bytes('B'));
    await cluster.ceph('auth', 'caps', `client.${login.user}`, 'mon', 'allow r', 'mds', 'allow r', 'osd', 'allow rw');
    fs.client.rados.monitors.renewTickets();
    await restartMds();
    await assert.rejects(file.sync(), { code: 'EIO', message: /no longer lets the key write/ });
    await assert.rejects(fs.open(closed.inode, O_RDWR), { code: 'EACCES' });
    await assert.rejects(fs.setAttributes(closed.inode, { mode: 0o600 }), { code: 'EACCES' });
  });

  it('fails once the MDS is read-only, which keeps what was buffered', async (t) => {
    const scratch = await Scratch.during(t, cluster);
    const fs = await scratch.library();
    const file = await fileWith(fs, 'file', 'A');
    await file.write(1, bytes('B'));
    await askMds(cluster, 'a', 'force_readonly');
    await assert.rejects(fs.mkdir(fs.root, 'directory'), { code: 'EROFS' });
    await assert.rejects(file.write(2, bytes('C')), { code: 'EROFS' });
    await assert.rejects(fs.setAttributes(file.inode, { mode: 0o600 }), { code: 'EROFS' });
    await file.sync();
    const next = await scratch.library();
    assert.equal(String(await (await next.open(await next.resolve('file'))).read(0, 9)), 'AB');
  });
});
