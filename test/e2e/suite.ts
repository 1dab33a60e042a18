// Installs the chart on the cluster that KUBECONFIG names, for the Ceph that CEPH_CONF names, and runs scenarios.
import { Command } from 'commander';
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { say } from './cluster/prerequisites.js';
import { scenarioArgument, STAGES } from './scenarios/index.js';
import { Ceph } from './support/ceph.js';
import type { Context } from './support/context.js';
import { Kubectl } from './support/kubectl.js';
import { Release } from './support/release.js';
import { KINDS, randomText, Workloads, type Pod } from './support/workloads.js';

const command = new Command('test/e2e/suite.ts')
  .addArgument(scenarioArgument())
  .option('--values <file>', "more values for the chart, such as the image's registry")
  .option('--pool <name>', 'an RBD pool that nothing else changes meanwhile', 'rbd')
  .option('--fs <name>', 'a file system with the subvolume group "csi"', 'cephfs')
  .option('--nbd', 'require kernel NBD rather than accept the loop fallback')
  .option('--power-off <program>', 'cuts the power of the node that its argument names; enables power-cut')
  .option('--keep', 'leave the chart installed, so that the next run starts at once')
  .parse();
const flags = command.opts();
for (const name of ['KUBECONFIG', 'CEPH_CONF']) {
  if (!process.env[name]) command.error(`set ${name}: the suite changes that cluster, so it never picks a default`);
}

const ceph = new Ceph(flags.pool, flags.fs);
const kubectl = new Kubectl('cephlet-e2e-workloads');
const classes = ({ storageClassName: name }: typeof KINDS.ext4, parameters: object) => ({
  storageClass: { name, parameters },
  snapshotClass: { name },
});
const release = new Release(
  {
    ceph: await ceph.createUser(),
    rbd: { ...classes(KINDS.ext4, { pool: ceph.pool }), domainLabels: ['kubernetes.io/hostname'] },
    cephfs: classes(KINDS.cephfs, { fsName: ceph.fileSystem }),
    controller: { snapshotter: true },
  },
  flags.values,
);

async function prepare() {
  await release.deploy();
  const { provisioner, parameters } = await kubectl.get(`storageclass/${KINDS.ext4.storageClassName}`);
  await kubectl.apply(
    { apiVersion: 'v1', kind: 'Namespace', metadata: { name: kubectl.namespace } },
    {
      apiVersion: 'storage.k8s.io/v1',
      kind: 'StorageClass',
      metadata: { name: KINDS.xfs.storageClassName },
      provisioner,
      allowVolumeExpansion: true,
      parameters: { ...parameters, 'csi.storage.k8s.io/fstype': 'xfs' },
    },
  );
  const plugins = await release.pods('node');
  // Most pods go to the first node, so the one that is busy with the controller comes last.
  const [controller] = await release.pods('controller');
  const busy = (name: string) => Number(name === controller.spec.nodeName);
  const nodes = plugins.map(({ spec }) => spec.nodeName as string).sort((a, b) => busy(a) - busy(b));
  const workloads = (owner: string) => new Workloads(kubectl, plugins[0].spec.initContainers[0].image, owner);
  const node = (index: number) => nodes[index] ?? assert.fail(`this needs ${index + 1} nodes that run the driver`);

  const sample = randomText();
  let shared: Promise<Pod> | undefined;
  const startSharedPod = async (make: Workloads) => {
    const pod = await make.pod(node(0), await make.claims(['ext4', 'xfs', 'block', 'cephfs']));
    await pod.write('sample', sample);
    return pod;
  };
  const sharedPod = () => (shared ??= startSharedPod(workloads('common')));
  const clear = async () => {
    shared = undefined;
    await kubectl.run('delete', 'pods,volumesnapshots,pvc', '--all');
  };
  const { nbd: requireNbd = false, powerOff } = flags;
  const initialInventory = await ceph.inventory();
  const common = { kubectl, release, ceph, node, sharedPod, sample, clear, initialInventory, requireNbd, powerOff };
  return { common: common satisfies Partial<Context>, workloads };
}

async function cleanUp() {
  await kubectl.run('delete', 'pods,volumesnapshots,pvc', '--all');
  if (flags.keep) return;
  await kubectl.run('delete', '--wait=false', `namespace/${kubectl.namespace}`, `sc/${KINDS.xfs.storageClassName}`);
  await release.uninstall();
  await ceph.removeUser();
}

await test('cephlet on Kubernetes', { concurrency: true }, async (suite) => {
  say('installing the chart');
  const { common, workloads } = await prepare().catch(async (error) => {
    await release.saveLogs('install');
    throw error;
  });
  const chosen = (name: string) => command.args.length === 0 || command.args.includes(name);
  for (const stage of STAGES) {
    const scenarios = Object.entries(stage).filter(([name]) => chosen(name));
    const runs = scenarios.map(([name, scenario]) =>
      suite.test(name, async (t) => {
        if (name === 'power-cut' && !flags.powerOff && command.args.length === 0) return t.skip('needs --power-off');
        say(`${name}: started`);
        const make = workloads(name);
        try {
          await scenario({ ...common, t, make });
          await make.remove();
          say(`${name}: passed`);
        } catch (error) {
          say(`${name}: FAILED: ${String(error)}`);
          await release.saveLogs(name);
          throw error;
        }
      }),
    );
    await Promise.all(runs);
  }
  await cleanUp();
});
