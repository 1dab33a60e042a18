/** Lets writes run together, and keeps them apart from truncation, appending and hole punching. First come, first served. */
export class InodeLock {
  /** The number of sharers, or -1 for an exclusive holder. */
  #holders = 0;
  readonly #queue: { exclusive: boolean; enter: () => void }[] = [];

  get idle(): boolean {
    return this.#holders === 0;
  }

  /** Undefined if the lock was free, else a promise to wait for. */
  acquire(exclusive: boolean): Promise<void> | undefined {
    if (this.#queue.length === 0 && this.#take(exclusive)) return undefined;
    return new Promise((enter) => this.#queue.push({ exclusive, enter }));
  }

  release(): void {
    this.#holders = Math.max(this.#holders - 1, 0);
    while (this.#queue[0] && this.#take(this.#queue[0].exclusive)) this.#queue.shift()!.enter();
  }

  async exclusively<T>(action: () => Promise<T>): Promise<T> {
    await this.acquire(true);
    try {
      return await action();
    } finally {
      this.release();
    }
  }

  #take(exclusive: boolean): boolean {
    if (exclusive ? this.#holders !== 0 : this.#holders < 0) return false;
    this.#holders = exclusive ? -1 : this.#holders + 1;
    return true;
  }
}
