import assert from 'node:assert/strict';
import { readFile, writeFile } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { after, describe, test } from 'node:test';
import { GuestNetwork } from '../../harness/guest.js';
import { cephletCommand, eventually, projectRoot, run } from '../../harness/process.js';
import { privateCluster } from '../../harness/test-cluster.js';
import { fixture, MiB } from './fixture.js';

const network = await GuestNetwork.create();
after(() => network.remove());
const { netns, host } = network;
const [cluster, guest] = await Promise.all([
  privateCluster({ netns, host, osds: 1, mds: 0, mgr: false, store: 'memstore' }),
  // With no module loaded, the engine has to see to that.
  network.boot({ modules: [] }),
]);
const { credentials } = await fixture(cluster);

const STATE = '/run/engine';
const CALLER = `
  import { readFileSync } from 'node:fs';
  import { EngineClient } from '${projectRoot}/dist/engine/client.js';
  const [method, ...args] = JSON.parse(readFileSync(process.argv[1], 'utf8'));
  const outcome = await new EngineClient('${STATE}')[method](...args).then(
    (value) => ({ value }),
    ({ code, message }) => ({ error: { code, message } }),
  );
  console.log(JSON.stringify(outcome));`;

/** Calls a method of EngineClient in the guest. */
async function call(...methodAndArguments: unknown[]) {
  const file = join(guest.directory, `call-${performance.now()}.json`);
  await writeFile(file, JSON.stringify(methodAndArguments));
  const { value, error } = JSON.parse(await guest.run([process.execPath, '--input-type=module', '-e', CALLER, file]));
  if (error) throw Object.assign(new Error(error.message), error);
  return value;
}

