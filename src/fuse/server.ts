import { closeSync } from 'node:fs';
import { constants } from 'node:os';
import { CephError } from '../ceph/support/errors.js';
import { silentLog, type Log } from '../ceph/support/log.js';
import { deferred, waitFor, type CallOptions } from '../ceph/support/wait.js';
import {
  DescriptorWatch,
  duplicate,
  ioctlNow,
  readNow,
  systemError,
  WOULD_BLOCK,
  writeNow,
  type MountedAt,
} from '../linux/index.js';
import { keep, makeResident, readBuffer } from './buffers.js';
import { Dispatcher, type AnswerObserver } from './dispatcher.js';
import type { FileSystem } from './file-system.js';
import type { KernelCache } from './kernel-cache.js';
import { openFuseDevice, type FuseMount } from './mount.js';
import { Notifier } from './notifier.js';
import { Reloader } from './reload.js';

const { ECONNABORTED, ENODEV } = constants.errno;
const FUSE_DEV_IOC_CLONE = 0x8004e500;
/** So that one busy mount cannot keep the event loop from the others. */
const READS_PER_TURN = 32;

/**
 * Lock waits and opens that a stopped server left unanswered, on a kernel that cannot resend them. Pass it to the next
 * server and close `descriptor`. Closing every copy without that fails those calls with ECONNABORTED.
 */
export interface FuseHandover {
  descriptor: number;
  /** In base64. */
  requests: string[];
}

export interface FuseServerOptions extends FuseMount {
  handover?: FuseHandover | undefined;
  log?: Log | undefined;
}

type State = 'new' | 'serving' | 'stopping' | 'unmounted' | 'ended';

/**
 * Serves a mount, whether it is new or had a server before; but never while another is still serving it.
 *
 * Requests that a dead server had read are served again on Linux 6.9 and later. Older kernels fail them with
 * ECONNABORTED as that server dies, because it read them through a descriptor of its own.
 *
 * A killed process can linger until its mounts are served again, if an invalidation was under way. Its descriptors
 * close at once, so learn of its death from a socket, and not by waiting for its exit status. If no
 * server is to follow, a forced unmount frees both it and the mount's callers.
 */
export class FuseServer {
  readonly cache: KernelCache;
  /** Resolves once the file system gets no more calls and has none under way. */
  readonly ended: Promise<'stopped' | 'unmounted'>;

  readonly #log: Log;
  readonly #canResend: boolean;
  readonly #shared: number;
  /** Where requests are read and answered. */
  readonly #own: number;
  readonly #inherited: readonly string[];
  readonly #watch: DescriptorWatch;
  readonly #notifier: Notifier;
  readonly #ended = deferred<'stopped' | 'unmounted'>();
  #dispatcher: Dispatcher | undefined;
  #handover: FuseHandover | undefined;
  #state: State = 'new';

  /** The descriptors stay the caller's. */
  constructor({ descriptor, connection, handover, log = silentLog }: FuseServerOptions) {
    this.#log = log;
    this.#canResend = connection.canResend;
    this.#inherited = handover?.requests ?? [];
    this.#shared = duplicate(descriptor);
    try {
      this.#own = handover || connection.canResend ? duplicate(handover?.descriptor ?? descriptor) : clone(descriptor);
    } catch (error) {
      closeSync(this.#shared);
      throw error;
    }
    this.#watch = new DescriptorWatch(this.#own, () => this.#readRequests());
    this.cache = this.#notifier = new Notifier(this.#shared, () => this.#settleSoon());
    this.ended = this.#ended.promise;
  }

  /** How many milliseconds each request has been under way, if `serve` was given an observer. */
  get requestAges(): number[] {
    return this.#dispatcher?.ages ?? [];
  }

  /** Says where the mount is, which `cache.reload` needs. */
  locate(place: MountedAt | undefined): void {
    this.#notifier.reloader = new Reloader(place, this.#log);
  }

  serve(fileSystem: FileSystem, onAnswer?: AnswerObserver): void {
    if (this.#state !== 'new') throw new CephError('EINVAL', `this FUSE server cannot start: it is ${this.#state}`);
    if (this.#canResend) this.#notifier.resend();
    this.#state = 'serving';
    this.#dispatcher = new Dispatcher({
      fileSystem,
      log: this.#log,
      keep,
      onAnswer,
      send: (pieces) => writeNow(this.#own, pieces.map(makeResident)),
      onIdle: () => this.#settleSoon(),
    });
    for (const request of this.#inherited) this.#dispatcher.dispatch(Buffer.from(request, 'base64'));
    this.#watch.want(true);
  }

  /** Finishes what was read and reads no more. The mount stays, and its callers wait for the next server. */
  async stop({ signal }: CallOptions = {}): Promise<FuseHandover | undefined> {
    if (this.#state === 'new' || this.#state === 'serving') {
      this.#state = 'stopping';
      this.#dispatcher?.withdrawWaits();
      this.#settle();
    }
    await waitFor(this.ended, () => this.#describePending(), signal);
    const handover = this.#handover;
    this.#handover = undefined;
    return handover;
  }

  #describePending(): string {
    const pending = this.#dispatcher?.pending ?? [];
    if (pending.length === 0) return "the kernel's cache to be invalidated";
    return `${pending.length} FUSE requests to finish (${[...new Set(pending)].join(', ')})`;
  }

  #shouldRead(): boolean {
    if (this.#state === 'serving') return true;
    return this.#state === 'stopping' && this.#dispatcher !== undefined && this.#notifier.needsRequests;
  }

  #readRequests(): void {
    for (let reads = 0; reads < READS_PER_TURN && this.#shouldRead(); reads++) {
      const buffer = readBuffer();
      const length = readNow(this.#own, buffer);
      if (length === WOULD_BLOCK) return;
      if (length >= 0) this.#dispatcher!.dispatch(buffer.subarray(0, length));
      else if (length === -ENODEV || length === -ECONNABORTED) this.#onUnmounted();
      // The kernel has failed that one request, and the next may be fine.
      else return this.#log.error({ err: systemError(length, 'read a FUSE request') }, 'a FUSE request was lost');
    }
  }

  #onUnmounted(): void {
    this.#state = 'unmounted';
    this.#notifier.close();
    this.#dispatcher?.withdrawWaits();
    this.#settle();
  }

  /** Not at once, because the file system may be about to follow one step with the next. */
  #settleSoon(): void {
    if (this.#state === 'stopping' || this.#state === 'unmounted') setImmediate(() => this.#settle());
  }

  #settle(): void {
    if (this.#state === 'ended') return;
    this.#watch.want(this.#shouldRead());
    if (this.#dispatcher?.isIdle === false || !this.#notifier.isIdle) return;
    const outcome = this.#state === 'unmounted' ? 'unmounted' : 'stopped';
    this.#state = 'ended';
    this.#watch.close();
    this.#notifier.close();
    closeSync(this.#shared);
    const requests = this.#dispatcher?.withdrawn.map((bytes) => bytes.toString('base64')) ?? [...this.#inherited];
    if (outcome === 'stopped' && !this.#canResend && requests.length > 0)
      this.#handover = { descriptor: this.#own, requests };
    else closeSync(this.#own);
    this.#ended.resolve(outcome);
  }
}

/** A descriptor of the same mount with its own list of unanswered requests, which fail when it closes. */
function clone(descriptor: number): number {
  const copy = openFuseDevice();
  const result = ioctlNow(copy, FUSE_DEV_IOC_CLONE, Int32Array.of(descriptor));
  if (result >= 0) return copy;
  closeSync(copy);
  throw systemError(result, 'clone the FUSE descriptor');
}
