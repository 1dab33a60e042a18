import { constants } from 'node:fs';
import { BLOCKLISTED, CephError, hasCode } from '../../support/errors.js';
import { sleep, waitFor, type CallOptions } from '../../support/wait.js';
import type { Inode } from '../cache/inode.js';
import type { Client } from '../client.js';
import { setLock, testLock, unlockWhere, type Conflict } from '../ops/locks.js';
import { syncInode, takeFailure } from '../ops/sync.js';
import type { FileLock } from '../wire/fields.js';
import type { Caller } from '../wire/request.js';
import { FileState } from './file-state.js';
import { read, ReadAhead } from './read.js';
import { allocate, append, write, type Allocation } from './write.js';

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

/** An open file. A cancelled call may still take effect. */
export class OpenFile {
  readonly readable: boolean;
  readonly writable: boolean;
  readonly state: FileState;
  readonly readAhead = new ReadAhead();
  /** Set for good when data written through this file, or a lock taken through it, has been lost. */
  failure: Error | undefined;

  constructor(
    readonly client: Client,
    readonly inode: Inode,
    readonly flags: number,
    readonly caller: Caller,
  ) {
    const access = flags & (O_WRONLY | O_RDWR);
    this.readable = access !== O_WRONLY;
    this.writable = access !== O_RDONLY;
    this.state = inode.file ??= new FileState(client, inode);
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
    await this.#wait(
      this.#repeatable(() => write(this, offset, kept, this.#isUnbuffered(options))),
      options,
    );
    if (options.sync) await this.#syncWrite(options);
  }

  /** Writes at the end of the file, and resolves with the offset. */
  async append(data: Buffer, options: WriteOptions = {}): Promise<number> {
    this.#check(this.writable, 'writing', 0, data.length);
    if (data.length === 0) return this.inode.size;
    const kept = options.keep ? data : Buffer.from(data);
    try {
      const offset = await this.#wait(append(this, kept, this.#isUnbuffered(options)), options);
      if (options.sync) await this.#syncWrite(options);
      return offset;
    } catch (cause) {
      if (!hasCode(cause, BLOCKLISTED, 'ENOTCONN')) throw cause;
      throw new CephError('EIO', `an append to ${this.inode.toString()} was cut off from the cluster`, { cause });
    }
  }

  async allocate(allocation: Allocation, options: CallOptions = {}): Promise<void> {
    this.#check(this.writable, 'writing', allocation.offset, allocation.length);
    return this.#wait(
      this.#repeatable(() => allocate(this, allocation)),
      options,
    );
  }

  /** Resolves once the file's data and attributes, and the request that made it, are durable. */
  async sync(options: CallOptions & { dataOnly?: boolean } = {}): Promise<void> {
    this.assertUsable();
    await this.#wait(syncInode(this.client, this.inode, options.dataOnly ?? false), options);
    this.assertUsable();
  }

  /** Starts to write what is buffered, and fails if anything is known to have been lost. */
  flush(): void {
    if (this.writable) this.state.cache.startWriteBack();
    this.assertUsable();
    if (this.writable) takeFailure(this.client, this.inode);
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
    if (inode.nlink === 0) client.reporter.checkSoon(inode);
    else if (inode.isLive) client.reporter.checkLater(inode);
  }

  #isDirect({ direct }: IoOptions): boolean {
    return direct ?? (this.flags & O_DIRECT) !== 0;
  }

  #isUnbuffered(options: WriteOptions): boolean {
    return options.sync !== undefined || this.#isDirect(options);
  }

  #syncWrite({ sync, signal }: WriteOptions): Promise<void> {
    return this.sync({ dataOnly: sync === 'data', signal });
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
