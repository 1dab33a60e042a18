// Each test holds a system call still at one point inside the kernel, and so forces an order that load only makes likely.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { after, afterEach, before, describe, it } from 'node:test';
import { complaints, Scratch, type Mounted, type Program } from '../../harness/cephfs.js';
import { eventually, run, stop } from '../../harness/process.js';
import { sharedCluster } from '../../harness/test-cluster.js';

const cluster = await sharedCluster();

/** Long enough for a call that waits for nothing to end, with the wrong answer. A slow machine can only hide a fault. */
const CHANCE_MS = 1500;

function requestsWaitingFor({ directory }: Mounted, connections: string) {
  const line = readFileSync('/proc/self/mountinfo', 'utf8')
    .split('\n')
    .find((each) => each.includes(` ${directory} `))!;
  const [major, minor] = line.split(' ')[2].split(':').map(Number);
  return Number(readFileSync(`${connections}/${major * 2 ** 20 + minor}/waiting`, 'utf8'));
}

describe('barriers', { timeout: 900_000 }, () => {
  let scratch: Scratch;
  let here: Mounted;
  let there: Mounted;
  let brake: Mounted;
  let connections: string;
  let buffers = 0;

  before(async () => {
    scratch = await Scratch.create(cluster);
    [here, there, brake] = await Promise.all([scratch.mount(), scratch.mount(), scratch.mount()]);
    await run(['mount', '-t', 'fusectl', 'none', (connections = await scratch.newMountPoint())]);
  });
  afterEach(() => void brake.server.kill('SIGCONT'));
  after(async () => {
    // Its programs have mapped files of the other mounts.
    await Promise.all([here.unmount(), run(['umount', connections])]);
    await scratch.remove();
  });

  /**
   * Starts a call that uses `buffer`, 8 KiB of "w". The call stops at the buffer's second page, which is mapped from a
   * mount whose server is stopped. Resolves, once it stands there, with a function that lets it end.
   */
  async function stall(program: Program, call: string) {
    const name = `buffer${++buffers}`;
    await there.program().run(`put('${name}', b'w' * 8192)`);
    await program.run(`
      source = os.open('${brake.directory}/${name}', O_RDWR)
      buffer = mmap.mmap(source, 8192, mmap.MAP_PRIVATE); buffer.madvise(mmap.MADV_RANDOM); buffer[0] = buffer[0]
      address = ctypes.addressof(ctypes.c_char.from_buffer(buffer))`);
    brake.server.kill('SIGSTOP');
    const stalled = program.run(call);
    await eventually('the call to stall', () => requestsWaitingFor(brake, connections) > 0);
    return async () => {
      brake.server.kill('SIGCONT');
      return stalled;
    };
  }

  /** Gives `call` its chance while the other call stands still, and then lets both end. */
  async function beside<T>(resume: () => Promise<unknown>, call: Promise<T>) {
    await Promise.race([call.catch(() => {}), sleep(CHANCE_MS)]);
    await resume();
    return call;
  }

  const BARRIERS = {
    flock: () => 'fcntl.flock(fd, fcntl.LOCK_SH)',
    fcntl: () => 'fcntl.lockf(fd, fcntl.LOCK_SH, 5, 100_000)',
    open: (name: string) => `os.close(os.open('${name}', O_RDONLY))`,
  };

  for (const [kind, barrier] of Object.entries(BARRIERS)) {
    it(`${kind} brings a new size in, though a write of this node makes the kernel discard replies`, async () => {
      const name = `size-${kind}`;
      const [reader, neighbour, remote] = [here.program(), here.program(), there.program()];
      for (const program of [reader, neighbour, remote]) await program.run(`fd = os.open('${name}', O_RDWR | O_CREAT)`);
      const resume = await stall(neighbour, 'os.pwrite(fd, buffer, 0)');
      await remote.run(`os.pwrite(fd, b'there', 100_000)`);
      assert.equal(await beside(resume, reader.run(`${barrier(name)}\nos.pread(fd, 9, 100_000)`)), 'there');
    });

    it(`${kind} drops pages that a mapping and sendfile would use without asking`, async () => {
      const name = `pages-${kind}`;
      const [reader, remote] = [here.program(), there.program()];
      await remote.run(`fd = os.open('${name}', O_RDWR | O_CREAT)\nos.write(fd, b'000')`);
      await reader.run(`
        fd = os.open('${name}', O_RDONLY); mapping = mmap.mmap(fd, 3, prot=mmap.PROT_READ); near, far = os.pipe()
        other = os.open('${there.directory}/${name}', O_RDWR)`);
      const seen = await reader.run(`
        seen = []
        for n in range(1, 11):
          mapping[:3]; os.pwrite(other, b'%03d' % n, 0)
          ${barrier(name)}
          seen.append([int(mapping[:3]), int(os.read(near, os.sendfile(far, fd, 0, 3)))])
        seen`);
      assert.deepEqual(
        seen,
        Array.from({ length: 10 }, (_, index) => [index + 1, index + 1]),
      );
    });
  }

  it("enforces another client's chmod, though a write of this node makes the kernel discard replies", async () => {
    const [stranger, neighbour, remote] = [here.program(), here.program(), there.program()];
    await neighbour.run(`fd = os.open('secret', O_RDWR | O_CREAT, 0o644)`);
    await stranger.run(`os.setgid(1000); os.setuid(1000)\nos.close(os.open('secret', O_RDONLY))`);
    const resume = await stall(neighbour, 'os.pwrite(fd, buffer, 0)');
    await remote.run(`os.chmod('secret', 0o600)`);
    assert.equal(await beside(resume, stranger.outcome(`os.open('secret', O_RDONLY)`)), 'EACCES');
  });

  it('keeps no page that was read again while its write was on the way', async () => {
    const [writer, reader] = [here.program(), here.program()];
    await writer.run(`fd = os.open('refilled', O_RDWR | O_CREAT)\nos.write(fd, b'o' * 8192)`);
    await reader.run(
      `fd = os.open('refilled', O_RDONLY); mapping = mmap.mmap(fd, 8192, prot=mmap.PROT_READ); os.fstat(fd)`,
    );
    await writer.run(`time.sleep(0.01); os.pwrite(fd, b'o', 0)`);
    const resume = await stall(writer, 'os.pwrite(fd, buffer, 0)');
    // The new mtime makes the kernel drop the first page, which already holds the new bytes.
    assert.equal(await reader.run('os.pread(fd, 1, 0)'), 'o');
    await resume();
    assert.equal(await reader.run('fcntl.flock(fd, fcntl.LOCK_SH)\nmapping[:1]'), 'w');
  });

  it("shows another client's rename and new name, though a call of this node holds the directory's lock", async () => {
    const [walker, lister, remote] = [here.program(), here.program(), there.program()];
    const look = `[get('busy/file'), os.path.exists('busy/new')]`;
    await walker.run(`os.mkdir('busy'); put('busy/file', b'old'); put('busy/next', b'new')`);
    await lister.run(`fd = os.open('busy', O_RDONLY)`);
    await remote.run(`os.listdir('busy')`);
    const resume = await stall(lister, 'libc.getdents64(fd, ctypes.c_void_p(address + 4096), 4096)');
    assert.deepEqual(await walker.run(`${look}\n${look}`), ['old', false]);
    await remote.run(`os.rename('busy/next', 'busy/file'); put('busy/new', b'')`);
    assert.deepEqual(await beside(resume, walker.run(look)), ['new', true]);
  });

  for (const flags of ['O_WRONLY', 'O_WRONLY | O_DIRECT', 'O_WRONLY | O_APPEND']) {
    it(`keeps a mapping and a descriptor with ${flags} in step`, async () => {
      const name = flags.replaceAll(/\W/g, '');
      const seen = await here.program().run(`
        put('${name}', b'-' * 8); fd = os.open('${name}', ${flags})
        mapping = mmap.mmap(os.open('${name}', O_RDWR), 8); mapping[:5] = b'dirty'
        os.pwrite(fd, b'new', 8)
        [ctypes.string_at(ctypes.addressof(ctypes.c_char.from_buffer(mapping)), 11), mapping.flush(), get('${name}')]`);
      assert.deepEqual([seen[0], seen[2]], ['dirty---new', 'dirty---new']);
      assert.equal(await there.program().run(`get('${name}')`), 'dirty---new');
    });
  }

  it('hands what was stored through a mapping on with the lock, from a first and only user too', async () => {
    const programs = [here.program(), there.program()];
    await programs[0].run(`put('counter', bytes(1))`);
    const begin = `fd = os.open('counter', O_RDWR); mapping = mmap.mmap(fd, 1)\n`;
    const count = `fcntl.flock(fd, fcntl.LOCK_EX); mapping[0] += 1; n = mapping[0]; fcntl.flock(fd, fcntl.LOCK_UN)\nn`;
    for (let turn = 0; turn < 10; turn++)
      assert.equal(await programs[turn % 2].run(`${turn < 2 ? begin : ''}${count}`), turn + 1);
  });

  it('writes every dirty page before the lock goes, however long that takes', async () => {
    const [mapper, remote] = [here.program(), there.program()];
    await mapper.run(`
      fd = os.open('large', O_RDWR | O_CREAT); os.ftruncate(fd, 16 << 20); mapping = mmap.mmap(fd, 0)
      fcntl.flock(fd, fcntl.LOCK_EX); mapping[:] = b'A' * len(mapping); fcntl.flock(fd, fcntl.LOCK_UN)`);
    const take = `fd = os.open('large', O_RDWR); fcntl.flock(fd, fcntl.LOCK_EX)`;
    assert.equal(await remote.run(`${take}\nos.pread(fd, 1, (16 << 20) - 1)`), 'A');
  });

  for (const flag of ['O_APPEND', 'O_DIRECT']) {
    it(`keeps track of pages that are mapped through a descriptor with ${flag}`, async () => {
      const [mapper, remote] = [here.program(), there.program()];
      await remote.run(`fd = os.open('mapped-${flag}', O_RDWR | O_CREAT); os.write(fd, b'0' * (4 << 20))`);
      // Pages on both sides, so that the fault falls among those that the kernel has.
      const first = await mapper.run(`
        fd = os.open('mapped-${flag}', O_RDWR | ${flag}); mapping = mmap.mmap(fd, 0, mmap.MAP_PRIVATE)
        other = os.open('mapped-${flag}', O_RDONLY); os.pread(other, 1, 0); os.pread(other, 1, (4 << 20) - 1)
        mapping[2 << 20]`);
      await remote.run(`os.pwrite(fd, b'1', 2 << 20)`);
      assert.deepEqual([first, await mapper.run('fcntl.flock(fd, fcntl.LOCK_SH)\nmapping[2 << 20]')], [48, 49]);
    });
  }

  it("enforces another client's chmod of a directory, whether or not the kernel still has it", async () => {
    const [stranger, remote] = [here.program(), there.program()];
    await remote.run(`os.mkdir('private')`);
    await stranger.run(`os.setgid(1000); os.setuid(1000); os.listdir('private')`);
    await remote.run(`os.rename('private', 'renamed')`);
    assert.equal(await stranger.outcome(`os.stat('private')`), 'ENOENT');
    for (const mode of [0o700, 0o755, 0o700]) {
      await remote.run(`os.chmod('renamed', ${mode})`);
      assert.equal(await stranger.outcome(`os.listdir('renamed')`), mode === 0o700 ? 'EACCES' : 'ok');
    }
  });

  it('does not let a dirty page undo a truncation by another client', async () => {
    const [mapper, remote] = [here.program(), there.program()];
    await mapper.run(`put('cut', b'-' * 8192)\nmapping = mmap.mmap(os.open('cut', O_RDWR), 8192)`);
    await remote.run(`get('cut')`);
    await mapper.run('mapping[5000] = 1');
    await remote.run(`os.truncate('cut', 10)`);
    await mapper.run('mapping.close()');
    assert.equal(await remote.run(`get('cut')`), '-'.repeat(10));
  });

  it("refuses an evicted client's dirty page, and says so", async () => {
    const evicted = await scratch.mount();
    const [mapper, remote] = [evicted.program(), there.program()];
    const id = await mapper.run(`
      fd = os.open('evicted', O_RDWR | O_CREAT); os.write(fd, b'--'); os.fsync(fd)
      mapping = mmap.mmap(fd, 2); mapping[0] = ord('A')
      os.getxattr(fd, 'ceph.client_id')[6:]`);
    evicted.server.kill('SIGSTOP');
    await cluster.ceph('tell', 'mds.cephfs:0', 'client', 'evict', `id=${id}`);
    await remote.run(`fd = os.open('evicted', O_RDWR); os.write(fd, b'BB'); os.fsync(fd)`);
    evicted.server.kill('SIGCONT');
    await eventually('a new client', async () => (await mapper.run(`os.getxattr('.', 'ceph.client_id')[6:]`)) !== id);
    assert.equal(await mapper.outcome('mapping.flush()'), 'EIO');
    assert.equal(await remote.run(`get('evicted')`), 'BB');
  });

  it('holds on a read-only mount, and on one that lives on in a bind mount only', async (t) => {
    const [readOnly, moved] = await Promise.all([scratch.mount('--read-only'), scratch.mount()]);
    const bound = await scratch.newMountPoint();
    await run(['mount', '--bind', moved.directory, bound]);
    await run(['umount', moved.directory]);
    const readers = [readOnly.program(), scratch.program(bound)];
    t.after(() => stop(readers[1].child, 'SIGKILL').then(() => run(['umount', bound])));
    const remote = there.program();
    await remote.run(`fd = os.open('elsewhere', O_RDWR | O_CREAT)`);
    for (const reader of readers) {
      await reader.run(`fd = os.open('elsewhere', O_RDONLY); near, far = os.pipe()`);
      for (const size of [10, 3, 5000, 0]) {
        await remote.run(`os.ftruncate(fd, ${size})`);
        // AT_STATX_DONT_SYNC shows the size that the kernel will use, and asks nobody.
        const cachedSize = `
          fcntl.flock(fd, fcntl.LOCK_SH); status = ctypes.create_string_buffer(256)
          checked(libc.statx(fd, b'', 0x5000, 0x200, status))
          struct.unpack_from('Q', status, 40)[0]`;
        assert.equal(await reader.run(cachedSize), size);
      }
    }
    assert.deepEqual([readOnly, moved].flatMap(complaints), []);
  });

  it('logs no complaint', () => assert.deepEqual([here, there].flatMap(complaints), []));
});
