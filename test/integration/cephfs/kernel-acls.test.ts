import assert from 'node:assert/strict';
import { it } from 'node:test';
import { Scratch } from '../../harness/cephfs.js';
import { GuestNetwork } from '../../harness/guest.js';
import { run } from '../../harness/process.js';
import { startCluster } from '../../harness/start-cluster.js';

const make = (top: string) => `set -e; mkdir -m 755 ${top}; cd ${top}; umask 077
  setfacl -d -m u:7:rwx,g:8:w,o::r .
  touch file chmod plain set; mkdir directory; mkfifo fifo
  chmod 415 chmod; setfacl -b plain; setfacl --set u::r,g::-,g:9:rwx,m::wx,o::- set`;
const look = (top: string) => `cd ${top}; export LC_ALL=C; stat -c '%n %a' . *; getfattr -m - -d -e hex . *`;

// User-mode Linux is built without ACLs for Ceph, so this takes a stock kernel.
const skip = process.env.CEPHLET_TEST_FORM !== 'long' && 'it is part of npm run test:kernels';

it("stores the same ACLs as the kernel's client", { skip, timeout: 900_000 }, async (t) => {
  const network = await GuestNetwork.create();
  const cleanups: (() => unknown)[] = [() => network.remove()];
  t.after(async () => {
    for (const cleanup of cleanups.reverse()) await cleanup();
  });
  const booting = network.boot({ kernel: '6.12', modules: ['ceph'], memory: '512M' });
  const { netns, host } = network;
  const cluster = await startCluster({ netns, host, osds: 1, mgr: false, store: 'memstore' });
  cleanups.push(() => cluster.stop());
  const guest = await booting;
  const scratch = await Scratch.at(cluster, '/');
  cleanups.push(() => scratch.remove());
  const { directory } = await scratch.mount();
  const { monitors, key } = cluster.admin;
  await guest.run(`mount -i -t ceph ${monitors[0]}:/ /mnt -o name=admin,secret=${key},ms_mode=crc,acl`);

  await Promise.all([guest.run(make('/mnt/theirs')), run(['sh', '-c', make(`${directory}/ours`)])]);
  const wanted = await guest.run(look('/mnt/theirs'));
  assert.equal(wanted.match(/posix_acl/g)?.length, 7);
  assert.equal(await guest.run(look('/mnt/ours')), wanted);
  assert.equal((await run(['sh', '-c', look(`${directory}/theirs`)])).trim(), wanted.trim());
  await guest.run('umount /mnt');
});
