import { deferred } from '../../support/wait.js';

interface Turn {
  start: number;
  end: number;
  ended: Promise<void>;
}

/**
 * Has the changes to one file take effect in the order of their calls, wherever their ranges overlap. A change keeps
 * its turn until it has really ended, also when its caller has stopped waiting, so it never lands after a later one.
 */
export class InodeLock {
  /** Oldest first. */
  readonly #turns: Turn[] = [];

  get idle(): boolean {
    return this.#turns.length === 0;
  }

  /** Runs `change` once every earlier one that overlaps the range has ended: at once, if there is none. */
  async inRange<T>(start: number, end: number, change: () => Promise<T>): Promise<T> {
    const earlier = this.#overlapping(start, end);
    const { promise: ended, resolve } = deferred();
    const turn = { start, end, ended };
    this.#turns.push(turn);
    try {
      if (earlier.length > 0) await Promise.all(earlier);
      return await change();
    } finally {
      this.#turns.splice(this.#turns.indexOf(turn), 1);
      resolve();
    }
  }

  /** For truncating and appending, which depend on where the file ends. */
  exclusively<T>(change: () => Promise<T>): Promise<T> {
    return this.inRange(0, Infinity, change);
  }

  #overlapping(start: number, end: number): Promise<void>[] {
    const found: Promise<void>[] = [];
    for (let index = this.#turns.length - 1, turn; (turn = this.#turns[index]); index--) {
      if (turn.end <= start || end <= turn.start) continue;
      found.push(turn.ended);
      // A turn that covers the whole range waits for all the older ones itself.
      if (turn.start <= start && end <= turn.end) break;
    }
    return found;
  }
}
