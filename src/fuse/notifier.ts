import { constants } from 'node:os';
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Encoder } from '../ceph/encoding/encoder.js';
import { deferred, type Deferred } from '../ceph/support/wait.js';
import { systemError, WOULD_BLOCK, writeIsolated, writeNow, writeUnlessStuck } from '../linux/index.js';
import type { KernelCache, ReloadOutcome, ReloadWay } from './kernel-cache.js';
import { newMessage, sealMessage } from './protocol.js';
import type { Reloader } from './reload.js';

const { ENODEV, ENOENT, ENOTDIR } = constants.errno;
const NOTIFY = { invalidateInode: 2, invalidateEntry: 3, store: 4, resend: 7 };
const ATTRIBUTES_ONLY = -1;

/** Threads that may be starting or working at once. */
const BUSY_THREADS = 8;
/** After this long a thread is taken to be waiting for a lock, and no longer counts. */
const BLOCKED_AFTER_MS = 20;

interface Batch {
  messages: Buffer[];
  done: Deferred<void>;
}

const notification = (code: number, out: Encoder): Buffer => sealMessage(out.finish(), out.length, code);

/** struct fuse_notify_inval_inode_out. */
function inodeNotification(node: bigint, offset: number, length: number): Buffer {
  return notification(NOTIFY.invalidateInode, newMessage(24).u64(node).i64(offset).i64(length));
}

/**
 * Sends the kernel messages that it did not ask for. Those that can block go out on threads: at most one for each node,
 * since they would queue on its lock anyway, and never behind another node's, which might be waiting for this one.
 */
export class Notifier implements KernelCache {
  /** Set by a server whose file system calls `reload`. */
  reloader: Reloader | undefined;
  #descriptor: number | undefined;
  readonly #onChange: () => void;
  /** What has not been given to a thread yet, for the nodes that have none. */
  readonly #ready = new Map<bigint, Batch>();
  /** The nodes that have a thread, and what is to follow it. */
  readonly #running = new Map<bigint, Batch | undefined>();
  #busyThreads = 0;
  #reloads = 0;

  /** `onChange` is called when `isIdle` or `needsRequests` may have changed. */
  constructor(descriptor: number, onChange: () => void) {
    this.#descriptor = descriptor;
    this.#onChange = onChange;
  }

  get isIdle(): boolean {
    return this.#ready.size === 0 && this.#running.size === 0 && this.#reloads === 0;
  }

  /** Whether a thread may be waiting for a request that is still unread: its own, or that of a lock's holder. */
  get needsRequests(): boolean {
    return this.#reloads > 0 || this.#running.size > this.#busyThreads;
  }

  /** Makes every later call do nothing. The descriptor must stay open until `isIdle`. */
  close(): void {
    this.#descriptor = undefined;
  }

  /** Has the kernel queue again whatever was read and not answered. */
  resend(): void {
    this.#sendNow(notification(NOTIFY.resend, newMessage()));
  }

  invalidateAttributes(node: bigint): boolean {
    return this.#sendNow(inodeNotification(node, ATTRIBUTES_ONLY, 0));
  }

  /** Stores a last byte in the page cache, where a direct read never looks. Storing none would change nothing. */
  extend(node: bigint, size: number): void {
    if (size > 0)
      this.#sendNow(
        notification(
          NOTIFY.store,
          newMessage(25)
            .u64(node)
            .u64(size - 1)
            .u32(1)
            .u32(0)
            .u8(0),
        ),
      );
  }

  async invalidateData(node: bigint, offset = 0, length = 0): Promise<void> {
    return this.#enqueue(node, inodeNotification(node, offset, length));
  }

  /** struct fuse_notify_inval_entry_out. */
  invalidateEntry(parent: bigint, name: Buffer): Promise<void> {
    const out = newMessage(17 + name.length).u64(parent);
    return this.#enqueue(parent, notification(NOTIFY.invalidateEntry, out.u32(name.length).u32(0).raw(name).u8(0)));
  }

  async reload(node: bigint, way: ReloadWay): Promise<ReloadOutcome> {
    if (this.#descriptor === undefined || !this.reloader) return 'unreachable';
    this.#reloads++;
    this.#onChange();
    try {
      return await this.reloader.reload(node, way);
    } finally {
      this.#reloads--;
      this.#onChange();
    }
  }

  /**
   * Every notification shares a lock that the last unmount needs for itself. If that unmount is queued behind one of our
   * threads, which waits for an answer of ours, then so is any further notification. No program is left to need it.
   */
  #sendNow(message: Buffer): boolean {
    if (this.#descriptor === undefined) return false;
    const result =
      this.#running.size === 0 ? writeNow(this.#descriptor, [message]) : writeUnlessStuck(this.#descriptor, message);
    return result === WOULD_BLOCK || wasKnown(result);
  }

  #enqueue(node: bigint, message: Buffer): Promise<void> {
    if (this.#descriptor === undefined) return Promise.resolve();
    const queue: Map<bigint, Batch | undefined> = this.#running.has(node) ? this.#running : this.#ready;
    let batch = queue.get(node);
    if (!batch) {
      queue.set(node, (batch = { messages: [], done: deferred() }));
      if (queue === this.#ready && queue.size === 1) queueMicrotask(() => this.#startThreads());
      this.#onChange();
    }
    batch.messages.push(message);
    return batch.done.promise;
  }

  #startThreads(): void {
    for (const [node, batch] of this.#ready) {
      if (this.#busyThreads >= BUSY_THREADS) return;
      this.#ready.delete(node);
      this.#running.set(node, undefined);
      this.#run(node, batch).then(batch.done.resolve, batch.done.reject);
    }
  }

  async #run(node: bigint, { messages }: Batch): Promise<void> {
    let counted = true;
    const makeRoom = (): void => {
      if (counted) this.#busyThreads--;
      counted = false;
      this.#startThreads();
      this.#onChange();
    };
    this.#busyThreads++;
    const timer = setTimeout(makeRoom, BLOCKED_AFTER_MS);
    try {
      // Waiting a turn lets replies that are on their way go first.
      await nextTurn();
      if (this.#descriptor !== undefined) wasKnown(await writeIsolated(this.#descriptor, messages));
    } finally {
      clearTimeout(timer);
      const next = this.#running.get(node);
      this.#running.delete(node);
      if (next) this.#ready.set(node, next);
      makeRoom();
    }
  }
}

/** Throws unless the notification was carried out, or there was nothing for it to act on. */
function wasKnown(result: number): boolean {
  if (result >= 0) return true;
  if (result === -ENOENT || result === -ENOTDIR || result === -ENODEV) return false;
  throw systemError(result, "invalidate the kernel's cache");
}
