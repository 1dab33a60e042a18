import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { constants } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { after, before, describe, it } from 'node:test';
import { editCaps } from '../../../src/ceph/cephfs/caps/edit.js';
import { CephFs, MemoryBudget, type Inode } from '../../../src/ceph/cephfs/index.js';
import { RadosClient } from '../../../src/ceph/rados/index.js';
import { MIB, Scratch, seeded, type Mounted } from '../../harness/cephfs.js';
import { uniqueName } from '../../harness/cluster.js';
import { eventually, runForBytes } from '../../harness/process.js';
import { sharedCluster } from '../../harness/test-cluster.js';

const { O_WRONLY, O_RDWR, O_EXCL } = constants;
const cluster = await sharedCluster();
const KIB = 1024;

async function names(fs: CephFs, directory: Inode) {
  const found: string[] = [];
  for await (const { name } of fs.list(directory)) found.push(name.toString('latin1'));
  return found.sort();
}

/** The operations that `action` asks of the MDS. */
async function requestsDuring(fs: CephFs, action: () => Promise<unknown>) {
  const { requests } = fs.client;
  const operations: string[] = [];
  const attempt = requests.attempt.bind(requests);
  requests.attempt = (request) => (operations.push(request.op), attempt(request));
  await action().finally(() => (requests.attempt = attempt));
  return operations;
}

