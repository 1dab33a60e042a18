import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { existsSync } from 'node:fs';
import { mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { connect } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { after, test, type TestContext } from 'node:test';
import { uniqueName } from '../../harness/cluster.js';
import { exportImage } from '../../harness/engine.js';
import { attempt, cephletCommand, eventually, run, start, stop } from '../../harness/process.js';
import { sharedCluster } from '../../harness/test-cluster.js';

const MiB = 2 ** 20;
const cluster = await sharedCluster();
const directory = await mkdtemp(join(tmpdir(), 'cephlet-nbd-'));
after(() => rm(directory, { recursive: true }));

const serveCommand = (image: string, socket: string) =>
  cluster.command(...cephletCommand, 'serve-nbd', image, '--socket', socket);

async function newImage(pool = 'rbd') {
  const image = `${pool}/${uniqueName('image')}`;
  await cluster.rbd('create', image, '--size', '24M');
  return image;
}

async function serve(t: TestContext, image: string) {
  const socket = join(directory, uniqueName('socket'));
  const server = start(serveCommand(image, socket), { stdio: 'ignore' });
  t.after(() => stop(server));
  await eventually('the socket', () => existsSync(socket));
  return { server, socket, uri: `nbd+unix:///?socket=${socket}` };
}

const qemuIo = (uri: string, ...commands: string[]) =>
  run(['qemu-io', '-f', 'raw', '-d', 'unmap', ...commands.flatMap((command) => ['-c', command]), uri]);

test("qemu-io's writes, zeroes and discards reach the image, and SIGTERM closes it", async (t) => {
  const image = await newImage();
  const { server, socket, uri } = await serve(t, image);
  await qemuIo(
    uri,
    'write -P 0xaa 0 12M',
    'write -f -P 0xbb 4194301 7',
    'write -z 1M 1000',
    'write -z -u 2M 1M',
    'discard 8M 4M',
    'flush',
    'read -P 0xbb 4194301 7',
    'read -P 0 20M 1M',
  );
  await stop(server);
  assert.equal(server.exitCode, 0);
  assert.ok(!existsSync(socket));
  const expected = Buffer.alloc(24 * MiB).fill(0xaa, 0, 8 * MiB);
  expected
    .fill(0xbb, 4194301, 4194308)
    .fill(0, MiB, MiB + 1000)
    .fill(0, 2 * MiB, 3 * MiB);
  assert.ok((await exportImage(cluster, image)).equals(expected));
  assert.deepEqual(await cluster.json('rbd', 'lock', 'ls', image), []);
});

test('nbdcopy copies both ways over several connections, in a namespace', async (t) => {
  const namespace = `rbd/${uniqueName('namespace')}`;
  await cluster.rbd('namespace', 'create', namespace);
  const image = await newImage(namespace);
  const { uri } = await serve(t, image);
  const [source, copy] = [join(directory, 'source'), join(directory, 'copy')];
  const data = randomBytes(24 * MiB).fill(0, 5 * MiB, 11 * MiB);
  await writeFile(source, data);
  await run(['nbdcopy', '--connections=4', '--threads=4', '--flush', source, uri]);
  assert.ok((await exportImage(cluster, image)).equals(data));
  await run(['nbdcopy', '--request-size=8388608', uri, copy]);
  assert.ok((await readFile(copy)).equals(data));
});

test('what fio writes with many requests in flight, it finds again through librbd', async (t) => {
  const image = await newImage();
  const { uri } = await serve(t, image);
  const job = ['fio', '--name=job', '--rw=randwrite', '--bsrange=4k-128k', '--size=16M', '--verify=crc32c'];
  await run([...job, '--ioengine=nbd', `--uri=${uri}`, '--iodepth=32'], { cwd: directory });
  await cluster.rbd('export', image, join(directory, 'exported'));
  await run([...job, '--filename=exported', '--verify_only'], { cwd: directory });
});

test('a snapshot is listed as read-only, and a client that sends garbage harms no other', async (t) => {
  const image = await newImage();
  await cluster.rbd('snap', 'create', `${image}@s`);
  const { uri, socket } = await serve(t, `${image}@s`);
  const vandal = connect(socket).on('error', () => {});
  vandal.resume().write(Buffer.alloc(100, 0xff));
  await eventually('a hang-up', () => vandal.destroyed);
  const [listed] = JSON.parse(await run(['nbdinfo', '--list', '--json', uri])).exports;
  assert.equal(listed['export-name'], `${image}@s`);
  assert.equal(listed['export-size'], 24 * MiB);
  assert.equal(listed.is_read_only, true);
  assert.equal(listed.block_size_maximum, 32 * MiB);
});

test('a bad name, a missing image and a path that is taken are errors that say so', async (t) => {
  const image = await newImage();
  const { socket } = await serve(t, image);
  const file = join(directory, 'precious');
  await writeFile(file, 'kept');
  const cases: [string, string, RegExp][] = [
    ['nopool', socket, /POOL\[\/NAMESPACE\]\/IMAGE/],
    ['rbd/absent', socket, /absent does not exist/],
    [image, socket, /another server listens/],
    [image, file, /not a socket/],
  ];
  for (const [name, path, message] of cases) {
    const { status, stderr } = await attempt(serveCommand(name, path));
    assert.equal(status, 1);
    assert.match(stderr, message);
  }
  assert.equal(await readFile(file, 'utf8'), 'kept');
});
