const WINDOW_MS = 5 * 60_000;
const EVENTS_PER_WINDOW = 50;

/**
 * Admits each subject once in five minutes, and fifty subjects in all. When Ceph is down every volume of every node
 * is in trouble at once, and that must not take the API server down too.
 */
export class EventLimiter {
  readonly #admittedAt = new Map<string, number>();

  admit(subject: string, now: number = performance.now()): boolean {
    for (const [earlier, time] of this.#admittedAt) {
      if (now - time >= WINDOW_MS) this.#admittedAt.delete(earlier);
    }
    if (this.#admittedAt.has(subject) || this.#admittedAt.size >= EVENTS_PER_WINDOW) return false;
    this.#admittedAt.set(subject, now);
    return true;
  }
}
