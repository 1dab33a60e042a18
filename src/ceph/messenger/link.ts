import { connect, type Socket } from 'node:net';
import type { EntityAddress } from '../encoding/address.js';
import { Decoder } from '../encoding/decoder.js';
import { Encoder, timestampOf } from '../encoding/encoder.js';
import { CephError, hasCode, toError } from '../support/errors.js';
import { Condition } from '../support/wait.js';
import { FrameReader } from './frame-reader.js';
import { Tag, type Frame, type FrameCodec, type Segments } from './frame.js';

/** Twice what an OSD lets one object hold by default, and more than any map. */
const LARGEST_FRAME = 256 * 1024 * 1024;

/** Silence is counted in ticks rather than by the clock, so that a stall of our own process is not blamed on the peer. */
const TICK_MS = 5000;
const HANDSHAKE_TICKS = 2;
const SILENT_TICKS = 6;

export interface LinkListener {
  onFrame(frame: Frame): void;
  /** The last chance to add frames to the batch that is about to be written. */
  beforeFlush(): void;
  onBroken(error: Error): void;
}

/** One TCP connection that carries frames. The handshake pulls them one by one; after `run`, they are pushed. */
export class Link {
  readonly #socket: Socket;
  readonly #reader = new FrameReader();
  readonly #arrived = new Condition();
  readonly #timer = setInterval(() => this.#tick(), TICK_MS).unref();
  #listener: LinkListener | undefined;
  #failure: Error | undefined;
  #outgoing: Buffer[] = [];
  #sentTranscript: Buffer[] | undefined = [];
  #flushScheduled = false;
  #silentTicks = 0;

  constructor({ host, port }: EntityAddress) {
    this.#reader.transcript = [];
    this.#socket = connect({
      host,
      port,
      noDelay: true,
      onread: { buffer: () => this.#reader.space(), callback: (length) => this.#onRead(length) },
    });
    this.#socket.on('error', (error) => {
      this.destroy(hasCode(error, 'ECONNREFUSED') ? new CephError('ECONNREFUSED', 'connection refused') : error);
    });
    this.#socket.on('close', () => this.destroy(new CephError('ECONNRESET', 'the peer closed the connection')));
  }

  sendBytes(bytes: Buffer): void {
    this.#outgoing.push(bytes);
    this.#sentTranscript?.push(bytes);
    this.scheduleFlush();
  }

  send(tag: number, segments: Segments): void {
    const start = this.#outgoing.length;
    this.#reader.codec.encode(tag, segments, this.#outgoing);
    this.#sentTranscript?.push(...this.#outgoing.slice(start));
    this.scheduleFlush();
  }

  /** Sends a frame of one segment. */
  sendControl(tag: number, payload: Encoder): void {
    this.send(tag, [[payload.finish()]]);
  }

  nextBytes(length: number): Promise<Buffer> {
    return this.#pull(() => this.#reader.bytes(length));
  }

  async nextControl(): Promise<{ tag: number; payload: Decoder }> {
    const { tag, segments } = await this.#pull(() => this.#reader.frame());
    return { tag, payload: new Decoder(segments[0]!) };
  }

  async #pull<T>(take: () => T | undefined): Promise<T> {
    let value: T | undefined;
    await this.#arrived.until(() => {
      // A daemon says why it refuses us and then hangs up, so what has arrived goes before the failure.
      value = take();
      if (value === undefined && this.#failure) throw this.#failure;
      return value !== undefined;
    }, 'the handshake');
    return value!;
  }

  /** Switches to the agreed mode. Returns all bytes so far, which each side signs to prove that none was changed. */
  finishAuthentication(codec: FrameCodec): { sent: Buffer; received: Buffer } {
    const transcripts = {
      sent: Buffer.concat(this.#sentTranscript!),
      received: Buffer.concat(this.#reader.transcript!),
    };
    this.#sentTranscript = this.#reader.transcript = undefined;
    this.#reader.codec = codec;
    return transcripts;
  }

  /** Ends the handshake. Frames that came behind it are delivered in a later tick. */
  run(listener: LinkListener): void {
    if (this.#failure) throw this.#failure;
    this.#listener = listener;
    this.#reader.limit = LARGEST_FRAME;
    this.#silentTicks = 0;
    process.nextTick(() => this.#deliver());
  }

  destroy(reason: Error): void {
    if (this.#failure) return;
    this.#failure = reason;
    this.#outgoing = [];
    clearInterval(this.#timer);
    this.#socket.destroy();
    this.#arrived.notify();
    this.#listener?.onBroken(reason);
  }

  /** Hands what is queued to the kernel, and then hangs up without telling the listener. */
  close(): void {
    this.#flush();
    this.#listener = undefined;
    this.destroy(new CephError('ENOTCONN', 'the connection was closed'));
  }

  /** Everything sent within one turn of the event loop goes out in one system call. */
  scheduleFlush(): void {
    if (this.#flushScheduled) return;
    this.#flushScheduled = true;
    setImmediate(this.#flush);
  }

  readonly #flush = (): void => {
    if (this.#failure) return;
    this.#listener?.beforeFlush();
    this.#flushScheduled = false;
    const pieces = this.#outgoing;
    this.#outgoing = [];
    this.#socket.cork();
    for (const piece of pieces) this.#socket.write(piece);
    this.#socket.uncork();
  };

  #onRead(length: number): boolean {
    this.#reader.received(length);
    if (this.#listener) {
      this.#silentTicks = 0;
      this.#deliver();
    } else {
      this.#arrived.notify();
    }
    return true;
  }

  /** Bad bytes, in a frame or in the message that it holds, end this link and nothing else. */
  #deliver(): void {
    try {
      for (let frame; !this.#failure && (frame = this.#reader.frame());) {
        if (frame.tag === Tag.keepalive) this.send(Tag.keepaliveAck, [frame.segments]);
        else if (frame.tag !== Tag.keepaliveAck) this.#listener!.onFrame(frame);
      }
    } catch (error) {
      this.destroy(toError(error));
    }
  }

  #tick(): void {
    const limit = this.#listener ? SILENT_TICKS : HANDSHAKE_TICKS;
    if (++this.#silentTicks >= limit) {
      const what = this.#socket.connecting ? 'no TCP connection' : 'no answer';
      this.destroy(new CephError('ETIMEDOUT', `${what} in ${(limit * TICK_MS) / 1000} s`));
    } else if (this.#listener && this.#silentTicks > 1) {
      this.sendControl(Tag.keepalive, new Encoder(8).time(timestampOf(Date.now())));
    }
  }
}
