import assert from 'node:assert/strict';
import { after, describe, it, type TestContext } from 'node:test';
import type { EngineClient } from '../../../src/engine/client.js';
import { Scratch } from '../../harness/cephfs.js';
import { uniqueName } from '../../harness/cluster.js';
import { BlockLoad, exportImage, TestNode, writeDevice } from '../../harness/engine.js';
import { eventually, stop } from '../../harness/process.js';
import { Release } from '../../harness/released.js';
import { sharedCluster } from '../../harness/test-cluster.js';
import { upgradeEngine } from './upgrade.js';

const [cluster, release] = await Promise.all([sharedCluster(), Release.build()]);
const released = await release.import('engine/client.js');

describe('volumes of the released engine', async () => {
  const scratch = await Scratch.create(cluster);
  after(() => scratch.remove());
  const theirs = await scratch.cephFuse();
  const credentials = cluster.admin;

  /** A released engine, which the released node plugin's client tells what to attach. */
  async function releasedNode(t: TestContext) {
    const node = await TestNode.start({ wrapper: release.wrapper });
    const client: EngineClient = new released.EngineClient(node.directory);
    const programs: ReturnType<Scratch['program']>[] = [];
    t.after(async () => {
      await Promise.all(programs.map(({ child }) => stop(child, 'SIGKILL')));
      await node.remove();
    });
    const attachBlock = async (access: 'single-writer' | 'multi-writer') => {
      const image = uniqueName('image');
      await cluster.rbd('create', image, '--size', '16M', '--object-size', '1M');
      const request = { volumeId: image, credentials, pool: 'rbd', image, access, node: node.name };
      return { ...(await client.attachBlock(request)), request };
    };
    const mountCephfs = async (shared: boolean) => {
      const volumeId = uniqueName('volume');
      const judge = theirs.program();
      await judge.run(`os.mkdir('${volumeId}')\nos.chdir('${volumeId}')`);
      const [path, mountPoint] = [`${scratch.path}/${volumeId}`, await scratch.newMountPoint()];
      const request = { volumeId, credentials, path, mountPoint, readOnly: false, shared };
      await client.mountCephfs(request);
      const program = () => programs[programs.push(scratch.program(mountPoint)) - 1];
      return { volumeId, request, judge, program };
    };
    return { node, attachBlock, mountCephfs };
  }

  it('block volumes are handed over under load, unfenced, and outlive the next worker too', async (t) => {
    const { node, attachBlock } = await releasedNode(t);
    const volumes = await Promise.all([attachBlock('single-writer'), attachBlock('multi-writer')]);
    const loads = volumes.map(({ device }) => new BlockLoad(device));
    const progress = () => Promise.all(loads.map((load) => load.progress()));
    try {
      await progress();
      await upgradeEngine(node, release);
      await progress();
      const { blocklist } = await cluster.json('ceph', 'osd', 'dump');
      assert.ok(!(volumes[0].client! in blocklist), 'a volume moved as after a crash');
      await node.engine.killWorker();
      await progress();
    } finally {
      await Promise.all(loads.map((load) => load.stop()));
    }
    for (const [index, { volumeId, request, device }] of volumes.entries()) {
      await loads[index].verify(cluster, volumeId);
      assert.equal((await node.client.attachBlock(request)).device, device);
      await node.client.detach(volumeId);
    }
  });

  for (const shared of [true, false]) {
    it(`a busy ${shared ? 'shared' : 'single-node'} CephFS mount is handed over with all that is open`, async (t) => {
      const { node, mountCephfs } = await releasedNode(t);
      const { volumeId, judge, program } = await mountCephfs(shared);
      const [app, writer] = [program(), program()];
      await app.run(`
        os.makedirs('tree/many'); put('tree/old', b'snapshot'); os.mkdir('tree/.snap/s'); put('tree/old', b'changed')
        past = os.open('tree/.snap/s/old', O_RDONLY)
        for n in range(200): os.symlink('x', 'tree/many/%0200d' % n)
        listing = os.scandir('tree/many'); seen = [next(listing).name]
        locked = os.open('locked', O_RDWR | O_CREAT); fcntl.lockf(locked, fcntl.LOCK_EX, 10, 0); fcntl.flock(locked, fcntl.LOCK_EX)
        deleted = os.open('deleted', O_RDWR | O_CREAT); os.write(deleted, b'still here'); os.unlink('deleted')
        put('mapped', b'.' * 8192); mapped = os.open('mapped', O_RDWR); pages = mmap.mmap(mapped, 8192); pages[:6] = b'before'
        put('cached', b'one'); cached = os.open('cached', O_RDONLY); os.pread(cached, 9, 0)
        unsynced = os.open('unsynced', O_WRONLY | O_CREAT); os.write(unsynced, b'first ')`);
      const writing = writer.run(`
        fd = os.open('log', O_WRONLY | O_CREAT | O_APPEND); n = 0
        while not os.path.exists('stop'):
          os.write(fd, b'%d\\n' % n); put(f'file{n % 20}', b'%d' % n); n += 1; time.sleep(0.005)
        os.fsync(fd); os.close(fd)
        n`);
      writing.catch(() => {});
      await eventually('the writer to start', () => app.run(`os.path.exists('file19')`));

      await upgradeEngine(node, release);
      await node.becomes(volumeId, 'healthy');

      const results = await app.run(`
        seen += [entry.name for entry in listing]
        os.write(deleted, b'!'); os.write(unsynced, b'second'); os.fsync(unsynced)
        pages[4096:4101] = b'after'; pages.flush(); put('stop', b'')
        [len(seen), len(set(seen)), os.pread(deleted, 99, 0), os.pread(past, 99, 0), pages[:6]]`);
      assert.deepEqual(results, [200, 200, 'still here!', 'snapshot', 'before']);
      const count = await writing;
      assert.deepEqual(await judge.run(`[get(name) for name in ('log', 'file${(count - 1) % 20}', 'unsynced')]`), [
        Array.from({ length: count }, (_, index) => `${index}\n`).join(''),
        `${count - 1}`,
        'first second',
      ]);
      assert.equal(await judge.run(`get('mapped')`), 'before'.padEnd(4096, '.') + 'after'.padEnd(4096, '.'));

      // The kernel cached this file under the released engine, and it is ours that has to invalidate it.
      await judge.run(`os.pwrite(os.open('cached', O_WRONLY | os.O_SYNC), b'two', 0)`);
      assert.equal(await app.run(`get('cached')`), 'two');

      await judge.run(`fd = os.open('locked', O_RDWR)`);
      const tryLocks = async () => [
        await judge.outcome('fcntl.lockf(fd, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, 5)'),
        await judge.outcome('fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)'),
      ];
      assert.deepEqual(await tryLocks(), ['EAGAIN', 'EAGAIN']);

      // The table of open files now has records of both engines.
      await app.run('os.fsync(deleted); os.fsync(mapped)');
      await node.engine.killWorker();
      await node.becomes(volumeId, 'healthy');
      assert.equal(await app.run(`os.write(locked, b'x'); os.fsync(locked); os.pread(deleted, 99, 0)`), 'still here!');
      assert.deepEqual(await tryLocks(), ['EAGAIN', 'EAGAIN']);
      await app.run('os.close(locked)');
      await eventually('the locks to be free', async () => (await tryLocks()).join() === 'ok,ok');
    });
  }

  it('the records and the writers of a killed engine are understood, and its volumes attach again', async (t) => {
    const { node, attachBlock, mountCephfs } = await releasedNode(t);
    const [block, files] = await Promise.all([attachBlock('single-writer'), mountCephfs(false)]);
    await writeDevice(block.device, 0, Buffer.from('old '));
    await files.program().run(`fd = os.open('file', O_WRONLY | O_CREAT); os.write(fd, b'synced'); os.fsync(fd)`);
    await node.engine.kill();
    await node.startEngine();
    for (const { volumeId } of [block, files]) await node.becomes(volumeId, 'dead');

    await writeDevice((await node.client.attachBlock(block.request)).device, 4, Buffer.from('new'));
    assert.equal((await exportImage(cluster, block.volumeId)).toString('latin1', 0, 7), 'old new');
    assert.ok(block.client! in (await cluster.json('ceph', 'osd', 'dump')).blocklist);
    await node.client.mountCephfs(files.request);
    assert.equal(await files.program().run(`get('file')`), 'synced');
  });

  it("a released node and one of this tree respect each other's single writer", async (t) => {
    const [{ node, attachBlock }, ours] = await Promise.all([releasedNode(t), TestNode.start()]);
    t.after(() => ours.remove());
    const { request, volumeId } = await attachBlock('single-writer');
    const attachOurs = () => ours.client.attachBlock({ ...request, node: ours.name });
    await assert.rejects(attachOurs(), { code: 'EBUSY', message: new RegExp(node.name) });
    await node.client.detach(volumeId);
    await attachOurs();
    const again = new released.EngineClient(node.directory).attachBlock(request);
    await assert.rejects(again, { code: 'EBUSY', message: new RegExp(ours.name) });
  });
});
