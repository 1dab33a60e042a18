import { Operation, type Pool } from '../../ceph/rados/index.js';
import { hasCode, tolerate } from '../../ceph/support/errors.js';
import type { CallOptions } from '../../ceph/support/wait.js';
import { CsiError } from '../errors.js';

const VERSION_XATTR = 'csi.ceph.com/rt-version';
const VERSION = 1;

/** An omap value is one of these bytes. A masked reference does not count, and cannot be added again. */
const LIVE = 1;
const MASKED = 2;

function bigEndian(value: number): Buffer {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32BE(value);
  return bytes;
}

interface State {
  objectVersion: number;
  live: number;
  marks: Map<string, number | undefined>;
}

/**
 * Who needs a snapshot that volumes are served from, in ceph-csi's format: the snapshot itself under its handle, and
 * each volume under its backing name. The object's body is the count of live references.
 */
export class SnapshotReferences {
  readonly #object: string;

  constructor(
    private readonly pool: Pool,
    private readonly snapshotId: string,
    private readonly options: CallOptions,
  ) {
    this.#object = `rt-backingsnapshot-${snapshotId}`;
  }

  /** Whether DeleteSnapshot has been called, so that the snapshot lives on for its volumes alone. */
  async isDeleted(): Promise<boolean> {
    return (await this.#read([this.snapshotId]))?.marks.get(this.snapshotId) === MASKED;
  }

  async addVolume(backingName: string): Promise<void> {
    await this.#change([this.snapshotId, backingName], 'create', (mark) => mark ?? LIVE);
  }

  /** How many references are left, or undefined if the snapshot has none on record. */
  removeVolume(backingName: string): Promise<number | undefined> {
    return this.#change([backingName], 'skip', () => undefined);
  }

  /** Returns as `removeVolume` does. */
  markDeleted(): Promise<number | undefined> {
    return this.#change([this.snapshotId], 'skip', () => MASKED);
  }

  async destroy(): Promise<void> {
    await tolerate(this.pool.remove(this.#object, this.options), 'ENOENT');
  }

  async #read(keys: string[]): Promise<State | undefined> {
    const operation = new Operation();
    const [format, body, values] = [operation.getXattr(VERSION_XATTR), operation.readAll(), operation.omapGet(keys)];
    const result = await tolerate(this.pool.operate(this.#object, operation, this.options), 'ENOENT');
    if (!result) return undefined;
    if (!format.value.equals(bigEndian(VERSION)) || body.value.length !== 4) {
      throw new CsiError('FAILED_PRECONDITION', `${this.#object} is not in version ${VERSION} of its format`);
    }
    const marks = new Map(keys.map((key) => [key, values.value.get(key)?.[0]]));
    return { objectVersion: result.version, live: body.value.readUInt32BE(), marks };
  }

  /** The keys and the count change in one write, which is made again if another call got in first. */
  async #change(
    keys: string[],
    ifMissing: 'create' | 'skip',
    next: (mark: number | undefined) => number | undefined,
  ): Promise<number | undefined> {
    for (;;) {
      const state = await this.#read(keys);
      if (!state && ifMissing === 'skip') return undefined;
      const operation = new Operation();
      if (state) operation.assertVersion(state.objectVersion);
      else operation.create({ exclusive: true }).setXattr(VERSION_XATTR, bigEndian(VERSION));
      let live = state?.live ?? 0;
      for (const key of keys) {
        const before = state?.marks.get(key);
        const after = next(before);
        live += Number(after === LIVE) - Number(before === LIVE);
        if (after === undefined) operation.omapRemove([key]);
        else operation.omapSet([[key, Buffer.of(after)]]);
      }
      try {
        const options = { ...this.options, fullTry: ifMissing === 'skip' };
        await this.pool.operate(this.#object, operation.writeFull(bigEndian(live)), options);
        return live;
      } catch (error) {
        if (!hasCode(error, 'EEXIST', 'ERANGE', 'EOVERFLOW')) throw error;
      }
    }
  }
}
