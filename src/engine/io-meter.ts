import type { IoCounts, IoOperation } from './control/protocol.js';

/** The upper bounds of the latency buckets. One more bucket takes what is slower. */
const BOUNDS_MS = [0.1, 0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 1000, 5000, 30_000];

/** Counts the requests of one operation. It is on the data path, so counting allocates nothing. */
export class IoMeter {
  readonly #buckets = new Float64Array(BOUNDS_MS.length + 1);
  #bytes = 0;
  #errors = 0;
  #ms = 0;

  constructor(private readonly operation: IoOperation) {}

  count(ms: number, bytes: number, failed: boolean): void {
    let bucket = 0;
    while (bucket < BOUNDS_MS.length && ms > BOUNDS_MS[bucket]!) bucket++;
    this.#buckets[bucket]!++;
    this.#ms += ms;
    if (failed) this.#errors++;
    else this.#bytes += bytes;
  }

  get counts(): IoCounts {
    let requests = 0;
    const totals = Array.from(this.#buckets, (count) => (requests += count));
    return {
      operation: this.operation,
      requests,
      errors: this.#errors,
      bytes: this.#bytes,
      seconds: this.#ms / 1000,
      buckets: BOUNDS_MS.map((bound, index) => [bound / 1000, totals[index]!]),
    };
  }
}
