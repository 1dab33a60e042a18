import { CephError } from './errors.js';

export interface CallOptions {
  /** Abandons the call. Requests that have reached a daemon's host may still take effect. */
  signal?: AbortSignal | undefined;
}

/** Completes "waiting for ...". A function is asked when the answer is needed, so it can tell the current state. */
export type WaitSubject = string | (() => string);

/** A wait that its signal ended: ETIMEDOUT for a `TimeoutError` reason, as from AbortSignal.timeout, else ECANCELED. */
export class CancelledError extends CephError {
  override name = 'CancelledError';

  constructor(
    readonly waitingFor: string,
    reason: unknown,
  ) {
    const timedOut = reason instanceof Error && reason.name === 'TimeoutError';
    const outcome = timedOut ? 'timed out' : 'cancelled while';
    super(timedOut ? 'ETIMEDOUT' : 'ECANCELED', `${outcome} waiting for ${waitingFor}`, { cause: reason });
  }
}

interface Wait {
  subject: WaitSubject;
  cancel: (error: CancelledError) => void;
}

// One listener for each signal, however many requests share it.
const waitsBySignal = new WeakMap<AbortSignal, Set<Wait>>();

const describe = (subject: WaitSubject): string => (typeof subject === 'string' ? subject : subject());

export function throwIfCancelled(signal: AbortSignal | undefined, subject: WaitSubject): void {
  if (signal?.aborted) throw new CancelledError(describe(subject), signal.reason);
}

/** Calls `cancel` if the signal aborts before the returned function is called. Throws if it has aborted already. */
export function registerWait(signal: AbortSignal, subject: WaitSubject, cancel: Wait['cancel']): () => void {
  throwIfCancelled(signal, subject);
  const waits = waitsBySignal.get(signal) ?? trackSignal(signal);
  const wait = { subject, cancel };
  waits.add(wait);
  return () => waits.delete(wait);
}

function trackSignal(signal: AbortSignal): Set<Wait> {
  const waits = new Set<Wait>();
  waitsBySignal.set(signal, waits);
  signal.addEventListener('abort', () => {
    for (const wait of waits) wait.cancel(new CancelledError(describe(wait.subject), signal.reason));
    waits.clear();
  });
  return waits;
}

/** What the calls that were given this signal are waiting for right now. */
export function describeWaits(signal: AbortSignal): string[] {
  return Array.from(waitsBySignal.get(signal) ?? [], (wait) => describe(wait.subject));
}

/** Waits for a promise until the signal aborts. The work behind the promise goes on. */
export function waitFor<T>(promise: Promise<T>, subject: WaitSubject, signal?: AbortSignal): Promise<T> {
  if (!signal) return promise;
  return new Promise((resolve, reject) => {
    // Handled first, so that a rejection is not left unhandled when the signal has aborted already.
    let release: (() => void) | undefined;
    void promise.finally(() => release?.()).then(resolve, reject);
    release = registerWait(signal, subject, reject);
  });
}

export async function sleep(milliseconds: number, subject: WaitSubject, signal?: AbortSignal): Promise<void> {
  let timer: NodeJS.Timeout | undefined;
  try {
    await waitFor(new Promise((resolve) => (timer = setTimeout(resolve, milliseconds))), subject, signal);
  } finally {
    clearTimeout(timer);
  }
}

export interface Deferred<T> {
  promise: Promise<T>;
  resolve: (value: T) => void;
  reject: (error: Error) => void;
}

/** Promise.withResolvers, which Node 20 lacks. A rejection that nobody awaits is not an unhandled one. */
export function deferred<T = void>(): Deferred<T> {
  const result = {} as Deferred<T>;
  result.promise = new Promise<T>((resolve, reject) => Object.assign(result, { resolve, reject }));
  result.promise.catch(() => {});
  return result;
}

/** Wakes waiters whenever some state changes, so that each can test its own condition again. */
export class Condition {
  readonly #waiters = new Set<Deferred<void>>();

  notify(): void {
    for (const waiter of this.#waiters) waiter.resolve();
    this.#waiters.clear();
  }

  /** Resolves once `holds` returns true, and rejects if it throws. */
  async until(holds: () => boolean, subject: WaitSubject, signal?: AbortSignal): Promise<void> {
    while (!holds()) {
      const waiter = deferred();
      this.#waiters.add(waiter);
      try {
        await waitFor(waiter.promise, subject, signal);
      } finally {
        this.#waiters.delete(waiter);
      }
    }
  }
}
