/** The API server here is a script of replies. The end-to-end tests run the same paths against a real one. */
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { appendFile, mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { createServer } from 'node:https';
import type { AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { after, describe, it } from 'node:test';
import { silentLog } from '../../../src/ceph/support/log.js';
import { startDriver } from '../../../src/csi/driver.js';
import type { Volume } from '../../../src/csi/messages.js';
import { inClusterKubernetes } from '../../../src/kube/index.js';
import { selfSignedCertificate } from '../../harness/certificate.js';
import { assertStatus, suiteDriver } from '../../harness/csi-checks.js';
import { CsiClient } from '../../harness/csi-client.js';
import { driverOptions } from '../../harness/driver-options.js';
import { cephfsStorage, fileSystem, MiB, rawBlock, rbdStorage, type Storage } from '../../harness/driver.js';
import { TestNode, writeDevice } from '../../harness/engine.js';
import { removeLeftovers } from '../../harness/leftovers.js';
import { eventually } from '../../harness/process.js';
import { sharedCluster } from '../../harness/test-cluster.js';

const cluster = await sharedCluster();

/** A driver that has the API, and beside it a `plain` one on another node. Call it inside a suite. */
async function driversOf(storage: Storage) {
  const { secrets } = storage;
  const [plain, node] = await Promise.all([suiteDriver(storage), TestNode.start()]);
  const directory = await mkdtemp(join(tmpdir(), 'cephlet-csi-'));
  const options = {
    ...driverOptions(storage.type, directory),
    nodeId: node.name,
    stateDirectory: node.directory,
    domainLabels: ['topology.kubernetes.io/zone'],
  };
  await writeFile(options.configFile, JSON.stringify(storage.config));
  await writeFile(join(directory, 'token'), 'token');

  const objects: Record<string, object> = {
    [`nodes/${node.name}`]: { metadata: { labels: { 'topology.kubernetes.io/zone': 'east' } } },
    [`nodes/${plain.node.name}`]: {},
    'namespaces/ceph/secrets/stage': { data: { userID: btoa(secrets.userID), userKey: btoa(secrets.userKey) } },
  };
  const events: { reason: string; message: string; involvedObject: { name: string } }[] = [];
  const files = await selfSignedCertificate(join(directory, 'ca'), '/CN=test', '127.0.0.1');
  const api = createServer(
    { key: await readFile(files.key), cert: await readFile(files.certificate) },
    async (request, response) => {
      if (request.method === 'POST') events.push((await json(request)) as (typeof events)[0]);
      const found = request.method === 'POST' ? {} : objects[request.url!.replace('/api/v1/', '').split('?')[0]];
      response.writeHead(found ? 200 : 404, { 'content-type': 'application/json' }).end(JSON.stringify(found ?? {}));
    },
  );
  await once(api.listen(0, '127.0.0.1'), 'listening');
  const env = {
    KUBERNETES_SERVICE_HOST: '127.0.0.1',
    KUBERNETES_SERVICE_PORT: `${(api.address() as AddressInfo).port}`,
  };
  const startPlugin = () =>
    startDriver(options, silentLog, inClusterKubernetes({ ...options, log: silentLog }, env, directory));
  let stop = await startPlugin();
  const restartPlugin = async () => (await stop(), (stop = await startPlugin()));
  const client = new CsiClient(options.socketPath);
  after(async () => {
    client.close();
    await stop();
    api.close().closeAllConnections();
    const leftovers = await removeLeftovers(directory);
    await node.remove();
    await rm(directory, { recursive: true });
    assert.deepEqual(leftovers, []);
  });

  return { secrets, plain, node, directory, options, objects, events, client, restartPlugin };
}

describe('a CephFS volume that is ReadWriteOnce first, and then ReadWriteMany', async () => {
  const { secrets, plain, directory, options, objects, client } = await driversOf(await cephfsStorage(cluster));
  const [single, many] = [fileSystem('', 'SINGLE_NODE_MULTI_WRITER'), fileSystem('', 'MULTI_NODE_MULTI_WRITER')];

  /** The kubelet sends the first mode alone. */
  async function stageOnBoth(volume: Volume, accessModes?: string[]) {
    const csi = { driver: options.driverName, volumeHandle: volume.volumeId };
    objects.persistentvolumes = {
      items: accessModes ? [{ metadata: { name: 'pv' }, spec: { csi, accessModes } }] : [],
    };
    const first = await plain.mount(volume, single);
    const request = { ...volume, secrets, volumeCapability: single, stagingTargetPath: join(directory, 'staging') };
    try {
      await client.call('NodeStageVolume', request);
      await client.call('NodeStageVolume', request);
      await writeFile(join(request.stagingTargetPath, 'file'), 'second', { flush: true });
      await appendFile(join(first.targetPath, 'file'), ', first', { flush: true });
      assert.equal(await readFile(join(request.stagingTargetPath, 'file'), 'utf8'), 'second, first');
    } finally {
      await client.call('NodeUnstageVolume', request);
      await plain.unmount(first);
    }
  }

  it('is staged on two nodes by what CreateVolume put in its context', async () => {
    const volume = await plain.createVolume({ volumeCapabilities: [single, many] });
    await stageOnBoth(volume);
    await plain.deleteVolume(volume);
  });

  it("is staged on two nodes by its PersistentVolume's modes, if its context does not tell", async () => {
    const volume = await plain.createVolume();
    await stageOnBoth(volume, ['ReadWriteOnce', 'ReadWriteMany']);
    await assertStatus(stageOnBoth(volume, ['ReadWriteOnce']), 'FAILED_PRECONDITION', new RegExp(plain.node.name));
    await plain.deleteVolume(volume);
  });
});

describe('a node plugin that has the Kubernetes API', async () => {
  const { secrets, plain, node, directory, options, objects, events, client, restartPlugin } = await driversOf(
    await rbdStorage(cluster),
  );

  /** A volume that is bound to the claim `name`, and the request that stages and publishes it. */
  async function claim(name: string, volumeCapability: ReturnType<typeof fileSystem | typeof rawBlock>) {
    const volume = await plain.createVolume({ size: 16 * MiB });
    const csi = {
      driver: options.driverName,
      volumeHandle: volume.volumeId,
      nodeStageSecretRef: { namespace: 'ceph', name: 'stage' },
    };
    const persistent = { metadata: { name }, spec: { csi, claimRef: { namespace: 'shop', name } } };
    Object.assign(objects, { persistentvolumes: { items: [persistent] }, [`persistentvolumes/${name}`]: persistent });
    const paths = { stagingTargetPath: join(directory, `${name}-staging`), targetPath: join(directory, name) };
    return { ...volume, ...paths, volumeCapability, secrets };
  }

  const eventOn = (name: string, wanted: string) =>
    eventually(`a ${wanted} Event`, () =>
      events.find(({ reason, involvedObject }) => reason === wanted && involvedObject.name === name),
    );

  it("reports the node's labels as topology, and publishes to existing nodes only", async () => {
    const { accessibleTopology } = await client.call('NodeGetInfo', {});
    assert.deepEqual({ ...accessibleTopology?.segments }, { 'topology.rbd.csi.cephlet/zone': 'east' });
    const request = await claim('published', fileSystem());
    await client.call('ControllerPublishVolume', { ...request, nodeId: plain.node.name });
    await assertStatus(
      client.call('ControllerPublishVolume', { ...request, nodeId: 'gone' }),
      'NOT_FOUND',
      /node gone/,
    );
    await plain.deleteVolume(request);
  });

  it('is refused a volume that a live node writes, until that node is tainted out-of-service', async () => {
    const request = await claim('contested', rawBlock());
    const holder = await plain.mount(request, rawBlock());
    await assertStatus(client.call('NodeStageVolume', request), 'FAILED_PRECONDITION', new RegExp(plain.node.name));
    assert.match((await eventOn('contested', 'VolumeInUse')).message, new RegExp(plain.node.name));
    await writeDevice(holder.targetPath, 0, Buffer.alloc(4096, 1));

    objects[`nodes/${plain.node.name}`] = {
      spec: { taints: [{ key: 'node.kubernetes.io/out-of-service', effect: 'NoExecute' }] },
    };
    await client.call('NodeStageVolume', request);
    await eventOn('contested', 'FencingNode');
    await plain.node.becomes(request.volumeId, 'fenced');
    await assert.rejects(writeDevice(holder.targetPath, 0, Buffer.alloc(4096, 2)), { code: 'EIO' });
    const { volumeHealth } = await plain.call('NodeGetVolumeHealth', holder);
    assert.equal(volumeHealth.healthStatuses[0].reason, 'VolumeFenced');

    await plain.unmount(holder);
    await client.call('NodeUnstageVolume', request);
    await plain.deleteVolume(request);
  });

  it('fences an out-of-service node when its pod moves to a node that has their shared volume already', async () => {
    const shared = rawBlock('MULTI_NODE_MULTI_WRITER');
    const request = await claim('shared', shared);
    delete objects[`nodes/${plain.node.name}`];
    const holder = await plain.mount(request, shared);
    await client.call('NodeStageVolume', request);
    await client.call('NodePublishVolume', request);
    await writeDevice(holder.targetPath, 0, Buffer.alloc(4096, 1));

    objects[`nodes/${plain.node.name}`] = {
      spec: { taints: [{ key: 'node.kubernetes.io/out-of-service', effect: 'NoExecute' }] },
    };
    const moved = { ...request, targetPath: `${request.targetPath}-moved` };
    await client.call('NodePublishVolume', moved);
    await assert.rejects(writeDevice(holder.targetPath, 0, Buffer.alloc(4096, 2)), { code: 'EIO' });
    await writeDevice(moved.targetPath, 0, Buffer.alloc(4096, 3));

    await plain.unmount(holder);
    for (const each of [request, moved]) await client.call('NodeUnpublishVolume', each);
    await client.call('NodeUnstageVolume', request);
    await plain.deleteVolume(request);
  });

  it('asks on the claim for a key that was rotated, and takes it from the Secret', async () => {
    const request = await claim('rotated', rawBlock());
    await client.call('NodeStageVolume', request);
    await client.call('NodePublishVolume', request);
    const key = await cluster.rotateKey(secrets.userID);
    process.kill(node.engine.workerPid, 'SIGKILL');
    assert.match((await eventOn('rotated', 'KeyRefused')).message, new RegExp(`client.${secrets.userID}`));
    const written = writeDevice(request.targetPath, 0, Buffer.alloc(4096, 1));

    secrets.userKey = key;
    objects['namespaces/ceph/secrets/stage'] = { data: { userID: btoa(secrets.userID), userKey: btoa(key) } };
    await written;
    assert.equal((await node.becomes(request.volumeId, 'healthy')).refusedUser, undefined);
    await client.call('NodeUnpublishVolume', request);
    await client.call('NodeUnstageVolume', request);
    await plain.deleteVolume(request);
  });

  it('attaches a volume again with its node-stage Secret after the engine and the plugin died, and says so on the claim', async () => {
    const request = await claim('orphaned', fileSystem());
    await client.call('NodeStageVolume', request);
    await client.call('NodePublishVolume', request);
    const file = join(request.targetPath, 'file');
    await writeFile(file, 'synced', { flush: true });
    await node.engine.kill();
    await restartPlugin();
    await eventOn('orphaned', 'EngineNotRunning');
    await node.startEngine();

    await eventually('the volume to be mended', async () => {
      const { volumeHealth } = await client.call('NodeGetVolumeHealth', {
        ...request,
        volumePublishPath: request.targetPath,
      });
      return volumeHealth.healthStatuses.length === 0;
    });
    assert.equal(await readFile(file, 'utf8'), 'synced');
    await writeFile(file, 'more', { flush: true });
    await eventually('the mending to end', () => client.call('NodeUnpublishVolume', request));
    await client.call('NodeUnstageVolume', request);
    await plain.deleteVolume(request);
  });
});
