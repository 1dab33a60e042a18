/**
 * A file's data as RADOS objects. Each read and write carries the object's share of the last truncation, and each
 * change the snapshots under which it was made. A missing or short object is a hole: only the inode's size says where
 * the file ends. The counterpart is the `Filer` of libcephfs.
 */
import { Operation, type Pool, type Truncation } from '../../rados/index.js';
import { CephError, hasCode, tolerate } from '../../support/errors.js';
import { forEachLimited, settleAll } from '../../support/parallel.js';
import type { Inode } from '../cache/inode.js';
import { Cap } from '../wire/constants.js';
import type { DataHost } from './host.js';
import type { Backing, Run } from './page-cache.js';
import { isKnownWritable, noteWriteAccepted, noteWriteRefused } from './pool-rights.js';
import { objectLength, objectName, pieceAt } from './striping.js';

const LARGEST_READ = 2 * 2 ** 20;
/** Well below the OSDs' default limit on a request, which a layout's objects may exceed. */
const LARGEST_WRITE = 16 * 2 ** 20;
const MOST_STEPS = 256;
const CONCURRENT_PUNCHES = 32;
const NEVER_TRUNCATED = 2n ** 64n - 1n;

let zeros: Buffer | undefined;

/** Ends an operation that lost its session on the way. One that is safe to repeat then runs again. */
export const capsGone = (inode: Inode): CephError =>
  new CephError('ENOTCONN', `the capabilities for ${inode.toString()} are gone`);

/** The writes to one object that go in one request. Touching ones are joined. */
interface Batch {
  bytes: number;
  writes: { offset: number; end: number; data: Buffer[] }[];
}

export class FileObjects implements Backing {
  #pool: Pool | undefined;
  #writes: AbortController | undefined;

  constructor(
    private readonly client: DataHost,
    private readonly inode: Inode,
  ) {}

