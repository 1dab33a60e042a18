import assert from 'node:assert/strict';
import type { Context } from '../support/context.js';
import { KINDS, randomText } from '../support/workloads.js';
import { takeTurns } from './claims.js';

export async function sharedAcrossNodes({ sharedPod, make, node }: Context) {
  const first = await sharedPod();
  await takeTurns(first, await make.pod(node(1), [first.claim('cephfs')]));
}

export async function movedPod({ make, node }: Context) {
  const claims = await make.claims(['ext4', 'block', 'cephfs']);
  const text = randomText();
  const before = await make.pod(node(1), claims);
  await before.write('file', text);
  await before.remove();
  const after = await make.pod(node(0), claims);
  assert.deepEqual(await after.read('file'), [text, text, text]);
  await after.write('file', randomText());
}

export async function secondWriter({ sharedPod, sample, make, node, kubectl }: Context) {
  const holder = await sharedPod();
  const claim = holder.claim('ext4');
  const intruder = await make.createPod(node(1), [claim]);
  const { driver } = (await make.volume(claim)).spec.csi;
  if ((await kubectl.get(`csidriver/${driver}`)).spec.attachRequired) {
    await kubectl.warning(intruder.name, /Multi-Attach/);
  } else {
    await kubectl.warning(intruder.name, new RegExp(`MountDevice failed.*${holder.node}`));
    const { source } = await kubectl.warning(claim.name, new RegExp(holder.node));
    assert.deepEqual(source, { component: driver, host: node(1) });
  }
  assert.equal((await kubectl.get(`pod/${intruder.name}`)).status.phase, 'Pending');
  await holder.write('sample', sample);
}

export async function topology({ make, node, kubectl, ceph, t }: Context) {
  const hostname = (await kubectl.get(`node/${node(1)}`)).metadata.labels['kubernetes.io/hostname'];
  const { provisioner, parameters } = await kubectl.get(`storageclass/${KINDS.ext4.storageClassName}`);
  const key = `topology.${provisioner}/hostname`;
  await kubectl.wait(`jsonpath={.metadata.labels.${key.replaceAll('.', '\\.')}}=${hostname}`, `node/${node(1)}`);

  const storageClassName = 'cephlet-e2e-topology';
  const pool = (poolName: string, value: string) => ({
    poolName,
    domainSegments: [{ domainLabel: 'hostname', value }],
  });
  const topologyConstrainedPools = JSON.stringify([pool('no-such-pool', 'elsewhere'), pool(ceph.pool, hostname)]);
  await kubectl.apply({
    apiVersion: 'storage.k8s.io/v1',
    kind: 'StorageClass',
    metadata: { name: storageClassName },
    provisioner,
    parameters: { ...parameters, pool: undefined, topologyConstrainedPools },
    allowedTopologies: [{ matchLabelExpressions: [{ key, values: [hostname] }] }],
  });
  t.after(() => kubectl.run('delete', `storageclass/${storageClassName}`));
  const [claim] = await make.claims(['ext4'], () => ({ storageClassName }));
  assert.deepEqual((await make.volume(claim)).spec.nodeAffinity.required.nodeSelectorTerms, [
    { matchExpressions: [{ key, operator: 'In', values: [hostname] }] },
  ]);
}
