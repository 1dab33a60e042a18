import { z } from 'zod';
import type { CommandResult, RadosClient } from '../../rados/index.js';
import { toError, tolerate } from '../../support/errors.js';
import type { CallOptions } from '../../support/wait.js';
import { parseReply } from './reply.js';

export interface SubvolumeInfo {
  path: string;
  /** Zero when unlimited. */
  quota: number;
  dataPool: string;
  isClone: boolean;
  /** Whether its snapshots can outlive it. They are then kept beside its directory, not in it. */
  retainsSnapshots: boolean;
}

export interface CloneStatus {
  /** `pending`, `in-progress`, `complete`, `failed`, `canceled`, or something that a newer release added. */
  state: string;
  /** The cause of a failure, or from Squid on the progress so far. */
  detail: string | undefined;
}

const infoReply = z.union([
  z.object({ state: z.literal('snapshot-retained') }),
  z.object({
    path: z.string().startsWith('/'),
    bytes_quota: z.union([z.number(), z.literal('infinite')]),
    data_pool: z.string(),
    type: z.string(),
    features: z.array(z.string()).default([]),
  }),
]);
const snapshotReply = z.object({ created_at: z.string().regex(/^\d{4}-\d\d-\d\d \d\d:\d\d:\d\d(\.\d+)?$/) });
const cloneReply = z.object({
  status: z.object({
    state: z.string(),
    failure: z.object({ error_msg: z.string() }).optional(),
    progress_report: z.record(z.string(), z.unknown()).optional(),
  }),
});

/** The mgr's `fs subvolume` commands, for one group of one file system. Every change may safely be repeated. */
export class SubvolumeGroup {
  constructor(
    private readonly client: RadosClient,
    readonly fsName: string,
    readonly name: string,
    private readonly options: CallOptions = {},
  ) {}

  async exists(): Promise<boolean> {
    return (await tolerate(this.#send('subvolumegroup getpath', {}), 'ENOENT')) !== undefined;
  }

  /** Undefined if the subvolume is missing, an unfinished clone, or removed with its snapshots retained. */
  async info(subvolume: string): Promise<SubvolumeInfo | undefined> {
    const info = await tolerate(this.#query('subvolume info', { sub_name: subvolume }, infoReply), 'ENOENT', 'EAGAIN');
    if (!info || !('path' in info)) return undefined;
    return {
      path: info.path,
      quota: info.bytes_quota === 'infinite' ? 0 : info.bytes_quota,
      dataPool: info.data_pool,
      isClone: info.type === 'clone',
      retainsSnapshots: info.features.includes('snapshot-retention'),
    };
  }

  async create(subvolume: string, quota: number, dataPool: string | undefined): Promise<void> {
    await this.#send('subvolume create', { sub_name: subvolume, size: quota || undefined, pool_layout: dataPool });
  }

  /** Fails with EINVAL if the subvolume holds more than `quota` bytes. */
  async setQuota(subvolume: string, quota: number): Promise<void> {
    await this.#send('subvolume resize', { sub_name: subvolume, new_size: `${quota}`, no_shrink: true });
  }

  /** Fails with ENOTEMPTY if it has snapshots that are not to be retained, and with EAGAIN while it is being cloned. */
  async remove(subvolume: string, retainSnapshots: boolean): Promise<void> {
    await this.#send('subvolume rm', { sub_name: subvolume, force: true, retain_snapshots: retainSnapshots });
  }

  /** On the subvolume, or on one of its snapshots. Does nothing on a release that has no such metadata. */
  async setMetadata(subvolume: string, values: Record<string, string>, snapshot?: string): Promise<void> {
    const command = `subvolume ${snapshot === undefined ? '' : 'snapshot '}metadata set`;
    for (const [key, value] of Object.entries(values)) {
      await this.#sendIfKnown(command, { sub_name: subvolume, snap_name: snapshot, key_name: key, value });
    }
  }

  async metadata(subvolume: string, key: string): Promise<string | undefined> {
    const reading = this.#sendIfKnown('subvolume metadata get', { sub_name: subvolume, key_name: key });
    return (await tolerate(reading, 'ENOENT'))?.output.toString();
  }

  async createSnapshot(subvolume: string, snapshot: string): Promise<void> {
    await tolerate(this.#send('subvolume snapshot create', { sub_name: subvolume, snap_name: snapshot }), 'EEXIST');
  }

  /** Undefined if there is no such snapshot. The mgr gives its local time and no zone, which is taken for UTC. */
  async snapshotTime(subvolume: string, snapshot: string): Promise<Date | undefined> {
    const reading = this.#query('subvolume snapshot info', { sub_name: subvolume, snap_name: snapshot }, snapshotReply);
    const info = await tolerate(reading, 'ENOENT');
    return info && new Date(`${info.created_at.replace(' ', 'T')}Z`);
  }

  /** Where a snapshot's files are. Undefined on a release that cannot tell, such as Pacific. */
  async snapshotPath(subvolume: string, snapshot: string): Promise<string | undefined> {
    const result = await this.#sendIfKnown('subvolume snapshot getpath', { sub_name: subvolume, snap_name: snapshot });
    return result?.output.toString().trim();
  }

  /** Fails with EAGAIN while clones are being made from it. */
  async removeSnapshot(subvolume: string, snapshot: string): Promise<void> {
    await this.#send('subvolume snapshot rm', { sub_name: subvolume, snap_name: snapshot, force: true });
  }

  /** Starts copying a snapshot into a new subvolume. From 18.2 on, it fails with EAGAIN while the mgr is busy. */
  async clone(subvolume: string, snapshot: string, target: string, dataPool: string | undefined): Promise<void> {
    const source = { sub_name: subvolume, snap_name: snapshot };
    const destination = { target_sub_name: target, target_group_name: this.name, pool_layout: dataPool };
    await tolerate(this.#send('subvolume snapshot clone', { ...source, ...destination }), 'EEXIST');
  }

  /** Undefined if the subvolume is missing or no clone. */
  async cloneStatus(clone: string): Promise<CloneStatus | undefined> {
    const reading = this.#query('clone status', { clone_name: clone }, cloneReply);
    const status = (await tolerate(reading, 'ENOENT', 'ENOTSUP', 'EOPNOTSUPP'))?.status;
    const progress = Object.entries(status?.progress_report ?? {}).map(([name, value]) => `${name} ${String(value)}`);
    return status && { state: status.state, detail: status.failure?.error_msg ?? (progress.join(', ') || undefined) };
  }

  /** A clone that has ended meanwhile is left as it is. */
  async cancelClone(clone: string): Promise<void> {
    await tolerate(this.#send('clone cancel', { clone_name: clone }), 'EINVAL', 'ENOENT');
  }

  #send(command: string, args: object): Promise<CommandResult> {
    const group = { vol_name: this.fsName, group_name: this.name };
    return this.client.mgrCommand({ prefix: `fs ${command}`, ...group, ...args }, this.options);
  }

  async #sendIfKnown(command: string, args: object): Promise<CommandResult | undefined> {
    try {
      return await this.#send(command, args);
    } catch (error) {
      if (toError(error).message.includes('No handler found')) return undefined;
      throw error;
    }
  }

  async #query<T>(command: string, args: object, schema: z.ZodType<T>): Promise<T> {
    return parseReply(`fs ${command}`, await this.#send(command, { ...args, format: 'json' }), schema);
  }
}
