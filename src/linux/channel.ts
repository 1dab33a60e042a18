import { closeSync } from 'node:fs';
import { constants } from 'node:os';
import { CephError, toError } from '../ceph/support/errors.js';
import { deferred } from '../ceph/support/wait.js';
import { addon } from './addon.js';
import { DescriptorWatch, duplicate, WOULD_BLOCK } from './descriptor.js';
import { systemError } from './system-call.js';
import { peerCredentials, type PeerCredentials } from './unix-socket.js';

/** A frame is the length of its JSON and the number of its descriptors, each a u32, and then the JSON. */
const HEADER_BYTES = 8;
const LONGEST_MESSAGE = 64 * 2 ** 20;
const MOST_DESCRIPTORS = 253;
const READS_PER_TURN = 64;
const PEER_GONE = [-constants.errno.EPIPE, -constants.errno.ECONNRESET];

export interface ChannelListener {
  /** The descriptors are the listener's to close. Throwing closes the channel with that error. */
  onMessage(message: unknown, descriptors: number[]): void;
  /** Called once, when the peer goes or something fails; not after `close` or `destroy`. */
  onClose(error?: Error): void;
}

interface Outgoing {
  bytes: Buffer;
  descriptors: number[];
}

function closeAll(descriptors: number[]): void {
  for (const descriptor of descriptors.splice(0)) closeSync(descriptor);
}

function checkLimits(length: number, descriptors: number): void {
  if (length > 0 && length <= LONGEST_MESSAGE && descriptors <= MOST_DESCRIPTORS) return;
  throw new CephError(
    'EMSGSIZE',
    `a message has ${length} bytes and ${descriptors} descriptors; ` +
      `it may have 1 to ${LONGEST_MESSAGE} and up to ${MOST_DESCRIPTORS}`,
  );
}

/** JSON messages, with descriptors attached, over a Unix stream socket that it owns. */
export class Channel {
  readonly peer: PeerCredentials;
  readonly #socket: number;
  readonly #listener: ChannelListener;
  readonly #watch: DescriptorWatch;
  readonly #outgoing: Outgoing[] = [];
  readonly #closed = deferred();
  #state: 'open' | 'closing' | 'closed' = 'open';

  readonly #header = Buffer.alloc(HEADER_BYTES);
  readonly #arrived: number[] = [];
  /** The header or the body, whichever is being read. */
  #part = this.#header;
  #filled = 0;

  constructor(socket: number, listener: ChannelListener) {
    this.#socket = socket;
    this.#listener = listener;
    this.peer = peerCredentials(socket);
    this.#watch = new DescriptorWatch(socket, () => this.#onReady());
    this.#watch.want(true);
  }

  /** The descriptors stay the caller's, who may close them at once. On a closed channel the message is dropped. */
  send(message: unknown, descriptors: readonly number[] = []): void {
    if (this.#state !== 'open') return;
    const json = JSON.stringify(message);
    const length = Buffer.byteLength(json);
    checkLimits(length, descriptors.length);
    const bytes = Buffer.allocUnsafe(HEADER_BYTES + length);
    bytes.writeUInt32LE(length, 0);
    bytes.writeUInt32LE(descriptors.length, 4);
    bytes.write(json, HEADER_BYTES);
    const copies: number[] = [];
    try {
      for (const descriptor of descriptors) copies.push(duplicate(descriptor));
    } catch (error) {
      closeAll(copies);
      throw error;
    }
    this.#outgoing.push({ bytes, descriptors: copies });
    // A failure is met again from the event loop, so that the listener is never called from within `send`.
    if (this.#outgoing.length === 1) this.#flush();
    this.#watch.want(true, this.#outgoing.length > 0);
  }

  /** Delivers no more messages, and closes once all that were sent have left or the peer has gone. */
  close(): Promise<void> {
    if (this.#outgoing.length === 0) this.destroy();
    else this.#state = 'closing';
    return this.#closed.promise;
  }

  /** Closes now, dropping what has not left. */
  destroy(): void {
    if (this.#state === 'closed') return;
    this.#state = 'closed';
    this.#watch.close();
    closeSync(this.#socket);
    closeAll(this.#arrived);
    this.#dropOutgoing();
    this.#closed.resolve();
  }

  #dropOutgoing(): void {
    for (const { descriptors } of this.#outgoing.splice(0)) closeAll(descriptors);
  }

  #end(error?: Error): void {
    const wasOpen = this.#state === 'open';
    this.destroy();
    if (wasOpen) this.#listener.onClose(error);
  }

  #onReady(): void {
    let outcome: 'more' | 'drained' | 'ended' = 'more';
    try {
      const result = this.#flush();
      // What the peer sent before it went is still to be read.
      if (PEER_GONE.includes(result)) this.#dropOutgoing();
      else if (result < 0) throw systemError(result, 'send a message');
      for (let reads = 0; reads < READS_PER_TURN && outcome === 'more' && this.#state !== 'closed'; reads++) {
        outcome = this.#receive();
      }
    } catch (error) {
      return this.#end(toError(error));
    }
    if (outcome === 'ended' || (this.#state === 'closing' && this.#outgoing.length === 0)) return this.#end();
    this.#watch.want(true, this.#outgoing.length > 0);
  }

  /** Sends what the socket will take. Returns 0, or a negative errno. */
  #flush(): number {
    for (let next; (next = this.#outgoing[0]);) {
      const sent = addon().send(this.#socket, next.bytes, next.descriptors);
      if (sent < 0) return sent === WOULD_BLOCK ? 0 : sent;
      closeAll(next.descriptors);
      next.bytes = next.bytes.subarray(sent);
      if (next.bytes.length === 0) this.#outgoing.shift();
    }
    return 0;
  }

  /** Never reads past the end of a frame, so the descriptors that arrive are always the current frame's. */
  #receive(): 'more' | 'drained' | 'ended' {
    const length = addon().receive(this.#socket, this.#part.subarray(this.#filled), this.#arrived);
    if (length === WOULD_BLOCK) return 'drained';
    if (length === 0 || PEER_GONE.includes(length)) {
      if (this.#part === this.#header && this.#filled === 0) return 'ended';
      throw new CephError('ECONNRESET', 'the peer went away in the middle of a message');
    }
    if (length < 0) throw systemError(length, 'receive a message');
    checkLimits(length, this.#arrived.length);
    this.#filled += length;
    if (this.#filled < this.#part.length) return 'more';
    this.#filled = 0;
    if (this.#part === this.#header) this.#beginBody();
    else this.#deliver();
    return 'more';
  }

  #beginBody(): void {
    const length = this.#header.readUInt32LE(0);
    checkLimits(length, this.#header.readUInt32LE(4));
    this.#part = Buffer.allocUnsafe(length);
  }

  #deliver(): void {
    const json = this.#part.toString();
    this.#part = this.#header;
    const declared = this.#header.readUInt32LE(4);
    if (declared !== this.#arrived.length) {
      throw new CephError('EBADMSG', `a message declares ${declared} descriptors and has ${this.#arrived.length}`);
    }
    let message: unknown;
    try {
      message = JSON.parse(json);
    } catch {
      // The parser's own message quotes the text, which may hold a key.
      throw new CephError('EBADMSG', 'a message is not JSON');
    }
    if (this.#state === 'open') this.#listener.onMessage(message, this.#arrived.splice(0));
    else closeAll(this.#arrived);
  }
}
