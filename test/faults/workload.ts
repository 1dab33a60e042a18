/** One volume, a node that has it, and the writer there. A volume that two nodes share has two of these. */
import assert from 'node:assert/strict';
import { join } from 'node:path';
import type { Volume, VolumeCapability } from '../../src/csi/messages.js';
import type { CsiClient } from '../harness/csi-client.js';
import { fileSystem, MiB, rawBlock, type Driver } from '../harness/driver.js';
import { eventually } from '../harness/process.js';
import { JournalReader, Model, type Judge } from './journal.js';
import type { Node } from './node.js';
import { SharedModel, type SharedHistory } from './shared-model.js';

export type Format = 'ext4' | 'xfs' | 'raw' | 'cephfs';

const GROWTH = 8 * MiB;

export const capabilityOf = (format: Format): VolumeCapability =>
  ({
    ext4: fileSystem('ext4'),
    xfs: fileSystem('xfs'),
    raw: rawBlock(),
    cephfs: fileSystem('', 'MULTI_NODE_MULTI_WRITER'),
  })[format];

export interface Failure {
  lane: string;
  code: string;
}

export class Workload {
  readonly model: Judge;
  readonly lanes: string[];
  /** Since the last `takeRecord`. */
  #record = { pauseMs: 0, failures: [] as Failure[] };
  /** By lane. */
  readonly #lastAcknowledged = new Map<string, number>();
  /** One for each writer that was started. The last is the present one's. */
  readonly #journals: JournalReader[] = [];

  constructor(
    readonly name: string,
    readonly format: Format,
    readonly volume: Volume,
    readonly controller: Driver,
    public node: Node,
    private readonly options: { directory: string; seed: number; history?: SharedHistory },
  ) {
    this.model = options.history ? new SharedModel(name, options.history) : new Model(name);
    if (options.history) this.lanes = ['shared_append', 'shared_update'];
    else this.lanes = format === 'raw' ? ['direct'] : ['direct', 'append', 'replace', 'mapped'];
  }

  /** Whether a writer on the other node has the same files. */
  get isShared() {
    return this.options.history !== undefined;
  }

  get #size() {
    return this.volume.capacityBytes;
  }

  get isBlock() {
    return this.format !== 'cephfs';
  }

  targetOn(node = this.node) {
    return join(node.runDirectory, `${this.name}-target`);
  }

  /** A node call about this volume. */
  call(method: Parameters<CsiClient['call']>[0], { node = this.node, timeoutMs = 200_000, more = {} } = {}) {
    const { type, secrets } = this.controller.storage;
    const paths = {
      stagingTargetPath: join(node.runDirectory, `${this.name}-staging`),
      targetPath: this.targetOn(node),
      volumePath: this.targetOn(node),
    };
    const request = { ...this.volume, ...paths, volumeCapability: capabilityOf(this.format), secrets, ...more };
    return node.order('csi', type, method, request, timeoutMs);
  }

  async status() {
    return (await this.node.order('status', this.volume.volumeId))!;
  }

  /** The reasons that volume health gives. */
  async troubles(node = this.node): Promise<string[]> {
    const { volumeHealth } = await this.call('NodeGetVolumeHealth', { node });
    return volumeHealth.healthStatuses.map(({ reason }) => reason);
  }

  /** Stages, publishes, and starts the writer. */
  async start() {
    await this.call('NodeStageVolume');
    await this.call('NodePublishVolume');
    const { transport } = await this.status();
    assert.equal(transport, this.isBlock ? this.node.transport : 'fuse', `${this.name} is attached by ${transport}`);
    this.catchUp();
    const journal = new JournalReader(join(this.options.directory, `${this.name}.${this.#journals.length}.journal`));
    this.#journals.push(journal);
    const args = [this.targetOn(), journal.path, this.options.seed, this.model.lastSequence + 1].map(String);
    await this.node.order('startWriter', this.name, ...args, ...this.lanes);
  }

  /** With `kill`, as the kubelet clears a pod whose volume is dead. */
  async stop({ kill = false, node = this.node } = {}) {
    await node.order(kill ? 'killWriter' : 'endWriter', this.name);
    await this.call('NodeUnpublishVolume', { node });
    await this.call('NodeUnstageVolume', { node });
    await node.order('endWriter', this.name);
  }

  /** Waits until every lane has had a write acknowledged that it began after this call. */
  async progress() {
    this.catchUp();
    const from = this.model.lastSequence;
    const stalled = () => this.lanes.filter((lane) => (this.#lastAcknowledged.get(lane) ?? 0) <= from);
    await eventually('writes', () => (this.catchUp(), stalled().length === 0), 200_000).catch(async () => {
      const status = await this.node.order('status', this.volume.volumeId);
      const state = status ? `${status.health}: ${status.problem}` : 'not attached';
      const failure = this.#record.failures.at(-1)?.code ?? 'no error';
      assert.fail(`${this.name} (${stalled().join(', ')}) stands still with ${failure}; it is ${state}`);
    });
  }

  /** Has the controller grow the volume, retrying as the resizer does. */
  async grow() {
    const request = { volumeId: this.volume.volumeId, capacityRange: { requiredBytes: this.#size + GROWTH } };
    const expand = () => this.controller.call('ControllerExpandVolume', request, 30_000);
    this.volume.capacityBytes = (await eventually(`${this.name} to grow`, expand, 200_000)).capacityBytes;
  }

  /** The node must have seen the new size by itself: NodeExpandVolume only waits for it. */
  async seeSize() {
    if (this.isBlock) await this.call('NodeExpandVolume', { more: { capacityRange: { requiredBytes: this.#size } } });
    const seen = async () => (this.isBlock ? await this.status() : await this.#usage());
    await eventually(`${this.name} to have ${this.#size} bytes`, async () => (await seen()).size === this.#size);
  }

  /** The longest wait for a write, and the errors, since the last call. */
  takeRecord() {
    this.catchUp();
    const record = this.#record;
    this.#record = { pauseMs: 0, failures: [] };
    return record;
  }

  /** What the writer before the present one has noted since it was replaced, or since the last call. */
  *afterlife() {
    yield* this.#journals.at(-2)!.read();
  }

  catchUp() {
    for (const entry of this.#journals.at(-1)?.read() ?? []) {
      this.model.apply(entry);
      if (entry.event === 'fail') this.#record.failures.push({ lane: entry.lane, code: entry.code });
      if (entry.event !== 'ack') continue;
      this.#lastAcknowledged.set(entry.lane, entry.sequence);
      this.#record.pauseMs = Math.max(this.#record.pauseMs, entry.ms);
    }
  }

  async #usage() {
    return { size: (await this.call('NodeGetVolumeStats')).usage[0].total };
  }
}
