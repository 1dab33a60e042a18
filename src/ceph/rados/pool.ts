import { Decoder } from '../encoding/decoder.js';
import { PoolAction } from '../mon/monitor-messages.js';
import type { PoolInfo } from '../osdmap/index.js';
import type { CallOptions } from '../support/wait.js';
import type { RadosClient } from './client.js';
import { notify, type NotifyOptions, type NotifyResult } from './notify.js';
import { Operation, type ObjectStat, type Watcher } from './operation.js';
import type { OsdClient } from './osd-client.js';
import type { OperateOptions, OperateResult } from './request.js';
import type { Output } from './step.js';
import type { ObjectLocation } from './target.js';
import { Watch, type WatchHandlers, type WatchOptions } from './watch.js';

/** One namespace of one pool. It holds no resources, so it needs no closing. */
export class Pool {
  readonly id: number;

  constructor(
    readonly client: RadosClient,
    private readonly osds: OsdClient,
    private readonly infoAtOpen: PoolInfo,
    readonly namespace: string,
  ) {
    this.id = infoAtOpen.id;
  }

  get info(): PoolInfo {
    return this.client.osdMap.pools.get(this.id) ?? this.infoAtOpen;
  }

  get name(): string {
    return this.info.name;
  }

  inNamespace(namespace: string): Pool {
    return new Pool(this.client, this.osds, this.info, namespace);
  }

  #locate(name: string): ObjectLocation {
    return { poolId: this.id, namespace: this.namespace, name };
  }

  /**
   * Applies an operation to an object, and resolves when a write is durable. Writes to one object take effect in the
   * order of these calls. It waits out every fault of the cluster. It fails with ENXIO once the pool is deleted, and
   * with ESHUTDOWN once the client is blocklisted.
   */
  operate(name: string, operation: Operation, options: OperateOptions = {}): Promise<OperateResult> {
    return this.osds.submit(this.#locate(name), operation, options);
  }

  /** `operate` for the common case of one output. */
  async query<T>(name: string, build: (operation: Operation) => Output<T>, options?: OperateOptions): Promise<T> {
    const operation = new Operation();
    const output = build(operation);
    await this.operate(name, operation, options);
    return output.value;
  }

  read(name: string, offset: number, length: number, options?: OperateOptions): Promise<Buffer> {
    return this.query(name, (operation) => operation.read(offset, length), options);
  }

  async write(name: string, offset: number, data: Buffer, options?: OperateOptions): Promise<void> {
    await this.operate(name, new Operation().write(offset, data), options);
  }

  stat(name: string, options?: OperateOptions): Promise<ObjectStat> {
    return this.query(name, (operation) => operation.stat(), options);
  }

  /** Works in a full pool. */
  async remove(name: string, options?: OperateOptions): Promise<void> {
    await this.operate(name, new Operation().remove(), { fullTry: true, ...options });
  }

  listWatchers(name: string, options?: CallOptions): Promise<Watcher[]> {
    return this.query(name, (operation) => operation.listWatchers(), options);
  }

  /** Every omap entry in key order, fetched a page at a time. */
  async *omapEntries(
    name: string,
    { after = '', prefix = '', signal }: CallOptions & { after?: string; prefix?: string } = {},
  ): AsyncGenerator<[string, Buffer]> {
    for (let more = true; more;) {
      const page = await this.query(name, (operation) => operation.omapList({ after, prefix }), { signal });
      for (const entry of page.entries) {
        after = entry[0];
        yield entry;
      }
      more = page.more;
    }
  }

  /** Resolves once the OSD has the watch. Fails with ENOENT if the object is missing. */
  watch(name: string, handlers: WatchHandlers, options: WatchOptions = {}): Promise<Watch> {
    return Watch.start(this.osds, this.#locate(name), handlers, options, this.client.log);
  }

  notify(name: string, payload: Buffer, options: NotifyOptions = {}): Promise<NotifyResult> {
    return notify(this.osds, this.#locate(name), payload, options);
  }

  /** Takes a new self-managed snapshot id, for use in snapshot contexts. */
  async allocateSnapshotId(options: CallOptions = {}): Promise<bigint> {
    return new Decoder(await this.#changeSnapshots(PoolAction.allocateSnapshot, 0n, options)).bigU64();
  }

  /** Lets the OSDs drop the data that only this self-managed snapshot holds. */
  async releaseSnapshotId(snapId: bigint, options: CallOptions = {}): Promise<void> {
    await this.#changeSnapshots(PoolAction.releaseSnapshot, snapId, options);
  }

  async #changeSnapshots(action: number, snapId: bigint, options: CallOptions): Promise<Buffer> {
    const { client } = this;
    const change = { poolId: this.id, action, snapId, epoch: client.osdMap.epoch };
    const { epoch, data } = await client.monitors.changePool(change, options);
    await client.waitForMap(epoch, options);
    return data;
  }
}
