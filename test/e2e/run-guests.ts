// `npm run e2e`: a Kubernetes of two nodes with kernels of their own, a Ceph beside it, and the suite on both.
import { Command } from 'commander';
import { once } from 'node:events';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { GuestNetwork, type Guest } from '../harness/guest.js';
import { eventually, toolsDirectory } from '../harness/process.js';
import { startCluster } from '../harness/start-cluster.js';
import { withCleanup } from './cluster/cleanup.js';
import { startControlPlane } from './cluster/control-plane.js';
import { Daemons, logDirectory } from './cluster/daemons.js';
import { bootNode, loadImages, nodeName, startKubelet } from './cluster/guest-node.js';
import { buildDriverImage, buildSupportImages, imageValues, SIDECARS } from './cluster/images.js';
import { install, runVisibly, say } from './cluster/prerequisites.js';
import { scenarioArgument } from './scenarios/index.js';

const NODES = [2, 3];
const PACKAGES = `build-essential containerd containernetworking-plugins etcd-server iproute2 iptables kmod mmdebstrap
  openssl python3 runc user-mode-linux`.split(/\s+/);
const KUBERNETES = ['kube-apiserver', 'kube-controller-manager', 'kube-scheduler', 'kubelet'];
const VALUES = {
  images: imageValues,
  imagePullPolicy: 'Never',
  engine: { kernelModulesDir: '/usr/lib/uml/modules', maxSurge: '100%' },
  node: { maxUnavailable: '100%' },
  // A busy guest can stall for longer than the usual lease.
  controller: { replicas: 1, leaderElection: { leaseDuration: '100s', renewDeadline: '90s', retryPeriod: '20s' } },
};

const command = new Command('npm run e2e --')
  .addArgument(scenarioArgument())
  .option('--serve', 'run nothing, but keep the cluster up for runs of test/e2e/suite.ts')
  .parse();

await withCleanup(async (directory, defer) => {
  await install(PACKAGES, [...KUBERNETES, ...Object.values(SIDECARS)]);
  say('building the images');
  const archives = [await buildDriverImage(directory), ...(await buildSupportImages(directory))];

  say(`starting Ceph, Kubernetes and the nodes; logs go to ${logDirectory}`);
  const network = await GuestNetwork.create();
  defer(() => network.remove());
  const daemons = new Daemons(join(directory, 'kubeconfig'), network.command());
  defer(() => daemons.stop());
  const ceph = await startCluster({ osds: 2, netns: network.netns, host: network.host });
  defer(() => ceph.stop());
  const certificate = await startControlPlane(daemons, directory, network.host);

  const guests = new Map<number, Guest>();
  const bringUp = async (number: number) => {
    if (guests.get(number)?.pid) return loadImages(guests.get(number)!, archives.slice(0, 1));
    const guest = await bootNode(network, number);
    guests.set(number, guest);
    await writeFile(join(directory, `${nodeName(number)}.pid`), `${guest.pid}`);
    await loadImages(guest, archives);
    await startKubelet(guest, number, daemons.kubeconfig, certificate);
    const ready = () => daemons.kubectl('wait', `node/${nodeName(number)}`, '--for=condition=Ready', '--timeout=5m');
    await eventually(`${nodeName(number)} to be ready`, ready, 300_000);
  };
  await Promise.all(NODES.map(bringUp));

  const [values, powerOff] = [join(directory, 'values.json'), join(directory, 'power-off')];
  await writeFile(values, JSON.stringify(VALUES));
  await writeFile(powerOff, `#!/bin/sh\nkill -KILL "$(cat '${directory}'/"$1".pid)"\n`, { mode: 0o755 });
  const inside = network.command('env', `KUBECONFIG=${daemons.kubeconfig}`, `CEPH_CONF=${ceph.conf}`);
  const suite = [
    'node',
    '--import',
    'tsx',
    'test/e2e/suite.ts',
    `--values=${values}`,
    `--power-off=${powerOff}`,
    '--nbd',
  ];

  if (!command.opts().serve) {
    say('running the suite');
    await runVisibly([...inside, ...suite, ...command.args]).finally(() => say('stopping the cluster'));
    return;
  }
  for (;;) {
    say(`ready. Interrupt process ${process.pid} to stop the cluster.
  Scenarios: ${[...inside, ...suite].join(' ')} --keep [SCENARIO...]
  kubectl:   ${inside.join(' ')} ${toolsDirectory}/kubectl
  New code, and power for a node that lost it: kill -USR2 ${process.pid}`);
    await once(process, 'SIGUSR2');
    await buildDriverImage(directory);
    await Promise.all(NODES.map(bringUp));
    for (const number of NODES) {
      await daemons.kubectl('patch', `node/${nodeName(number)}`, '--patch={"spec":{"taints":null}}');
    }
    await daemons.kubectl('delete', 'pods', '--all-namespaces', '--selector=app.kubernetes.io/name=cephlet');
  }
});
