import { setImmediate as nextTurn } from 'node:timers/promises';

/** Tasks that find nothing to do never wait, and a large image has enough of them to hold up all other I/O. */
const TASKS_PER_TURN = 64;

/**
 * Promise.all, but it fails only when every promise has settled, with the failure that came first.
 * Requests that are still on their way must not outlive the call that counts them.
 */
export async function settleAll<T extends readonly unknown[] | []>(
  promises: T,
): Promise<{ -readonly [K in keyof T]: Awaited<T[K]> }> {
  try {
    return await Promise.all(promises);
  } catch (error) {
    await Promise.allSettled(promises);
    throw error;
  }
}

/** Runs `task` for each item, `limit` at a time. The first failure stops new ones, and is thrown once all end. */
export async function forEachLimited<T>(
  items: Iterable<T>,
  limit: number,
  task: (item: T) => Promise<unknown>,
): Promise<void> {
  const iterator = items[Symbol.iterator]();
  let failed = false;
  const work = async (first: IteratorResult<T>): Promise<void> => {
    try {
      for (let next = first, done = 1; !next.done && !failed; next = iterator.next(), done++) {
        await task(next.value);
        if (done % TASKS_PER_TURN === 0) await nextTurn();
      }
    } catch (error) {
      failed = true;
      throw error;
    }
  };
  const workers: Promise<void>[] = [];
  while (workers.length < limit) {
    const first = iterator.next();
    if (first.done) break;
    workers.push(work(first));
  }
  await settleAll(workers);
}

/** Starts tasks in the order in which they came, at most `limit` at a time, and never within `run` itself. */
export class Queue {
  #running = 0;
  readonly #waiting: (() => void)[] = [];

  constructor(private readonly limit = 1) {}

  async run<T>(task: () => Promise<T>): Promise<T> {
    await new Promise<void>((start) => {
      if (this.#running === this.limit) return void this.#waiting.push(start);
      this.#running++;
      start();
    });
    try {
      return await task();
    } finally {
      const next = this.#waiting.shift();
      if (next) next();
      else this.#running--;
    }
  }
}
