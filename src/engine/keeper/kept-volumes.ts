import { closeSync } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import { toError } from '../../ceph/support/errors.js';
import type { Log } from '../../ceph/support/log.js';
import type { VolumeCopy, VolumeTransfer } from '../control/calls.js';
import { RecordFiles } from '../state-directory.js';

export interface KeptVolume {
  transfer: VolumeTransfer;
  descriptors: number[];
}

export interface RestoredCopy {
  copy: VolumeCopy;
  descriptors: number[];
}

/** The keeper's copy of every volume. It owns the descriptors that it is given. */
export class KeptVolumes {
  readonly #volumes = new Map<string, KeptVolume>();
  readonly #files: RecordFiles;
  /** Called as soon as memory has changed, before the disk has. */
  onChange: (volumeId: string) => void = () => {};

  constructor(
    stateDirectory: string,
    private readonly log: Log,
  ) {
    this.#files = new RecordFiles(stateDirectory);
  }

  get all(): ReadonlyMap<string, KeptVolume> {
    return this.#volumes;
  }

  /**
   * Takes the chosen volumes as the disk has them, and returns their ids. One that we do not have, and that none of the
   * copies is of, comes back dead. The copies' descriptors are taken over, or closed.
   */
  async load(chosen: (volumeId: string) => boolean, copies: readonly RestoredCopy[] = []): Promise<string[]> {
    const records = (await this.#files.readAll(this.log)).filter(({ volumeId }) => chosen(volumeId));
    const unused = new Set(copies);
    for (const record of records) {
      const { volumeId, attachmentId } = record;
      const kept = this.#volumes.get(volumeId);
      const restored = kept
        ? undefined
        : copies.find(({ copy }) => copy.volumeId === volumeId && copy.attachmentId === attachmentId);
      if (restored) unused.delete(restored);
      const { phase, credentials } = kept?.transfer ?? {
        phase: restored ? 'live' : 'dead',
        credentials: restored?.copy.credentials,
      };
      const descriptors = (kept ?? restored)?.descriptors ?? [];
      this.#volumes.set(volumeId, { transfer: { record, phase, credentials, cause: 'crash' }, descriptors });
    }
    for (const { descriptors } of unused) descriptors.forEach((descriptor) => closeSync(descriptor));
    return records.map(({ volumeId }) => volumeId);
  }

  /** Changes memory only. */
  hold(transfer: VolumeTransfer, descriptors: number[]): KeptVolume {
    const volume = { transfer, descriptors };
    this.#replace(transfer.record.volumeId, volume);
    return volume;
  }

  /** Changes memory only. */
  drop(volumeId: string): void {
    this.#replace(volumeId, undefined);
  }

  #replace(volumeId: string, volume: KeptVolume | undefined): void {
    this.#volumes.get(volumeId)?.descriptors.forEach((descriptor) => closeSync(descriptor));
    if (volume) this.#volumes.set(volumeId, volume);
    else this.#volumes.delete(volumeId);
    this.onChange(volumeId);
  }

  /** Without `descriptors`, the volume keeps those that it has. A full disk refuses new volumes, and harms no other. */
  async save(transfer: VolumeTransfer, descriptors?: number[]): Promise<void> {
    const { record } = transfer;
    const kept = this.#volumes.get(record.volumeId);
    const unchanged = isDeepStrictEqual(kept?.transfer.record, record);
    if (kept && !descriptors) {
      kept.transfer = transfer;
      this.onChange(record.volumeId);
    } else {
      this.hold(transfer, descriptors ?? []);
    }
    try {
      if (!unchanged) await this.#files.write(record);
    } catch (error) {
      if (!record.attached) throw error;
      this.log.error({ volumeId: record.volumeId, error: toError(error).message }, "cannot write the volume's record");
    }
  }

  forget(volumeId: string): Promise<void> {
    this.drop(volumeId);
    return this.#files.remove(volumeId);
  }
}
