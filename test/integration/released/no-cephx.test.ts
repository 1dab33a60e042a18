import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Scratch } from '../../harness/cephfs.js';
import { BlockLoad, TestNode } from '../../harness/engine.js';
import { eventually, stop } from '../../harness/process.js';
import { Release } from '../../harness/released.js';
import { NO_CEPHX } from '../../harness/start-cluster.js';
import { privateCluster } from '../../harness/test-cluster.js';
import { upgradeEngine } from './upgrade.js';

const options = { osds: 1, mgr: false, store: 'memstore', config: NO_CEPHX } as const;
const [cluster, release] = await Promise.all([privateCluster(options), Release.build()]);

// The release took any key on such a cluster, and a Secret had to have one.
test('volumes on a cluster without cephx wait after the handover until their key is "none", and lose nothing', async (t) => {
  const [node, scratch] = await Promise.all([TestNode.start({ wrapper: release.wrapper }), Scratch.at(cluster, '/')]);
  const mountPoint = await scratch.newMountPoint();
  const client = new (await release.import('engine/client.js')).EngineClient(node.directory);
  const credentials = cluster.admin;
  await cluster.rbd('create', 'disk', '--size', '16M');
  const image = { pool: 'rbd', image: 'disk', access: 'single-writer', node: node.name };
  const { device } = await client.attachBlock({ volumeId: 'disk', credentials, ...image });
  await client.mountCephfs({ volumeId: 'files', credentials, path: '/', mountPoint, readOnly: false, shared: true });
  const [load, app] = [new BlockLoad(device), scratch.program(mountPoint)];
  t.after(async () => {
    await stop(app.child, 'SIGKILL');
    await node.remove();
    await scratch.remove();
  });
  await app.run(`fd = os.open('file', O_RDWR | O_CREAT); os.write(fd, b'before ')`);
  await load.progress();

  await upgradeEngine(node, release);
  const writing = app.run(`os.write(fd, b'after'); os.fsync(fd); get('file')`);
  for (const volumeId of ['disk', 'files']) {
    await eventually('the refusal', async () => (await node.client.status(volumeId))?.refusedUser === 'admin');
    await node.client.replaceKey(volumeId, { user: 'admin', key: 'none' });
    await node.becomes(volumeId, 'healthy');
  }
  assert.equal(await writing, 'before after');
  await load.progress();
  await load.verify(cluster, 'disk');
});
