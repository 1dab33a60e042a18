/** Runs async tasks one step at a time, in an order that a seed decides. Some tasks are left asleep for long. */
import { setImmediate as nextTurn } from 'node:timers/promises';

export class Interleaving {
  /** Counts steps. */
  now = 0;
  readonly #sleepers: { until: number; wake: () => void }[] = [];

  constructor(readonly random: (limit: number) => number) {}

  /** Lets other tasks run: mostly for a moment, and now and then for as long as several whole calls take. */
  pause(steps = this.random(8) === 0 ? this.random(150) : this.random(4)) {
    return new Promise<void>((wake) => this.#sleepers.push({ until: this.now + steps, wake }));
  }

  /** Runs until no task can move, and fails if `work` has not ended by then. */
  async finish<T>(work: Promise<T>) {
    let ended = false;
    const result = work.finally(() => (ended = true));
    result.catch(() => {});
    const limit = this.now + 200_000;
    for (await nextTurn(); this.#sleepers.length > 0; await nextTurn()) {
      if (this.now > limit) throw new Error('the tasks make no progress');
      const first = this.#sleepers.reduce((a, b) => (b.until < a.until ? b : a));
      this.#sleepers.splice(this.#sleepers.indexOf(first), 1);
      this.now = Math.max(this.now + 1, first.until);
      first.wake();
    }
    if (!ended) throw new Error('the tasks are deadlocked');
    return result;
  }
}

export class Mutex {
  #last = Promise.resolve();

  /** Resolves with the function that unlocks. */
  async lock() {
    const before = this.#last;
    let unlock!: () => void;
    this.#last = new Promise((resolve) => (unlock = resolve));
    await before;
    return unlock;
  }

  async holding<T>(action: () => Promise<T>) {
    const unlock = await this.lock();
    return action().finally(unlock);
  }
}
