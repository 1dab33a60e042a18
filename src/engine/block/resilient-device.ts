import { BLOCKLISTED, hasCode, toError } from '../../ceph/support/errors.js';
import { deferred, type Deferred } from '../../ceph/support/wait.js';
import type { BlockDevice } from '../../nbd/block-device.js';

const SLOW_MS = 10_000;

type State =
  | { name: 'holding'; changed: Deferred<void> }
  | { name: 'connected'; image: BlockDevice }
  | { name: 'failed'; error: Error };

/**
 * The device that the kernel sees, which outlives the images behind it. Between images requests wait, and a request
 * that an image failed because its client was blocklisted is made again on the next.
 */
export class ResilientDevice implements BlockDevice {
  readonly #resizeListeners = new Set<(size: number) => Promise<void> | void>();
  /** The unfinished requests, oldest first. */
  readonly #requests = new Set<{ since: number }>();
  #state: State = { name: 'holding', changed: deferred() };

  constructor(
    public size: number,
    readonly readOnly: boolean,
    /** Must lead to `hold` or `fail` at once, unless that image has been replaced already. */
    private readonly onBlocklisted: (image: BlockDevice, error: Error) => void,
  ) {}

  get needsFlush(): boolean {
    return this.#state.name !== 'connected' || this.#state.image.needsFlush;
  }

  /** Says so if requests have been waiting for long. */
  get slowRequests(): string | undefined {
    const now = Date.now();
    const slow = [...this.#requests].filter(({ since }) => now - since > SLOW_MS);
    return slow[0] && `${slow.length} slow requests, the oldest ${Math.round((now - slow[0].since) / 1000)} s old`;
  }

  connect(image: BlockDevice): void {
    this.#enter({ name: 'connected', image });
  }

  hold(): void {
    this.#enter({ name: 'holding', changed: deferred() });
  }

  /** Final. */
  fail(error: Error): void {
    this.#enter({ name: 'failed', error });
  }

  async resize(size: number): Promise<void> {
    this.size = size;
    for (const listener of this.#resizeListeners) await listener(size);
  }

  read(offset: number, length: number): Promise<Buffer[]> {
    return this.#run((image) => image.read(offset, length));
  }

  write(offset: number, data: Buffer): Promise<void> {
    return this.#run((image) => image.write(offset, data));
  }

  discard(offset: number, length: number): Promise<void> {
    return this.#run((image) => image.discard(offset, length));
  }

  writeZeroes(offset: number, length: number, options?: { keepAllocated?: boolean }): Promise<void> {
    return this.#run((image) => image.writeZeroes(offset, length, options));
  }

  flush(): Promise<void> {
    return this.#run((image) => image.flush());
  }

  onResize(listener: (size: number) => Promise<void> | void): () => void {
    this.#resizeListeners.add(listener);
    return () => this.#resizeListeners.delete(listener);
  }

  #enter(state: State): void {
    if (this.#state.name === 'failed') return;
    if (this.#state.name === 'holding') this.#state.changed.resolve();
    this.#state = state;
  }

  async #run<T>(call: (image: BlockDevice) => Promise<T>): Promise<T> {
    const request = { since: Date.now() };
    this.#requests.add(request);
    try {
      for (;;) {
        const state = this.#state;
        if (state.name === 'failed') throw state.error;
        if (state.name === 'holding') {
          await state.changed.promise;
          continue;
        }
        try {
          return await call(state.image);
        } catch (error) {
          if (this.#state === state && hasCode(error, BLOCKLISTED)) this.onBlocklisted(state.image, toError(error));
          // An image that has been replaced fails its requests with whatever its closing brings.
          if (this.#state === state) throw error;
        }
      }
    } finally {
      this.#requests.delete(request);
    }
  }
}
