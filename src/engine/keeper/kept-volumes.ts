import { closeSync } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import { z } from 'zod';
import { toError } from '../../ceph/support/errors.js';
import type { Log } from '../../ceph/support/log.js';
import { credentialsSchema } from '../control/protocol.js';
import { RecordFiles, recordSchema } from '../state-directory.js';

/** A volume as it passes between workers and keepers, with its descriptors beside it. */
export const transferSchema = z.object({
  record: recordSchema,
  /** Absent for a dead volume. */
  credentials: credentialsSchema.optional(),
  /** How its last worker left it. `expected` means that an outgoing engine still serves it. */
  cause: z.enum(['expected', 'handover', 'crash']),
});
export type VolumeTransfer = z.infer<typeof transferSchema>;

export interface KeptVolume {
  transfer: VolumeTransfer;
  descriptors: number[];
}

/** The keeper's copy of every volume. It owns the descriptors that it is given. */
export class KeptVolumes {
  readonly #volumes = new Map<string, KeptVolume>();
  readonly #files: RecordFiles;

  constructor(
    stateDirectory: string,
    private readonly log: Log,
  ) {
    this.#files = new RecordFiles(stateDirectory);
  }

  get all(): ReadonlyMap<string, KeptVolume> {
    return this.#volumes;
  }

  /** Takes the chosen volumes as the disk has them, and returns their ids. Those that we have no key for come back dead. */
  async load(chosen: (volumeId: string) => boolean): Promise<string[]> {
    const records = (await this.#files.readAll(this.log)).filter(({ volumeId }) => chosen(volumeId));
    for (const record of records) {
      const { transfer, descriptors = [] } = this.#volumes.get(record.volumeId) ?? {};
      this.#volumes.set(record.volumeId, { transfer: { ...transfer, record, cause: 'crash' }, descriptors });
    }
    return records.map(({ volumeId }) => volumeId);
  }

  /** Changes memory only. */
  hold(transfer: VolumeTransfer, descriptors: number[]): KeptVolume {
    this.drop(transfer.record.volumeId);
    const volume = { transfer, descriptors };
    this.#volumes.set(transfer.record.volumeId, volume);
    return volume;
  }

  /** Changes memory only. */
  drop(volumeId: string): void {
    this.#volumes.get(volumeId)?.descriptors.forEach((descriptor) => closeSync(descriptor));
    this.#volumes.delete(volumeId);
  }

  /** Without `descriptors`, the volume keeps those that it has. A full disk refuses new volumes, and harms no other. */
  async save(transfer: VolumeTransfer, descriptors?: number[]): Promise<void> {
    const { record } = transfer;
    const kept = this.#volumes.get(record.volumeId);
    const unchanged = isDeepStrictEqual(kept?.transfer.record, record);
    if (kept && !descriptors) kept.transfer = transfer;
    else this.hold(transfer, descriptors ?? []);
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