describe('the CephFS library', { timeout: 900_000 }, () => {
  let scratch: Scratch;
  let fs: CephFs;
  let peer: CephFs;
  let judge: Mounted;
  const judged = (path: string) => readFile(join(judge.directory, path));

  before(async () => {
    scratch = await Scratch.create(cluster);
    [fs, peer, judge] = await Promise.all([scratch.library(), scratch.library(), scratch.cephFuse()]);
  });
  after(() => scratch.remove());

  async function striped(name: string, layout = 'stripe_unit=65536 stripe_count=3 object_size=131072') {
    const file = await fs.create(fs.root, name);
    await fs.setXattr(file.inode, 'ceph.file.layout', layout);
    return file;
  }

  describe('file data', () => {
    it('reads holes, missing objects and a hole at the end as zeros, up to the size', async () => {
      const file = await fs.create(fs.root, 'holes');
      await file.write(10, Buffer.from('start'));
      await file.write(8 * MIB + 5, Buffer.from('middle'));
      await fs.setAttributes(file.inode, { size: 13 * MIB });
      const expected = Buffer.alloc(13 * MIB);
      expected.write('start', 10);
      expected.write('middle', 8 * MIB + 5);
      const other = await peer.open(await peer.resolve('holes'));
      for (const direct of [false, true]) assert.ok((await other.read(0, 20 * MIB, { direct })).equals(expected));
      assert.equal((await other.read(13 * MIB, 10)).length, 0);
    });

    it('reads past the size that it knew while another client is writing too', async () => {
      const file = await fs.create(fs.root, 'growing');
      const other = await peer.open(await peer.resolve('growing'), O_RDWR);
      for (let round = 0; round < 4; round++) {
        const [writer, reader] = round % 2 ? [file, other] : [other, file];
        await writer.write(round, Buffer.from(`${round}`));
        assert.equal(String(await reader.read(0, 100)), '0123'.slice(0, round + 1));
      }
    });

    it('shows another client the size of every write, whether buffered or direct', async () => {
      const file = await fs.create(fs.root, 'sizes', O_WRONLY);
      const inode = await peer.resolve('sizes');
      for (const [index, offset] of [0, 3 * MIB, 40 * MIB, 2 ** 33].entries()) {
        const direct = index % 2 === 1;
        await Promise.all([file.write(offset, Buffer.from('x'), { direct }), peer.stat(inode)]);
        assert.equal((await peer.stat(inode)).size, offset + 1);
      }
      await fs.setAttributes(file.inode, { size: 3 * MIB + 1 });
      await assert.rejects(file.write(2 ** 40, Buffer.from('x')), { code: 'EFBIG' });
      await file.close();
    });

    it('completes writes, truncations and syncs that race with each other and with revocations', async () => {
      const file = await fs.create(fs.root, 'contended');
      const other = await peer.open(await peer.resolve('contended'), O_RDWR);
      const repeat = async (action: (round: number) => Promise<unknown>) => {
        for (let round = 0; round < 12; round++) await action(round);
      };
      await Promise.all([
        repeat((round) => file.write(round * 1000, Buffer.alloc(5000, 1))),
        repeat((round) => fs.setAttributes(file.inode, { size: round * 100 })),
        repeat(() => file.append(Buffer.alloc(10, 2))),
        repeat(() => file.sync()),
        repeat((round) => other.write(round * 700, Buffer.alloc(100, 3))),
        repeat(() => other.read(0, 20_000)),
      ]);
      const content = await judged('contended');
      for (const each of [file, other]) assert.ok((await each.read(0, MIB)).equals(content));
    });

    it('serves other files while one waits for a capability, and cancels that wait by name', async (t) => {
      const frozen = await scratch.cephFuse();
      const holder = frozen.program();
      await holder.run(`fd = os.open('held', O_WRONLY | O_CREAT)\nos.write(fd, b'buffered')`);
      const free = await fs.create(fs.root, 'free');
      frozen.server.kill('SIGSTOP');
      t.after(() => frozen.server.kill('SIGCONT'));

      const abandon = new AbortController();
      const cancelled = fs.lookup(fs.root, 'held', { signal: abandon.signal });
      const waiting = fs.resolve('held').then(async (inode) => (await fs.open(inode)).read(0, 100));
      await free.write(0, Buffer.from('independent'));
      await free.sync();
      abandon.abort();
      await assert.rejects(cancelled, { code: 'ECANCELED', message: /mds\.\w+ at .*lookup of "held"/ });
      frozen.server.kill('SIGCONT');
      assert.equal(String(await waiting), 'buffered');
      await frozen.unmount();
    });

    it('keeps a striped file equal to a model through writes, truncations and holes', async () => {
      const random = seeded(Number(process.env.CEPHLET_TEST_SEED ?? 3));
      const file = await striped('striped');
      let model = Buffer.alloc(0);
      for (let step = 0; step < 120; step++) {
        const [offset, length] = [random(900 * KIB), 1 + random(300 * KIB)];
        const choice = random(5);
        if (choice === 0) {
          await fs.setAttributes(file.inode, { size: offset });
          model = Buffer.concat([model], offset);
        } else if (choice === 1) {
          await file.allocate({ offset, length, zero: true, keepSize: true });
          model.fill(0, Math.min(offset, model.length), Math.min(offset + length, model.length));
        } else {
          const data = randomBytes(length);
          await file.write(offset, data, { direct: choice === 2 });
          model = Buffer.concat([model], Math.max(model.length, offset + length));
          data.copy(model, offset);
        }
        assert.ok((await file.read(0, 2 * MIB, { direct: step % 2 === 0 })).equals(model), `step ${step}`);
      }
      assert.ok((await judged('striped')).equals(model));
    });

    it('sends each object its own share of a truncation, so that a later write uncovers no old data', async () => {
      const file = await striped('shares');
      await file.write(0, Buffer.alloc(384 * KIB, 'o'));
      await fs.setAttributes(file.inode, { size: 300 * KIB });
      const { objects } = file.state;
      const shares = [0, 1, 2, 3].map((object) => objects.truncation(object));
      assert.deepEqual(
        shares.map(({ size }) => size),
        [128 * KIB, 108 * KIB, 64 * KIB, 0],
      );
      assert.ok(shares.every(({ sequence }) => sequence === 2));
      await file.write(384 * KIB - 1, Buffer.from('n'), { direct: true });
      const expected = Buffer.concat([Buffer.alloc(300 * KIB, 'o'), Buffer.alloc(84 * KIB - 1), Buffer.from('n')]);
      assert.ok((await judged('shares')).equals(expected));
    });

    it("frees the objects under a hole, but not the first, which holds the file's path", async () => {
      const file = await striped('punched', 'stripe_unit=65536 stripe_count=1 object_size=65536');
      await file.write(0, Buffer.alloc(200 * KIB, 'p'));
      await file.allocate({ offset: 0, length: 130 * KIB, zero: true, keepSize: true });
      const exists = (object: number) =>
        cluster.rados('-p', 'cephfs_data', 'stat', `${file.inode.number.toString(16)}.0000000${object}`).then(
          () => true,
          () => false,
        );
      assert.deepEqual(await Promise.all([0, 1, 2].map(exists)), [true, false, true]);
      assert.ok(
        (await judged('punched')).equals(Buffer.concat([Buffer.alloc(130 * KIB), Buffer.alloc(70 * KIB, 'p')])),
      );
    });

    it("puts new files where their directory's layout says, namespace included", async () => {
      const namespace = uniqueName('ns').replace('-', '_');
      const directory = await fs.mkdir(fs.root, 'laid-out');
      assert.equal(await fs.getXattr(directory, 'ceph.dir.layout'), undefined);
      const layout = `stripe_unit=65536 stripe_count=2 object_size=131072 pool=cephfs_data pool_namespace=${namespace}`;
      await fs.setXattr(directory, 'ceph.dir.layout', layout);
      const file = await fs.create(directory, 'file');
      await file.write(64 * KIB, Buffer.from('second object'));
      await file.sync();
      assert.equal(String(await fs.getXattr(file.inode, 'ceph.file.layout')), layout);
      assert.equal(await judge.program().run(`os.getxattr('laid-out/file', 'ceph.file.layout')`), layout);
      const object = `${file.inode.number.toString(16)}.00000001`;
      assert.equal(
        String(await runForBytes(cluster.command('rados', '-p', 'cephfs_data', '-N', namespace, 'get', object, '-'))),
        'second object',
      );
      await assert.rejects(fs.setXattr(file.inode, 'ceph.file.layout.stripe_count', '4'), { code: 'ENOTEMPTY' });
    });

    it('stays within one memory budget that two mounts share', async () => {
      const budget = new MemoryBudget(4 * MIB);
      const mounts = [await scratch.library({ budget }), await scratch.library({ budget })];
      const chunk = randomBytes(MIB / 4);
      let most = 0;
      await Promise.all(
        mounts.map(async (mount, index) => {
          const file = await mount.create(mount.root, `budget${index}`);
          for (let offset = 0; offset < 12 * MIB; offset += chunk.length) {
            await file.write(offset, chunk);
            most = Math.max(most, budget.cachedBytes);
            assert.ok(budget.unwrittenBytes <= budget.limit / 2 + 1024);
          }
          for (let offset = 0; offset < 12 * MIB; offset += chunk.length) {
            assert.ok((await file.read(offset, chunk.length)).equals(chunk));
            most = Math.max(most, budget.cachedBytes);
          }
          await mount.unmount();
        }),
      );
      assert.ok(most > MIB && most <= budget.limit + MIB / 2, `${most} bytes were cached`);
      assert.deepEqual([budget.cachedBytes, budget.unwrittenBytes], [0, 0]);
    });
  });

  describe('snapshots', () => {
    it('hold what was buffered when another client took them, and nothing later', async () => {
      const directory = await fs.mkdir(fs.root, 'snapped');
      const file = await fs.create(directory, 'file');
      const snapshots = await peer.resolve('snapped/.snap');
      for (const generation of [1, 2, 3]) {
        await file.write(0, Buffer.alloc(1000 * generation, `${generation}`));
        await fs.setAttributes(file.inode, { mode: 0o600 + generation });
        assert.ok(file.state.cache.hasUnwritten);
        await peer.mkdir(snapshots, `s${generation}`);
        await eventually(
          'the snapshot to be announced',
          () => file.inode.caps.realm!.snapContext.snapshots.length === generation,
        );
      }
      await file.write(0, Buffer.alloc(9000, 'l'));
      await file.sync();

      assert.deepEqual(await names(peer, snapshots), ['s1', 's2', 's3']);
      for (const generation of [1, 2, 3]) {
        const path = `snapped/.snap/s${generation}/file`;
        const expected = `${generation}`.repeat(1000 * generation);
        assert.equal(String(await judged(path)), expected);
        for (const client of [fs, peer]) {
          const inode = await client.resolve(path);
          assert.equal(String(await (await client.open(inode)).read(0, MIB)), expected);
          assert.equal((await client.stat(inode)).mode & 0o777, 0o600 + generation);
          await assert.rejects(client.open(inode, O_RDWR), { code: 'EROFS' });
        }
      }
    });

    it('can be renamed, mounted and deleted', async () => {
      const snapshots = await fs.resolve('snapped/.snap');
      await fs.rename(snapshots, 's1', snapshots, 'first');
      const inside = await scratch.library({ path: `${scratch.path}/snapped/.snap/first` });
      assert.deepEqual(await names(inside, inside.root), ['file']);
      assert.match(String(await inside.getXattr(inside.root, 'ceph.snap.btime')), /^[1-9]\d+\.\d{9}$/);
      await assert.rejects(inside.mkdir(inside.root, 'new'), { code: 'EROFS' });
      for (const name of ['first', 's2', 's3']) await fs.rmdir(snapshots, name);
      assert.deepEqual(await names(fs, snapshots), []);
    });
  });

  describe('names', () => {
    it('answers from a complete listing without the MDS, until another client changes the directory', async () => {
      const directory = await fs.mkdir(fs.root, 'complete');
      for (const name of ['a', 'b']) await fs.symlink(directory, name, 'target');
      const seen = await peer.resolve('complete');
      await fs.sync(directory);
      await eventually('the listing to be cached', async () => (await names(peer, seen)) && seen.directory!.complete);
      const cached = async () => {
        assert.deepEqual(await names(peer, seen), ['a', 'b']);
        assert.equal(await peer.lookup(seen, 'c'), undefined);
        await peer.stat((await peer.lookup(seen, 'a'))!);
      };
      assert.deepEqual(await requestsDuring(peer, cached), []);
      await fs.symlink(directory, 'c', 'target');
      assert.ok(await peer.lookup(seen, 'c'));
      assert.deepEqual(await names(peer, seen), ['a', 'b', 'c']);
    });

    it('leaves out of a complete listing a name that was deleted after its lease ran out', async () => {
      const directory = await fs.mkdir(fs.root, 'leased');
      const link = await fs.symlink(directory, 'lasting', 'target');
      await fs.sync(directory);
      const reader = await scratch.library();
      const seen = await reader.resolve('leased');
      // Leases last half a minute, so the state that one leaves behind is made by hand.
      const entries = seen.directory!;
      const { issued } = seen.caps;
      editCaps(seen).issued = 0;
      entries.set('ghost', reader.client.inodes.obtain(link.number), {
        session: seen.caps.authority!.session,
        sequence: 1,
        expiry: 0,
      });
      editCaps(seen).issued = issued;
      await eventually('the listing to be cached', async () => (await names(reader, seen)) && entries.complete);
      assert.deepEqual(await names(reader, seen), ['lasting']);
    });

    it('makes a file in a directory of its own with one request', async () => {
      const directory = await fs.mkdir(fs.root, 'own');
      await fs.symlink(directory, 'first', 'target');
      const work = async () => {
        assert.equal(await fs.lookup(directory, 'file'), undefined);
        const file = await fs.create(directory, 'file');
        await file.write(0, Buffer.from('data'));
        await fs.setAttributes(file.inode, { mode: 0o640, mtime: { seconds: 5, nanoseconds: 6 } });
        await file.close();
        assert.equal((await fs.stat(directory)).size, 2);
        assert.deepEqual(await names(fs, directory), ['file', 'first']);
      };
      assert.deepEqual(await requestsDuring(fs, work), ['create']);
      const { mode, mtime } = await peer.stat(await peer.resolve('own/file'));
      assert.deepEqual([mode, mtime], [0o100640, { seconds: 5, nanoseconds: 6 }]);
    });

    it('does not take a listing for complete once an entry has left the cache', async () => {
      const small = await scratch.library({ inodeLimit: 16 });
      const directory = await small.mkdir(small.root, 'evicting');
      const all = Array.from({ length: 60 }, (_, index) => `n${index}`).sort();
      for (const name of all) await small.symlink(directory, name, 'target');
      await small.sync(directory);
      small.client.inodes.trim();
      assert.ok(small.client.inodes.size <= 16);
      for (const name of all) assert.ok(await small.lookup(directory, name), name);
      assert.deepEqual(await names(small, directory), all);
    });

    it('takes the word of the MDS on who made a file', async () => {
      const results = await Promise.allSettled(
        [fs, peer].map((client) => client.create(client.root, 'exclusive', O_RDWR | O_EXCL)),
      );
      assert.deepEqual(
        results.map((result) => (result.status === 'rejected' ? String(result.reason.code) : 'made')).sort(),
        ['EEXIST', 'made'],
      );

      // Only a file that was there already is truncated.
      const first = await fs.create(fs.root, 'truncated', O_RDWR | constants.O_TRUNC);
      await first.write(0, Buffer.from('content'));
      const second = await peer.create(peer.root, 'truncated', O_RDWR | constants.O_TRUNC);
      assert.equal((await peer.stat(second.inode)).size, 0);
    });

    it('refuses what is not a name', async () => {
      for (const name of ['', '.', '..', 'a/b', 'nul\0'])
        await assert.rejects(fs.mkdir(fs.root, name), { code: 'EINVAL' });
      await assert.rejects(fs.lookup(fs.root, 'x'.repeat(256)), { code: 'ENAMETOOLONG' });
      await assert.rejects(fs.create(fs.root, '.snap'), { code: 'EEXIST' });
    });
  });

  describe('quotas', () => {
    it('stop writes and new files, show in statfs, and follow a change', async () => {
      const directory = await fs.mkdir(fs.root, 'limited');
      await fs.mkdir(directory, 'below');
      await fs.setXattr(directory, 'ceph.quota.max_bytes', `${MIB}`);
      const inside = await scratch.library({ path: `${scratch.path}/limited/below` });
      assert.equal((await inside.statfs()).totalBytes, MIB);
      const file = await inside.create(inside.root, 'file');
      await file.write(0, Buffer.alloc(MIB - 10));
      await assert.rejects(file.write(MIB - 10, Buffer.alloc(2 * MIB)), { code: 'EDQUOT' });
      await assert.rejects(inside.setAttributes(file.inode, { size: 3 * MIB }), { code: 'EDQUOT' });
      await eventually('the space to count as used', async () => (await inside.statfs()).availableBytes === 10);
      await assert.rejects(file.write(MIB - 10, Buffer.alloc(11)), { code: 'EDQUOT' });

      await fs.setXattr(directory, 'ceph.quota', `max_bytes=${8 * MIB} max_files=3`);
      await file.write(MIB, Buffer.alloc(2 * MIB));
      assert.equal((await inside.statfs()).maxFiles, 3);
      await assert.rejects(inside.mkdir(inside.root, 'another'), { code: 'EDQUOT' });
      await assert.rejects(fs.rename(directory, 'below', fs.root, 'out'), { code: 'EXDEV' });
    });
  });

  describe('mounting', () => {
    it('works on a sub-path under a key that is confined to it, and is refused outside', async () => {
      await fs.mkdir(fs.root, 'confined');
      const path = `${scratch.path}/confined`;
      const user = await cluster.createUser({
        mon: 'allow r',
        mds: `allow rw path=${path}`,
        osd: 'allow rw tag cephfs data=cephfs',
      });
      const inside = await scratch.library({ ...user, path });
      const file = await inside.create(inside.root, 'file');
      await file.write(0, Buffer.from('inside'));
      await file.sync();
      assert.equal(String(await judged('confined/file')), 'inside');
      assert.ok((await inside.statfs()).totalBytes > 0);
      await assert.rejects(scratch.library(user), { code: 'EACCES', message: /refused a session: non-allowable root/ });
    });

    it('reads the snapshot of a deleted tree under a confined key', async () => {
      const top = await fs.mkdir(fs.root, 'retained');
      const outer = await fs.mkdir(top, 'outer');
      const inner = await fs.mkdir(outer, 'inner');
      const file = await fs.create(inner, 'file');
      await file.write(0, Buffer.from('kept'));
      await file.close();
      await fs.mkdir(await fs.resolve('retained/.snap'), 'last');
      await fs.unlink(inner, 'file');
      await fs.rmdir(outer, 'inner');
      await fs.rmdir(top, 'outer');
      await fs.sync(top);
      const user = await cluster.createUser({ mon: 'allow r', mds: `allow r path=${scratch.path}`, osd: 'allow r' });
      const reader = await scratch.library({ ...user, path: `${scratch.path}/retained/.snap/last/outer` });
      assert.equal(await reader.lookup(reader.root, 'absent'), undefined);
      const inode = await reader.resolve('inner/file');
      reader.client.inodes.evict(inode);
      assert.equal(String(await (await reader.open(inode)).read(0, 99)), 'kept');
    });

    it('refuses every change under a key that may only read', async () => {
      const reader = await scratch.library(
        await cluster.createUser({ mon: 'allow r', mds: 'allow r', osd: 'allow r' }),
      );
      const inode = await reader.resolve('confined/file');
      assert.equal(String(await (await reader.open(inode)).read(0, 99)), 'inside');
      await assert.rejects(reader.open(inode, O_WRONLY), { code: 'EACCES' });
      for (const each of [inode, reader.root])
        await assert.rejects(reader.setAttributes(each, { mode: 0o777 }), { code: 'EACCES' });
    });

    it('names what is missing', async () => {
      await assert.rejects(scratch.library({ fsName: 'absent' }), {
        code: 'ENOENT',
        message: /no file system "absent"; this key sees .*cephfs/,
      });
      await assert.rejects(scratch.library({ path: '/no/such' }), { code: 'ENOENT', message: /mount \/no\/such/ });
      await assert.rejects(scratch.library({ path: `${scratch.path}/confined/file` }), { code: 'ENOTDIR' });
      await assert.rejects(scratch.library({ path: '/a/../b' }), { code: 'EINVAL' });
    });

    it('sends no object request before the OSD map that an MDS has named', async (t) => {
      const rados = await RadosClient.connect(cluster.admin);
      const own = await CephFs.mount({
        connect: async () => ({ client: rados, release: () => rados.close() }),
        path: scratch.path,
      });
      t.after(() => own.unmount());
      const file = await own.create(own.root, 'barrier');
      await rados.waitForLatestMap();
      const epoch = rados.osdMap.epoch + 1;
      own.client.raiseEpochBarrier(epoch);
      const written = file.write(0, Buffer.from('late'), { direct: true }).then(() => rados.osdMap.epoch);
      await cluster.ceph('osd', 'blocklist', 'add', '127.0.0.1:1/1', '1');
      assert.ok((await written) >= epoch);
    });
  });
});
