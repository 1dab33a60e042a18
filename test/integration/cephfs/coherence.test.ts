import assert from 'node:assert/strict';
import { after, before, describe, it } from 'node:test';
import { complaints, Scratch, type Mounted, type Program } from '../../harness/cephfs.js';
import { takeTurns } from '../../harness/cephfs-turns.js';
import { eventually } from '../../harness/process.js';
import { sharedCluster } from '../../harness/test-cluster.js';

const cluster = await sharedCluster();
const seed = Number(process.env.CEPHLET_TEST_SEED ?? 1);

describe('clients that share files', { timeout: 900_000 }, () => {
  let scratch: Scratch;
  let ours: Mounted;
  let second: Mounted;
  let theirs: Mounted;

  before(async () => {
    scratch = await Scratch.create(cluster);
    [ours, second, theirs] = await Promise.all([scratch.mount(), scratch.mount(), scratch.cephFuse()]);
  });
  after(() => scratch.remove());

  for (const [name, peer] of [
    ['ceph-fuse', () => theirs],
    ['another mount of ours', () => second],
  ] as const) {
    it(`takes turns with ${name}, each seeing at once what the other did`, async () => {
      const programs = [ours.program(), peer().program()] as const;
      const directories = ['a', 'b'].map((directory) => `${name[0]}-${directory}`);
      for (const directory of directories) await programs[0].run(`os.mkdir('${directory}')`);
      await takeTurns([...programs], { seed, turns: 150, directories });
    });
  }

  it('reads and seeks to the true end while both clients have the file open for writing', async () => {
    const [reader, writer] = [ours.program(), theirs.program()];
    for (const program of [reader, writer]) await program.run(`fd = os.open('resized', O_RDWR | O_CREAT)`);
    for (const [round, size] of [50, 9000, 20_000, 70, 5000, 10, 30_000, 4096].entries()) {
      if (size < 5000) await writer.run(`os.ftruncate(fd, ${size})`);
      await writer.run(`os.pwrite(fd, b'${round}' * ${size}, 0)`);
      if (round % 2) assert.equal(await reader.run('os.lseek(fd, 0, os.SEEK_END)'), size);
      assert.equal(await reader.run('os.pread(fd, 99999, 0)'), `${round}`.repeat(size));
    }
  });

  it('drops mapped pages when another client writes', async () => {
    const [reader, writer] = [ours.program(), theirs.program()];
    await writer.run(`put('mapped', b'old' * 4096)`);
    assert.equal(await reader.run(`m = mmap.mmap(os.open('mapped', O_RDONLY), 0, prot=mmap.PROT_READ)\nm[:3]`), 'old');
    await writer.run(`fd = os.open('mapped', O_WRONLY)\nos.pwrite(fd, b'new', 0)\nos.close(fd)`);
    assert.equal(await reader.run('m[:3]'), 'new');
  });

  it('writes dirty mapped pages out when another client opens the file to write', async () => {
    const [mapper, other] = [ours.program(), theirs.program()];
    await mapper.run(`put('dirty', b'-' * 8192)\nm = mmap.mmap(os.open('dirty', O_RDWR), 0)\nm[:5] = b'dirty'`);
    await other.run(`fd = os.open('dirty', O_RDWR)\nos.pwrite(fd, b'x', 8000)`);
    await eventually('the page to arrive', async () => (await other.run('os.pread(fd, 5, 0)')) === 'dirty');
    assert.equal(await mapper.run('m[8000:8001]'), 'x');
  });

  it('loses no record when two mounts append at the same time', async () => {
    const writers = [ours.program(), second.program()];
    await writers[0].run(
      `put('log', b'')\nos.setxattr('log', 'ceph.file.layout', b'stripe_unit=65536 stripe_count=1 object_size=65536')`,
    );
    for (const writer of writers) await writer.run(`fd = os.open('log', O_WRONLY | O_APPEND)`);
    const line = (who: number, count: number) => `${who} ${count} ${'x'.repeat(3000)}\n`;
    await Promise.all(
      writers.map((writer, who) =>
        writer.run(`for n in range(40): os.write(fd, b'${who} %d %s\\n' % (n, b'x' * 3000))`),
      ),
    );
    const lines = (await theirs.program().run(`get('log')`)).split(/(?<=\n)/);
    assert.equal(lines.length, 80);
    for (const who of [0, 1]) {
      assert.deepEqual(
        lines.filter((each) => each.startsWith(`${who}`)),
        Array.from({ length: 40 }, (_, count) => line(who, count)),
      );
    }
  });

  it('appends after what ceph-fuse wrote, through a descriptor that was opened before', async () => {
    const [first, other] = [ours.program(), theirs.program()];
    await first.run(`fd = os.open('appended', O_WRONLY | O_CREAT | O_APPEND)\nos.write(fd, b'one ')`);
    await other.run(`fd = os.open('appended', O_WRONLY)\nos.pwrite(fd, b'two ', 4)`);
    await first.run(`os.write(fd, b'three')`);
    assert.equal(await other.run(`get('appended')`), 'one two three');
  });

  it('keeps a file that another client has deleted readable and writable while it is open', async () => {
    const [holder, other] = [ours.program(), theirs.program()];
    await holder.run(`fd = os.open('doomed', O_RDWR | O_CREAT)\nos.write(fd, b'before')\nos.fsync(fd)`);
    await other.run(`os.unlink('doomed')`);
    const inode = (await holder.run('hex(os.fstat(fd).st_ino)')).slice(2);
    assert.deepEqual(
      await holder.run(`os.write(fd, b' after')\nos.fsync(fd)\n[os.pread(fd, 99, 0), os.fstat(fd).st_nlink]`),
      ['before after', 0],
    );
    await holder.run('os.close(fd)');
    const isThere = () =>
      cluster.rados('-p', 'cephfs_data', 'stat', `${inode}.00000000`).then(
        () => true,
        () => false,
      );
    await eventually('the file to be purged', async () => !(await isThere()));
  });

  it('waits for a lock that another client holds, and gives the wait up on a signal', async () => {
    const [waiter, holder] = [ours.program(), theirs.program()];
    await holder.run(`fd = os.open('locked', O_RDWR | O_CREAT)\nfcntl.lockf(fd, fcntl.LOCK_EX, 10, 20)`);
    await waiter.run(`fd = os.open('locked', O_RDWR)\nfcntl.lockf(fd, fcntl.LOCK_EX, 20, 0)`);
    const probe = `struct.unpack('hhqqi', fcntl.fcntl(fd, fcntl.F_GETLK, struct.pack('hhqqi', fcntl.F_RDLCK, 0, 0, 0, 0)))[:4]`;
    assert.deepEqual(await waiter.run(probe), [1, 0, 20, 10]);

    const interrupted = waiter.outcome('fcntl.lockf(fd, fcntl.LOCK_EX, 1, 25)');
    await waiter.blocked();
    waiter.child.kill('SIGUSR1');
    assert.equal(await interrupted, 'EINTR');
    await holder.run('fcntl.lockf(fd, fcntl.LOCK_UN)\nfcntl.lockf(fd, fcntl.LOCK_EX | fcntl.LOCK_NB, 10, 20)');

    const granted = waiter.outcome('fcntl.lockf(fd, fcntl.LOCK_EX, 1, 25)');
    await waiter.blocked();
    await holder.run('fcntl.lockf(fd, fcntl.LOCK_UN)');
    assert.equal(await granted, 'ok');

    // Closing any descriptor of the file drops the process's locks.
    await waiter.run(`os.close(os.open('locked', O_RDONLY))`);
    await holder.run('fcntl.lockf(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)');
  });

  it('frees the flock of a process that dies', async () => {
    const [dying, other] = [ours.program(), theirs.program()];
    await dying.run(`fd = os.open('flocked', O_RDWR | O_CREAT)\nfcntl.flock(fd, fcntl.LOCK_EX)`);
    assert.equal(
      await other.outcome(`fd = os.open('flocked', O_RDWR)\nfcntl.flock(fd, fcntl.LOCK_SH | fcntl.LOCK_NB)`),
      'EAGAIN',
    );
    dying.child.kill('SIGKILL');
    await other.run('fcntl.flock(fd, fcntl.LOCK_EX)');
  });

  it('lets exactly one of many racing clients make a name', async () => {
    const racers = [ours.program(), ours.program(), second.program(), theirs.program()];
    await racers[0].run(`os.mkdir('race')`);
    const won = await Promise.all(
      racers.map((racer) =>
        racer.run(`
          won = []
          for n in range(40):
            os.close(os.open(f'race/shared{n}', O_WRONLY | O_CREAT))
            try: os.close(os.open(f'race/{n}', O_WRONLY | O_CREAT | O_EXCL)); won.append(n)
            except FileExistsError: pass
          won`),
      ),
    );
    assert.deepEqual(
      won.flat().sort((a, b) => a - b),
      Array.from({ length: 40 }, (_, number) => number),
    );
  });

  it('keeps a locked counter exact while processes on two mounts churn the names around it', async () => {
    // ceph-fuse only judges the result: under this load it deadlocks on its own invalidations.
    const programs = [ours, ours, second, second].map((mount) => mount.program());
    await programs[0].run(`os.mkdir('churn')\nput('churn/counter', b'')`);
    const rounds = 15;
    const work = (program: Program, who: number) =>
      program.run(`
        os.chdir('churn'); dice = random.Random(${seed * 10 + who}); counter = os.open('counter', O_RDWR)
        actions = [lambda a, b: put(a, b'x' * dice.randrange(9999)), lambda a, b: get(a), os.rename, os.link,
          lambda a, b: os.unlink(a), lambda a, b: os.truncate(a, 7), lambda a, b: [os.stat(n) for n in os.listdir('.')]]
        for _ in range(${rounds}):
          fcntl.lockf(counter, fcntl.LOCK_EX)
          count = int(os.pread(counter, 999, 0) or 0) + 1
          os.ftruncate(counter, 0); os.pwrite(counter, b' ' * dice.randrange(99) + b'%d' % count, 0)
          fcntl.lockf(counter, fcntl.LOCK_UN)
          for _ in range(4):
            try: dice.choice(actions)(f'n{dice.randrange(5)}', f'n{dice.randrange(5)}')
            except OSError as error: assert error.errno in (errno.ENOENT, errno.EEXIST, errno.ESTALE), error`);
    await Promise.all(programs.map(work));
    const judge = theirs.program();
    await judge.run(`os.chdir('churn')`);
    const views = await Promise.all(
      [judge, ...programs].map((program) => program.run(`{n: digest(get(n)) for n in os.listdir('.')}`)),
    );
    for (const view of views) assert.deepEqual(view, views[0]);
    assert.equal(Number(await programs[0].run(`get('counter')`)), rounds * programs.length);
  });

  it("keeps a process's directory when another client changes its parent", async () => {
    const [inside, other] = [ours.program(), theirs.program()];
    await inside.run(`os.makedirs('outer/inner')\nos.chdir('outer/inner')`);
    await other.run(`put('outer/sibling', b'')`);
    assert.equal(await inside.run('os.getcwd()'), `${ours.directory}/outer/inner`);
  });

  it('logs no complaint', () => assert.deepEqual([ours, second].flatMap(complaints), []));
});
