import { connect, type Socket } from 'node:net';
import type { EntityAddress } from '../encoding/address.js';
import { CephError, hasCode, toError } from '../support/errors.js';
import { Condition } from '../support/wait.js';
import { ReceiveBuffer } from './receive-buffer.js';
import { SendQueue } from './send-queue.js';

/** Silence is counted in ticks rather than by the clock, so that a stall of our own process is not blamed on the peer. */
const TICK_MS = 5000;
const HANDSHAKE_TICKS = 2;
const SILENT_TICKS = 6;
/** Ceph's `ms_connection_idle_timeout`. */
const BUSY_TICKS = 180;
/** A monitor drops a session that has sent it nothing for `mon_session_timeout`, however much it has been sent. */
const KEEPALIVE_TICKS = 2;

export interface LinkListener {
  /** Consumes one thing from the input, if it is all there. If it throws, the link breaks. */
  consumeNext(): boolean;
  /**
   * Whether a silent daemon keeps the link while its host answers. One that is overloaded stops reading, keepalives
   * included, and starting over would only put our requests at the back of its queue again.
   */
  readonly waitsForBusyPeer: boolean;
  sendKeepalive(): void;
  /** The last chance to add to the batch that is about to be written. */
  beforeFlush(): void;
  onBroken(error: Error): void;
}

/** The sender's hold on a message that must not arrive once it has been given up. */
export interface Receipt {
  /**
   * Breaks the link unless the message has reached the daemon's host, where it is beyond recall. TCP cannot leave bytes
   * out, so the other messages on that link have to be sent again.
   */
  recall(): void;
}

/** One receipt serves all the messages of a batch. */
interface BatchReceipt extends Receipt {
  /** The position in the send queue at which the batch ends, once it has been written. */
  end: number | undefined;
}

/**
 * One TCP connection. The handshake pulls its input piece by piece; after `run`, the input is pushed. A link that
 * breaks sends nothing more, so a message that is sent again on the next one is never followed by its first copy.
 */
export class Link {
  readonly input = new ReceiveBuffer();
  readonly #socket: Socket;
  readonly #queue: SendQueue;
  readonly #arrived = new Condition();
  readonly #timer = setInterval(() => this.#tick(), TICK_MS).unref();
  #listener: LinkListener | undefined;
  #failure: Error | undefined;
  #outgoing: Buffer[] = [];
  #written: Buffer[] | undefined = [];
  #lastReceipt: BatchReceipt | undefined;
  #flushScheduled = false;
  #ticks = 0;
  #silentTicks = 0;

  constructor({ host, port }: EntityAddress) {
    this.input.transcript = [];
    this.#socket = connect({
      host,
      port,
      noDelay: true,
      // Otherwise Node answers the peer's FIN with a shutdown, which delivers what is queued and rules out a reset.
      allowHalfOpen: true,
      onread: { buffer: () => this.input.space(), callback: (length) => this.#onRead(length) },
    });
    this.#queue = new SendQueue(this.#socket);
    this.#socket.on('error', (error) => {
      this.#break(hasCode(error, 'ECONNREFUSED') ? new CephError('ECONNREFUSED', 'connection refused') : error);
    });
    this.#socket.on('end', () => this.#break(new CephError('ECONNRESET', 'the peer closed the connection')));
  }

  /** Append to this. All that is added within one turn of the event loop goes out in one system call. */
  batch(): Buffer[] {
    if (!this.#flushScheduled) {
      this.#flushScheduled = true;
      setImmediate(this.#flush);
    }
    return this.#outgoing;
  }

  /** For what has just been added to the batch. */
  receipt(): Receipt {
    if (this.#lastReceipt && this.#lastReceipt.end === undefined) return this.#lastReceipt;
    const receipt: BatchReceipt = {
      end: undefined,
      recall: () => {
        if (this.#failure || this.#hasDelivered(receipt)) return;
        this.reset('to recall a cancelled request');
      },
    };
    return (this.#lastReceipt = receipt);
  }

  /** Breaks the link, as a fault of the network would. */
  reset(purpose: string): void {
    this.#break(new CephError('ECONNABORTED', `it was reset ${purpose}`));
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

  /**
   * Hangs up without telling the listener. Nobody waits for answers after this, so messages with a receipt are recalled.
   * If none of those is under way, the kernel goes on to deliver the others.
   */
  close(): void {
    const last = this.#lastReceipt;
    if (!last || last.end !== undefined) this.#flush();
    this.#listener = undefined;
    if (!this.#failure && (!last || this.#hasDelivered(last))) this.#queue.finish();
    this.#break(new CephError('ENOTCONN', 'the connection was closed'));
  }

  #hasDelivered({ end }: BatchReceipt): boolean {
    return end !== undefined && this.#queue.hasDelivered(end);
  }

  #break(reason: Error): void {
    if (this.#failure) return;
    this.#failure = reason;
    this.#outgoing = [];
    clearInterval(this.#timer);
    this.#queue.discard();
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
    this.#queue.write(pieces);
    if (this.#lastReceipt) this.#lastReceipt.end ??= this.#queue.length;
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
    if (++this.#silentTicks >= this.#silenceLimit()) {
      const what = this.#socket.connecting ? 'no TCP connection' : 'no answer';
      this.#break(new CephError('ETIMEDOUT', `${what} in ${(this.#silentTicks * TICK_MS) / 1000} s`));
    } else if (++this.#ticks % KEEPALIVE_TICKS === 0) {
      this.#listener?.sendKeepalive();
    }
  }

  #silenceLimit(): number {
    if (!this.#listener) return HANDSHAKE_TICKS;
    if (!this.#listener.waitsForBusyPeer || this.#silentTicks < SILENT_TICKS) return SILENT_TICKS;
    // If nothing tells, a dead host is left to TCP's own timeout and to the cluster's maps.
    return (this.#queue.unansweredMs() ?? 0) > KEEPALIVE_TICKS * TICK_MS ? SILENT_TICKS : BUSY_TICKS;
  }
}
