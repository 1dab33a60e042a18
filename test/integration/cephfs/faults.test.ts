import assert from 'node:assert/strict';
import { constants } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { before, describe, it } from 'node:test';
import { formatAddress } from '../../../src/ceph/rados/index.js';
import { askMds, complaints, Scratch, type Mounted } from '../../harness/cephfs.js';
import { takeTurns } from '../../harness/cephfs-turns.js';
import { eventually } from '../../harness/process.js';
import { privateCluster } from '../../harness/test-cluster.js';

const cluster = await privateCluster({
  osds: 1,
  mds: 3,

  store: 'memstore',
  config: {
    'mds beacon interval': 1,
    'mds beacon grace': 120,
    'mds tick interval': 1,
    'mds min caps per client': 1,
    'mgr tick period': 1,
    'mgr stats period': 1,
    'mon tick interval': 1,
    'mds bal split size': 50,
    'mds bal merge size': 0,
    'mds bal fragment interval': 1,
  },
});
const seed = Number(process.env.CEPHLET_TEST_SEED ?? 2);

async function ranks(): Promise<{ name: string; state: string }[]> {
  const { info } = (await cluster.json('ceph', 'fs', 'get', 'cephfs')).mdsmap;
  return Object.values<any>(info).sort((a, b) => a.rank - b.rank);
}

const activeRanks = (count: number) =>
  eventually(`${count} active ranks`, async () => {
    const found = await ranks();
    return found.length === count && found.every(({ state }) => state === 'up:active') && found;
  }) as ReturnType<typeof ranks>;

/** Kills a rank's daemon, so that a standby takes over with only what was journaled. */
async function failOver(rank: number) {
  const all = await ranks();
  const { name } = all[rank];
  await cluster.stopDaemon(`mds.${name}`);
  await cluster.ceph('mds', 'fail', name);
  cluster.startDaemon(`mds.${name}`);
  await activeRanks(all.length);
}

const clientId = async ({ program }: Mounted) =>
  Number((await program().run(`os.getxattr('.', 'ceph.client_id')`)).slice('client'.length));

const WRITER = `
  n = 0; log = os.open('log', O_WRONLY | O_CREAT | O_APPEND); fcntl.flock(log, fcntl.LOCK_EX)
  while not os.path.exists(STOP):
    os.mkdir(f'd{n}'); fd = os.open(f'd{n}/new', O_WRONLY | O_CREAT | O_EXCL); os.write(fd, b'%d' % n * 100); os.close(fd)
    os.chmod(f'd{n}/new', 0o600); os.rename(f'd{n}/new', f'd{n}/file'); os.symlink('x', f'd{n}/gone'); os.unlink(f'd{n}/gone')
    os.write(log, b'%d\\n' % n); n += 1; time.sleep(0.05)
  n`;

const CHECK = `[get('log').split() == [b'%d' % n for n in range(COUNT)], [n for n in range(COUNT) if os.listdir(f'd{n}') != ['file'] or get(f'd{n}/file') != b'%d' % n * 100 or os.stat(f'd{n}/file').st_mode & 0o777 != 0o600]]`;

/** Runs a writer in each directory while `fault` happens, and has ceph-fuse check all that they did. */
async function underLoad(scratch: Scratch, ours: Mounted, directories: string[], fault: () => Promise<void>) {
  const stop = join(scratch.directory, 'stop');
  const writers = directories.map(() => ours.program());
  const counts = writers.map((writer, index) => {
    void writer.run(`os.chdir('${directories[index]}')`);
    return writer.run(WRITER.replace('STOP', JSON.stringify(stop)));
  });
  const observer = ours.program();
  const progress = async () => {
    const size = () => observer.run(`os.stat('${directories[0]}/log').st_size`);
    const start = await eventually('the writer to start', size);
    await Promise.race([eventually('the writer to go on', async () => (await size()) > start + 10), ...counts]);
  };
  await progress();
  await fault();
  await progress();
  await observer.run(`put('${stop}', b'')`);
  const theirs = await scratch.cephFuse();
  for (const [index, count] of (await Promise.all(counts)).entries()) {
    const judge = theirs.program();
    assert.deepEqual(await judge.run(`os.chdir('${directories[index]}')\n${CHECK.replaceAll('COUNT', count)}`), [
      true,
      [],
    ]);
    assert.equal(await judge.outcome(`fcntl.flock(os.open('log', O_RDONLY), fcntl.LOCK_SH | fcntl.LOCK_NB)`), 'EAGAIN');
  }
  assert.deepEqual(complaints(ours), []);
}

