import assert from 'node:assert/strict';
import { symlink } from 'node:fs/promises';
import { join } from 'node:path';
import { describe, it } from 'node:test';
import { MIB, type Program } from '../../harness/cephfs.js';
import { fsx } from '../../harness/fsx.js';
import { run } from '../../harness/process.js';
import { sharedCluster } from '../../harness/test-cluster.js';
import { amount, seconds, twoMounts } from '../../harness/two-mounts.js';

const cluster = await sharedCluster();

describe('real programs', { timeout: 1_800_000 }, () => {
  const newPlace = twoMounts(cluster);

  // LMDB reads through a shared mapping. It writes a commit's root through a second descriptor, with O_WRONLY and
  // O_DSYNC, or with `writemap` through the mapping. Its lock table is shared memory, so it is for one mount at a time.
  for (const [way, writemap] of Object.entries({ descriptors: 'False', 'its mapping': 'True' })) {
    it(`LMDB keeps every commit that it writes through ${way}, as it moves between the mounts`, async () => {
      const place = await newPlace();
      const programs = [place.program(0), place.program(1)];
      const [commits, rounds] = [amount(20, 40), amount(2, 4)];
      const open = (path: string) => `
        import lmdb
        key, value = lambda n: b'%06d' % n, lambda n: random.Random(n).randbytes(1 + n * 997 % 9000)
        def survey():
          with env.begin() as txn:
            return {'entries': txn.stat()['entries'], 'wrong': [n for n, pair in enumerate(txn.cursor()) if pair != (key(n), value(n))]}
        env = lmdb.open('${path}', map_size=16 << 20, writemap=${writemap})`;
      for (let round = 0; round < rounds; round++) {
        const program = programs[round % 2];
        await program.run(open('db'));
        await program.run(`
          for n in range(${round * commits}, ${(round + 1) * commits}):
            with env.begin(write=True) as txn: txn.put(key(n), value(n))`);
        assert.deepEqual(await program.run('survey()'), { entries: (round + 1) * commits, wrong: [] });
        await program.run('env.close()');
      }
      await programs[0].run(open(join(await place.copyOut(), 'db')));
      assert.deepEqual(await programs[0].run('survey()'), { entries: rounds * commits, wrong: [] });
    });
  }

  it('SQLite keeps every row that two writers on each mount commit with its rollback journal', async (t) => {
    const place = await newPlace();
    const writers = [0, 1, 0, 1].map((mount) => place.program(mount));
    const connect = (path: string) =>
      `import sqlite3\ndb = sqlite3.connect('${path}', timeout=600, isolation_level=None)\nNone`;
    await Promise.all(writers.map((writer) => writer.run(connect('data.db'))));
    await writers[0].run(`db.executescript('CREATE TABLE t(who, body); CREATE INDEX by_who ON t(who)').close()`);
    const insert = (writer: Program, who: number) =>
      writer.run(`
        for n in turns(${seconds(6, 40)}, 2):
          db.execute('INSERT INTO t VALUES (${who}, randomblob(5000))')
          time.sleep(0.01)
        [${who}, n + 1]`);
    const committed = await Promise.all(writers.map(insert));
    t.diagnostic(`commits by writer: ${committed.map(([, count]) => count).join(', ')}`);
    const survey = `[db.execute(sql).fetchall() for sql in ['PRAGMA integrity_check', 'SELECT who, count(*) FROM t GROUP BY who']]`;
    await writers[2].run(connect(join(await place.copyOut(), 'data.db')));
    for (const reader of writers.slice(0, 3)) assert.deepEqual(await reader.run(survey), [[['ok']], committed]);
  });

  it('git finds on one mount, sound and whole, what it has committed and packed on the other', async () => {
    const place = await newPlace();
    // Inode numbers are the same through every mount, but device numbers are not.
    const settings = ['user.name=test', 'user.email=test@example.invalid', 'core.checkStat=minimal'].flatMap((each) => [
      '-c',
      each,
    ]);
    const git = async (path: string, ...args: string[]) =>
      (await run(['git', '-C', path, ...settings, ...args])).trim();
    await git(place.paths[0], 'init', '--template=');
    const editors = [place.program(0), place.program(1)];
    let head;
    async function assertSound(path: string) {
      await git(path, 'fsck', '--full', '--strict');
      assert.equal(await git(path, 'rev-parse', 'HEAD'), head);
      assert.equal(await git(path, 'status', '--porcelain'), '');
    }
    for (let round = 0; round < amount(2, 6); round++) {
      const [writer, reader] = round % 2 === 0 ? place.paths : place.paths.toReversed();
      await editors[round % 2].run(`
        os.makedirs('text', exist_ok=True)
        for n in range(5): put(f'text/{n}', b'round ${round}\\n' + b'line %d\\n' % n * 500)
        put('file${round}', random.Random(${round}).randbytes(100_000))`);
      await git(writer, 'add', '--all');
      await git(writer, 'commit', '-m', `round ${round}`);
      if (round % 3 === 1) await git(writer, 'gc');
      head = await git(writer, 'rev-parse', 'HEAD');
      await assertSound(reader);
    }
    await assertSound(await place.copyOut());
  });

  const small = { fileLength: MIB / 4, largestOperation: MIB / 16 };

  it('fsx passes on one mount when most of its I/O is through mappings', async () => {
    const { paths, local } = await newPlace();
    const weights = { mapread: 20, mapwrite: 20, invalidate: 3, truncate: 4, sendfile: 3 };
    await fsx(join(paths[0], 'file'), local, { ...small, operations: amount(500, 1500), weights });
  });

  it('fsx passes when it goes on through the other mount each time that it opens its file again', async (t) => {
    const place = await newPlace();
    const [link, done] = [join(place.local, 'link'), join(place.local, 'done')];
    const files = place.paths.map((path) => join(path, 'file'));
    await symlink(files[0], link);
    // fsx opens its file by name, so a link is turned to the other mount as soon as fsx has followed it.
    const switcher = place.program(0);
    await switcher.run(`
      import glob
      files, switches = ${JSON.stringify(files)}, 0
      def descriptor():
        for path in glob.glob('/proc/[0-9]*/fd/*'):
          if target(path) in files: return path
      def target(path):
        try: return os.readlink(path)
        except OSError: return None`);
    const switches = switcher.run(`
      watched = None
      while not os.path.exists('${done}'):
        watched = watched or descriptor()
        if watched and target(watched) == files[switches % 2]:
          switches += 1
          os.symlink(files[switches % 2], '${link}.new'); os.rename('${link}.new', '${link}')
        time.sleep(0.002)
      switches`);
    const options = { ...small, operations: amount(400, 1200), weights: { close_open: 8 } };
    await fsx(link, place.local, options).finally(() => symlink('.', done).then(() => switches));
    t.diagnostic(`${await switches} changes of mount`);
    assert.ok((await switches) >= 10, 'fsx stayed on one mount');
  });
});
