import { Encoder } from '../encoding/encoder.js';
import { Operation, type OperateOptions } from '../rados/index.js';
import { hasCode, tolerate } from '../support/errors.js';
import { forEachLimited, Queue, settleAll } from '../support/parallel.js';
import { appendZeros, isZero } from './buffers.js';
import type { Header } from './header.js';
import type { Extent, Layout } from './layout.js';
import { runInput, updateSnapshotMap, type ObjectMap } from './object-map.js';
import { ObjectState } from './object-states.js';
import type { Reader } from './reader.js';
import type { Store } from './store.js';

/** New content for an extent: data, or without it a hole. */
interface Change extends Extent {
  data: Buffer | Buffer[] | undefined;
}

/** How many objects one call works on at a time. */
const OBJECTS_AT_ONCE = 32;
/** Each holds up to two objects' worth of memory, however small the write that needs it. */
const COPY_UPS_AT_ONCE = 12;
/** Copy-up leaves out blocks of this size that hold only zeros. */
const SPARSE_BLOCK = 64 << 10;
/** Zeros cost their callers nothing, but take real memory once they are encrypted for the wire. */
const ZEROS_IN_FLIGHT = 32 << 20;

/**
 * Changes an image's data. It serves one header: a new one is made, with no change under way, whenever the snapshots,
 * the size or the parent change.
 */
export class Writer {
  readonly #layout: Layout;
  readonly #options: OperateOptions;
  /** Objects that are being copied up, removed, or marked in the map. Other changes to them wait. */
  readonly #busy = new Map<number, Promise<unknown>>();
  readonly #copyUps = new Queue(COPY_UPS_AT_ONCE);
  readonly #zeroings: Queue;

  constructor(
    private readonly store: Store,
    private readonly header: Header,
    private readonly reader: Reader,
    private readonly map: ObjectMap,
  ) {
    this.#layout = header.layout;
    this.#zeroings = new Queue(Math.ceil(ZEROS_IN_FLIGHT / header.layout.objectSize));
    this.#options = { snapContext: header.snapContext };
  }