describe('one active MDS', { timeout: 900_000 }, () => {
  before(() => activeRanks(1));

  it('goes on through a failover under load, with its locks and all that was acknowledged', async (t) => {
    const scratch = await Scratch.during(t, cluster);
    await underLoad(scratch, await scratch.mount(), ['.'], () => failOver(0));
  });

  it('replays what a dead MDS had answered and not journaled', async (t) => {
    const scratch = await Scratch.during(t, cluster);
    const fs = await scratch.library();
    const directory = await fs.mkdir(fs.root, 'replayed');
    await fs.symlink(directory, 'warm', 'x');
    await fs.sync(directory);
    const [{ name }] = await ranks();
    await askMds(cluster, name, 'config', 'set', 'mds_log_pause', 'true');
    const file = await fs.create(directory, 'file', constants.O_RDWR | constants.O_EXCL);
    await file.write(0, Buffer.from('content'));
    await fs.mkdir(directory, 'sub');
    let durable = false;
    const synced = file.sync().then(() => (durable = true));
    await file.state.cache.writeBack();
    await ranks();
    assert.equal(durable, false);
    await failOver(0);
    await synced;
    const look = `[sorted(os.listdir('replayed')), get('replayed/file'), os.stat('replayed/file').st_ino]`;
    assert.deepEqual(await (await scratch.cephFuse()).program().run(look), [
      ['file', 'sub', 'warm'],
      'content',
      Number(file.inode.number),
    ]);
  });

  it('serves inodes that only the kernel still knows', async (t) => {
    const scratch = await Scratch.during(t, cluster);
    const app = (await scratch.mount()).program();
    await app.run(`os.makedirs('a/b')\nos.symlink('target', 'a/b/link')\nheld = os.open('a/b', os.O_PATH)`);

    const [{ name }] = await ranks();
    // The client gives the inodes up, and a new MDS starts without them.
    await eventually('the capabilities to be recalled', async () => {
      await askMds(cluster, name, 'cache', 'drop', '1');
      return (await askMds(cluster, name, 'session', 'ls')).every(({ num_caps }) => num_caps <= 1);
    });
    await askMds(cluster, name, 'flush', 'journal');
    await failOver(0);
    assert.equal(await app.run(`os.readlink('link', dir_fd=held)`), 'target');
  });

  it('copes with replies that do not say what they changed', async (t) => {
    const scratch = await Scratch.during(t, cluster);
    const [ours, second] = await Promise.all([scratch.mount(), scratch.mount()]);
    const [{ name }] = await ranks();
    const inject = (probability: string) =>
      askMds(cluster, name, 'config', 'set', 'mds_inject_traceless_reply_probability', probability);
    await inject('0.5');
    await takeTurns([ours.program(), second.program()], {
      seed,
      turns: 60,
      directories: ['.'],
    }).finally(() => inject('0'));
  });

  it('comes back as a new client after an eviction, and fails only what lost data or locks', async (t) => {
    const scratch = await Scratch.during(t, cluster);
    const [ours, theirs] = await Promise.all([scratch.mount(), scratch.cephFuse()]);
    const [app, judge] = [ours.program(), theirs.program()];
    const [{ name }] = await ranks();
    const id = await clientId(ours);
    t.after(() => ours.server.kill('SIGCONT'));
    await app.run(`
      files = {name: os.open(name, O_RDWR | O_CREAT) for name in ('clean', 'dirty', 'locked')}
      for fd in files.values(): os.write(fd, b'synced'); os.fsync(fd); os.pread(fd, 9, 0)
      fcntl.flock(files['locked'], fcntl.LOCK_EX)
      os.pwrite(files['dirty'], b'UNSAVED and longer', 0)
      os.kill(${ours.server.pid}, signal.SIGSTOP)`);
    await askMds(cluster, name, 'client', 'evict', `id=${id}`);
    await judge.run(`os.pwrite(os.open('clean', O_WRONLY), b'S', 0)\nput('new', b'')`);
    ours.server.kill('SIGCONT');

    await eventually('a new client', async () => (await clientId(ours)) !== id);
    assert.equal(
      await app.run(`os.write(files['clean'], b'!'); os.fsync(files['clean'])\nos.pread(files['clean'], 9, 0)`),
      'Synced!',
    );
    assert.equal(await app.outcome(`os.fsync(files['dirty'])`), 'EIO');
    assert.equal(await app.outcome(`os.write(files['locked'], b'x')`), 'EIO');
    for (const program of [app, judge]) {
      assert.deepEqual(await program.run(`[get('dirty'), get('locked'), os.path.exists('new')]`), [
        'synced',
        'synced',
        true,
      ]);
    }
    await app.run(`fcntl.flock(os.open('locked', O_RDWR), fcntl.LOCK_EX | fcntl.LOCK_NB)`);
  });

  it('finishes direct writes that a blocklisting cuts short', async (t) => {
    const fs = await (await Scratch.during(t, cluster)).library();
    const file = await fs.create(fs.root, 'file', constants.O_RDWR | constants.O_DIRECT);
    await file.sync();
    const { globalId, address } = fs.client.rados;
    const fenced = cluster.ceph('osd', 'blocklist', 'add', formatAddress(address));
    let size = 0;
    while (fs.client.rados.globalId === globalId) await file.write(size++, Buffer.from('x'));
    await fenced;
    assert.equal(String(await file.read(0, size + 1)), 'x'.repeat(size));
  });

  it('drops its caches when its session has gone stale', async (t) => {
    const scratch = await Scratch.during(t, cluster);
    const writer = await scratch.library();
    const file = await writer.create(writer.root, 'file');
    await file.write(0, Buffer.from('old'));
    await file.close();
    const reader = await scratch.library();
    const cached = await reader.open(await reader.resolve('file'));
    assert.equal(String(await cached.read(0, 9)), 'old');

    const session = reader.client.mds.sessions.get(0)!;
    await cluster.ceph('fs', 'set', 'cephfs', 'session_timeout', '30');
    const [{ name }] = await ranks();
    // The reader falls silent: it neither renews nor answers revocations.
    const send = session.send.bind(session);
    const held: Parameters<typeof send>[] = [];
    session.send = (...message) => void held.push(message);
    await (await writer.open(file.inode, constants.O_WRONLY)).write(0, Buffer.from('new'), { direct: true });
    const sessions = await askMds(cluster, name, 'session', 'ls');
    assert.equal(sessions.find(({ id }) => id === reader.client.rados.globalId).state, 'stale');
    session.send = send;
    for (const message of held) send(...message);
    assert.equal(String(await cached.read(0, 9)), 'new');
    assert.equal(reader.client.mds.sessions.get(0), session);
  });

  it('reads inline data in place, and moves it to RADOS before a write', async (t) => {
    await cluster.ceph('fs', 'set', 'cephfs', 'inline_data', 'true', '--yes-i-really-really-mean-it');
    t.after(() => cluster.ceph('fs', 'set', 'cephfs', 'inline_data', 'false'));
    const scratch = await Scratch.during(t, cluster);
    const judge = (await scratch.cephFuse()).program();
    const fs = await scratch.library();
    const stored = async (path: string) => {
      const object = `${(await fs.resolve(path)).number.toString(16)}.00000000`;
      return cluster.rados('-p', 'cephfs_data', 'get', object, '-').catch(() => '');
    };
    await judge.run(`put('inline', b'small file')\nos.truncate('inline', 12)\nput('empty', b'')`);
    const file = await fs.open(await fs.resolve('inline'), constants.O_RDWR);
    assert.equal(String(await file.read(6, 99)), 'file\0\0');
    assert.equal(await stored('inline'), '');
    await file.write(0, Buffer.from('S'));
    await file.sync();
    assert.equal(await stored('inline'), 'Small file');
    assert.equal(await judge.run(`get('inline')`), 'Small file\0\0');

    const empty = await fs.open(await fs.resolve('empty'), constants.O_RDWR);
    await empty.write(2, Buffer.from('x'));
    assert.equal(await judge.run(`get('empty')`), '\0\0x');
    assert.doesNotMatch(
      await cluster.rados('-p', 'cephfs_data', 'listxattr', `${empty.inode.number.toString(16)}.00000000`),
      /inline_version/,
    );
  });

  it('mounts a second file system by name, and refuses writes while its pool is full', async (t) => {
    for (const pool of ['other_meta', 'other_data']) await cluster.ceph('osd', 'pool', 'create', pool, '1');
    await cluster.ceph('fs', 'new', 'other', 'other_meta', 'other_data');
    const scratch = await Scratch.create(cluster);
    t.after(async () => {
      await scratch.remove();
      await cluster.ceph('fs', 'fail', 'other');
      await cluster.ceph('fs', 'rm', 'other', '--yes-i-really-mean-it');
    });
    const other = await scratch.library({ fsName: 'other', path: '/' });
    assert.equal(await other.lookup(other.root, scratch.path.slice(1)), undefined);
    const file = await other.create(other.root, 'file');
    await file.write(0, Buffer.from('elsewhere'), { direct: true });
    assert.equal(
      await cluster.rados('-p', 'other_data', 'get', `${file.inode.number.toString(16)}.00000000`, '-'),
      'elsewhere',
    );

    await cluster.ceph('osd', 'pool', 'set-quota', 'other_data', 'max_bytes', '1');
    await eventually('the pool to be full', () => file.state.objects.isFull);
    await assert.rejects(file.write(0, Buffer.from('more')), { code: 'ENOSPC' });
    await cluster.ceph('osd', 'pool', 'set-quota', 'other_data', 'max_bytes', '0');
    await eventually('the pool to have room', () => !file.state.objects.isFull);
    await file.write(0, Buffer.from('more'), { direct: true });
  });
});

