import type { Log } from '../ceph/support/log.js';
import { describeWaits } from '../ceph/support/wait.js';
import { CsiError, type Status } from './errors.js';

type LockMode = 'shared' | 'exclusive';

/** Which calls are working on which volumes, snapshots and paths. */
export type Locks = Map<string, Map<Call, LockMode>>;

/** One call in progress: its cancellation, its log, and what it holds until it ends. */
export class Call {
  readonly #started = Date.now();
  readonly #cancel = new AbortController();
  readonly #stop = new AbortController();
  /** Aborts when the caller gives up, or is about to. */
  readonly signal: AbortSignal = this.#cancel.signal;
  /**
   * Aborts only when the driver stops. It is for work that may need longer than any deadline, and that a retry would
   * begin anew. The locks stay held meanwhile, so the retry is told what the work is waiting for.
   */
  readonly lastingSignal: AbortSignal = this.#stop.signal;
  readonly #cleanups: ((failure?: Status) => void)[] = [];

  constructor(
    readonly method: string,
    readonly log: Log,
    private readonly locks: Locks,
    /** When the caller gives up, in milliseconds since the epoch. */
    readonly deadline = Infinity,
    /** The caller's process ID, 0 if it is outside our PID namespace, or undefined if the driver began the call. */
    readonly callerPid?: number,
  ) {}

  /** Keeps other calls away from `subject` until this one ends. It never queues: CSI has the caller try again. */
  lock(subject: string, mode: LockMode = 'exclusive'): void {
    const holders = this.locks.get(subject) ?? new Map<Call, LockMode>();
    for (const [holder, held] of holders) {
      if (holder === this || (mode === 'shared' && held === 'shared')) continue;
      const age = Math.round((Date.now() - holder.#started) / 1000);
      throw new CsiError(
        'ABORTED',
        `${subject} is busy: ${holder.method} began ${age} s ago and is ${holder.activity}`,
      );
    }
    if (holders.get(this) === 'exclusive') return;
    this.locks.set(subject, holders.set(this, mode));
    this.onEnd(() => {
      if (holders.delete(this) && holders.size === 0) this.locks.delete(subject);
    });
  }

  /** "waiting for ...", as of now. */
  get activity(): string {
    const waits = new Set([this.signal, this.lastingSignal].flatMap(describeWaits));
    return waits.size > 0 ? `waiting for ${[...waits].slice(0, 3).join('; and for ')}` : 'still working';
  }

  cancel(): void {
    this.#cancel.abort();
  }

  timeOut(): void {
    this.#cancel.abort(new DOMException('the deadline is near', 'TimeoutError'));
  }

  stop(): void {
    const reason = new CsiError('UNAVAILABLE', 'the driver is stopping');
    this.#cancel.abort(reason);
    this.#stop.abort(reason);
  }

  onEnd(cleanup: (failure?: Status) => void): void {
    this.#cleanups.push(cleanup);
  }

  end(failure?: Status): void {
    for (const cleanup of this.#cleanups.splice(0)) cleanup(failure);
  }
}

/** The handlers of a table of calls from messages.ts. */
export type Service<Calls> = {
  [Method in keyof Calls]: Calls[Method] extends [infer Request, infer Response]
    ? (request: Request, call: Call) => Response | Promise<Response>
    : never;
};
