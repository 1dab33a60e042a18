/** One file's data in memory: what was read, what is being read ahead, and what is not yet in RADOS. */
import { EMPTY } from '../../encoding/encoder.js';
import { copyToKeep } from '../../support/bytes.js';
import { toError } from '../../support/errors.js';
import type { BudgetUser, MemoryBudget } from './memory-budget.js';

export interface Run {
  offset: number;
  data: Buffer;
}

/**
 * The file in RADOS. Calls of `write` take effect in their order. Any other request may pass them, as it does while a
 * pool is full, so unwritten bytes stay in the cache until they are stored, and no such request goes out for them.
 */
export interface Backing {
  /** Where a read that starts at `start` should stop, at most at `end`, to be a single request. */
  readBoundary(start: number, end: number): number;
  /** Exactly `end - start` bytes. */
  read(start: number, end: number): Promise<Buffer>;
  /** The runs are in order and do not overlap. */
  write(runs: readonly Run[]): Promise<void>;
  /** Fails the writes that are under way, and sends none of them again. */
  cancelWrites(): void;
  /** Whether data that has been written may stay in memory. */
  mayKeep(): boolean;
  /** Called after each write-back, with the error if it lost data. */
  wroteBack(error: Error | undefined): void;
}

interface Fetch {
  start: number;
  data: Promise<Buffer>;
}

/** Bytes in an extent never change, so readers and requests in flight can share them. */
interface Extent {
  start: number;
  end: number;
  state: 'reading' | 'clean' | 'dirty' | 'writing';
  data: Buffer;
  /** The read or write-back that will end the present state. */
  transfer: Fetch | Run[] | undefined;
  /** A buffer of ours that starts with `data`, and has room for small writes that follow on. */
  room: Buffer | undefined;
}

/** What an extent costs besides its bytes. */
const OVERHEAD = 256;
const SMALL_WRITE = 32 * 1024;
const LARGEST_ROOM = 256 * 1024;
const WRITE_BACK_BYTES = 4 * 2 ** 20;

/**
 * How much of a file that is read or written from end to end stays in memory. More would push other files out of the
 * cache, and live long enough that only full garbage collections could free it: those took half of a stream's CPU time.
 */
export const STREAM_BYTES = 16 * 2 ** 20;

const costOf = (extent: Extent): number => extent.end - extent.start + OVERHEAD;

/** A copy, if the view would keep much more memory alive than it is charged for. */
function compact(data: Buffer): Buffer {
  return data.buffer.byteLength <= 2 * data.length + OVERHEAD ? data : copyToKeep(data);
}

export class PageCache implements BudgetUser {
  /** In order, and not overlapping. */
  #extents: Extent[] = [];
  #dirtyCost = 0;
  #writingCost = 0;
  readonly #writeBacks = new Map<Extent['transfer'], Promise<void>>();

  constructor(
    private readonly budget: MemoryBudget,
    private readonly backing: Backing,
  ) {}

  get hasUnwritten(): boolean {
    return this.#dirtyCost > 0 || this.#writeBacks.size > 0;
  }

  /** Whether a writer should wait for the oldest write-back. */
  get isCongested(): boolean {
    return this.#writingCost >= STREAM_BYTES;
  }

  /** The bytes of a range, in order. What is missing is read, and stays. */
  read(start: number, end: number): Buffer[] | Promise<Buffer[]> {
    this.budget.makeRoom(end - start);
    this.#fetchGaps(start, end);
    const parts: (Buffer | Promise<Buffer>)[] = [];
    let waits = false;
    for (let index = this.#indexAfter(start), extent; (extent = this.#extents[index]) && extent.start < end; index++) {
      const from = Math.max(start, extent.start);
      const to = Math.min(end, extent.end);
      if (extent.state === 'reading') {
        const fetch = extent.transfer as Fetch;
        parts.push(fetch.data.then((data) => data.subarray(from - fetch.start, to - fetch.start)));
        waits = true;
      } else {
        parts.push(extent.data.subarray(from - extent.start, to - extent.start));
      }
    }
    return waits ? Promise.all(parts.map(async (part) => part)) : (parts as Buffer[]);
  }

