/** Online growth of ext4 takes CAP_SYS_RESOURCE, and NBD a module. A guest has both, whatever this machine lacks. */
import assert from 'node:assert/strict';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { after, test } from 'node:test';
import { rbdStorage } from '../../harness/driver.js';
import { GuestNetwork } from '../../harness/guest.js';
import { projectRoot } from '../../harness/process.js';
import { privateCluster } from '../../harness/test-cluster.js';

const network = await GuestNetwork.create();
after(() => network.remove());
const { netns, host } = network;
const [cluster, guest] = await Promise.all([
  privateCluster({ netns, host, osds: 1, mds: 0, mgr: false, store: 'memstore' }),
  network.boot(),
]);

test('over kernel NBD, ext4 grows online, staging revives a dead device, and unstaging frees one', async () => {
  const storage = join(guest.directory, 'storage.json');
  await writeFile(storage, JSON.stringify(await rbdStorage(cluster)), { mode: 0o600 });
  const script = join(projectRoot, 'test/harness/csi-in-guest.ts');
  const output = await guest.run(['env', 'TMPDIR=/run', process.execPath, '--import', 'tsx', script, storage], {
    timeoutMs: 600_000,
  });
  assert.equal(output, 'ext4 grew while mounted\na write outlived the whole engine\na dead device was unstaged\n');
});