  write(offset: number, data: Buffer): Promise<unknown> {
    const only = this.#layout.singleExtent(offset, data.length);
    if (only) return this.#apply({ object: only.object, offset: only.offset, length: only.length, data });
    const changes = Array.from(this.#layout.extents(offset, data.length), (extent) => {
      const units = this.#layout.units(extent);
      const pieces = units.map((unit) => data.subarray(unit.imageOffset - offset).subarray(0, unit.length));
      return this.#apply({ ...extent, data: pieces });
    });
    return settleAll(changes);
  }

  /** Makes a range read as zeros, and frees its space unless told not to. */
  zero(offset: number, length: number, keepAllocated: boolean): Promise<void> {
    return forEachLimited(this.#layout.extents(offset, length), OBJECTS_AT_ONCE, (extent) => {
      if (keepAllocated) {
        const write = (): Promise<void> => this.#apply({ ...extent, data: appendZeros([], extent.length) });
        return extent.length > SPARSE_BLOCK ? this.#zeroings.run(write) : write();
      }
      // Within the overlap an empty object stays, to hide the parent's data.
      const removable = extent.length === this.#layout.objectSize && this.reader.inheritedBytes(extent.object) === 0;
      return removable ? this.#remove(extent.object) : this.#apply({ ...extent, data: undefined });
    });
  }

  /** Drops everything from `size` on, before the header says that the image has shrunk. */
  truncate(size: number): Promise<void> {
    const end = this.#layout.endOfSet(this.header.size);
    return forEachLimited(this.#layout.extents(size, end - size), OBJECTS_AT_ONCE, async (extent) => {
      if (this.#layout.imageOffset(extent.object, extent.offset) >= this.header.size) return;
      if (extent.offset > 0) return this.#apply({ ...extent, data: undefined });
      // Snapshots keep their overlap, and flattening reaches only as far as the image's own.
      if (this.header.snapshots.length > 0) await this.copyUp(extent.object);
      return this.#remove(extent.object);
    });
  }

  /** Makes an object independent of the parent, for the image and for its snapshots. */
  async copyUp(object: number): Promise<void> {
    if (this.reader.inheritedBytes(object) === 0) return;
    // The map may be ahead of a copy-up that was interrupted, so only the object itself can say that it exists.
    if (this.map.get(object) !== ObjectState.absent) {
      if (await tolerate(this.reader.dataPool.stat(this.reader.objectName(object)), 'ENOENT')) return;
    }
    for (let busy; (busy = this.#busy.get(object));) await busy;
    await this.#startCopyUp(object, undefined);
  }

  async #apply(change: Change): Promise<void> {
    const { object } = change;
    const inherits = this.reader.inheritedBytes(object) > 0;
    for (let marked = false; ;) {
      for (let busy; (busy = this.#busy.get(object));) await busy;
      const state = this.map.get(object);
      if (state === ObjectState.absent) {
        if (inherits) return this.#startCopyUp(object, change);
        if (!change.data) return;
      }
      if (state !== undefined && state !== ObjectState.exists) {
        await this.#occupy(object, this.map.set(object, ObjectState.exists));
        marked = true;
        continue;
      }

      const operation = new Operation();
      if (inherits) operation.assertExists();
      // The hint also counts as a change, so that the object differs from its snapshot once the map says so.
      if (marked || (state === undefined && change.data)) this.#addHint(operation);
      this.#addChange(operation, change);
      try {
        await this.#send(object, operation);
        return;
      } catch (error) {
        if (!hasCode(error, 'ENOENT') || (change.data && !inherits)) throw error;
      }
      if (!inherits) return;
      if (!this.#busy.has(object)) return this.#startCopyUp(object, change);
    }
  }

  async #remove(object: number): Promise<void> {
    for (let busy; (busy = this.#busy.get(object));) await busy;
    if (this.map.get(object) === ObjectState.absent) return;
    const remove = async (): Promise<void> => {
      await this.#mark(object, ObjectState.pending);
      await tolerate(this.#send(object, new Operation().remove()), 'ENOENT');
      await this.#mark(object, ObjectState.absent);
    };
    await this.#occupy(object, remove());
  }

  #startCopyUp(object: number, change: Change | undefined): Promise<void> {
    const copied = this.#copyUps.run(() => this.#copyUp(object, change));
    return this.#occupy(object, copied);
  }

  /** The OSD ignores the copy if the object exists by then, so this is safe against every other writer. */
  async #copyUp(object: number, change: Change | undefined): Promise<void> {
    const { snapshots } = this.header;
    const whole = { object, offset: 0, length: this.#layout.objectSize };
    const unneeded = (change?.length === whole.length && snapshots.length === 0) || this.reader.inheritsHole(whole);
    const copy = sparseCopy(unneeded ? [] : await this.reader.readInherited(whole));
    if (!copy.hasData && !change) return;

    const intoSnapshots = copy.hasData && snapshots.length > 0;
    const unchanged = !change && intoSnapshots && this.header.features.includes('fast-diff');
    await settleAll([this.#markCopied(object, unchanged), intoSnapshots ? this.#markInSnapshots(object) : undefined]);

    let operation = new Operation();
    operation.callWrite('rbd', 'sparse_copyup', copy.input);
    this.#addHint(operation);
    if (intoSnapshots) {
      // Written under no snapshot context, the object has been there all along for every snapshot.
      await this.reader.dataPool.operate(this.reader.objectName(object), operation);
      if (!change) return;
      operation = new Operation();
      this.#addHint(operation);
    }
    if (change) this.#addChange(operation, change);
    await this.#send(object, operation);
  }

  async #markCopied(object: number, unchanged: boolean): Promise<void> {
    if (!unchanged) await this.#mark(object, ObjectState.exists);
    else if (this.map.get(object) === ObjectState.absent) await this.#mark(object, ObjectState.clean);
  }

  /** The oldest snapshot gains the object, and the later ones have it unchanged. */
  async #markInSnapshots(object: number): Promise<void> {
    const { header } = this;
    const later = header.features.includes('fast-diff') ? ObjectState.clean : ObjectState.exists;
    await forEachLimited(header.snapshots.entries(), OBJECTS_AT_ONCE, async ([index, { id, objectMapValid }]) => {
      const run = { first: object, end: object + 1, state: index === 0 ? ObjectState.exists : later };
      if (objectMapValid)
        await updateSnapshotMap(this.store, header, id, 'object_map_update', runInput(run, ObjectState.absent));
    });
  }

  async #mark(object: number, state: ObjectState): Promise<void> {
    if (this.map.valid && this.map.get(object) !== state) await this.map.set(object, state);
  }

  #occupy(object: number, work: Promise<void>): Promise<void> {
    const free = (): boolean => this.#busy.delete(object);
    this.#busy.set(object, work.then(free, free));
    return work;
  }

  #send(object: number, operation: Operation): Promise<unknown> {
    return this.reader.dataPool.operate(this.reader.objectName(object), operation, this.#options);
  }

  #addHint(operation: Operation): void {
    operation.setAllocationHint(this.#layout.objectSize, this.#layout.objectSize);
  }

  #addChange(operation: Operation, { offset, length, data }: Change): void {
    if (data) operation.write(offset, data);
    else if (offset + length === this.#layout.objectSize) operation.truncate(offset);
    else operation.zero(offset, length);
  }
}

/** The input of `sparse_copyup` for an object's content: a map of extents, then their data. */
function sparseCopy(content: Buffer[]): { input: Buffer; hasData: boolean } {
  const extents: { offset: number; length: number }[] = [];
  const blocks: Buffer[] = [];
  let offset = 0;
  let dataLength = 0;
  for (const piece of content) {
    for (let start = 0; start < piece.length; start += SPARSE_BLOCK) {
      const block = piece.subarray(start, start + SPARSE_BLOCK);
      if (!isZero(block)) {
        const last = extents.at(-1);
        if (last && last.offset + last.length === offset) last.length += block.length;
        else extents.push({ offset, length: block.length });
        blocks.push(block);
        dataLength += block.length;
      }
      offset += block.length;
    }
  }
  const encoder = new Encoder(8 + extents.length * 16 + dataLength);
  encoder.list(extents, (_, extent) => encoder.u64(extent.offset).u64(extent.length)).u32(dataLength);
  for (const block of blocks) encoder.raw(block);
  return { input: encoder.finish(), hasData: dataLength > 0 };
}