async function startEngine() {
  const job = await guest.start(`echo $$ >/run/keeper; exec ${cephletCommand.join(' ')} engine --state-dir ${STATE}`);
  const log = () => readFile(job.outputFile, 'utf8');
  await eventually('the engine to be ready', async () => (await log()).includes('the engine is ready'));
  const workerPid = async () => [...(await log()).matchAll(/"workerPid":(\d+),"msg":"started/g)].at(-1)![1];
  return { ...job, log, workerPid };
}

const attach = () =>
  call('attachBlock', {
    volumeId: 'v',
    credentials,
    pool: 'rbd',
    image: 'disk',
    access: 'single-writer',
    node: 'guest',
  });

/** Several writers that check what they read back. `round` grows as long as none meets an error. */
async function startLoad() {
  const job = await guest.start(`
    trap 'echo failed' ERR
    until [[ -e /run/stop ]]; do
      for lane in 1 2 3 4; do
        head -c $((lane * 65536)) /dev/urandom >/run/source$lane
        dd if=/run/source$lane of=/mnt/file$lane bs=64k oflag=direct conv=notrunc,fsync status=none &
        writers[lane]=$!
      done
      for lane in 1 2 3 4; do wait "\${writers[lane]}"; done
      for lane in 1 2 3 4; do dd if=/mnt/file$lane bs=1M iflag=direct status=none | cmp - /run/source$lane; done
      echo round
    done`);
  const output = () => readFile(job.outputFile, 'utf8').catch(() => '');
  async function progress() {
    const target = (await output()).length + 2 * 'round\n'.length;
    await eventually('the writers to go on', async () => {
      const text = await output();
      return text.length >= target || !/^(round\n)*$/.test(text);
    });
    assert.match(await output(), /^(round\n)*$/);
  }
  await progress();
  return { ...job, progress };
}

describe('on a kernel with NBD', async () => {
  await cluster.rbd('create', 'disk', '--size', '64M');
  let engine = await startEngine();
  const { device, transport } = await attach();
  await guest.run(`mkfs.ext4 -q ${device}; mount -o errors=remount-ro ${device} /mnt`);
  const load = await startLoad();

  test('an image is a /dev/nbdN', () => {
    assert.equal(transport, 'nbd');
    assert.match(device, /^\/dev\/nbd\d+$/);
  });

  test('`rbd resize` reaches the mounted device', async () => {
    await cluster.rbd('resize', 'disk', '--size', '128M');
    assert.equal(Number(await guest.run(['blockdev', '--getsize64', device])), 128 * MiB);
    await guest.run(['resize2fs', device]);
    await load.progress();
  });

  test('I/O outlives a killed worker', async (t) => {
    const since = performance.now();
    await guest.run(`kill -KILL ${await engine.workerPid()}`);
    await load.progress();
    t.diagnostic(`the writers went on after ${Math.round(performance.now() - since)} ms`);
  });

  test('a new engine goes on with the same socket', async () => {
    const reconnects = () => guest.run('dmesg | grep -c "reconnected socket"');
    const [old, before] = [engine, await reconnects()];
    engine = await startEngine();
    assert.equal((await old.finished()).status, 0);
    await load.progress();
    assert.equal(await reconnects(), before);
  });

  test('I/O waits for a cluster that stands still, and so does an engine that takes over meanwhile', async () => {
    await cluster.ceph('osd', 'pause');
    try {
      await eventually('a request to be late', () => guest.run('dmesg | grep "Possible stuck request"'));
      const old = engine;
      engine = await startEngine();
      assert.match((await old.finished()).output, /did not stop cleanly/);
      assert.equal((await call('status', 'v')).health, 'recovering');
    } finally {
      await cluster.ceph('osd', 'unpause');
    }
    await load.progress();
  });

  test('the device of an engine that was killed whole comes back to life when it is attached again', async () => {
    await guest.run('kill -KILL $(</run/keeper)');
    engine = await startEngine();
    assert.equal((await call('status', 'v')).health, 'dead');
    assert.equal((await attach()).device, device);
    await load.progress();
  });

  test('the device is detached only when it is neither mounted nor open, and Ceph has all that was written', async () => {
    await assert.rejects(call('detach', 'v'), { code: 'EBUSY', message: /mounted on \/mnt/ });
    await load.progress();
    await guest.run('touch /run/stop');
    assert.equal((await load.finished()).status, 0);
    const expected = await guest.run('umount /mnt; sha256sum </run/source4');

    await guest.run(`exec 7<${device}; sleep infinity >/dev/null & echo $! >/run/holder`);
    await assert.rejects(call('detach', 'v'), { code: 'EBUSY', message: /open in process/ });
    await guest.run(`kill $(</run/holder); dd if=${device} of=/dev/null iflag=direct count=1`);
    await call('detach', 'v');
    await guest.run(`test ! -e ${device.replace('/dev', '/sys/block')}/pid`);
    assert.doesNotMatch(await guest.run('dmesg'), /I\/O error|EXT4-fs error/);

    const copy = join(guest.directory, 'copy');
    await cluster.rbd('export', 'disk', copy);
    await run(['e2fsck', '-fn', copy]);
    await run(['debugfs', '-R', `dump file4 ${copy}.file`, copy]);
    assert.equal(await run(['sha256sum'], { input: await readFile(`${copy}.file`) }), expected);
  });

  test('a write that the kernel sends again to a new worker fails if the old one was fenced', async () => {
    const { device } = await attach();
    const worker = await engine.workerPid();
    await guest.run(`kill -STOP ${worker}`);
    const writer = await guest.start(`dd if=/dev/urandom of=${device} oflag=direct bs=4k count=1`);
    await eventually('the write to wait', () => guest.run(`grep '[1-9]' /sys/block/${basename(device)}/inflight`));
    const [lock] = await cluster.json('rbd', 'lock', 'ls', 'disk');
    await cluster.rbd('lock', 'rm', 'disk', lock.id, lock.locker);
    await guest.run(`kill -KILL ${worker}`);
    assert.match((await writer.finished()).output, /Input\/output error/);
    assert.equal((await call('status', 'v')).health, 'fenced');
    await call('detach', 'v');
  });

  test('detaching a dead volume fails the I/O that waits on it', async () => {
    const { device } = await attach();
    await guest.run('kill -KILL $(</run/keeper)');
    engine = await startEngine();
    const reader = await guest.start(`dd if=${device} of=/dev/null iflag=direct count=1`);
    await eventually('the read to wait', () => guest.run('grep -l "^State:.D" $(grep -lx "Name:.dd" /proc/*/status)'));
    await call('detach', 'v');
    assert.match((await reader.finished()).output, /Input\/output error/);
  });
});
