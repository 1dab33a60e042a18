import { constants } from 'node:fs';
import { BLOCKLISTED, CephError, hasCode } from '../../support/errors.js';
import { sleep, waitFor, type CallOptions } from '../../support/wait.js';
import type { Inode } from '../cache/inode.js';
import { saveInode, takeFailure } from '../ops/sync.js';
import type { FileLock } from '../wire/fields.js';
import type { Caller } from '../wire/request.js';
import { FileState, type Handle } from './file-state.js';
import type { DataHost } from './host.js';
import { setLock, testLock, unlockWhere, type Conflict } from './locks.js';
import { capsGone } from './objects.js';
import { read, ReadAhead } from './read.js';
import { allocate, append, write, type Allocation } from './write.js';

export type OpenFileHost = DataHost & {
  readonly options: { stateObserver: { fileFailed(file: OpenFile): void } | undefined };
};

export interface IoOptions extends CallOptions {
  /** Go to the OSDs whatever is cached. By default, whether the file was opened with O_DIRECT. */
  direct?: boolean;
}

export interface ReadOptions extends IoOptions {
  /** The caller has just had the file's size, so the MDS need not be asked for it again. */
  sizeChecked?: boolean;
}

export interface WriteOptions extends IoOptions {
  /** The caller will never change the buffer, so it need not be copied. */
  keep?: boolean;
  /**
   * Resolve only once the write is as durable as fdatasync (`data`) or fsync (`all`) would make it. Such a write is
   * never buffered, so a crash while it is under way loses nothing that was acknowledged.
   */
  sync?: 'data' | 'all' | undefined;
}

const { O_RDONLY, O_WRONLY, O_RDWR, O_DIRECT } = constants;

/** An open file. A cancelled call may still take effect, but never after a later change of the same range. */
export class OpenFile implements Handle {
  readonly readable: boolean;
  readonly writable: boolean;
  readonly state: FileState;
  readonly readAhead = new ReadAhead();
  /** Set for good when data written through this file, or a lock taken through it, has been lost. */
  failure: Error | undefined;
  /** A loss of the inode's data, while this file was open, of which no call on this file has told yet. */
  #untoldLoss: Error | undefined;

  constructor(
    readonly client: OpenFileHost,
    readonly inode: Inode,
    readonly flags: number,
    readonly caller: Caller,
  ) {
    const access = flags & (O_WRONLY | O_RDWR);
    this.readable = access !== O_WRONLY;
    this.writable = access !== O_RDONLY;
    this.state = FileState.of(client, inode);
    this.state.handles.add(this);
    this.state.opener = caller;
    if (this.readable) this.state.readers++;
    if (this.writable) this.state.writers++;
  }

  fail(error: Error): void {
    if (this.failure) return;
    this.failure = error;
    this.client.options.stateObserver?.fileFailed(this);
    this.state.wake();
  }

  /** Acknowledged changes to the inode are lost. A writer fails for good, and a reader's next `sync` fails. */
  noteLoss(error: Error): void {
    this.#untoldLoss ??= error;
    if (this.writable) this.fail(error);
  }

  assertUsable(): void {
    this.client.assertOpen();
    if (this.failure) throw this.failure;
    if (!this.state.handles.has(this)) throw new CephError('EBADF', 'the file is closed');
  }

  /** Fewer than `length` bytes only at the end of the file. */
  async read(offset: number, length: number, options?: ReadOptions): Promise<Buffer> {
    return Buffer.concat(await this.readPieces(offset, length, options));
  }

