import { BLOCKLISTED, hasCode, toError } from '../../ceph/support/errors.js';
import { deferred, type Deferred } from '../../ceph/support/wait.js';
import type { BlockDevice } from '../../nbd/block-device.js';
import { IoMeter } from '../io-meter.js';
import type { IoCounts } from '../control/protocol.js';
import type { FairShare } from './fair-share.js';

const SLOW_MS = 10_000;

interface Request {
  since: number;
  /** Ends the wait for the image's answer. */
  reject: ((error: Error) => void) | undefined;
}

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
  readonly #requests = new Set<Request>();
  readonly #meters = {
    read: new IoMeter('read'),
    write: new IoMeter('write'),
    flush: new IoMeter('flush'),
    discard: new IoMeter('discard'),
    writeZeroes: new IoMeter('write_zeroes'),
  };
  #state: State = { name: 'holding', changed: deferred() };

  constructor(
    public size: number,
    readonly readOnly: boolean,
    private readonly share: FairShare,
    /** Must lead to `hold` or `fail` at once, unless that image has been replaced already. */
    private readonly onBlocklisted: (image: BlockDevice, error: Error) => void,
  ) {}

  get needsFlush(): boolean {
    return this.#state.name !== 'connected' || this.#state.image.needsFlush;
  }

  /** The ages in milliseconds of the requests that have been waiting for long. */
  get slowRequests(): number[] {
    const now = performance.now();
    return Array.from(this.#requests, ({ since }) => now - since).filter((age) => age > SLOW_MS);
  }

  get io(): IoCounts[] {
    return Object.values(this.#meters).map((meter) => meter.counts);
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

  /** After `fail`, also fails the requests that an image still has. They may take effect all the same. */
  failUnanswered(error: Error): void {
    for (const { reject } of this.#requests) reject?.(error);
  }

  async resize(size: number): Promise<void> {
    this.size = size;
    for (const listener of this.#resizeListeners) await listener(size);
  }

  read(offset: number, length: number): Promise<Buffer[]> {
    return this.#run(this.#meters.read, length, (image) => image.read(offset, length));
  }

  write(offset: number, data: Buffer): Promise<void> {
    return this.#run(this.#meters.write, data.length, (image) => image.write(offset, data));
  }

  discard(offset: number, length: number): Promise<void> {
    return this.#run(this.#meters.discard, length, (image) => image.discard(offset, length));
  }

  writeZeroes(offset: number, length: number, options?: { keepAllocated?: boolean }): Promise<void> {
    return this.#run(this.#meters.writeZeroes, length, (image) => image.writeZeroes(offset, length, options));
  }

  flush(): Promise<void> {
    return this.#run(this.#meters.flush, 0, (image) => image.flush());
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

  async #run<T>(meter: IoMeter, bytes: number, call: (image: BlockDevice) => Promise<T>): Promise<T> {
    const request: Request = { since: performance.now(), reject: undefined };
    let failed = false;
    this.#requests.add(request);
    const turn = this.share.enter(request.since);
    if (turn) await turn;
    try {
      for (;;) {
        const state = this.#state;
        if (state.name === 'failed') throw state.error;
        if (state.name === 'holding') {
          await state.changed.promise;
          continue;
        }
        try {
          return await new Promise<T>((resolve, reject) => {
            request.reject = reject;
            call(state.image).then(resolve, reject);
          });
        } catch (error) {
          if (this.#state === state && hasCode(error, BLOCKLISTED)) this.onBlocklisted(state.image, toError(error));
          // An image that has been replaced fails its requests with whatever its closing brings.
          if (this.#state === state) throw error;
        }
      }
    } catch (error) {
      failed = true;
      throw error;
    } finally {
      meter.count(performance.now() - request.since, bytes, failed);
      this.#requests.delete(request);
      this.share.leave();
    }
  }
}
