import { Socket, type SocketConstructorOpts } from 'node:net';
import { toError } from '../ceph/support/errors.js';
import type { Log } from '../ceph/support/log.js';
import { deferred } from '../ceph/support/wait.js';
import type { BlockDevice } from './block-device.js';
import { negotiate } from './negotiation.js';
import { Command, LONGEST_PAYLOAD, wireError } from './protocol.js';
import { commandName, execute, requestStep, type Request } from './requests.js';
import { StreamParser } from './stream-parser.js';

export interface ConnectionOptions {
  log: Log;
  /** The export's names, for a client that negotiates. The kernel does not. */
  names?: readonly string[];
  /** How many bytes the requests in flight may hold. One request is always let in. */
  budget?: number;
}

/** What any request counts for, so that the budget also bounds their number. */
const REQUEST_COST = 16 * 1024;
const FAILURE_LOG_INTERVAL_MS = 1000;

/**
 * - `draining`: reads to the end of the current request and no further.
 * - `finishing`: reads nothing, and answers what it has.
 * - `broken`: the socket is gone; requests that reached the device are still awaited.
 */
type State = 'serving' | 'draining' | 'finishing' | 'broken';

/** Serves a block device to one NBD client. */
export class NbdConnection {
  readonly #socket: Socket;
  readonly #parser: StreamParser;
  readonly #requests = requestStep((request) => this.#waiting.push(request));
  readonly #closed = deferred();
  readonly #log: Log;
  readonly #budget: number;
  #state: State = 'serving';
  #paused = false;
  #waiting: Request[] = [];
  /** The cost of requests from their start until the socket has taken their reply. */
  #spent = 0;
  #outgoing: Buffer[] = [];
  #outgoingCost = 0;
  #lastFailureLog = 0;

  /** Takes over the descriptor of a connected stream socket. */
  constructor(
    descriptor: number,
    private readonly device: BlockDevice,
    { log, names, budget = LONGEST_PAYLOAD }: ConnectionOptions,
  ) {
    this.#log = log;
    this.#budget = budget;
    const send = (bytes: Buffer): void => this.#send(bytes, undefined, this.#spend(bytes.length));
    this.#parser = new StreamParser(
      names ? negotiate({ device, names, send, transmission: this.#requests }) : this.#requests,
    );
    const onread = {
      buffer: () => this.#parser.space(this.#state === 'draining'),
      callback: (count: number) => this.#receive(count),
    };
    this.#socket = new Socket({ fd: descriptor, allowHalfOpen: true, onread } as SocketConstructorOpts);
    this.#socket.on('error', (error) => this.#break(error));
    this.#socket.on('end', () => this.#finish());
  }

  /** Resolves once the descriptor is closed and none of the connection's requests can still reach the device. */
  get closed(): Promise<void> {
    return this.#closed.promise;
  }

  /**
   * Answers every request that it has begun to read, then closes the descriptor without shutting the socket down.
   * Whoever holds a copy of the descriptor can carry on at the next request.
   */
  drain(): Promise<void> {
    if (this.#state === 'serving') this.#state = 'draining';
    this.#proceed();
    return this.closed;
  }

  /** Whether it ended on an error, and so at an unknown place in the stream. */
  get broken(): boolean {
    return this.#state === 'broken';
  }

  /** Hangs up at once. */
  destroy(): Promise<void> {
    this.#break();
    return this.closed;
  }

  #receive(count: number): boolean {
    try {
      this.#parser.advance(count);
    } catch (error) {
      this.#break(toError(error));
    }
    if (this.#parser.finished) this.#finish();
    else this.#proceed();
    return true;
  }

  #finish(): void {
    if (this.#state !== 'broken') this.#state = 'finishing';
    this.#proceed();
  }

  #break(error?: Error): void {
    if (this.#state === 'broken') return;
    if (error) this.#log.warn({ error: error.message }, 'closing an NBD connection');
    this.#state = 'broken';
    this.#waiting = [];
    this.#socket.destroy();
    this.#proceed();
  }

  /** Starts what the budget allows, and decides whether to read on. */
  #proceed(): void {
    let started = 0;
    for (const request of this.#waiting) {
      const cost = costOf(request);
      if (this.#spent > 0 && this.#spent + cost > this.#budget) break;
      this.#start(request, this.#spend(cost));
      started++;
    }
    if (started > 0) this.#waiting.splice(0, started);

    if (this.#state === 'draining' && this.#parser.isBefore(this.#requests)) this.#state = 'finishing';
    const ending = this.#state === 'finishing' || this.#state === 'broken';
    if (ending && this.#spent === 0) {
      this.#socket.destroy();
      return this.#closed.resolve();
    }
    const pause = ending || this.#waiting.length > 0;
    if (pause === this.#paused) return;
    this.#paused = pause;
    if (pause) this.#socket.pause();
    else this.#socket.resume();
  }

  #spend(cost: number): number {
    this.#spent += cost;
    return cost;
  }

  #start(request: Request, cost: number): void {
    const fail = (error: unknown): void => {
      this.#logFailure(request, toError(error));
      request.reply.writeUInt32BE(wireError(error), 4);
      this.#send(request.reply, undefined, cost);
    };
    try {
      execute(this.device, request).then((data) => this.#send(request.reply, data, cost), fail);
    } catch (error) {
      fail(error);
    }
  }

  #logFailure({ command, offset, length }: Request, error: Error): void {
    const now = Date.now();
    if (now - this.#lastFailureLog < FAILURE_LOG_INTERVAL_MS) return;
    this.#lastFailureLog = now;
    this.#log.warn({ offset, length, error: error.message }, `an NBD ${commandName(command)} failed`);
  }

  #send(header: Buffer, data: Buffer[] | void, cost: number): void {
    if (this.#outgoing.length === 0) setImmediate(() => this.#writeOut());
    this.#outgoing.push(header);
    if (data) for (const piece of data) this.#outgoing.push(piece);
    this.#outgoingCost += cost;
  }

  /** All replies of one turn of the event loop leave in one writev. */
  #writeOut(): void {
    const pieces = this.#outgoing;
    const cost = this.#outgoingCost;
    this.#outgoing = [];
    this.#outgoingCost = 0;
    const written = (): void => {
      this.#spent -= cost;
      this.#proceed();
    };
    if (this.#state === 'broken') return written();
    this.#socket.cork();
    pieces.forEach((piece, index) => this.#socket.write(piece, index === pieces.length - 1 ? written : undefined));
    this.#socket.uncork();
  }
}

function costOf({ command, length }: Request): number {
  const holdsData = command === Command.read || command === Command.write;
  return REQUEST_COST + (holdsData ? Math.min(length, LONGEST_PAYLOAD) : 0);
}
