import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Guest, GuestNetwork } from '../../harness/guest.js';
import { eventually, toolsDirectory } from '../../harness/process.js';
import { logDirectory } from './daemons.js';
import { PAUSE_IMAGE } from './images.js';

export const nodeName = (number: number) => `node${number}`;

/** Boots a guest and starts containerd in it. It does not load `nbd`: that is the engine's job. */
export async function bootNode(network: GuestNetwork, number: number) {
  const guest = await network.boot({ number, memory: '4G', modules: ['fuse', 'loop', 'overlay', 'veth'] });
  const subnet = `10.78.${number}.0/24`;
  await network.ip('route', 'replace', subnet, 'via', guest.address);
  const ipam = { type: 'host-local', subnet, routes: [{ dst: '0.0.0.0/0' }] };
  await writeFile(
    join(guest.directory, 'pods.conflist'),
    JSON.stringify({ cniVersion: '1.0.0', name: 'pods', plugins: [{ type: 'ptp', ipam }] }),
  );
  await writeFile(
    join(guest.directory, 'containerd.toml'),
    `version = 2
disabled_plugins = ["io.containerd.internal.v1.opt"]
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "${PAUSE_IMAGE}"
cni = { bin_dir = "/usr/lib/cni", conf_dir = "${guest.directory}" }
`,
  );
  await guest.run(`
    hostname ${nodeName(number)}
    mkdir -p /dev/pts /dev/shm; mount -t devpts pts /dev/pts; mount -t tmpfs shm /dev/shm
    mount -t cgroup2 cgroup /sys/fs/cgroup
    mount -t tmpfs lib /var/lib; mount -t tmpfs log /var/log; mount --make-rshared /
    # The kubelet refuses to start without a clock speed, which this kernel does not report.
    sed '1a cpu MHz\\t\\t: 2000.0' /proc/cpuinfo >/run/cpuinfo; mount --bind /run/cpuinfo /proc/cpuinfo
    : >/run/resolv.conf`);
  await startLogged(
    guest,
    number,
    'containerd',
    `XDG_RUNTIME_DIR=/run containerd -c '${guest.directory}/containerd.toml'`,
  );
  await eventually(`containerd on ${nodeName(number)}`, () => guest.run(['ctr', '--connect-timeout=60s', 'version']));
  return guest;
}

export async function loadImages(guest: Guest, archives: string[]) {
  for (const archive of archives) {
    await guest.run(['ctr', '-n', 'k8s.io', 'images', 'import', archive], {
      timeoutMs: 900_000,
    });
  }
}

export async function startKubelet(guest: Guest, number: number, kubeconfig: string, clientCAFile: string) {
  const config = join(guest.directory, 'kubelet.json');
  await writeFile(
    config,
    JSON.stringify({
      apiVersion: 'kubelet.config.k8s.io/v1beta1',
      kind: 'KubeletConfiguration',
      authentication: { anonymous: { enabled: false }, webhook: { enabled: false }, x509: { clientCAFile } },
      authorization: { mode: 'AlwaysAllow' },
      resolvConf: '/run/resolv.conf',
      volumePluginDir: '/run/flex',
      localStorageCapacityIsolation: false,
      makeIPTablesUtilChains: false,
      // With no threshold left, the kubelet stops gathering statistics every ten seconds.
      evictionHard: { 'memory.available': '0%' },
      imageGCHighThresholdPercent: 100,
      volumeStatsAggPeriod: '10m',
      cpuManagerReconcilePeriod: '10m',
      runtimeRequestTimeout: '5m',
    }),
  );
  // System calls are dear in this kernel, and gathering statistics makes a great many.
  const flags = `--config '${config}' --kubeconfig '${kubeconfig}' --node-ip ${guest.address} --housekeeping-interval 5m`;
  await startLogged(guest, number, 'kubelet', `'${toolsDirectory}/kubelet' ${flags}`);
}

function startLogged(guest: Guest, number: number, name: string, command: string) {
  // The pipe is there because the host would otherwise see the file only when the guest flushes its cache.
  const log = join(logDirectory, `${name}-${nodeName(number)}.log`);
  return guest.start(`${command} 2>&1 | dd of='${log}' bs=64K oflag=dsync`);
}
