import { toError } from '../ceph/support/errors.js';
import { Condition } from '../ceph/support/wait.js';
import type { Log } from '../ceph/support/log.js';
import { KeptVolumes, parcelSchema, type KeptVolume, type Parcel } from './kept-volumes.js';
import { detachSchema, parse } from './protocol.js';
import { engineId } from './state-directory.js';
import { Supervisor, type SupervisorOptions } from './supervisor.js';

/** The volumes that a keeper holds, and the worker that it lends them to. */
export class Custody {
  readonly volumes: KeptVolumes;
  readonly worker: Supervisor;
  /** Notified when the worker has changed or forgotten a volume. */
  readonly changed = new Condition();
  /** Volumes that no worker of ours is given, because they are on their way to another engine. */
  readonly #withheld = new Set<string>();
  #engineId: string | undefined;

  constructor(
    private readonly stateDirectory: string,
    command: SupervisorOptions['command'],
    private readonly log: Log,
  ) {
    this.volumes = new KeptVolumes(stateDirectory, log);
    const notify = (): void => this.changed.notify();
    const save = (params: unknown, descriptors?: number[]): Promise<void> =>
      this.volumes.save(parse(parcelSchema, params, 'bad volume'), descriptors).finally(notify);
    this.worker = new Supervisor({
      command,
      log,
      onStart: () => this.#briefWorker(),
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
    this.#briefWorker();
  }

  /** Lends a volume to the worker, as its parcel says. */
  receive(parcel: Parcel, descriptors: number[]): void {
    this.#lend(this.volumes.hold(parcel, descriptors));
  }

  /** Gets a volume back from the worker, as cleanly as that goes. Undefined if it was detached meanwhile. */
  async recall(volumeId: string): Promise<KeptVolume | undefined> {
    const served = !this.#withheld.has(volumeId) && this.worker.running;
    this.#withheld.add(volumeId);
    let cause: Parcel['cause'] = 'crash';
    try {
      if (served) cause = await this.worker.call('suspend', { volumeId }).then(() => 'handover');
    } catch (error) {
      this.log.warn({ volumeId, error: toError(error).message }, 'the volume did not stop cleanly');
    }
    const volume = this.volumes.all.get(volumeId);
    return volume && { ...volume, parcel: { ...volume.parcel, cause } };
  }

  /** Serves the chosen volumes as the disk has them, after whichever engine had them last has died. */
  async recover(chosen: (volumeId: string) => boolean): Promise<void> {
    const known = [...this.volumes.all.keys()].filter(chosen);
    for (const volumeId of new Set([...known, ...(await this.volumes.load(chosen))])) {
      this.#withheld.delete(volumeId);
      const volume = this.volumes.all.get(volumeId);
      if (volume) this.#lend(volume);
      else this.abandon(volumeId);
    }
  }

  /** Drops a volume that another engine has detached. */
  abandon(volumeId: string): void {
    this.volumes.drop(volumeId);
    this.worker.tell('abandon', { volumeId });
    this.changed.notify();
  }

  #briefWorker(): void {
    if (this.#engineId === undefined) return;
    this.worker.tell('setup', { engineId: this.#engineId });
    for (const [volumeId, volume] of this.volumes.all) if (!this.#withheld.has(volumeId)) this.#lend(volume);
  }

  #lend(volume: KeptVolume): void {
    const { parcel, descriptors } = volume;
    this.worker.tell('adopt', parcel, descriptors);
    // A worker that dies from here on may have used the descriptors.
    if (parcel.cause === 'handover' && this.worker.running) volume.parcel = { ...parcel, cause: 'crash' };
  }
}