  /** Says whether there was room. */
  readAhead(start: number, end: number): boolean {
    if (!this.budget.makeRoom(end - start)) return false;
    this.#fetchGaps(start, end);
    return true;
  }

  #fetchGaps(start: number, end: number): void {
    this.budget.touch(this);
    for (let index = this.#indexAfter(start), at = start; at < end; index++) {
      const next = this.#extents[index];
      if (next && next.start <= at) {
        at = next.end;
        continue;
      }
      const to = this.backing.readBoundary(at, Math.min(end, next?.start ?? end));
      const fetch = { start: at, data: this.backing.read(at, to) };
      this.#insert(index, { start: at, end: to, state: 'reading', data: EMPTY, transfer: fetch, room: undefined });
      fetch.data.then(
        (data) => this.#finish(fetch, fetch.start, to, data),
        () => this.#finish(fetch, fetch.start, to, undefined),
      );
      at = to;
    }
  }

  /** Turns what is left of a transfer's extents clean, or drops them. */
  #finish(transfer: Fetch | Run[], start: number, end: number, result: Buffer | 'keep' | undefined): void {
    this.#dropWhere(start, end, (extent) => {
      if (extent.transfer !== transfer) return false;
      if (!result) return true;
      if (result !== 'keep') extent.data = compact(result.subarray(extent.start - start, extent.end - start));
      extent.state = 'clean';
      extent.transfer = undefined;
      return false;
    });
  }

  /** Keeps `data`, which must not change afterwards. */
  write(offset: number, data: Buffer): void {
    this.budget.makeRoom(data.length);
    const end = offset + data.length;
    const index = this.#carve(offset, end);
    this.budget.touch(this);
    if (this.#dirtyCost === 0) this.budget.setDirty(this, true);
    const previous = this.#extents[index - 1];
    const joins = previous?.state === 'dirty' && previous.end === offset && data.length <= SMALL_WRITE;
    if (joins && previous.data.length + data.length <= LARGEST_ROOM) this.#extend(previous, data);
    else
      this.#insert(index, {
        start: offset,
        end,
        state: 'dirty',
        data: compact(data),
        transfer: undefined,
        room: undefined,
      });
    if (this.#dirtyCost >= WRITE_BACK_BYTES) this.startWriteBack();
  }

  #extend(extent: Extent, data: Buffer): void {
    const length = extent.data.length + data.length;
    if (!extent.room || extent.room.length < length) {
      extent.room = Buffer.allocUnsafeSlow(Math.min(2 * length, LARGEST_ROOM));
      extent.room.set(extent.data);
    }
    extent.room.set(data, extent.data.length);
    extent.data = extent.room.subarray(0, length);
    extent.end += data.length;
    this.#charge(extent, data.length);
  }

  /** Sends everything that is dirty before it returns. */
  startWriteBack(): void {
    if (this.#dirtyCost === 0) return;
    const runs: Run[] = [];
    for (const extent of this.#extents) {
      if (extent.state !== 'dirty') continue;
      runs.push({ offset: extent.start, data: extent.data });
      extent.state = 'writing';
      extent.transfer = runs;
      extent.room = undefined;
    }
    // The bytes stay charged as unwritten until the OSDs have them, even if their extents are overwritten.
    const cost = this.#dirtyCost;
    this.#dirtyCost = 0;
    this.budget.setDirty(this, false);
    this.#writingCost += cost;
    const from = runs[0]!.offset;
    const to = runs.at(-1)!.offset + runs.at(-1)!.data.length;
    const isStream = from >= STREAM_BYTES && cost >= WRITE_BACK_BYTES && to - from <= cost;
    const end = (error?: Error): void => {
      this.#finish(runs, from, to, !error && !isStream && this.backing.mayKeep() ? 'keep' : undefined);
      this.#writingCost -= cost;
      this.budget.chargeUnwritten(-cost);
      this.#writeBacks.delete(runs);
      this.backing.wroteBack(error);
    };
    const writeBack = this.backing.write(runs).then(
      () => end(),
      (error) => end(toError(error)),
    );
    this.#writeBacks.set(runs, writeBack);
  }

  /** Resolves once all that is unwritten now has been written, or has failed and been reported to the backing. */
  async writeBack(): Promise<void> {
    this.startWriteBack();
    await Promise.all(this.#writeBacks.values());
  }

  /** As `writeBack`, ahead of a request for the range that does not go through the cache. Undefined if all is stored. */
  writeBackRange(start: number, end: number): Promise<unknown> | undefined {
    if (!this.hasUnwritten) return undefined;
    const waits = new Set<Promise<void>>();
    for (let index = this.#indexAfter(start), extent; (extent = this.#extents[index]) && extent.start < end; index++) {
      if (extent.state === 'dirty') this.startWriteBack();
      if (extent.state === 'writing') waits.add(this.#writeBacks.get(extent.transfer)!);
    }
    return waits.size > 0 ? Promise.all(waits) : undefined;
  }

  /** Resolves when the oldest write-back ends. Undefined if there is none. */
  get oldestWriteBack(): Promise<void> | undefined {
    return this.#writeBacks.values().next().value;
  }

  /** Drops whatever touches the range and could be read again. */
  dropClean(start = 0, end = Infinity): void {
    this.#dropWhere(start, end, (extent) => extent.state === 'clean' || extent.state === 'reading');
  }

  /** Drops what a stream has left behind in the range. */
  dropPassed(start: number, end: number): void {
    this.#dropWhere(start, end, (extent) => extent.state === 'clean' && extent.end <= end);
  }

  /** Runs a change of the range in RADOS, after what is unwritten there. Nothing may be written to it meanwhile. */
  async bypass(start: number, end: number, change: () => Promise<void>): Promise<void> {
    const storing = this.writeBackRange(start, end);
    if (storing) await storing;
    try {
      await change();
    } finally {
      this.#carve(start, end);
    }
  }

  /** Drops unwritten data too, even if it is on its way. */
  dropAll(): void {
    this.backing.cancelWrites();
    this.#dropWhere(0, Infinity, () => true);
    this.budget.setDirty(this, false);
  }

  /** From the front, which is where a streaming reader or writer has been. */
  shed(bytes: number): boolean {
    let left = bytes;
    this.#dropWhere(0, Infinity, (extent) => {
      if (left <= 0 || extent.state !== 'clean') return false;
      left -= costOf(extent);
      return true;
    });
    return this.#extents.length > 0;
  }

  /** The index of the first extent that ends after `offset`. */
  #indexAfter(offset: number): number {
    let low = 0;
    for (let high = this.#extents.length; low < high;) {
      const middle = (low + high) >>> 1;
      if (this.#extents[middle]!.end > offset) high = middle;
      else low = middle + 1;
    }
    return low;
  }

  #charge(extent: Extent, cost: number): void {
    this.budget.charge(cost);
    if (extent.state !== 'dirty') return;
    this.#dirtyCost += cost;
    this.budget.chargeUnwritten(cost);
  }

  #insert(index: number, extent: Extent): void {
    this.#extents.splice(index, 0, extent);
    this.#charge(extent, costOf(extent));
  }

  #dropWhere(start: number, end: number, test: (extent: Extent) => boolean): void {
    const extents = this.#extents;
    let kept = this.#indexAfter(start);
    let index = kept;
    for (let extent; (extent = extents[index]) && extent.start < end; index++) {
      if (test(extent)) this.#charge(extent, -costOf(extent));
      else extents[kept++] = extent;
    }
    if (index > kept) extents.splice(kept, index - kept);
    if (extents.length === 0) this.budget.forget(this);
  }

  /** Empties a range, keeping the parts of extents that reach beyond it, and returns the range's index. */
  #carve(start: number, end: number): number {
    let index = this.#indexAfter(start);
    const first = this.#extents[index];
    if (!first || first.start >= end) return index;
    const last = this.#extents[this.#indexAfter(end)];
    const part = (extent: Extent, from: number, to: number): Extent => {
      const data =
        extent.state === 'reading' ? EMPTY : compact(extent.data.subarray(from - extent.start, to - extent.start));
      return { start: from, end: to, state: extent.state, data, transfer: extent.transfer, room: undefined };
    };
    this.#dropWhere(start, end, () => true);
    if (first.start < start) this.#insert(index++, part(first, first.start, start));
    if (last && last.start < end) this.#insert(index, part(last, end, last.end));
    return index;
  }
}