  /** `read` without the copy. The pieces are the cache's own: never change them. */
  async readPieces(offset: number, length: number, options: ReadOptions = {}): Promise<Buffer[]> {
    this.#check(this.readable, 'reading', offset, length);
    return this.#wait(
      this.#repeatable(() => read(this, offset, length, this.#isDirect(options), options.sizeChecked ?? false)),
      options,
    );
  }

  async write(offset: number, data: Buffer, options: WriteOptions = {}): Promise<void> {
    this.#check(this.writable, 'writing', offset, data.length);
    if (data.length === 0) return;
    const kept = options.keep ? data : Buffer.from(data);
    const attempt = (): Promise<void> =>
      options.sync
        ? this.#writeDurably(offset, kept, options.sync)
        : write(this, offset, kept, this.#isDirect(options));
    return this.#wait(
      this.state.lock.inRange(offset, offset + kept.length, () => this.#repeatable(attempt)),
      options,
    );
  }

  async #writeDurably(offset: number, data: Buffer, sync: 'data' | 'all'): Promise<void> {
    const { client, inode, state } = this;
    await write(this, offset, data, true);
    const cancelled = state.objects.writesCancelled;
    try {
      await saveInode(client, inode, sync === 'data');
    } catch (error) {
      // An eviction took only this write's size and mtime with it, or else the file has failed.
      if (!cancelled.aborted) throw error;
    }
    this.#tellLoss();
    if (cancelled.aborted) throw capsGone(inode);
  }

  /** Writes at the end of the file, and resolves with the offset. */
  async append(data: Buffer, options: WriteOptions = {}): Promise<number> {
    this.#check(this.writable, 'writing', 0, data.length);
    if (data.length === 0) return this.inode.size;
    const kept = options.keep ? data : Buffer.from(data);
    try {
      const direct = options.sync !== undefined || this.#isDirect(options);
      const offset = await this.#wait(
        this.state.lock.exclusively(() => append(this, kept, direct)),
        options,
      );
      if (options.sync) await this.sync({ dataOnly: options.sync === 'data', signal: options.signal });
      return offset;
    } catch (cause) {
      if (!hasCode(cause, BLOCKLISTED, 'ENOTCONN')) throw cause;
      throw new CephError('EIO', `an append to ${this.inode.toString()} was cut off from the cluster`, { cause });
    }
  }

  async allocate(allocation: Allocation, options: CallOptions = {}): Promise<void> {
    this.#check(this.writable, 'writing', allocation.offset, allocation.length);
    const { offset, length } = allocation;
    return this.#wait(
      this.state.lock.inRange(offset, offset + length, () => this.#repeatable(() => allocate(this, allocation))),
      options,
    );
  }

  /** Resolves once the file's data and attributes, and the request that made it, are durable. */
  async sync(options: CallOptions & { dataOnly?: boolean } = {}): Promise<void> {
    if (!this.failure) {
      this.assertUsable();
      await this.#wait(saveInode(this.client, this.inode, options.dataOnly ?? false), options).catch((error) => {
        this.#tellLoss();
        throw error;
      });
    }
    this.#tellLoss();
  }

  /** Starts to write what is buffered, and fails if anything is known to have been lost. */
  flush(): void {
    if (this.writable) {
      this.state.cache.startWriteBack();
      this.#tellLoss();
    }
    this.assertUsable();
  }

  #tellLoss(): void {
    const loss = this.#untoldLoss;
    this.#untoldLoss = undefined;
    if (this.failure) throw this.failure;
    this.assertUsable();
    takeFailure(this.client, this.inode);
    if (loss) throw loss;
  }

  /** Fails with EAGAIN on a conflict, unless told to wait. A cancelled wait holds nothing. */
  lock(lock: FileLock, options: CallOptions & { wait?: boolean } = {}): Promise<void> {
    return setLock(this, lock, options.wait ?? false, options.signal);
  }

  /** The lock that stands in the way of this one. */
  testLock(lock: FileLock, options: CallOptions = {}): Promise<Conflict | undefined> {
    return this.#wait(testLock(this, lock), options);
  }

  /** Drops an owner's fcntl locks on the file, as closing any of its descriptors must. Undefined if it has none. */
  unlockOwner(owner: bigint): Promise<void> | undefined {
    return unlockWhere(this, (lock) => lock.rule === 'fcntl' && lock.owner === owner);
  }

  /** Drops the locks taken through this file. It closes even when it fails, as `flush` does. */
  async close(): Promise<void> {
    try {
      this.flush();
    } finally {
      await this.release();
    }
  }

  /** `close` for a caller that could not pass a failure on, which then stays for the next `sync`. */
  async release(): Promise<void> {
    try {
      if (this.writable) this.state.cache.startWriteBack();
      await unlockWhere(this, (lock) => lock.handle === this);
    } finally {
      this.abandon();
    }
  }

  /** Closes without unlocking or reporting anything. */
  abandon(): void {
    const { state, inode, client } = this;
    if (!state.handles.delete(this)) return;
    if (this.readable) state.readers--;
    if (this.writable) state.writers--;
    if (this.writable && this.#untoldLoss) {
      // The write-back that a close starts may fail before the kernel releases the file.
      inode.unreportedFailure ??= this.#untoldLoss;
      client.losses.assessRisk(inode);
    }
    if (inode.nlink === 0) client.flusher.checkSoon(inode);
    else if (inode.isLive) client.flusher.checkLater(inode);
  }

  #isDirect({ direct }: IoOptions): boolean {
    return direct ?? (this.flags & O_DIRECT) !== 0;
  }

  #check(allowed: boolean, what: string, offset: number, length: number): void {
    if (!allowed) throw new CephError('EBADF', `the file is not open for ${what}`);
    if (!(offset >= 0 && length >= 0 && Number.isInteger(offset) && Number.isInteger(length))) {
      throw new CephError('EINVAL', `offset ${offset} and length ${length} must be whole numbers, and not negative`);
    }
  }

  #wait<T>(promise: Promise<T>, { signal }: CallOptions): Promise<T> {
    if (!signal) return promise;
    const { client, inode } = this;
    const subject = (): string =>
      client.rados.describeWaits()[0] ?? client.requests.describeOldest() ?? `capabilities for ${inode.toString()}`;
    return waitFor(promise, subject, signal);
  }

  /** An operation that an eviction cut short has lost nothing, so it runs again under the next client. */
  async #repeatable<T>(operation: () => Promise<T>): Promise<T> {
    for (;;) {
      try {
        return await operation();
      } catch (error) {
        if (!hasCode(error, BLOCKLISTED, 'ENOTCONN')) throw error;
        await sleep(50, 'a new client');
        this.assertUsable();
      }
    }
  }
}