describe('two active MDSs', { timeout: 900_000 }, () => {
  before(async () => {
    await cluster.ceph('fs', 'set', 'cephfs', 'max_mds', '2');
    await activeRanks(2);
  });

  /** Pins a directory, and waits until the rank has it. */
  async function move(scratch: Scratch, pin: (rank: number) => Promise<unknown>, directory: string, rank: number) {
    await pin(rank);
    const { name } = (await ranks())[rank];
    await eventually(`${directory} to reach rank ${rank}`, async () => {
      const subtrees = await askMds(cluster, name, 'get', 'subtrees');
      return subtrees.some(({ is_auth, dir }) => is_auth && dir.path === `${scratch.path}/${directory}`);
    });
  }

  it('takes turns with ceph-fuse in pinned, moving and fragmented directories', async (t) => {
    const scratch = await Scratch.during(t, cluster);
    const [ours, theirs] = await Promise.all([scratch.mount(), scratch.cephFuse()]);
    const admin = ours.program();
    const directories = ['zero', 'one', 'moving'];
    const pin = (directory: string) => (rank: number) =>
      admin.run(`os.setxattr('${directory}', 'ceph.dir.pin', b'${rank}')`);
    for (const directory of directories)
      await admin.run(`os.mkdir('${directory}')\nfor n in range(120): os.symlink('x', f'${directory}/pad{n}')`);
    await move(scratch, pin('zero'), 'zero', 0);
    await move(scratch, pin('one'), 'one', 1);
    const [{ name }] = await ranks();
    await eventually(
      'a split',
      async () => (await askMds(cluster, name, 'dirfrag', 'ls', `${scratch.path}/zero`)).length > 1,
    );

    const disturb = (turn: number) => (turn % 10 === 0 ? pin('moving')((turn / 10) % 2) : undefined);
    await takeTurns([ours.program(), theirs.program()], { seed, turns: 150, directories, disturb });
    for (const directory of directories) {
      assert.equal(await admin.run(`len({name for name in os.listdir('${directory}') if name[0] == 'p'})`), 120);
    }
    assert.deepEqual(complaints(ours), []);
  });

  it('follows its capabilities to another rank, with what is buffered under them', async (t) => {
    const scratch = await Scratch.during(t, cluster);
    const [fs, peer] = [await scratch.library(), await scratch.library()];
    const directory = await fs.mkdir(fs.root, 'moving');
    const file = await fs.create(directory, 'file');
    const pin = (rank: number) => fs.setXattr(directory, 'ceph.dir.pin', `${rank}`);
    for (const [round, rank] of [1, 0, 1].entries()) {
      await file.write(round, Buffer.from(`${round}`));
      await move(scratch, pin, 'moving', rank);
      await eventually('the import', () => file.inode.caps.authority?.session.rank === rank);
      assert.deepEqual(
        file.inode.caps.byRank.map(({ migrateSequence }) => migrateSequence),
        [round + 1],
      );
      // Beyond the limit that the first rank granted.
      await file.write((round + 1) * 2 ** 26, Buffer.from('far'));
    }
    const other = await peer.open(await peer.resolve('moving/file'));
    assert.deepEqual([String(await other.read(0, 3)), other.inode.size], ['012', 3 * 2 ** 26 + 3]);
  });

  it('goes on under load while a rank fails over, and then is stopped', async (t) => {
    const scratch = await Scratch.during(t, cluster);
    const ours = await scratch.mount();
    const admin = ours.program();
    await admin.run(`os.makedirs('one/keep')\nos.mkdir('zero')`);
    await move(scratch, (rank) => admin.run(`os.setxattr('one', 'ceph.dir.pin', b'${rank}')`), 'one', 1);
    await underLoad(scratch, ours, ['one', 'zero'], async () => {
      await failOver(1);
      await cluster.ceph('fs', 'set', 'cephfs', 'max_mds', '1');
      await activeRanks(1);
    });
  });

  it('has left no complaint about a client in the log of the cluster', async () => {
    const log = await readFile(join(cluster.layout.directory, 'log/cluster.log'), 'utf8');
    const expected = /Evicting|evicting/;
    assert.deepEqual(
      log.split('\n').filter((line) => /\[(WRN|ERR)\].*client/.test(line) && !expected.test(line)),
      [],
    );
  });
});
