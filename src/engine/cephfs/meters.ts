import { constants } from 'node:os';
import type { FileSystem } from '../../fuse/index.js';
import { IoMeter } from '../io-meter.js';
import type { IoCounts } from '../control/protocol.js';

const { EDQUOT, EINTR, EIO, ENOSPC, ENOTCONN, ETIMEDOUT } = constants.errno;

/** Any other errno, such as ENOENT or EEXIST, is an ordinary answer to a question about names or attributes. */
const FAULTS = new Set([EIO, ENOSPC, EDQUOT, ENOTCONN, ETIMEDOUT]);

/** Sorts a mount's FUSE requests into the operations that are counted. */
export class MountMeters {
  readonly #read = new IoMeter('read');
  readonly #write = new IoMeter('write');
  readonly #flush = new IoMeter('flush');
  readonly #metadata = new IoMeter('metadata');

  get counts(): IoCounts[] {
    return [this.#read, this.#write, this.#flush, this.#metadata].map((meter) => meter.counts);
  }

  readonly onAnswer = (method: keyof FileSystem, ms: number, bytes: number, errno: number): void => {
    const failed = errno !== 0 && errno !== EINTR;
    if (method === 'read') this.#read.count(ms, bytes, failed);
    else if (method === 'write') this.#write.count(ms, bytes, failed);
    else if (method === 'fsync' || method === 'fsyncdir') this.#flush.count(ms, 0, failed);
    else this.#metadata.count(ms, 0, failed && FAULTS.has(errno));
  };
}
