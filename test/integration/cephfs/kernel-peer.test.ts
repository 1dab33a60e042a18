import assert from 'node:assert/strict';
import { it } from 'node:test';
import { complaints, Scratch } from '../../harness/cephfs.js';
import { GuestNetwork } from '../../harness/guest.js';
import { startCluster } from '../../harness/start-cluster.js';

it("shares data, names, locks and snapshots with the kernel's client", { timeout: 900_000 }, async (t) => {
  const network = await GuestNetwork.create();
  const cleanups: (() => unknown)[] = [() => network.remove()];
  t.after(async () => {
    for (const cleanup of cleanups.reverse()) await cleanup();
  });
  const booting = network.boot({ modules: ['ceph'], memory: '256M' });
  const cluster = await startCluster({
    netns: network.netns,
    host: network.host,
    osds: 1,
    mgr: false,
    store: 'memstore',
  });
  cleanups.push(() => cluster.stop());
  const guest = await booting;
  const scratch = await Scratch.at(cluster, '/');
  cleanups.push(() => scratch.remove());
  const ours = await scratch.mount();
  const app = ours.program();

  const { monitors, key } = cluster.admin;
  await guest.run(`mount -i -t ceph ${monitors[0]}:/ /mnt -o name=admin,secret=${key},ms_mode=crc`);
  const kernel = (script: string) => guest.run(`cd /mnt; ${script}`);

  await app.run(`os.mkdir('shared')\nfd = os.open('shared/file', O_RDWR | O_CREAT)\nos.write(fd, b'ours')`);
  assert.equal(await kernel('ls shared; cat shared/file; printf " theirs" >>shared/file'), 'file\nours');
  assert.equal(await app.run('os.pread(fd, 99, 0)'), 'ours theirs');

  await kernel(
    'mkdir shared/.snap/then; mv shared/file shared/moved; truncate -s 2 shared/moved; chmod 600 shared/moved',
  );
  const look = `[os.listdir('shared'), os.pread(fd, 99, 0), os.fstat(fd).st_mode & 0o777, get('shared/.snap/then/file')]`;
  assert.deepEqual(await app.run(look), [['moved'], 'ou', 0o600, 'ours theirs']);

  const sum = await app.run(
    `data = random.Random(1).randbytes(5 << 20)\nos.pwrite(fd, data, 0)\nfcntl.flock(fd, fcntl.LOCK_EX)\ndigest(data)`,
  );
  assert.equal(
    await kernel('md5sum <shared/moved; flock -n shared/moved true || echo locked; cat shared/.snap/then/file'),
    `${sum}  -\nlocked\nours theirs`,
  );
  await app.run('fcntl.flock(fd, fcntl.LOCK_UN)');
  await kernel('flock -n shared/moved true; cd /; umount /mnt');
  assert.deepEqual(complaints(ours), []);
});
