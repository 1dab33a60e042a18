import type { Log } from '../../support/log.js';
import { Cap } from '../wire/constants.js';
import type { Inode } from './inode.js';

interface LossHost {
  readonly log: Log;
  readonly closed: boolean;
  readonly options: {
    stateObserver: { riskChanged(inode: Inode): void; locksChanged(inode: Inode): void } | undefined;
  };
}

/** Which inodes a crash would cost acknowledged changes, and who is told when changes or locks have been lost. */
export class Losses {
  constructor(private readonly client: LossHost) {}

  /** A lost size or mtime does not count: the MDS recovers those from the objects of a writer that vanished. */
  assessRisk(inode: Inode): void {
    const unsaved = (inode.caps.unsaved & (Cap.Ax | Cap.Fx)) !== 0 || inode.file?.cache.hasUnwritten === true;
    const atRisk = unsaved || inode.unreportedFailure !== undefined;
    if (atRisk === inode.atRisk) return;
    inode.atRisk = atRisk;
    this.client.options.stateObserver?.riskChanged(inode);
  }

  /** Acknowledged changes are lost. Files open for writing fail from now on; with none, the next fsync does. */
  noteFailure(inode: Inode, error: Error): void {
    const writers = Array.from(inode.file?.handles ?? []).filter((handle) => handle.writable);
    const isNews = writers.length === 0 ? !inode.unreportedFailure : writers.some((handle) => !handle.failure);
    if (isNews && !this.client.closed) this.client.log.error({ inode: inode.toString() }, error.message);
    for (const handle of inode.file?.handles ?? []) handle.noteLoss(error);
    if (writers.length === 0) inode.unreportedFailure ??= error;
    this.assessRisk(inode);
  }

  loseLocks(inode: Inode, error: Error): void {
    if (!this.client.closed) this.client.log.error({ inode: inode.toString() }, error.message);
    for (const { handle } of inode.file?.locks.clear() ?? []) handle.fail(error);
    this.client.options.stateObserver?.locksChanged(inode);
  }
}
