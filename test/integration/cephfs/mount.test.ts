import assert from 'node:assert/strict';
import { once } from 'node:events';
import { after, before, describe, it } from 'node:test';
import { blockMountsPassSyncfs } from '../../../src/fuse/index.js';
import { askMds, complaints, isMounted, Scratch, type Mounted, type Program } from '../../harness/cephfs.js';
import { attempt, cephletCommand, eventually } from '../../harness/process.js';
import { sharedCluster } from '../../harness/test-cluster.js';

const cluster = await sharedCluster();

describe('cephlet mount', { timeout: 900_000 }, () => {
  let scratch: Scratch;
  let ours: Mounted;
  let app: Program;
  let judge: Program;

  before(async () => {
    scratch = await Scratch.create(cluster);
    let theirs;
    [ours, theirs] = await Promise.all([scratch.mount(), scratch.cephFuse()]);
    [app, judge] = [ours.program(), theirs.program()];
  });
  after(() => scratch.remove());

  it('keeps names, link targets and attributes as bytes', async () => {
    await app.run(`
      os.mkdir(b'\\xff\\xfe')
      os.symlink(b'/\\x80//x/', b'\\xff\\xfe/\\xc3\\x28')
      os.setxattr(b'\\xff\\xfe', b'user.\\xe9', b'\\x00\\xff')`);
    const look = `[os.listdir(b'\\xff\\xfe'), os.readlink(b'\\xff\\xfe/\\xc3\\x28'), os.getxattr(b'\\xff\\xfe', b'user.\\xe9')]`;
    for (const program of [app, judge])
      assert.deepEqual(await program.run(look), [['\xc3\x28'], '/\x80//x/', '\x00\xff']);
  });

  it('sets, lists and removes extended attributes', async () => {
    await app.run(
      `put('tagged', b'')\nos.setxattr('tagged', 'user.a', b'1')\nos.setxattr('tagged', 'user.empty', b'')`,
    );
    assert.equal(await app.outcome(`os.setxattr('tagged', 'user.a', b'2', os.XATTR_CREATE)`), 'EEXIST');
    assert.equal(await app.outcome(`os.setxattr('tagged', 'user.b', b'2', os.XATTR_REPLACE)`), 'ENODATA');
    assert.deepEqual(await app.run(`[os.listxattr('tagged'), os.getxattr('tagged', 'user.empty')]`), [
      ['user.a', 'user.empty'],
      '',
    ]);
    await app.run(`os.removexattr('tagged', 'user.a')`);
    for (const program of [app, judge])
      assert.equal(await program.outcome(`os.getxattr('tagged', 'user.a')`), 'ENODATA');
    assert.equal(await app.outcome(`os.getxattr('tagged', 'ceph.unknown')`), 'ENODATA');
    assert.match(await app.outcome(`os.getxattr('tagged', 'system.nfs4_acl')`), /ENOTSUP|EOPNOTSUPP/);
  });

  it('shows the ceph.* attributes that ceph-fuse shows', async () => {
    await app.run(
      `os.makedirs('tree/sub')\nput('tree/file', b'x' * 1234)\nos.setxattr('tree', 'ceph.quota.max_files', b'99')`,
    );
    const names = [
      'dir.entries',
      'dir.files',
      'dir.subdirs',
      'dir.rentries',
      'dir.rfiles',
      'dir.rsubdirs',
      'dir.rbytes',
      'dir.rctime',
      'quota',
      'quota.max_files',
      'cluster_fsid',
    ];
    const look = `{name: os.getxattr('tree', 'ceph.' + name) for name in ${JSON.stringify(names)}}`;
    await eventually('the totals to agree', async () => {
      await judge.run(`os.stat('tree/file')`);
      const seen = await app.run(look);
      assert.deepEqual(seen, await judge.run(look));
      return seen['dir.rbytes'] === '1234';
    });
  });

  it('refuses the rename flags that Ceph cannot honour atomically', async () => {
    await app.run(`put('left', b'l')\nput('right', b'r')`);
    assert.equal(await app.outcome(`renameat2('left', 'new', 1)`), 'EINVAL');
    assert.equal(await app.outcome(`renameat2('left', 'right', 2)`), 'EINVAL');
    assert.deepEqual(await app.run(`renameat2('left', 'right', 0)\n[get('right'), os.path.exists('left')]`), [
      'l',
      false,
    ]);
  });

  it('counts links and entries of both directories of a rename', async () => {
    const look = `[(os.stat(name).st_nlink, os.listdir(name)) for name in ('from', 'to')]`;
    await app.run(`os.makedirs('from/moved')\nos.mkdir('to')\n${look}\nos.rename('from/moved', 'to/moved')`);
    assert.deepEqual(await app.run(look), [
      [2, []],
      [3, ['moved']],
    ]);
  });

  it('passes a setgid directory on, and drops privileges from a file that is written', async () => {
    await app.run(`
      os.mkdir('shared'); os.chown('shared', 0, 4242); os.chmod('shared', 0o2777); os.mkdir('shared/sub')
      put('shared/tool', b''); os.chmod('shared/tool', 0o6777)
      os.setxattr('shared/tool', 'security.capability', struct.pack('<5I', 0x2000000, 1, 0, 0, 0))`);
    const user = ours.program();
    await user.run(
      `os.setgid(1000); os.setuid(1000)\nfd = os.open('shared/tool', O_WRONLY)\nos.write(fd, b'x')\nput('shared/mine', b'')`,
    );
    const look = `[(s.st_mode & 0o6000, s.st_uid, s.st_gid) for s in (os.stat('shared/' + name) for name in ('sub', 'tool', 'mine'))]`;
    for (const program of [app, judge])
      assert.deepEqual(await program.run(look), [
        [0o2000, 0, 4242],
        [0, 0, 4242],
        [0, 1000, 4242],
      ]);
    assert.deepEqual(await app.run(`os.listxattr('shared/tool')`), []);
    await judge.run(`os.chmod('shared', 0o700)`);
    assert.equal(await user.outcome(`os.stat('shared/mine')`), 'EACCES');
  });

  it('puts O_DIRECT and O_SYNC writes in RADOS before they return, coherently with cached readers', async () => {
    for (const flag of ['O_DIRECT', 'os.O_SYNC', 'os.O_DSYNC | O_APPEND']) {
      const inode = await app.run(`
        name = 'sync-%f' % time.time()
        fd = os.open(name, O_WRONLY | O_CREAT | ${flag})
        os.write(fd, b'stored')
        '%x' % os.fstat(fd).st_ino`);
      assert.equal(await cluster.rados('-p', 'cephfs_data', 'get', `${inode}.00000000`, '-'), 'stored');
    }
    const reads = await app.run(`
      cached = os.open('mixed', O_RDWR | O_CREAT); direct = os.open('mixed', O_RDWR | O_DIRECT)
      os.pwrite(cached, b'a' * 8192, 0); first = os.pread(direct, 3, 0); os.pread(cached, 8192, 0)
      os.pwrite(direct, b'bb', 1)
      [first, os.pread(cached, 4, 0)]`);
    assert.deepEqual(reads, ['aaa', 'abba']);
  });

  it('makes everything durable at syncfs', { skip: !blockMountsPassSyncfs() && 'it needs Linux 6.18' }, async (t) => {
    t.after(() => ours.server.kill('SIGCONT'));
    const inode = await app.run(`
      fd = os.open('syncfs', O_WRONLY | O_CREAT); os.write(fd, b'stored'); inode = '%x' % os.fstat(fd).st_ino
      checked(libc.syncfs(fd)); os.kill(${ours.server.pid}, signal.SIGSTOP)
      inode`);
    assert.equal(await cluster.rados('-p', 'cephfs_data', 'get', `${inode}.00000000`, '-'), 'stored');
    const { size } = await askMds(cluster, 'a', 'dump', 'inode', `${parseInt(inode, 16)}`);
    assert.equal(size, 6);
  });

  it('allocates, punches and zeroes ranges', async () => {
    await app.run(`
      fd = os.open('allocated', O_RDWR | O_CREAT); os.write(fd, b'0123456789')
      fallocate(fd, 1, 0, 99); fallocate(fd, 3, 1, 2); fallocate(fd, 16, 8, 4); fallocate(fd, 0, 0, 14)`);
    for (const program of [app, judge])
      assert.equal(await program.run(`get('allocated')`), `0\0\0${34567}\0\0\0\0\0\0`);
    assert.match(await app.outcome('fallocate(fd, 8, 0, 4096)'), /ENOTSUP|EOPNOTSUPP/);
  });

  it('lists each lasting name once while others are added and removed', async () => {
    const fs = await scratch.library();
    const directory = await fs.mkdir(fs.root, 'busy');
    await Promise.all(Array.from({ length: 1500 }, (_, index) => fs.symlink(directory, `lasting${index}`, 'x')));
    const seen = await app.run(`
      seen = []
      for entry in os.scandir('busy'):
        seen.append(entry.name)
        if len(seen) % 100 == 0: os.unlink(entry.path); os.symlink('x', f'busy/added{len(seen)}')
      [name for name in seen if name.startswith('lasting')]`);
    assert.deepEqual([seen.length, new Set(seen).size], [1500, 1500]);
  });

  it('takes and reads snapshots through .snap', async () => {
    await app.run(
      `os.makedirs('kept/sub')\nput('kept/sub/file', b'then')\nos.mkdir('kept/.snap/one')\nput('kept/sub/file', b'and now')`,
    );
    const look = `[os.listdir('kept'), os.listdir('kept/.snap'), os.listdir('kept/.snap/one/sub'), get('kept/.snap/one/sub/file'), os.listdir('kept/sub/.snap')[0][:5]]`;
    for (const program of [app, judge])
      assert.deepEqual(await program.run(look), [['sub'], ['one'], ['file'], 'then', '_one_']);
    assert.equal(await app.run(`os.path.samefile('kept/sub/file', 'kept/.snap/one/sub/file')`), false);
    assert.equal(await app.outcome(`put('kept/.snap/one/sub/file', b'')`), 'EROFS');

    const inside = await scratch.mount('--path', `${scratch.path}/kept/.snap/one/sub`);
    assert.deepEqual(await inside.program().run(`[get('file'), bool(os.statvfs('.').f_flag & os.ST_RDONLY)]`), [
      'then',
      true,
    ]);
    await inside.unmount();
    await judge.run(`os.rmdir('kept/.snap/one')`);
    assert.equal(await app.outcome(`get('kept/.snap/one/sub/file')`), 'ENOENT');
  });

  it('serves attributes and data that it holds capabilities for from the kernel, without its own process', async (t) => {
    await app.run(
      `os.makedirs('warm/deep')\nput('warm/deep/file', b'cached')\nfd = os.open('warm/deep/file', O_RDONLY)`,
    );
    t.after(() => ours.server.kill('SIGCONT'));
    const look = `[os.fstat(fd).st_size, os.pread(fd, 6, 0)]`;
    // Again if a grant runs out in between, as it may on a slow machine.
    const answer = await eventually('an answer from the cache', async () => {
      await app.run(`${look}\n${look}`);
      ours.server.kill('SIGSTOP');
      const asked = app.run(look);
      const early = await Promise.race([asked, new Promise((resolve) => setTimeout(resolve, 2000))]);
      ours.server.kill('SIGCONT');
      await asked;
      return early;
    });
    assert.deepEqual(answer, [6, 'cached']);
  });

  it('fails the very first write of a key that may not write the pool', async () => {
    const { user, key } = await cluster.createUser({ mon: 'allow r', mds: 'allow rw', osd: 'allow r' });
    await app.run(`put('${scratch.directory}/keyring', b'[client.${user}]\\nkey = ${key}\\n')`);
    const program = (await scratch.mount('--id', user, '--keyring', `${scratch.directory}/keyring`)).program();
    await program.run(`fd = os.open('refused', O_WRONLY | O_CREAT)`);
    assert.equal(await program.outcome(`os.write(fd, b'lost')`), 'EPERM');
    assert.equal(await judge.run(`get('refused')`), '');
  });

  it('says what is wrong with its arguments, and mounts nothing', async () => {
    const directory = await scratch.newMountPoint();
    for (const [flags, message] of [
      [[directory, '--fs', 'absent'], /no file system "absent"/],
      [[directory, '--path', '/no/such'], /mount \/no\/such: ENOENT/],
      [[directory, '-o', 'nonsense'], /nonsense is not accepted/],
      [[directory, '--cache-size', '0'], /whole number of MiB/],
      [[`${directory}/absent`], /ENOENT|no such file/i],
    ] as const) {
      const { status, stderr } = await attempt(cluster.command(...cephletCommand, 'mount', ...flags));
      assert.equal(status, 1);
      assert.match(stderr, message);
    }
    assert.equal(isMounted(directory), false);
  });

  it('on SIGTERM serves its last user, saves everything and ends', async () => {
    await app.run(`fd = os.open('last', O_WRONLY | O_CREAT)\nos.write(fd, b'before')`);
    const ended = once(ours.server, 'close');
    ours.server.kill('SIGTERM');
    await eventually('the mount to leave the tree', () => !isMounted(ours.directory));
    await app.run(`os.write(fd, b' and after')`);
    app.child.stdin!.end();
    assert.equal(await ours.unmount(), 0);
    await ended;
    assert.equal(await judge.run(`get('last')`), 'before and after');
    assert.deepEqual(complaints(ours), []);
  });
});
