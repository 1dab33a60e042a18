import { toError } from '../ceph/support/errors.js';
import { Condition } from '../ceph/support/wait.js';
import type { Log } from '../ceph/support/log.js';
import { Crew, type CrewOptions } from './crew.js';
import { KeptVolumes, parcelSchema, type KeptVolume, type Parcel } from './kept-volumes.js';
import { detachSchema, parse } from './protocol.js';
import { engineId } from './state-directory.js';
import type { Supervisor } from './supervisor.js';

/** The volumes that a keeper holds, and the workers that it lends them to. */
export class Custody {
  readonly volumes: KeptVolumes;
  readonly crew: Crew;
  /** Notified when a worker has changed or forgotten a volume. */
  readonly changed = new Condition();
  /** Volumes that no worker of ours is given, because they are on their way to another engine, and how each stopped. */
  readonly #withheld = new Map<string, Promise<Parcel['cause']>>();
  #engineId: string | undefined;

  constructor(
    private readonly stateDirectory: string,
    workers: Pick<CrewOptions, 'command' | 'size'>,
    private readonly log: Log,
  ) {
    this.volumes = new KeptVolumes(stateDirectory, log);
    const notify = (): void => this.changed.notify();
    const save = (params: unknown, descriptors?: number[]): Promise<void> =>
      this.volumes.save(parse(parcelSchema, params, 'bad volume'), descriptors).finally(notify);
    this.crew = new Crew({
      ...workers,
      log,
      onStart: (worker) => this.#brief(worker),
      isKept: (volumeId) => this.volumes.all.has(volumeId),
      handlers: {
        save: (params, { descriptors }) => save(params, descriptors),
        update: (params) => save(params),
        forget: (params) => this.volumes.forget(parse(detachSchema, params, 'bad volume').volumeId).finally(notify),
      },
    });
  }

  /** Called once the state directory is ours. */
  async open(): Promise<void> {
    this.#engineId = await engineId(this.stateDirectory);
    for (const worker of this.crew.all) this.#brief(worker);
  }

  /** Lends a volume to its worker, as its parcel says. It resolves when the worker has dealt with it, and never fails. */
  receive(parcel: Parcel, descriptors: number[]): Promise<void> {
    return this.#lend(this.volumes.hold(parcel, descriptors));
  }

  /** Resolves once a volume that was received is no longer recovering, or its worker has died. Never fails. */
  settled(volumeId: string): Promise<void> {
    return this.crew.workerOf(volumeId).tell('settled', { volumeId });
  }

  /** Gets a volume back from its worker, as cleanly as that goes. Undefined if it was detached meanwhile. */
  async recall(volumeId: string): Promise<KeptVolume | undefined> {
    const stopping = this.#withheld.get(volumeId) ?? this.#suspend(volumeId);
    this.#withheld.set(volumeId, stopping);
    const cause = await stopping;
    const volume = this.volumes.all.get(volumeId);
    return volume && { ...volume, parcel: { ...volume.parcel, cause } };
  }

  /** Serves the chosen volumes as the disk has them, after whichever engine had them last has died. */
  async recover(chosen: (volumeId: string) => boolean): Promise<void> {
    const known = [...this.volumes.all.keys()].filter(chosen);
    const found = await this.volumes.load(chosen);
    for (const volumeId of [...known, ...found]) this.#withheld.delete(volumeId);
    for (const volumeId of known) if (!found.includes(volumeId)) this.abandon(volumeId);
    for (const volumeId of found) void this.#lend(this.volumes.all.get(volumeId)!);
  }

  /** Drops a volume that another engine has detached. */
  abandon(volumeId: string): void {
    void this.crew.workerOf(volumeId).tell('abandon', { volumeId });
    this.volumes.drop(volumeId);
    this.changed.notify();
  }

  async #suspend(volumeId: string): Promise<Parcel['cause']> {
    const worker = this.crew.workerOf(volumeId);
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
      if (!this.#withheld.has(volumeId) && this.crew.workerOf(volumeId) === worker) void this.#lend(volume);
    }
  }

  #lend(volume: KeptVolume): Promise<void> {
    const { parcel, descriptors } = volume;
    const worker = this.crew.workerOf(parcel.record.volumeId);
    const adopted = worker.tell('adopt', parcel, descriptors);
    // A worker that dies from here on may have used the descriptors.
    if (parcel.cause === 'handover' && worker.running) volume.parcel = { ...parcel, cause: 'crash' };
    return adopted;
  }
}
