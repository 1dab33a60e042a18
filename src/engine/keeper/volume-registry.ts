import { toError } from '../../ceph/support/errors.js';
import { Condition } from '../../ceph/support/wait.js';
import type { Log } from '../../ceph/support/log.js';
import { WorkerPool, type WorkerPoolOptions } from './worker-pool.js';
import { KeptVolumes, type KeptVolume, type RestoredCopy } from './kept-volumes.js';
import { KEEPER_CALLS, serve, type VolumeTransfer } from '../control/calls.js';
import { engineId } from '../state-directory.js';
import type { Supervisor } from './supervisor.js';

/** The volumes that a keeper holds, and the workers that it lends them to. */
export class VolumeRegistry {
  readonly volumes: KeptVolumes;
  readonly workers: WorkerPool;
  /** Notified when a worker has changed or forgotten a volume. */
  readonly changed = new Condition();
  /** Volumes that no worker of ours is given, because they are on their way to another engine, and how each stopped. */
  readonly #withheld = new Map<string, Promise<VolumeTransfer['cause']>>();
  #engineId: string | undefined;

  constructor(
    private readonly stateDirectory: string,
    workers: Pick<WorkerPoolOptions, 'command' | 'size'>,
    private readonly log: Log,
  ) {
    this.volumes = new KeptVolumes(stateDirectory, log);
    const notify = (): void => this.changed.notify();
    this.workers = new WorkerPool({
      ...workers,
      log,
      onStart: (worker) => this.#brief(worker),
      isKept: (volumeId) => this.volumes.all.has(volumeId),
      handlers: serve(KEEPER_CALLS, {
        save: (transfer, { descriptors }) => this.volumes.save(transfer, descriptors).finally(notify),
        update: (transfer) => this.volumes.save(transfer).finally(notify),
        forget: ({ volumeId }) => this.volumes.forget(volumeId).finally(notify),
      }),
    });
  }

  /** Called once the state directory is ours. */
  async open(): Promise<void> {
    this.#engineId = await engineId(this.stateDirectory);
    for (const worker of this.workers.all) this.#brief(worker);
  }

  /** Lends a volume to its worker, as its transfer says. It resolves when the worker has dealt with it, and never fails. */
  receive(transfer: VolumeTransfer, descriptors: number[]): Promise<void> {
    return this.#lend(this.volumes.hold(transfer, descriptors));
  }

  /** Resolves once a volume that was received is no longer recovering, or its worker has died. Never fails. */
  settled(volumeId: string): Promise<void> {
    return this.workers.workerOf(volumeId).tell('settled', { volumeId });
  }

  /** Gets a volume back from its worker, as cleanly as that goes. Undefined if it was detached meanwhile. */
  async recall(volumeId: string): Promise<KeptVolume | undefined> {
    const stopping = this.#withheld.get(volumeId) ?? this.#suspend(volumeId);
    this.#withheld.set(volumeId, stopping);
    const cause = await stopping;
    const volume = this.volumes.all.get(volumeId);
    return volume && { ...volume, transfer: { ...volume.transfer, cause } };
  }

  /** Serves the chosen volumes as the disk has them, after whichever engine had them last has died. */
  async recover(chosen: (volumeId: string) => boolean, copies?: readonly RestoredCopy[]): Promise<void> {
    const known = [...this.volumes.all.keys()].filter(chosen);
    const found = await this.volumes.load(chosen, copies);
    for (const volumeId of [...known, ...found]) this.#withheld.delete(volumeId);
    for (const volumeId of known) if (!found.includes(volumeId)) this.abandon(volumeId);
    for (const volumeId of found) void this.#lend(this.volumes.all.get(volumeId)!);
  }

  /** Drops a volume that another engine has detached. */
  abandon(volumeId: string): void {
    void this.workers.workerOf(volumeId).tell('abandon', { volumeId });
    this.volumes.drop(volumeId);
    this.changed.notify();
  }

  async #suspend(volumeId: string): Promise<VolumeTransfer['cause']> {
    const worker = this.workers.workerOf(volumeId);
    if (!worker.running) return 'crash';
    try {
      await worker.call('suspend', { volumeId });
      return 'handover';
    } catch (error) {
      this.log.warn({ volumeId, error: toError(error).message }, 'the volume did not stop cleanly');
      return 'crash';
    }
  }

  #brief(worker: Supervisor): void {
    if (this.#engineId === undefined) return;
    void worker.tell('setup', { engineId: this.#engineId });
    for (const [volumeId, volume] of this.volumes.all) {
      if (!this.#withheld.has(volumeId) && this.workers.workerOf(volumeId) === worker) void this.#lend(volume);
    }
  }

  #lend(volume: KeptVolume): Promise<void> {
    const { transfer, descriptors } = volume;
    const worker = this.workers.workerOf(transfer.record.volumeId);
    const adopted = worker.tell('adopt', transfer, descriptors);
    // A worker that dies from here on may have used the descriptors.
    if (transfer.cause === 'handover' && worker.running) volume.transfer = { ...transfer, cause: 'crash' };
    return adopted;
  }
}
