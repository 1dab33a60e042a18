/** A running driver with its engine, and the steps that Kubernetes would take with it. It does not use node:test. */
import type { ChildProcess } from 'node:child_process';
import { mkdir, mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import type { AccessMode, Fields, Volume, VolumeCapability } from '../../src/csi/messages.js';
import { uniqueName, type Cluster } from './cluster.js';
import { CsiClient, type CsiRequest } from './csi-client.js';
import { TestNode } from './engine.js';
import { removeLeftovers } from './leftovers.js';
import { cephletCommand, eventually, start, stop } from './process.js';

export const MiB = 2 ** 20;
export const CLUSTER_ID = 'test-cluster';

export function fileSystem(fsType = '', mode: AccessMode = 'SINGLE_NODE_WRITER', mountFlags: string[] = []) {
  return { mount: { fsType, mountFlags }, accessMode: { mode } };
}

export function rawBlock(mode: AccessMode = 'SINGLE_NODE_WRITER') {
  return { block: {}, accessMode: { mode } };
}

/** What a StorageClass, its Secret and config.json say. */
export interface Storage {
  type: 'rbd' | 'cephfs';
  config: object[];
  parameters: Fields;
  secrets: Fields;
}

/** A new RADOS namespace in `pool`, and a user with the least caps that ceph-csi documents. */
export async function rbdStorage(cluster: Cluster, { pool = 'rbd', otherPools = [] as string[] } = {}) {
  const namespace = uniqueName('csi');
  const pools = [pool, ...otherPools].map((name) => `profile rbd pool=${name}`).join(', ');
  const { user, key, monitors } = await cluster.createUser({ mon: 'profile rbd', mgr: pools, osd: pools });
  await cluster.rbd('namespace', 'create', `${pool}/${namespace}`);
  const config = [{ clusterID: CLUSTER_ID, monitors, rbd: { radosNamespace: namespace } }];
  const parameters = { clusterID: CLUSTER_ID, pool };
  return { type: 'rbd' as const, config, parameters, secrets: { userID: user, userKey: key }, pool, namespace };
}

/** A new subvolume group and journal namespace, and a user with the least caps that ceph-csi documents. */
export async function cephfsStorage(cluster: Cluster) {
  const [group, namespace] = [uniqueName('group'), uniqueName('csi')];
  await cluster.ceph('fs', 'subvolumegroup', 'create', 'cephfs', group);
  const { user, key, monitors } = await cluster.createUser({
    mon: 'allow r fsname=cephfs',
    mgr: 'allow rw',
    osd: 'allow rw tag cephfs metadata=cephfs, allow rw tag cephfs data=cephfs',
    mds: `allow r fsname=cephfs path=/volumes, allow rws fsname=cephfs path=/volumes/${group}`,
  });
  const config = [{ clusterID: CLUSTER_ID, monitors, cephFS: { subvolumeGroup: group, radosNamespace: namespace } }];
  const parameters = { clusterID: CLUSTER_ID, fsName: 'cephfs' };
  const secrets = { userID: user, userKey: key };
  return { type: 'cephfs' as const, config, parameters, secrets, pool: 'cephfs_meta', namespace, group };
}

export interface DriverOptions {
  /** With `false`, only the controller runs, and no engine. */
  node?: boolean;
  /** Gives the driver the Secret as its own key too. */
  ownKey?: boolean;
  flags?: string[];
  /** A program that runs the driver, such as `nsenter`. */
  wrapper?: string[];
}

interface VolumeOptions extends CsiRequest<'CreateVolume'> {
  size?: number;
  capability?: VolumeCapability;
}

/** A volume that has been staged and published. */
export interface Mounted {
  volumeId: string;
  stagingTargetPath: string;
  targetPath: string;
}

export class Driver {
  /** What it has logged. */
  readonly lines: string[] = [];
  #process!: ChildProcess;
  #client!: CsiClient;

  private constructor(
    readonly storage: Storage,
    readonly directory: string,
    /** Absent when only the controller runs. */
    readonly node: TestNode,
    private readonly options: DriverOptions,
  ) {}

  static async start(storage: Storage, options: DriverOptions = {}) {
    const directory = await mkdtemp(join(tmpdir(), 'cephlet-csi-'));
    const driver = new Driver(
      storage,
      directory,
      (options.node === false ? undefined : await TestNode.start())!,
      options,
    );
    await writeFile(driver.configFile, JSON.stringify(storage.config));
    if (options.ownKey) {
      await mkdir(join(directory, 'secret'), { mode: 0o700 });
      for (const [name, value] of Object.entries(storage.secrets))
        await writeFile(join(directory, 'secret', name), value);
    }
    await driver.#spawn();
    return driver;
  }

  get pid() {
    return this.#process.pid!;
  }

  get socketPath() {
    return join(this.directory, 'csi.sock');
  }

  get configFile() {
    return join(this.directory, 'config.json');
  }

  /** Any CSI call. The Secret goes with those that take one, unless the request has `secrets`. */
  call: CsiClient['call'] = (method, request, timeoutMs) =>
    this.#client.call(method, { secrets: this.storage.secrets, ...request }, timeoutMs);

  async createVolume({ size = 64 * MiB, capability = fileSystem(), parameters, ...rest }: VolumeOptions = {}) {
    const { volume } = await this.call('CreateVolume', {
      name: uniqueName('pvc'),
      capacityRange: { requiredBytes: size },
      volumeCapabilities: [capability],
      parameters: { ...this.storage.parameters, ...parameters },
      ...rest,
    });
    return volume;
  }

  async deleteVolume({ volumeId }: { volumeId: string }) {
    await this.call('DeleteVolume', { volumeId });
  }

  async createSnapshot({ volumeId }: { volumeId: string }, request: CsiRequest<'CreateSnapshot'> = {}) {
    const defaults = { name: uniqueName('snapshot'), sourceVolumeId: volumeId, parameters: { clusterID: CLUSTER_ID } };
    return (await this.call('CreateSnapshot', { ...defaults, ...request })).snapshot;
  }

  async deleteSnapshot({ snapshotId }: { snapshotId: string }) {
    await this.call('DeleteSnapshot', { snapshotId });
  }

  /** A path that does not exist yet, for staging or publishing on. */
  newPath(kind: string) {
    return join(this.directory, uniqueName(kind));
  }

  /** Stages and publishes. The result is also the request that did both. */
  async mount(
    { volumeId, volumeContext }: Pick<Volume, 'volumeId' | 'volumeContext'>,
    volumeCapability: VolumeCapability = fileSystem(),
  ) {
    const paths = { stagingTargetPath: this.newPath('staging'), targetPath: this.newPath('target') };
    const request = { volumeId, volumeContext, volumeCapability, ...paths };
    await mkdir(paths.stagingTargetPath);
    await this.call('NodeStageVolume', request);
    await this.call('NodePublishVolume', request);
    return request;
  }

  async unmount(mounted: Mounted) {
    await this.call('NodeUnpublishVolume', mounted);
    await this.call('NodeUnstageVolume', mounted);
  }

  /** Grows a mounted volume, and returns its new size. */
  async expand({ volumeId, targetPath, stagingTargetPath }: Mounted, requiredBytes: number) {
    const request = { volumeId, stagingTargetPath, capacityRange: { requiredBytes } };
    const { capacityBytes, nodeExpansionRequired } = await this.call('ControllerExpandVolume', request);
    if (nodeExpansionRequired) await this.call('NodeExpandVolume', { ...request, volumePath: targetPath });
    return capacityBytes;
  }

  /** Kills the driver and starts another, under `wrapper` if that is given. The engine runs on. */
  async restart(wrapper?: string[]) {
    this.#client.close();
    await stop(this.#process, 'SIGKILL');
    await eventually('the driver to end', () => this.#process.stderr!.closed);
    await this.#spawn(wrapper);
  }

  /** Kills the engine, and the plugin with its copies of the volumes. Only the plugin is started again. */
  async killWithEngine() {
    await this.node.engine.kill();
    await this.restart();
  }

  /** Ends the driver and the engine, and returns the mounts that were still there. */
  async stop() {
    this.#client.close();
    await stop(this.#process);
    const leftovers = await removeLeftovers(this.directory);
    await this.node?.remove();
    await rm(this.directory, { recursive: true });
    return leftovers;
  }

  async #spawn(wrapper = this.options.wrapper ?? []) {
    const { ownKey, flags = [] } = this.options;
    const command = [
      ...wrapper,
      ...cephletCommand,
      ...`csi --type ${this.storage.type} --controllerserver`.split(' '),
      `--endpoint=unix://${this.socketPath}`,
      `--config=${this.configFile}`,
      ...(this.node ? ['--nodeserver', `--nodeid=${this.node.name}`, `--state-dir=${this.node.directory}`] : []),
      ...(ownKey ? [`--secret-dir=${join(this.directory, 'secret')}`] : []),
      ...flags,
    ];
    const from = this.lines.length;
    this.#process = start(command, { stdio: ['ignore', 'ignore', 'pipe'] });
    createInterface(this.#process.stderr!).on('line', (line) => {
      this.lines.push(line);
      if (process.env.CEPHLET_TEST_LOG) console.error(line);
    });
    const ready = () => this.lines.slice(from).some((line) => line.includes('serving CSI'));
    await eventually('the driver to start', () => ready() || this.#process.stderr!.closed);
    if (!ready()) throw new Error(`the driver did not start:\n${this.lines.slice(from).join('\n')}`);
    this.#client = new CsiClient(this.socketPath);
  }
}
