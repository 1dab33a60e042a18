import { CephError } from '../support/errors.js';
import type { CallOptions } from '../support/wait.js';
import { checkName } from './directory.js';
import { releaseFormerParent } from './flatten.js';
import { format1Refusal } from './format1.js';
import { userSnapshot, type ImageInfo, type SnapshotInfo } from './header.js';
import type { ImageState } from './image-state.js';
import type { Task } from './peer-messages.js';
import { checkSize } from './resize.js';
import type { ResizeListener, Session } from './session.js';
import type { EarlySnapshotId } from './snapshot-id.js';

const USER = { kind: 'user' } as const;

/**
 * An open image or snapshot. Calls may overlap. Nothing is cached: a write that has resolved is in RADOS.
 * I/O waits out every fault of the cluster, and fails for good only with `failure`.
 */
export class Image {
  readonly needsFlush = false;
  readonly readOnly: boolean;
  readonly #session: Session;
  readonly #state: ImageState;

  /** Use RbdPool's `openImage`. */
  constructor(session: Session) {
    this.#session = session;
    this.#state = session.state;
    this.readOnly = session.state.target.readOnly;
  }

  get id(): string {
    return this.#state.target.id;
  }

  /** In bytes. That of an open snapshot never changes. */
  get size(): number {
    return this.#state.view.size;
  }

  /** The header as it was last read. Making and removing clones is not announced, so `childCount` may be old. */
  get info(): ImageInfo {
    return this.#state.header;
  }

  /** When the OSD last confirmed the watch on the header, by `performance.now`. */
  get watchConfirmedAt(): number {
    return this.#session.watch.confirmedAt;
  }

  /** After `failure`, the last known answer. */
  get ownsLock(): boolean {
    return this.#session.lock.owned;
  }

  /**
   * What every call fails with from now on: ESHUTDOWN when the client is blocklisted, ENOENT when the image or the open
   * snapshot has been deleted, ENOTSUP when it has gained a feature that we lack, and EBADF after `close`.
   */
  get failure(): Error | undefined {
    return this.#state.failure;
  }

  /** Calls `listener` when `failure` is set by anything but `close`. Returns a function that stops the call. */
  onFailure(listener: (error: Error) => void): () => void {
    this.#state.failureListeners.add(listener);
    return () => this.#state.failureListeners.delete(listener);
  }

  /** Calls `listener` after `size` changes. Whoever resized waits for it. Returns a function that stops the calls. */
  onResize(listener: ResizeListener): () => void {
    this.#session.resizeListeners.add(listener);
    return () => this.#session.resizeListeners.delete(listener);
  }

