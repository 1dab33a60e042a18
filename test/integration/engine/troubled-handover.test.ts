import assert from 'node:assert/strict';
import { closeSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { descriptorLink } from '../../../src/engine/control/descriptor-link.js';
import { Rpc } from '../../../src/engine/control/rpc.js';
import { connectUnix } from '../../../src/linux/index.js';
import { writeDevice, type TestNode } from '../../harness/engine.js';
import { attempt, eventually } from '../../harness/process.js';
import { Release } from '../../harness/released.js';
import { privateCluster } from '../../harness/test-cluster.js';
import { fixture } from './fixture.js';

const [cluster, release] = await Promise.all([
  privateCluster({ osds: 1, mds: 0, mgr: false, store: 'memstore' }),
  Release.build(),
]);
const { attach, newImage, newNode } = await fixture(cluster);
const BLOCK = Buffer.alloc(4096, 1);

async function assertServed(node: TestNode, volumeId: string, device: string) {
  const { health, problem } = await eventually(`${volumeId} to settle`, async () => {
    const status = await node.client.status(volumeId);
    return status?.health !== 'recovering' && status;
  });
  assert.equal(health, 'healthy', problem);
  await writeDevice(device, 0, BLOCK);
}

/** Asks for a node's volumes as a new engine does, and goes away when it is given the first. */
async function abortHandover(node: TestNode) {
  const step =
    (name: string) =>
    (_, { descriptors }) => {
      for (const descriptor of descriptors) closeSync(descriptor);
      if (name === 'take') rpc.close();
    };
  const steps = Object.fromEntries(['begin', 'expect', 'listen', 'take'].map((name) => [name, step(name)]));
  const rpc: Rpc = new Rpc(descriptorLink(connectUnix(join(node.directory, 'handover.sock'))), 'the engine', steps);
  await assert.rejects(rpc.call('handOver', { versions: [1] }), { code: 'EAGAIN' });
}

describe('no healthy volume is fenced by a handover', () => {
  for (const [access, peerAccess] of [
    ['multi-writer', 'multi-writer'],
    ['single-writer', 'read-only'],
  ] as const) {
    test(`that is aborted, as a ${access} beside a ${peerAccess} node`, async (t) => {
      const [node, peer, image] = await Promise.all([newNode(t), newNode(t), newImage()]);
      const { device } = await attach(node, image, { access });
      await attach(peer, image, { access: peerAccess });
      await abortHandover(node);
      await assertServed(node, image, device);
    });
  }

  test('in which its read is stuck, from the released engine or from this one', async (t) => {
    const data = await cluster.createPool({ pgs: 1 });
    const credentials = await cluster.createUser({ mon: 'profile rbd', osd: 'profile rbd' });
    const peer = await newNode(t);
    const cases = [
      { wrapper: release.wrapper, access: 'single-writer', peerAccess: undefined, count: 3 },
      { wrapper: release.wrapper, access: 'multi-writer', peerAccess: 'multi-writer', count: 3 },
      { wrapper: undefined, access: 'single-writer', peerAccess: 'read-only', count: 3 },
    ] as const;
    const volumes: { node: TestNode; image: string; device: string }[] = [];
    for (const { wrapper, access, peerAccess, count } of cases) {
      const node = await newNode(t, { wrapper });
      for (let index = 0; index < count; index++) {
        const features = access === 'multi-writer' ? ['--image-feature', 'layering'] : [];
        const image = await newImage('--data-pool', data, ...features);
        const { device } = await attach(node, image, { credentials, access });
        if (peerAccess) await attach(peer, image, { credentials, access: peerAccess });
        await writeDevice(device, 0, BLOCK);
        volumes.push({ node, image, device });
      }
    }

    await cluster.ceph('osd', 'pool', 'set', data, 'size', '2');
    await cluster.ceph('osd', 'pool', 'set', data, 'min_size', '2');
    await eventually('the PG to stop', async () => {
      return (await attempt(cluster.command('timeout', '2', 'rados', '-p', data, 'stat', 'any'))).status === 124;
    });
    const reads = volumes.map(({ device }) => attempt(['dd', `if=${device}`, 'bs=4k', 'count=1', 'iflag=direct']));
    try {
      const engines = await Promise.all(
        [...new Set(volumes.map(({ node }) => node))].map((node) => node.startEngine()),
      );
      for (const engine of engines) await engine.logged('"cause":"crash"');
    } finally {
      await cluster.ceph('osd', 'pool', 'set', data, 'min_size', '1');
    }
    for (const { node, image, device } of volumes) await assertServed(node, image, device);
    for (const read of reads) assert.deepEqual((await read).stdout, BLOCK);
  });
});
