import { AuthMethod } from '../auth/exchange.js';
import type { Tickets } from '../auth/tickets.js';
import { decodeAuthReply, encodeAuthRequest } from '../messenger/auth-messages.js';
import type { IncomingMessage } from '../messenger/message.js';
import { CephError } from '../support/errors.js';
import type { Log } from '../support/log.js';
import type { MonitorSession } from './hunt.js';

/** So that a daemon which keeps refusing new tickets does not have us hammer the monitor. */
const SHORTEST_INTERVAL_MS = 500;
const LONGEST_INTERVAL_MS = 24 * 3600 * 1000;

/** Adopts the tickets of one monitor session, and renews them over it before they expire. */
export class TicketRenewal {
  /** Whether the monitor refused the key when it was last shown. */
  keyRefused = false;
  #awaiting: 'nothing' | 'answer to key' | 'answer to ticket' = 'nothing';
  #askedAt = -Infinity;
  #timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly session: MonitorSession,
    private readonly tickets: Tickets,
    private readonly log: Log,
  ) {
    this.#adopt();
  }

  renewSoon(): void {
    this.#schedule(0);
  }

  stop(): void {
    clearTimeout(this.#timer);
  }

  onReply(message: IncomingMessage): void {
    const { login } = this.session;
    const { result, payload } = decodeAuthReply(message);
    if (this.#awaiting === 'answer to key') this.keyRefused = result < 0;
    if (result >= 0) {
      login.finish(login.globalId, payload);
      this.#awaiting = 'nothing';
      this.#adopt();
    } else if (this.#awaiting === 'answer to key') {
      const user = `client.${this.tickets.user}`;
      this.log.error(
        {},
        `the key of ${user} is no longer accepted; without the new one, I/O stops when this monitor session ends`,
      );
      this.#ask('answer to ticket', login.requestByTicket());
    } else {
      throw CephError.fromResult(result, 'renewing tickets');
    }
  }

  #adopt(): void {
    this.tickets.adopt(this.session.login);
    this.#schedule(this.tickets.renewAt);
  }

  #schedule(at: number): void {
    clearTimeout(this.#timer);
    const { login } = this.session;
    if (login.method !== AuthMethod.cephx) return;
    const delay = Math.max(at, this.#askedAt + SHORTEST_INTERVAL_MS) - performance.now();
    const renew = (): void => {
      if (this.#awaiting !== 'nothing') return;
      if (this.tickets.key) this.#ask('answer to key', login.requestByKey());
      else this.#ask('answer to ticket', login.requestByTicket());
    };
    this.#timer = setTimeout(renew, Math.min(Math.max(delay, 0), LONGEST_INTERVAL_MS)).unref();
  }

  #ask(awaiting: 'answer to key' | 'answer to ticket', request: Buffer): void {
    this.#awaiting = awaiting;
    this.#askedAt = performance.now();
    this.session.connection.send(encodeAuthRequest(AuthMethod.cephx, request));
  }
}
