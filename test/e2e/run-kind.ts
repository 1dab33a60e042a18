// `npm run e2e:kind`: a kind cluster, a Ceph on its Docker network, and the suite on both.
import { Command } from 'commander';
import { writeFile } from 'node:fs/promises';
import { isIPv4 } from 'node:net';
import { join } from 'node:path';
import { uniqueName } from '../harness/cluster.js';
import { attempt, run } from '../harness/process.js';
import { startCluster } from '../harness/start-cluster.js';
import { withCleanup } from './cluster/cleanup.js';
import { Daemons } from './cluster/daemons.js';
import { DRIVER_IMAGE, imageName } from './cluster/images.js';
import { install, runVisibly, say } from './cluster/prerequisites.js';
import { scenarioArgument } from './scenarios/index.js';

// A node's own /dev is a copy made at its start, in which new block devices would not appear.
const worker = { role: 'worker', extraMounts: [{ hostPath: '/dev', containerPath: '/dev' }] };
const CLUSTER = {
  apiVersion: 'kind.x-k8s.io/v1alpha4',
  kind: 'Cluster',
  nodes: [{ role: 'control-plane' }, worker, worker],
};
// The sidecars are the chart's own, from their registry.
const VALUES = { images: { cephlet: DRIVER_IMAGE }, controller: { attacher: true }, node: { tolerations: [] } };

const { args } = new Command('npm run e2e:kind --').addArgument(scenarioArgument()).parse();

await withCleanup(async (directory, defer) => {
  const docker = await attempt(['docker', 'info']);
  if (docker.status !== 0) throw `kind needs a Docker engine, unlike \`npm run e2e\`: ${docker.stderr.trim()}`;
  await install([], ['kind']);

  say('building the image');
  await runVisibly(['docker', 'build', '--file=image/Containerfile', `--tag=${imageName(DRIVER_IMAGE)}`, '.']);

  say('starting kind');
  const name = `--name=${uniqueName('cephlet')}`;
  const [config, values, kubeconfig] = ['kind.json', 'values.json', 'kubeconfig'].map((file) => join(directory, file));
  await writeFile(config, JSON.stringify(CLUSTER));
  await writeFile(values, JSON.stringify(VALUES));
  defer(() => run(['kind', 'delete', 'cluster', name, `--kubeconfig=${kubeconfig}`]));
  await runVisibly([
    'kind',
    'create',
    'cluster',
    name,
    `--config=${config}`,
    `--kubeconfig=${kubeconfig}`,
    '--wait=5m',
  ]);
  await runVisibly(['kind', 'load', 'docker-image', name, imageName(DRIVER_IMAGE)]);
  const daemons = new Daemons(kubeconfig);
  defer(() => daemons.stop());
  await daemons.addSnapshotApi();
  await daemons.kubectl('wait', 'nodes', '--all', '--for=condition=Ready', '--timeout=5m');

  say('starting Ceph');
  const gateways = await run([
    'docker',
    'network',
    'inspect',
    'kind',
    '--format={{range .IPAM.Config}}{{.Gateway}} {{end}}',
  ]);
  const host = gateways.split(' ').find(isIPv4);
  if (!host) throw new Error(`Docker's network "kind" has no IPv4 gateway for Ceph to listen on: ${gateways}`);
  const ceph = await startCluster({ osds: 2, host });
  defer(() => ceph.stop());

  say('running the suite');
  await runVisibly([process.execPath, '--import', 'tsx', 'test/e2e/suite.ts', `--values=${values}`, ...args], {
    KUBECONFIG: kubeconfig,
    CEPH_CONF: ceph.conf,
  });
});
