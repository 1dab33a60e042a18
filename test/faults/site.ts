/** Everything that faults strike: one cluster, two controllers, two nodes, and a volume of each kind under load. */
import type { ChildProcess } from 'node:child_process';
import { mkdir, mkdtemp, rm, stat, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { seeded } from '../harness/cephfs.js';
import { cephfsStorage, Driver, MiB, rbdStorage } from '../harness/driver.js';
import { GuestNetwork } from '../harness/guest.js';
import { removeLeftovers } from '../harness/leftovers.js';
import { eventually, start, stop } from '../harness/process.js';
import { startCluster, type OwnedCluster } from '../harness/start-cluster.js';
import { GuestNode, Host, HostNode, type Node } from './node.js';
import { SharedHistory } from './shared-model.js';
import { capabilityOf, Workload, type Format } from './workload.js';

const TICKET_SECONDS = 30;
const VOLUME_BYTES = 640 * MiB;

/** The daemons notice each other, and recover, sooner than by default. The timeouts that apply to clients are left alone. */
const CONFIG = {
  'auth service ticket ttl': TICKET_SECONDS,
  'auth mon ticket ttl': TICKET_SECONDS,
  'mon lease': 3,
  'mon election timeout': 2,
  'mon tick interval': 1,
  'mgr tick period': 1,
  'mgr stats period': 1,
  'osd mon report interval': 1,
  'osd beacon report interval': 5,
  'osd max markdown count': 1000,
  'osd recovery sleep hdd': 0,
  'osd max backfills': 8,
  'target max misplaced ratio': 1,
  'mds beacon interval': 1,
  'mds beacon grace': 120,
  'mds tick interval': 1,
};

export interface SiteOptions {
  seed: number;
  monitors: number;
  osds: number;
  /** On the host, besides its three. */
  moreVolumes?: number;
}

export class Site {
  readonly random: (limit: number) => number;
  readonly workloads: Workload[] = [];
  directory!: string;
  cluster!: OwnedCluster;
  /** Where the controllers run. */
  controlPlane!: Host;
  rbd!: Driver;
  cephfs!: Driver;
  guest!: GuestNode;
  host!: HostNode;
  #cephFuse: ChildProcess | undefined;
  readonly #cleanups: (() => unknown)[] = [];

  constructor(readonly options: SiteOptions) {
    this.random = seeded(options.seed);
  }

  get nodes() {
    return [this.guest, this.host];
  }

  /** The nodes' logs. */
  get logDirectory() {
    return join(this.directory, 'logs');
  }

  get #cephFuseDirectory() {
    return join(this.directory, 'ceph-fuse');
  }

  pick<T>(choices: readonly T[]) {
    return choices[this.random(choices.length)];
  }

  /** Starting a process takes the guest many times as long, so it is picked less often. */
  pickNode() {
    return this.random(5) === 0 ? this.guest : this.host;
  }

  on(node: Node) {
    return this.workloads.filter((workload) => workload.node === node);
  }

  async progress(workloads = this.workloads) {
    await Promise.all(workloads.map((workload) => workload.progress()));
  }

  /** Call `remove` even if this fails. */
  async start() {
    const directory = (this.directory = await mkdtemp(join(tmpdir(), 'cephlet-faults-')));
    this.#cleanups.push(() => removeLeftovers(directory).then(() => rm(directory, { recursive: true, maxRetries: 5 })));
    await mkdir(this.logDirectory);
    const network = await GuestNetwork.create();
    this.#cleanups.push(() => network.remove());
    this.guest = new GuestNode('guest', { network, directory });
    this.host = new HostNode('host', { network, directory });
    this.#cleanups.push(() => Promise.all(this.nodes.map((node) => node.remove())));
    await settled([this.#startCeph(network), ...this.nodes.map((node) => node.start())]);

    this.#cleanups.push(() => this.#cephFuse && stop(this.#cephFuse, 'SIGKILL'));
    await settled([
      this.restartCephFuse(),
      this.add('nbd-ext4', 'ext4', this.guest),
      this.add('nbd-raw', 'raw', this.guest),
      this.add('cephfs-guest', 'cephfs', this.guest),
      this.add('loop-xfs', 'xfs', this.host),
      this.add('cephfs-host', 'cephfs', this.host),
      this.#addShared(),
    ]);
    for (let number = 0; number < (this.options.moreVolumes ?? 0); number++) {
      const format = number % 2 === 0 ? 'raw' : 'cephfs';
      await this.add(`more-${number}-${format}`, format, this.host);
    }
    this.workloads.sort((a, b) => a.name.localeCompare(b.name));
    await this.progress();
    for (const workload of this.workloads) workload.takeRecord();
  }

  /** A new volume that is not in use yet. */
  async newWorkload(name: string, format: Format, node: Node, parameters = {}) {
    const controller = format === 'cephfs' ? this.cephfs : this.rbd;
    const volume = await controller.createVolume({ size: VOLUME_BYTES, capability: capabilityOf(format), parameters });
    return new Workload(name, format, volume, controller, node, { directory: this.directory, seed: this.options.seed });
  }

  async add(name: string, format: Format, node: Node) {
    const workload = await this.newWorkload(name, format, node);
    this.workloads.push(workload);
    await workload.start();
  }

  /** Where ceph-fuse shows a CephFS volume. */
  pathOf({ volume }: Workload) {
    return join(this.#cephFuseDirectory, volume.volumeContext.subvolumePath);
  }

  /** A new ceph-fuse has nothing cached. */
  async restartCephFuse() {
    const directory = this.#cephFuseDirectory;
    if (this.#cephFuse) await stop(this.#cephFuse);
    await mkdir(directory, { recursive: true });
    this.#cephFuse = start(this.cluster.command('ceph-fuse', '-f', directory), { stdio: 'ignore' });
    await eventually('ceph-fuse to mount', () => stat(join(directory, 'volumes')));
  }

  async remove() {
    for (const cleanup of this.#cleanups.splice(0).reverse()) await cleanup();
  }

  /** One CephFS volume, with a writer on each node. */
  async #addShared() {
    const volume = await this.cephfs.createVolume({ size: VOLUME_BYTES, capability: capabilityOf('cephfs') });
    const options = { directory: this.directory, seed: this.options.seed, history: new SharedHistory() };
    const pair = this.nodes.map(
      (node) => new Workload(`shared-${node.name}`, 'cephfs', volume, this.cephfs, node, options),
    );
    this.workloads.push(...pair);
    await settled(pair.map((workload) => workload.start()));
  }

  async #startCeph(network: GuestNetwork) {
    const { monitors, osds } = this.options;
    const { netns, host } = network;
    const cluster = (this.cluster = await startCluster({ netns, host, monitors, osds, mds: 2, config: CONFIG }));
    this.#cleanups.push(() => cluster.stop());
    this.controlPlane = new Host(network, 4);
    await this.controlPlane.create();
    this.#cleanups.push(() => this.controlPlane.remove());

    const storages = await Promise.all([
      rbdStorage(cluster, { otherPools: [...SPARE_POOLS, RENAMED_POOL] }),
      cephfsStorage(cluster),
    ]);
    const config = [{ ...storages[0].config[0], ...storages[1].config[0] }];
    await writeFile(join(this.directory, 'config.json'), JSON.stringify(config));
    const { wrapper } = this.controlPlane;
    [this.rbd, this.cephfs] = await Promise.all(storages.map((each) => Driver.start(each, { node: false, wrapper })));
    this.#cleanups.push(() => Promise.all([this.rbd.stop(), this.cephfs.stop()]));
  }
}

/** The RBD key may use these, if a fault makes them. */
export const SPARE_POOLS = ['near', 'far'];

/** As Promise.all, but nothing is still under way when it fails. */
export async function settled(promises: Promise<unknown>[]) {
  await Promise.allSettled(promises);
  await Promise.all(promises);
}

/** An OSD keeps the caps that a connection was opened with, so the RBD key has this name from the start. */
export const RENAMED_POOL = 'renamed';
