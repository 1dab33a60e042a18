import type { Pool } from '../rados/index.js';
import type { CallOptions } from '../support/wait.js';

/**
 * A snapshot's id, asked for ahead of time, since that takes a round of the monitors. An id that is never used costs
 * nothing. One that served two snapshots would lose the data of both with either, so it can be taken only once.
 */
export class EarlySnapshotId {
  readonly #poolId: number;
  #id: Promise<bigint | undefined> | undefined;

  constructor(dataPool: Pool, options: CallOptions = {}) {
    this.#poolId = dataPool.id;
    this.#id = dataPool.allocateSnapshotId(options).catch(() => undefined);
  }

  /** Undefined if it was taken already, is of another pool, or could not be had. */
  async take(dataPool: Pool): Promise<bigint | undefined> {
    const id = this.#id;
    this.#id = undefined;
    return dataPool.id === this.#poolId ? id : undefined;
  }
}
