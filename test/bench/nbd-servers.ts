import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { uniqueName, type Cluster } from '../harness/cluster.js';
import { cephletCommand, eventually, start, stop } from '../harness/process.js';

/** Neither server caches, so both acknowledge a write when RADOS has it. */
const COMMANDS = {
  cephlet: (image: string, socket: string) => [...cephletCommand, 'serve-nbd', image, '--socket', socket],
  'qemu-nbd': (image: string, socket: string, conf: string) => [
    ...'qemu-nbd --persistent --format=raw --cache=none'.split(' '),
    `--socket=${socket}`,
    `rbd:${image}:conf=${conf}`,
  ],
};

export async function serveNbd(name: keyof typeof COMMANDS, cluster: Cluster, image: string, conf = cluster.conf) {
  const socket = join(cluster.layout.directory, uniqueName('nbd'));
  const child = start(COMMANDS[name](image, socket, conf), { stdio: 'ignore', env: { CEPH_CONF: conf } });
  await eventually(`${name} to listen`, () => existsSync(socket));
  return { pid: child.pid!, job: { ioengine: 'nbd', uri: `nbd+unix:///?socket=${socket}` }, stop: () => stop(child) };
}
