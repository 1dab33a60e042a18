/** Retry delays that double up to a limit, with jitter so that many clients do not return in step. */
export class Backoff {
  #ceiling: number;

  constructor(
    private readonly firstMs: number,
    private readonly longestMs: number,
  ) {
    this.#ceiling = firstMs;
  }

  /** The next delay in milliseconds: between three quarters of the current ceiling and all of it. */
  next(): number {
    const delay = this.#ceiling * (0.75 + Math.random() / 4);
    this.#ceiling = Math.min(this.#ceiling * 2, this.longestMs);
    return delay;
  }

  reset(): void {
    this.#ceiling = this.firstMs;
  }
}
