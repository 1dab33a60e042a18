import { connect, type Socket } from 'node:net';
import type { EntityAddress } from '../encoding/address.js';
import { CephError, hasCode, toError } from '../support/errors.js';
import { Condition } from '../support/wait.js';
import { ReceiveBuffer } from './receive-buffer.js';

/** Silence is counted in ticks rather than by the clock, so that a stall of our own process is not blamed on the peer. */
const TICK_MS = 5000;
const HANDSHAKE_TICKS = 2;
const SILENT_TICKS = 6;

export interface LinkListener {
  /** Consumes one thing from the input, if it is all there. If it throws, the link breaks. */
  consumeNext(): boolean;
  /** The peer has been quiet for a while. */
  onSilence(): void;
  /** The last chance to add to the batch that is about to be written. */
  beforeFlush(): void;
  onBroken(error: Error): void;
}

/** One TCP connection. The handshake pulls its input piece by piece; after `run`, the input is pushed. */
export class Link {
  readonly input = new ReceiveBuffer();
  readonly #socket: Socket;
  readonly #arrived = new Condition();
  readonly #timer = setInterval(() => this.#tick(), TICK_MS).unref();
  #listener: LinkListener | undefined;
  #failure: Error | undefined;
  #outgoing: Buffer[] = [];
  #written: Buffer[] | undefined = [];
  #flushScheduled = false;
  #silentTicks = 0;

  constructor({ host, port }: EntityAddress) {
    this.input.transcript = [];
    this.#socket = connect({
      host,
      port,
      noDelay: true,
      onread: { buffer: () => this.input.space(), callback: (length) => this.#onRead(length) },
    });
    this.#socket.on('error', (error) => {
      this.#break(hasCode(error, 'ECONNREFUSED') ? new CephError('ECONNREFUSED', 'connection refused') : error);
    });
    this.#socket.on('close', () => this.#break(new CephError('ECONNRESET', 'the peer closed the connection')));
  }

  /** Append to this. All that is added within one turn of the event loop goes out in one system call. */
  batch(): Buffer[] {
    if (!this.#flushScheduled) {
      this.#flushScheduled = true;
      setImmediate(this.#flush);
    }
    return this.#outgoing;
  }

  nextBytes(length: number): Promise<Buffer> {
    return this.pull(() => this.input.take(length));
  }

  /** Waits until `take` finds what it wants in the input. */
  async pull<T>(take: () => T | undefined): Promise<T> {
    let value: T | undefined;
    await this.#arrived.until(() => {
      // A daemon says why it refuses us and then hangs up, so what has arrived goes before the failure.
      value = take();
      if (value === undefined && this.#failure) throw this.#failure;
      return value !== undefined;
    }, 'the handshake');
    return value!;
  }

  /** All bytes sent and consumed so far. They are no longer recorded after this. */
  endTranscripts(): { sent: Buffer; received: Buffer } {
    const sent = Buffer.concat([...(this.#written ?? []), ...this.#outgoing]);
    const received = Buffer.concat(this.input.transcript ?? []);
    this.#written = this.input.transcript = undefined;
    return { sent, received };
  }

  /** Ends the handshake. What came behind it is delivered in a later tick. */
  run(listener: LinkListener): void {
    if (this.#failure) throw this.#failure;
    this.#written = this.input.transcript = undefined;
    this.#listener = listener;
    this.#silentTicks = 0;
    process.nextTick(() => this.#deliver());
  }

  /** Hands what is queued to the kernel, and then hangs up without telling the listener. */
  close(): void {
    this.#flush();
    this.#listener = undefined;
    this.#break(new CephError('ENOTCONN', 'the connection was closed'));
  }

  #break(reason: Error): void {
    if (this.#failure) return;
    this.#failure = reason;
    this.#outgoing = [];
    clearInterval(this.#timer);
    this.#socket.destroy();
    this.#arrived.notify();
    this.#listener?.onBroken(reason);
  }

  readonly #flush = (): void => {
    if (this.#failure) return;
    this.#listener?.beforeFlush();
    this.#flushScheduled = false;
    const pieces = this.#outgoing;
    this.#outgoing = [];
    this.#written?.push(...pieces);
    this.#socket.cork();
    for (const piece of pieces) this.#socket.write(piece);
    this.#socket.uncork();
  };

  #onRead(length: number): boolean {
    this.input.received(length);
    if (this.#listener) {
      this.#silentTicks = 0;
      this.#deliver();
    } else {
      this.#arrived.notify();
    }
    return true;
  }

  /** Bad bytes, in the framing or in a message, end this link and nothing else. */
  #deliver(): void {
    try {
      while (!this.#failure && this.#listener!.consumeNext());
    } catch (error) {
      this.#break(toError(error));
    }
  }

  #tick(): void {
    const limit = this.#listener ? SILENT_TICKS : HANDSHAKE_TICKS;
    if (++this.#silentTicks >= limit) {
      const what = this.#socket.connecting ? 'no TCP connection' : 'no answer';
      this.#break(new CephError('ETIMEDOUT', `${what} in ${(limit * TICK_MS) / 1000} s`));
    } else if (this.#silentTicks > 1) {
      this.#listener?.onSilence();
    }
  }
}
