/**
 * Volumes share a worker's connections, and an OSD answers each connection's requests in order. So a volume with a deep
 * queue would make its neighbours wait behind all of it. While any of them is at work, the excess waits here instead.
 */

/** About what keeps one OSD busy. On a large cluster the limit is thus never reached. */
const DEPTH_PER_OSD = 8;
const LEAST_DEPTH = 16;
const NEIGHBOUR_MS = 1000;
/** Requests that are stuck, as writes are in a full pool, must not hold back those that could go on. */
const STALL_MS = 100;

/** The volumes of one worker. */
export class Neighbours {
  #latest: object | undefined;
  #latestAt = -Infinity;
  #otherAt = -Infinity;

  note(volume: object, now: number): void {
    if (volume !== this.#latest) this.#otherAt = this.#latestAt;
    this.#latest = volume;
    this.#latestAt = now;
  }

  /** Whether more than one has made a request lately. */
  get areActive(): boolean {
    return this.#latestAt - this.#otherAt < NEIGHBOUR_MS;
  }
}

/** Lets one volume's requests through, in the order in which they came. */
export class FairShare {
  #running = 0;
  readonly #waiting: (() => void)[] = [];
  #stall: NodeJS.Timeout | undefined;

  constructor(
    private readonly neighbours: Neighbours,
    private readonly countOsds: () => number,
  ) {}

  /** Undefined if the request may go at once. Either way, call `leave` when it has ended. */
  enter(now: number): Promise<void> | undefined {
    this.neighbours.note(this, now);
    if (this.#waiting.length === 0 && this.#hasRoom) {
      this.#running++;
      return undefined;
    }
    this.#stall ??= setTimeout(() => this.#admit(() => true), STALL_MS);
    return new Promise((resolve) => this.#waiting.push(resolve));
  }

  leave(): void {
    this.#running--;
    if (this.#waiting.length > 0) this.#admit(() => this.#hasRoom);
  }

  get #hasRoom(): boolean {
    return (
      this.#running < LEAST_DEPTH || !this.neighbours.areActive || this.#running < DEPTH_PER_OSD * this.countOsds()
    );
  }

  #admit(hasRoom: () => boolean): void {
    const before = this.#running;
    for (; this.#waiting.length > 0 && hasRoom(); this.#running++) this.#waiting.shift()!();
    if (this.#waiting.length === 0) {
      clearTimeout(this.#stall);
      this.#stall = undefined;
    } else if (this.#running > before) {
      this.#stall?.refresh();
    }
  }
}
