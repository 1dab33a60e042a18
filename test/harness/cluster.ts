import { randomBytes } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { run, type RunOptions } from './process.js';

export interface ClusterLayout {
  directory: string;
  /** Each monitor's first address, as `host:port`. */
  monitors: string[];
  adminKey: string;
  /** The network namespace that the daemons run in, if not ours. */
  netns?: string;
}

export const uniqueName = (prefix: string) => `${prefix}-${randomBytes(4).toString('hex')}`;

/**
 * A running cluster, seen through Ceph's own tools. It starts with the pool `rbd` and, unless it was started without
 * an MDS, the file system `cephfs` (pools `cephfs_meta` and `cephfs_data`) with the subvolume group `csi`.
 */
export class Cluster {
  constructor(readonly layout: ClusterLayout) {}

  static at(directory: string) {
    return new Cluster(JSON.parse(readFileSync(join(directory, 'cluster.json'), 'utf8')));
  }

  save() {
    writeFileSync(join(this.layout.directory, 'cluster.json'), JSON.stringify(this.layout));
  }

  get conf() {
    return join(this.layout.directory, 'ceph.conf');
  }

  /** Options for RadosClient.connect. */
  get admin() {
    return { monitors: this.layout.monitors, user: 'admin', key: this.layout.adminKey };
  }

  /** The command line that runs any program against this cluster. */
  command(...command: string[]) {
    const { netns } = this.layout;
    return [...(netns ? ['nsenter', `--net=/run/netns/${netns}`] : []), 'env', `CEPH_CONF=${this.conf}`, ...command];
  }

  run(command: string[], options?: RunOptions) {
    return run(this.command(...command), options);
  }

  ceph(...args: string[]) {
    return this.run(['ceph', ...args]);
  }

  rados(...args: string[]) {
    return this.run(['rados', ...args]);
  }

  rbd(...args: string[]) {
    return this.run(['rbd', ...args]);
  }

  /** The parsed `--format json` output of `ceph`, `rados` or `rbd`. */
  async json(...command: string[]) {
    return JSON.parse(await this.run([...command, '--format', 'json']));
  }

  /** A new pool, ready for RBD. An erasure-coded one has k=2, m=1 and allows overwrites. */
  async createPool({ erasure = false, pgs = 8 } = {}) {
    const name = uniqueName('pool');
    await this.ceph('osd', 'pool', 'create', name, `${pgs}`, `${pgs}`, erasure ? 'erasure' : 'replicated');
    if (erasure) {
      await this.ceph('osd', 'pool', 'set', name, 'allow_ec_overwrites', 'true');
      await this.ceph('osd', 'pool', 'application', 'enable', name, 'rbd');
    } else {
      await this.rbd('pool', 'init', name);
    }
    return name;
  }

  async removePool(name: string) {
    await this.ceph('osd', 'pool', 'rm', name, name, '--yes-i-really-really-mean-it');
  }

  /** A new cephx user, as options for RadosClient.connect. `caps` is keyed by daemon type. */
  async createUser(caps: Record<string, string>) {
    const user = uniqueName('user');
    const key = await this.ceph('auth', 'get-or-create-key', `client.${user}`, ...Object.entries(caps).flat());
    return { monitors: this.layout.monitors, user, key: key.trim() };
  }

  /** Gives a user a new key, and returns it. */
  async rotateKey(user: string) {
    const key = (await run(['ceph-authtool', '--gen-print-key'])).trim();
    const keyring = await this.ceph('auth', 'get', `client.${user}`);
    await this.run(['ceph', 'auth', 'import', '-i', '-'], { input: keyring.replace(/key = .*/, `key = ${key}`) });
    return key;
  }
}
