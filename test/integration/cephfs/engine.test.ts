import assert from 'node:assert/strict';
import { release } from 'node:os';
import { after, before, describe, it, type TestContext } from 'node:test';
import { checkFuseVersion } from '../../../src/doctor/node.js';
import { askMds, isMounted, MIB, Scratch, type Mounted, type Program } from '../../harness/cephfs.js';
import { uniqueName } from '../../harness/cluster.js';
import { TestNode } from '../../harness/engine.js';
import { eventually, run } from '../../harness/process.js';
import { sharedCluster } from '../../harness/test-cluster.js';

const cluster = await sharedCluster();

describe('CephFS in the engine', { timeout: 900_000 }, () => {
  let scratch: Scratch;
  let node: TestNode;
  let theirs: Mounted;

  before(async () => {
    scratch = await Scratch.create(cluster);
    [node, theirs] = await Promise.all([TestNode.start(), scratch.cephFuse()]);
  });
  after(async () => {
    await node.remove();
    await scratch.remove();
  });

  /** A volume with an application on it, and a judge that sees the same files through ceph-fuse. */
  async function attach(t: TestContext) {
    const volumeId = uniqueName('volume');
    const judge = theirs.program();
    await judge.run(`os.mkdir('${volumeId}')\nos.chdir('${volumeId}')`);
    const mountPoint = await scratch.newMountPoint();
    const path = `${scratch.path}/${volumeId}`;
    const credentials = await cluster.createUser({
      mon: 'allow r',
      mds: `allow rws path=${path}`,
      osd: 'allow rw tag cephfs data=cephfs',
    });
    const request = { volumeId, credentials, path, mountPoint, readOnly: false, shared: true };
    await node.client.mountCephfs(request);
    const programs: Program[] = [];
    const program = () => programs[programs.push(scratch.program(mountPoint)) - 1];
    const detach = async () => {
      for (const { child } of programs) child.kill('SIGKILL');
      await eventually('the volume to be detached', () => node.client.detach(volumeId).then(() => true));
    };
    t.after(detach);
    return { volumeId, request, mountPoint, judge, app: program(), program, detach };
  }

  async function killWorker(volumeId: string) {
    await node.engine.killWorker();
    await node.becomes(volumeId, 'healthy');
  }

  async function upgrade(volumeId: string) {
    const old = node.engine;
    await node.startEngine();
    await eventually(
      'the old engine to hand over',
      () => old.lines.some((line) => line.includes('handed')) || !old.running,
    );
    await node.becomes(volumeId, 'healthy');
  }

  it('refuses to detach a mount that is in use or bound, and saves everything when it does', async (t) => {
    const { volumeId, mountPoint, app, judge, detach } = await attach(t);
    await judge.run(`os.setxattr('.', 'ceph.quota.max_bytes', b'${8 * MIB}')`);
    assert.equal(await app.run(`s = os.statvfs('.')\ns.f_blocks * s.f_frsize`), 8 * MIB);
    assert.equal(await app.outcome(`os.setxattr('.', 'ceph.quota.max_bytes', b'0')`), 'EPERM');
    await app.run(`put('file', b'saved')`);
    await assert.rejects(node.client.detach(volumeId), { code: 'EBUSY' });

    const bound = await scratch.newMountPoint();
    await run(['mount', '--bind', mountPoint, bound]);
    await app.run(`os.chdir('/')`);
    await assert.rejects(node.client.detach(volumeId), { code: 'EBUSY', message: /still bound/ });
    assert.ok(isMounted(mountPoint));
    await run(['umount', bound]);
    await detach();
    assert.equal(isMounted(mountPoint), false);
    assert.equal(await judge.run(`get('file')`), 'saved');
  });

  it('answers a repeated mount only once a new worker serves the volume', async (t) => {
    const { request } = await attach(t);
    await node.engine.killWorker();
    assert.equal((await node.client.mountCephfs(request)).health, 'healthy');
  });

  for (const [event, happen] of [
    ['an upgrade', upgrade],
    ['the death of the worker', killWorker],
  ] as const) {
    it(`carries open files, listings, snapshots and locks across ${event}`, async (t) => {
      const { volumeId, app, program, judge } = await attach(t);
      await app.run(`
        os.makedirs('tree/many'); os.mkdir('tree/gone'); put('tree/gone/file', b'deleted since')
        put('tree/old', b'snapshot'); os.mkdir('tree/.snap/s'); put('tree/old', b'changed')
        past = os.open('tree/.snap/s/old', O_RDONLY)
        os.rename('tree/gone/file', 'file'); os.rmdir('tree/gone'); os.unlink('file'); gone = os.open('tree/.snap/s/gone', os.O_PATH)
        for n in range(400): os.symlink('x', 'tree/many/%0200d' % n)
        listing = os.scandir('tree/many'); seen = [next(listing).name]
        locked = os.open('locked', O_RDWR | O_CREAT); fcntl.lockf(locked, fcntl.LOCK_EX, 10, 0); fcntl.flock(locked, fcntl.LOCK_EX)
        deleted = os.open('deleted', O_RDWR | O_CREAT); os.write(deleted, b'still here'); os.fsync(deleted); os.unlink('deleted')
        put('stale', b'one'); stale = os.open('stale', O_RDONLY); os.fsync(stale); os.pread(stale, 9, 0)
        os.fsync(os.open('tree/old', O_RDONLY)); os.read(os.open('file', O_RDONLY, dir_fd=gone), 1)`);
      // One waits here for the other's lock, and the other for ours.
      await judge.run(`fd = os.open('locked', O_RDWR)\nfcntl.lockf(fd, fcntl.LOCK_EX, 1, 50)`);
      const local = program();
      const localWait = local.outcome(`fcntl.lockf(os.open('locked', O_RDWR), fcntl.LOCK_EX, 1, 50)`);
      const remote = theirs.program();
      await remote.run(`fd = os.open('${volumeId}/locked', O_RDWR)`);
      let overtaken = false;
      const remoteWait = remote.run('fcntl.flock(fd, fcntl.LOCK_EX)').then(() => (overtaken = true));
      await Promise.all([local.blocked(), remote.blocked()]);

      await happen(volumeId);
      await happen(volumeId);

      assert.equal(await judge.outcome('fcntl.lockf(fd, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, 5)'), 'EAGAIN');
      await judge.run(`fcntl.lockf(fd, fcntl.LOCK_UN)\nos.pwrite(os.open('stale', O_WRONLY), b'two', 0)`);
      const isResent = event === 'an upgrade' || checkFuseVersion(release()).status === 'ok';
      assert.equal(await localWait, isResent ? 'ok' : 'ECONNABORTED');
      const results = await app.run(`
        seen += [entry.name for entry in listing]
        os.write(locked, b'under lock'); os.fsync(locked); os.write(deleted, b'!')
        assert os.read(os.open('file', O_RDONLY, dir_fd=gone), 99) == b'deleted since'
        [len(seen), len(set(seen)), os.pread(deleted, 99, 0), os.pread(past, 99, 0), os.pread(stale, 9, 0), get('tree/.snap/s/old')]`);
      assert.deepEqual(results, [400, 400, 'still here!', 'snapshot', 'two', 'snapshot']);
      assert.equal(overtaken, false);
      await app.run('os.close(locked)');
      await remoteWait;
      await judge.run('fcntl.lockf(fd, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, 5)');
    });

    it(`keeps what is in use without a name, and barriers, across ${event}`, async (t) => {
      const { volumeId, app, judge } = await attach(t);
      await app.run(`
        put('held', b'held'); path = os.open('held', os.O_PATH); held = os.open('held', O_RDONLY); os.fsync(held); os.close(held); os.unlink('held')
        os.mkfifo('fifo'); fifo = os.open('fifo', O_RDWR); os.unlink('fifo')
        fd = os.open('mapped', O_RDWR | O_CREAT); os.write(fd, b'old'); os.fsync(fd); mapping = mmap.mmap(fd, 3); mapping[:3]
        time.sleep(2.5)`);
      await happen(volumeId);
      await judge.run(`other = os.open('mapped', O_WRONLY); os.pwrite(other, b'new and longer', 0)`);
      const seen = await app.run(`
        fcntl.flock(fd, fcntl.LOCK_EX); time.sleep(2.5)
        [mapping[:3], os.lseek(fd, 0, os.SEEK_END), os.fstat(fifo).st_nlink, get(f'/proc/self/fd/{path}')]`);
      assert.deepEqual(seen, ['new', 14, 0, 'held']);
    });
  }

  it('loses nothing that a busy writer had buffered at an upgrade', async (t) => {
    const { volumeId, app, judge } = await attach(t);
    const writing = app.run(`
      fd = os.open('log', O_WRONLY | O_CREAT | O_APPEND); n = 0
      while not os.path.exists('stop'):
        os.write(fd, b'%d\\n' % n); put(f'file{n % 20}', b'%d' % n); n += 1; time.sleep(0.005)
      os.close(fd)
      n`);
    await eventually('the writer to start', () => judge.run(`os.path.exists('file19')`));
    await upgrade(volumeId);
    await judge.run(`put('stop', b'')`);
    const count = await writing;
    assert.equal(await judge.run(`get('log')`), Array.from({ length: count }, (_, index) => `${index}\n`).join(''));
    assert.equal(await judge.run(`get('file${(count - 1) % 20}')`), `${count - 1}`);
  });

  it('fails just the files whose unsaved data died with the worker', async (t) => {
    const { volumeId, app, judge } = await attach(t);
    await app.run(`
      synced = os.open('synced', O_RDWR | O_CREAT); os.write(synced, b'safe'); os.fsync(synced)
      direct = os.open('direct', O_RDWR | O_CREAT | O_DIRECT); os.write(direct, b'in RADOS')
      dirty = os.open('dirty', O_RDWR | O_CREAT); os.write(dirty, b'in memory')
      os.kill(${node.engine.workerPid}, signal.SIGSTOP)`);
    await killWorker(volumeId);
    assert.equal(await app.outcome('os.fsync(dirty)'), 'EIO');
    assert.match((await node.client.status(volumeId))!.problem!, /unsaved changes of inode 0x\w+ were lost/);
    await killWorker(volumeId);
    assert.equal(await app.outcome(`os.write(dirty, b'more')`), 'EIO');
    assert.equal(await app.outcome('os.close(dirty)'), 'EIO');
    await app.run(`os.write(synced, b' and sound'); os.fsync(synced); os.fsync(direct); put('dirty', b'again')`);
    assert.deepEqual(await judge.run(`[get(name) for name in ('synced', 'direct', 'dirty')]`), [
      'safe and sound',
      'in RADOS',
      'again',
    ]);
  });

  it('reports a mount whose whole engine died, and attaches it anew', async (t) => {
    const { volumeId, request, app, program } = await attach(t);
    await app.run(`fd = os.open('file', O_WRONLY | O_CREAT); os.write(fd, b'synced'); os.fsync(fd)`);
    await node.engine.kill();
    await node.startEngine();
    await node.becomes(volumeId, 'dead');
    assert.equal(await app.outcome(`os.write(fd, b'x')`), 'ENOTCONN');
    await node.client.mountCephfs(request);
    const sessions = await askMds(cluster, 'a', 'session', 'ls');
    assert.equal(sessions.filter(({ client_metadata }) => client_metadata.volume_id === volumeId).length, 1);
    assert.equal(await program().run(`get('file')`), 'synced');
  });

  it("fails the calls on a dead mount though the old worker still holds the kernel's connection", async (t) => {
    const { volumeId, mountPoint, app } = await attach(t);
    await app.run(`put('file', b'')`);
    const restart = () => node.startEngine().then(() => node.becomes(volumeId, 'dead'));
    assert.equal(await node.engine.strand(app, restart), 'ECONNABORTED');
    assert.ok(isMounted(mountPoint), 'a pod that starts now would write to the bare directory');
  });
});
