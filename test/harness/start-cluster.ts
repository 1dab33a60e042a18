import type { ChildProcess } from 'node:child_process';
import { randomBytes, randomInt, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { rmSync } from 'node:fs';
import { mkdir, mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { cephRelease } from './ceph-release.js';
import { Cluster } from './cluster.js';
import { eventually, start, stop } from './process.js';

const release = await cephRelease();

export interface ClusterOptions {
  monitors?: number;
  osds?: number;
  /** How many MDS daemons to start. With none there is no file system. */
  mds?: number;
  mgr?: boolean;
  store?: 'bluestore' | 'memstore';
  host?: string;
  netns?: string;
  /** Where its directory is made. */
  parent?: string;
  /** Has every daemon listen for messenger v1 alone. */
  v1Only?: boolean;
  /** Extra or replaced `[global]` settings. */
  config?: Record<string, string | number | boolean>;
}

/** The `config` of a cluster without cephx. */
export const NO_CEPHX = {
  'auth cluster required': 'none',
  'auth service required': 'none',
  'auth client required': 'none',
};

const CAPS: Record<string, Record<string, string>> = {
  mon: { mon: 'allow *' },
  client: { mon: 'allow *', osd: 'allow *', mds: 'allow *', mgr: 'allow *' },
  mgr: { mon: 'allow profile mgr', osd: 'allow *', mds: 'allow *' },
  mds: { mon: 'allow profile mds', osd: 'allow *', mds: 'allow', mgr: 'allow profile mds' },
  osd: { mon: 'allow profile osd', osd: 'allow *', mgr: 'allow profile osd' },
};

/** A cluster whose daemons are children of this process, so that a test may stop and restart them. */
export class OwnedCluster extends Cluster {
  readonly daemons = new Map<string, ChildProcess>();

  // The monitors' and OSDs' stores are large, so they go even when a test file crashes.
  readonly #removeFiles = () => {
    for (const daemon of this.daemons.values()) daemon.kill('SIGKILL');
    rmSync(this.layout.directory, { recursive: true, force: true, maxRetries: 5 });
  };

  constructor(layout: Cluster['layout']) {
    super(layout);
    process.once('exit', this.#removeFiles);
  }

  /** `name` is like `mon.a`, `osd.0`, `mds.a` or `mgr.x`. */
  startDaemon(name: string) {
    const [type, id] = name.split('.');
    this.daemons.set(name, start(this.command(`ceph-${type}`, '-f', '-i', id), { stdio: 'ignore' }));
  }

  async stopDaemon(name: string, signal: NodeJS.Signals = 'SIGKILL') {
    await stop(this.daemons.get(name)!, signal);
    this.daemons.delete(name);
  }

  /** Adds a monitor and then removes another, as Rook's failover does. Returns the new one's address. */
  async replaceMonitor(oldId: string, newId: string) {
    const { directory, monitors } = this.layout;
    const address = `${monitors[0].replace(/:\d+$/, '')}:${await freePort()}`;
    const [monmap, inQuorum] = [
      join(directory, 'monmap'),
      async () => (await this.json('ceph', 'quorum_status')).quorum_names,
    ];
    await this.ceph('mon', 'getmap', '-o', monmap);
    await this.run(['ceph-mon', '-i', newId, '--mkfs', '--monmap', monmap]);
    this.daemons.set(
      `mon.${newId}`,
      start(this.command('ceph-mon', '-f', '-i', newId, '--public-addr', address), { stdio: 'ignore' }),
    );
    await eventually('the new monitor to join', async () => (await inQuorum()).includes(newId));
    const { mons } = await this.json('ceph', 'mon', 'dump');
    const remaining = mons.filter(({ name }) => name !== oldId).map((mon) => mon.public_addrs.addrvec[0]);
    const conf = await readFile(this.conf, 'utf8');
    await writeFile(
      this.conf,
      conf.replace(/^mon host = .*/m, `mon host = ${remaining.map(({ type, addr }) => `${type}:${addr}`)}`),
    );
    await this.ceph('mon', 'remove', oldId);
    await eventually('the old monitor to leave', async () => !(await inQuorum()).includes(oldId));
    await this.stopDaemon(`mon.${oldId}`);
    return address;
  }

  async stop() {
    await Promise.all(Array.from(this.daemons.keys(), (name) => this.stopDaemon(name)));
    await rm(this.layout.directory, { recursive: true, force: true });
    process.off('exit', this.#removeFiles);
  }
}

/** Starts a throwaway cluster from the installed Ceph packages. */
export async function startCluster(options: ClusterOptions = {}) {
  const { monitors = 1, osds = 3, mds = 1, mgr = true, host = '127.0.0.1', netns } = options;
  const letters = (count: number) => Array.from({ length: count }, (_, index) => String.fromCharCode(97 + index));
  const monitorIds = letters(monitors);
  const osdIds = Array.from({ length: osds }, (_, index) => `${index}`);
  const helpers = [...(mgr ? ['mgr.x'] : []), ...letters(mds).map((id) => `mds.${id}`)];

  const directory = await mkdtemp(join(options.parent ?? tmpdir(), 'cephlet-ceph-'));
  const endpoint = async () => `${host.includes(':') ? `[${host}]` : host}:${await freePort()}`;
  const ports = await Promise.all(monitorIds.map(endpoint));
  const vectorOf = async (first: string) => (options.v1Only ? `[v1:${first}]` : `[v2:${first},v1:${await endpoint()}]`);
  const vectors = await Promise.all(ports.map(vectorOf));
  const cluster = new OwnedCluster({ directory, monitors: ports, adminKey: newKey(), netns });

  try {
    const fsid = randomUUID();
    await writeConf(
      cluster,
      { fsid, 'mon host': vectors.join(','), 'public addr': host, 'cluster addr': host },
      options,
    );
    await writeKeyring(cluster, ['mon.', 'client.admin', ...helpers, ...osdIds.map((id) => `osd.${id}`)]);
    for (const name of ['log', 'run', ...helpers]) await mkdir(join(directory, name));

    const monmap = join(directory, 'monmap');
    const members = monitorIds.flatMap((id, index) => ['--addv', id, vectors[index]]);
    await cluster.run(['monmaptool', '--create', '--fsid', fsid, ...members, monmap]);
    for (const id of monitorIds) {
      await cluster.run(['ceph-mon', '-i', id, '--mkfs', '--monmap', monmap]);
      cluster.startDaemon(`mon.${id}`);
    }
    if (mgr && mds > 0) await avoidClonerDeadlock(cluster);
    for (const name of helpers) cluster.startDaemon(name);
    await Promise.all(osdIds.map((id) => addOsd(cluster, id)));
    await createPools(cluster, mds > 0, mgr);
    cluster.save();
    return cluster;
  } catch (cause) {
    const logs = await Promise.all(Array.from(cluster.daemons, ([name, daemon]) => lastWords(cluster, name, daemon)));
    await cluster.stop();
    throw new Error(`the cluster did not start:\n${logs.join('\n')}`, { cause });
  }
}

async function lastWords({ layout }: Cluster, name: string, { exitCode, signalCode }: ChildProcess) {
  const log = await readFile(join(layout.directory, 'log', `${name}.log`), 'utf8').catch(() => '');
  return `${name} (${exitCode ?? signalCode ?? 'running'}):\n${log.split('\n').slice(-8).join('\n')}`;
}

/** See docs/ceph-versions.md. Later releases refuse a clone while no cloner is free, so they keep their four. */
async function avoidClonerDeadlock(cluster: Cluster) {
  if (release > 16) return;
  await cluster.ceph('config', 'set', 'mgr', 'mgr/volumes/max_concurrent_clones', '1', '--force');
}

/** Below the ephemeral range, so that no outgoing connection takes the port before a monitor binds it. */
async function freePort() {
  for (;;) {
    const port = randomInt(10_000, 30_000);
    const server = createServer().listen(port, '127.0.0.1');
    try {
      await once(server, 'listening');
    } catch {
      continue;
    }
    await once(server.close(), 'close');
    return port;
  }
}

/** A key in keyring form: its type, a creation time of zero, and the secret. A new Ceph 20 cluster takes aes256k alone. */
function newKey() {
  const [type, length] = release >= 20 ? [2, 32] : [1, 16];
  return Buffer.concat([Buffer.of(type, 0), Buffer.alloc(8), Buffer.of(length, 0), randomBytes(length)]).toString(
    'base64',
  );
}

async function writeKeyring(cluster: Cluster, names: string[]) {
  const sections = names.map((name) => {
    const caps = Object.entries(CAPS[name.split('.')[0]]).map(([type, cap]) => `caps ${type} = "${cap}"\n`);
    return `[${name}]\nkey = ${name === 'client.admin' ? cluster.layout.adminKey : newKey()}\n${caps.join('')}`;
  });
  await writeFile(join(cluster.layout.directory, 'keyring'), sections.join(''), { mode: 0o600 });
}

async function writeConf(
  cluster: Cluster,
  identity: object,
  { osds = 3, store = 'bluestore', host, v1Only, config }: ClusterOptions,
) {
  const { directory } = cluster.layout;
  const settings = {
    ...identity,
    keyring: `${directory}/keyring`,
    'run dir': `${directory}/run`,
    'log file': `${directory}/log/$name.log`,
    'crash dir': `${directory}/log`,
    'mon cluster log file': `${directory}/log/cluster.log`,
    ...Object.fromEntries(['mon', 'osd', 'mgr', 'mds'].map((type) => [`${type} data`, `${directory}/$name`])),
    'osd objectstore': store,
    'memstore device bytes': 4 * 2 ** 30,
    'bluestore block create': true,
    'bluestore block size': 20 * 2 ** 30,
    'osd memory target': 2 ** 30,
    'osd op num shards': 2,
    'osd snap trim sleep': 0.001,
    // Since Quincy, an OSD benchmarks its disk at first boot, and paces recovery and trimming by the result.
    'osd mclock skip benchmark': true,
    'osd mclock override recovery settings': true,
    'osd mclock max capacity iops hdd': 20_000,
    'osd mclock max sequential bandwidth hdd': 2 ** 30,
    'osd pool default size': Math.min(osds, 2),
    'osd pool default min size': 1,
    'osd pool default pg autoscale mode': 'off',
    'osd pool default erasure code profile': 'plugin=jerasure technique=reed_sol_van k=2 m=1 crush-failure-domain=osd',
    'osd crush chooseleaf type': 0,
    'mon max pg per osd': 1000,
    'mon allow pool delete': true,
    'mon allow pool size one': true,
    'mon warn on pool no redundancy': false,
    'mon data avail crit': 1,
    'mon data avail warn': 2,
    'auth allow insecure global id reclaim': false,
    'mgr initial modules': 'volumes rbd_support',
    'paxos propose interval': 0.1,
    ...(host?.includes(':') && { 'ms bind ipv6': true, 'ms bind ipv4': false }),
    ...(v1Only && { 'ms bind msgr2': false }),
    ...config,
  };
  const lines = Object.entries(settings).map(([name, value]) => `${name} = ${value}\n`);
  await writeFile(cluster.conf, `[global]\n${lines.join('')}[client]\nlog file =\nadmin socket =\n`);
}

async function addOsd(cluster: OwnedCluster, id: string) {
  const uuid = randomUUID();
  await mkdir(join(cluster.layout.directory, `osd.${id}`));
  await cluster.ceph('osd', 'create', uuid, id);
  await cluster.run(['ceph-osd', '-i', id, '--mkfs', '--osd-uuid', uuid]);
  cluster.startDaemon(`osd.${id}`);
}

async function createPools(cluster: OwnedCluster, fileSystem: boolean, mgr: boolean) {
  const osds = Array.from(cluster.daemons.keys()).filter((name) => name.startsWith('osd.')).length;
  await eventually('the OSDs to boot', async () => (await cluster.json('ceph', 'osd', 'stat')).num_up_osds === osds);
  const pools = fileSystem ? ['rbd', 'cephfs_meta', 'cephfs_data'] : ['rbd'];
  for (const pool of pools) await cluster.ceph('osd', 'pool', 'create', pool, '8');
  if (fileSystem) await cluster.ceph('fs', 'new', 'cephfs', 'cephfs_meta', 'cephfs_data');
  await cluster.rbd('pool', 'init', 'rbd');
  if (fileSystem && mgr) {
    await eventually('the mgr to serve volumes', () =>
      cluster.ceph('fs', 'subvolumegroup', 'create', 'cephfs', 'csi').then(() => true),
    );
  }
}