  /** Undefined if the pool is at hand. Call it with capabilities held: they keep the layout from changing. */
  prepare(): Promise<void> | undefined {
    const { pool, namespace, stripeUnit } = this.inode.layout;
    const { rados } = this.client;
    if (this.#pool?.id === pool && this.#pool.namespace === namespace && this.#pool.client === rados) return undefined;
    if (stripeUnit === 0) throw new CephError('EIO', `${this.inode.toString()} has no layout`);
    return this.client.predecessorFenced
      .then(() => rados.pool(pool, { namespace }))
      .then(
        (opened) => void (this.#pool = opened),
        (error) => Promise.reject(hasCode(error, 'ENOENT') ? this.#poolDeleted() : error),
      );
  }

  #poolDeleted(): CephError {
    return new CephError('EIO', `pool ${this.inode.layout.pool} of ${this.inode.toString()} has been deleted`);
  }

  /** Fails if the OSD map says that no data can be stored now. */
  assertSpace(): void {
    const pool = this.client.rados.osdMap.pools.get(this.inode.layout.pool);
    if (!pool) throw this.#poolDeleted();
    if (pool.eio) throw new CephError('EIO', `pool ${pool.name} has the eio flag, which fails all I/O`);
    if (this.isFull) throw new CephError('ENOSPC', `the pool of ${this.inode.toString()} is full`);
  }

  /** Fails with EPERM unless the key may write the file's objects. Undefined if that is known. */
  checkWritable(): Promise<void> | undefined {
    const pool = this.#pool!;
    if (isKnownWritable(pool)) return undefined;
    // An OSD checks the caps first. The first object will exist in any case, since the MDS keeps the file's path there.
    return this.operate(0, new Operation().create({ exclusive: true }), true).catch((cause) => {
      if (hasCode(cause, 'EEXIST')) return noteWriteAccepted(pool);
      if (!hasCode(cause, 'EPERM')) throw cause;
      const place = pool.namespace ? `namespace ${pool.namespace} of pool ${pool.name}` : `pool ${pool.name}`;
      throw new CephError('EPERM', `the key's OSD caps do not allow writing to ${place}`, { cause });
    });
  }

  /** Aborts when the capabilities under which writes are now made are lost. */
  get writesCancelled(): AbortSignal {
    return (this.#writes ??= new AbortController()).signal;
  }

  cancelWrites(): void {
    this.#writes?.abort();
    this.#writes = undefined;
  }

  get isFull(): boolean {
    return this.client.rados.osdMap.full || this.#pool?.info.full === true;
  }

  /** Lets an OSD apply a truncation that the MDS has yet to bring to this object. */
  truncation(object: number): Truncation {
    const { layout, truncateSequence, truncateSize } = this.inode;
    return {
      sequence: truncateSequence,
      size: truncateSize === Infinity ? NEVER_TRUNCATED : objectLength(layout, object, truncateSize),
    };
  }

  async operate(object: number, operation: Operation, fullTry = false): Promise<void> {
    const { inode } = this;
    const pool = this.#pool!;
    const name = objectName(inode.number, object);
    if (!operation.writes) {
      await pool.operate(name, operation, { snapId: inode.isLive ? undefined : inode.snapshot });
      return;
    }
    // What was written before a snapshot belongs in it, even if it goes out afterwards.
    const snapContext = inode.caps.pendingSnapshot?.before ?? inode.caps.realm?.snapContext;
    if (!snapContext) throw capsGone(inode);
    const signal = this.writesCancelled;
    try {
      await pool.operate(name, operation, { snapContext, fullTry, signal });
      noteWriteAccepted(pool);
    } catch (error) {
      if (hasCode(error, 'EPERM', 'EACCES')) noteWriteRefused(pool);
      throw signal.aborted ? capsGone(inode) : error;
    }
  }

  readBoundary(start: number, end: number): number {
    return start + Math.min(pieceAt(this.inode.layout, start, end).length, LARGEST_READ);
  }

  /** An object that is missing or short is a hole. */
  async read(start: number, end: number): Promise<Buffer> {
    const { object, objectOffset, length } = pieceAt(this.inode.layout, start, end);
    const operation = new Operation();
    const output = operation.read(objectOffset, length, this.truncation(object));
    try {
      await this.operate(object, operation);
      if (output.value.length > 0)
        return output.value.length === length ? output.value : Buffer.concat([output.value], length);
    } catch (error) {
      if (!hasCode(error, 'ENOENT')) throw error;
    }
    return (zeros ??= Buffer.alloc(LARGEST_READ)).subarray(0, length);
  }

  readRange(start: number, end: number): Promise<Buffer[]> {
    const reads: Promise<Buffer>[] = [];
    for (let at = start, to; at < end; at = to) reads.push(this.read(at, (to = this.readBoundary(at, end))));
    return Promise.all(reads);
  }

  async write(runs: readonly Run[]): Promise<void> {
    const batches = new Map<number, Batch>();
    const requests: Promise<void>[] = [];
    const send = (object: number, { writes }: Batch): void => {
      const operation = new Operation();
      const truncation = this.truncation(object);
      for (const { offset, data } of writes) operation.write(offset, data, truncation);
      requests.push(this.operate(object, operation));
      batches.delete(object);
    };
    for (const { offset, data } of runs) {
      for (let done = 0; done < data.length;) {
        const end = offset + Math.min(data.length, done + LARGEST_WRITE);
        const { object, objectOffset, length } = pieceAt(this.inode.layout, offset + done, end);
        const bytes = length === data.length ? data : data.subarray(done, done + length);
        done += length;
        let batch = batches.get(object);
        if (!batch) batches.set(object, (batch = { bytes: 0, writes: [] }));
        const last = batch.writes.at(-1);
        if (last?.end === objectOffset) {
          last.data.push(bytes);
          last.end += length;
        } else {
          batch.writes.push({ offset: objectOffset, end: objectOffset + length, data: [bytes] });
        }
        batch.bytes += length;
        if (batch.bytes >= LARGEST_WRITE || batch.writes.length >= MOST_STEPS) send(object, batch);
      }
    }
    for (const [object, batch] of batches) send(object, batch);
    // Not before all have ended, since the caller then gives up its capability.
    await (requests.length === 1 ? requests[0] : settleAll(requests));
  }

  /** Goes out even in a full pool, ahead of the writes that are waiting for space there. */
  async punch(start: number, end: number): Promise<void> {
    const { layout } = this.inode;
    const setSize = layout.objectSize * layout.stripeCount;
    function* objects(): Generator<number> {
      const last = Math.ceil(end / setSize) * layout.stripeCount;
      for (let object = Math.floor(start / setSize) * layout.stripeCount; object < last; object++) yield object;
    }
    await forEachLimited(objects(), CONCURRENT_PUNCHES, async (object) => {
      const from = objectLength(layout, object, start);
      const length = objectLength(layout, object, end) - from;
      if (length === 0) return;
      // The first object also holds the file's backtrace. Zeroing takes no truncation: the OSD turns a zeroing of
      // the tail into a truncate, and aborts if that one's sizes differ.
      const whole = length === layout.objectSize && object > 0;
      const operation = whole ? new Operation().remove() : new Operation().zero(from, length);
      await tolerate(this.operate(object, operation, true), 'ENOENT');
    });
  }

  mayKeep(): boolean {
    return (this.inode.caps.issued & Cap.Fc) !== 0;
  }

  wroteBack(error: Error | undefined): void {
    const { client, inode } = this;
    if (error) {
      const code = hasCode(error, 'ENOSPC', 'EDQUOT') ? 'ENOSPC' : 'EIO';
      client.losses.noteFailure(
        inode,
        new CephError(code, `data of ${inode.toString()} was lost: ${error.message}`, { cause: error }),
      );
      void client.cacheObserver?.dataLost(inode);
    }
    client.losses.assessRisk(inode);
    client.flusher.check(inode);
  }
}
