import { randomBytes } from 'node:crypto';
import type { Channel } from './channel.js';
import type { OutgoingMessage, SequencedMessage } from './message.js';

const newCookie = (): bigint => randomBytes(8).readBigUInt64LE() | 1n;

/** The numbering of messages to and from one daemon, which a lossless session carries from socket to socket. */
export class Session {
  /** The features that both sides have. */
  features = 0n;
  /** Whether the daemon has agreed to keep the session when its socket breaks. */
  resumable = false;
  clientCookie = newCookie();
  serverCookie = 0n;
  /** Counts the session's sockets. */
  connectSequence = 0;
  /** The number of the last message from the daemon. */
  received = 0;
  #sent = 0;
  #lastAcknowledged = 0;
  /** Messages that the daemon may not have. The last has the number `#sent`. */
  #unacknowledged: OutgoingMessage[] = [];

  constructor(
    readonly wantsLossless: boolean,
    private readonly onReset: (reason: Error) => void,
  ) {}

  /** Without a channel, the message waits for `replay`. */
  send(message: OutgoingMessage, channel: Channel | undefined): void {
    if (channel) this.#transmit(channel, message, this.#sent + 1);
    this.#sent++;
    if (!channel || this.resumable) this.#unacknowledged.push(message);
  }

  /** Says whether there was anything to send. */
  replay(channel: Channel): boolean {
    const count = this.#unacknowledged.length;
    let sequence = this.#sent - count;
    for (const message of this.#unacknowledged) this.#transmit(channel, message, ++sequence);
    if (!this.resumable) this.#unacknowledged = [];
    return count > 0;
  }

  #transmit(channel: Channel, message: OutgoingMessage, sequence: number): void {
    channel.sendMessage(message, sequence, this.received);
    // Messenger v1 has no room in a message for an acknowledgement.
    if (channel.mode !== 'v1') this.#lastAcknowledged = this.received;
  }

  /** Whether the message is new. */
  accept(message: SequencedMessage): boolean {
    if (message.sequence <= this.received) return false;
    this.received = message.sequence;
    this.peerHas(message.acknowledged);
    return true;
  }

  peerHas(sequence: number): void {
    const count = this.#unacknowledged.length - (this.#sent - sequence);
    if (count > 0) this.#unacknowledged.splice(0, count);
  }

  acknowledge(channel: Channel): void {
    if (!this.resumable || this.#lastAcknowledged === this.received) return;
    this.#lastAcknowledged = this.received;
    channel.sendAcknowledgement(this.received);
  }

  /** The daemon never finished setting the session up. Start it again, with what we have yet to deliver. */
  restart(): void {
    this.resumable = false;
    this.connectSequence = this.received = this.#lastAcknowledged = 0;
  }

  /** The session is lost, with every message in it. */
  reset(reason: Error): void {
    this.restart();
    this.#unacknowledged = [];
    this.#sent = 0;
    this.clientCookie = newCookie();
    this.onReset(reason);
  }
}