  /** Exactly `length` bytes, in pieces that may be shared and so must not be changed. */
  async read(offset: number, length: number): Promise<Buffer[]> {
    const state = this.#state;
    for (;;) {
      if (!this.#session.current || state.failure) await this.#session.untilCurrent();
      this.#checkRange(offset, length);
      if (length === 0) return [];
      const { reader } = state.view;
      const pieces = await reader.read(offset, length);
      // A snapshot that was deleted meanwhile, or a parent that was dropped, may have given zeros in place of data.
      if (state.failure && state.view.snapshot) throw state.failure;
      if (state.view.reader.parent === reader.parent) return pieces;
    }
  }

  /** `data` may be sent again later, so it must never be changed or reused. */
  async write(offset: number, data: Buffer): Promise<void> {
    const state = this.#state;
    this.#checkWritable();
    while (!this.#session.writable && data.length > 0) await this.#session.prepareToWrite();
    this.#checkRange(offset, data.length);
    if (data.length === 0) return;
    state.beginWrite();
    try {
      await state.view.writer.write(offset, data);
    } finally {
      state.endWrite();
    }
  }

  /** Frees the range's space. It then reads as zeros, in a clone too. */
  discard(offset: number, length: number): Promise<void> {
    return this.writeZeroes(offset, length);
  }

  async writeZeroes(offset: number, length: number, { keepAllocated = false } = {}): Promise<void> {
    const state = this.#state;
    this.#checkWritable();
    while (!this.#session.writable && length > 0) await this.#session.prepareToWrite();
    this.#checkRange(offset, length);
    state.beginWrite();
    try {
      await state.view.writer.zero(offset, length, keepAllocated);
    } finally {
      state.endWrite();
    }
  }

  /** There is never anything to flush. */
  async flush(): Promise<void> {
    this.#state.throwIfFailed();
  }

  /** Shrinking destroys data, and is EINVAL unless allowed. */
  async resize(
    size: number,
    { allowShrink = false, signal }: CallOptions & { allowShrink?: boolean } = {},
  ): Promise<void> {
    checkSize(size, this.info.layout, this.info.features);
    await this.#run({ op: 'resize', size, allowShrink }, signal);
  }

  /** It holds every write that resolved before this call. EEXIST if the name is taken. */
  async createSnapshot(
    name: string,
    { signal, earlyId }: CallOptions & { earlyId?: EarlySnapshotId } = {},
  ): Promise<SnapshotInfo> {
    this.#checkFreeSnapshotName(name);
    await this.#run({ op: 'createSnapshot', name, scope: USER, flags: 0, earlyId }, signal);
    return this.#snapshot(name);
  }

  /**
   * A snapshot with clones moves to the trash, and goes with the last of them. ENOENT if there is none of that name and
   * no interrupted removal of one to finish. EBUSY if it is protected.
   */
  async removeSnapshot(name: string, { signal }: CallOptions = {}): Promise<void> {
    const leftovers = this.info.snapshots.filter(
      (snapshot) => snapshot.kind === 'trash' && snapshot.originalName === name && snapshot.childCount === 0,
    );
    const snapshots =
      leftovers.length > 0 && !userSnapshot(this.info, name) ? leftovers : [...leftovers, this.#snapshot(name)];
    for (const snapshot of snapshots)
      await this.#run({ op: 'removeSnapshot', name: snapshot.name, scope: snapshot }, signal);
  }

  async renameSnapshot(name: string, newName: string, { signal }: CallOptions = {}): Promise<void> {
    const { id } = this.#snapshot(name);
    this.#checkFreeSnapshotName(newName);
    await this.#run({ op: 'renameSnapshot', id, name: newName, scope: USER }, signal);
  }

  /** Keeps a snapshot from being removed until `rbd snap unprotect`. Cloning does not need it. */
  async protectSnapshot(name: string, { signal }: CallOptions = {}): Promise<void> {
    if (!this.#snapshot(name).protected) await this.#run({ op: 'protectSnapshot', name, scope: USER }, signal);
  }

  /** Copies what the image still reads from its parent, and detaches it. It succeeds if there is no parent. */
  async flatten({ signal }: CallOptions = {}): Promise<void> {
    this.#checkWritable();
    const { header, store } = this.#state;
    if (header.overlap !== undefined) await this.#run({ op: 'flatten' }, signal);
    else await releaseFormerParent(store.withSignal(signal), header, this.#session.releaseParent);
  }

  /** Takes the exclusive lock now, as the first write would: a live owner is asked for it, a dead one blocklisted. */
  async acquireLock({ signal }: CallOptions = {}): Promise<void> {
    this.#checkWritable();
    await this.#session.lock.acquire(signal);
  }

  /** As `acquireLock`, but false if the owner is alive. True for an image without the feature. */
  async tryAcquireLock({ signal }: CallOptions = {}): Promise<boolean> {
    this.#checkWritable();
    return this.#session.lock.tryAcquire(signal);
  }

  /** Lets the writes that are under way finish, fails those that wait, and gives up the lock and the watch. */
  close(options?: CallOptions): Promise<void> {
    return this.#session.close(options);
  }

  async #run(task: Task, signal: AbortSignal | undefined): Promise<void> {
    this.#checkWritable();
    if (this.info.format === 1 && task.op !== 'resize') throw format1Refusal(this.#state.target.label, task.op);
    await this.#session.untilCurrent(signal);
    await this.#session.tasks.run(task, signal);
  }

  #snapshot(name: string): SnapshotInfo {
    const snapshot = userSnapshot(this.info, name);
    if (!snapshot) throw new CephError('ENOENT', `snapshot ${this.#state.target.label}@${name} does not exist`);
    return snapshot;
  }

  #checkFreeSnapshotName(name: string): void {
    checkName('snapshot name', name);
    if (userSnapshot(this.info, name)) {
      throw new CephError('EEXIST', `snapshot ${this.#state.target.label}@${name} exists already`);
    }
  }

  #checkWritable(): void {
    if (this.readOnly) throw new CephError('EROFS', `image ${this.#state.target.label} is open read-only`);
  }

  #checkRange(offset: number, length: number): void {
    const { size } = this;
    if (offset >= 0 && length >= 0 && offset + length <= size && Number.isInteger(offset) && Number.isInteger(length))
      return;
    const { label } = this.#state.target;
    throw new CephError('EINVAL', `${length} bytes at ${offset} are not within the ${size} bytes of image ${label}`);
  }
}
