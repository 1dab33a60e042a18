/**
 * Renews a monitor session's tickets before they expire. From Ceph 19 on, a monitor hangs up on a session in which
 * authentication fails, and a key that has been rotated opens no new one. So the session shows only its ticket. The key is
 * shown in a separate login, which renews the ticket for the monitors and tells early that the key is out of date.
 */
import { AuthMethod } from '../auth/exchange.js';
import type { Tickets } from '../auth/tickets.js';
import { decodeAuthReply, encodeAuthRequest } from '../messenger/auth-messages.js';
import type { IncomingMessage } from '../messenger/message.js';
import { CephError } from '../support/errors.js';
import type { Log } from '../support/log.js';
import type { Hunt, HuntListener, MonitorSession } from './hunt.js';

/** So that a daemon which keeps refusing new tickets does not have us hammer the monitor. */
const SHORTEST_INTERVAL_MS = 500;
const LONGEST_INTERVAL_MS = 24 * 3600 * 1000;

export class TicketRenewal {
  /** Whether the monitors refused the key when it was last shown. */
  keyRefused = false;
  #awaitingAnswer = false;
  #askedAt = -Infinity;
  #timer: NodeJS.Timeout | undefined;
  #keyLogin: Hunt | undefined;

  constructor(
    private readonly session: MonitorSession,
    private readonly tickets: Tickets,
    private readonly startLogin: (listener: HuntListener) => Hunt,
    private readonly log: Log,
  ) {
    this.#adopt();
  }

  renewSoon(): void {
    this.#schedule(0, () => this.#ask());
  }

  /** Logs in beside the session, with the key as it is now. */
  showKey(): void {
    this.#keyLogin?.stop();
    if (!this.tickets.key) return;
    this.#keyLogin = this.startLogin({
      onFound: ({ connection, login }) => {
        connection.close();
        this.keyRefused = false;
        this.session.login.continueFrom(login);
        this.tickets.adopt(login);
      },
      onRefused: () => {
        this.#keyLogin?.stop();
        this.keyRefused = true;
        const user = `client.${this.tickets.user}`;
        this.log.error(
          {},
          `the key of ${user} is no longer accepted; without the new one, I/O stops when this monitor session ends`,
        );
      },
      onMessage: () => {},
      onLost: () => {},
    });
  }

  stop(): void {
    clearTimeout(this.#timer);
    this.#keyLogin?.stop();
  }

  onReply(message: IncomingMessage): void {
    const { login } = this.session;
    const { result, payload } = decodeAuthReply(message);
    if (result < 0) throw CephError.fromResult(result, 'renewing tickets');
    login.finish(login.globalId, payload);
    this.#awaitingAnswer = false;
    this.#adopt();
  }

  #adopt(): void {
    this.tickets.adopt(this.session.login);
    this.#schedule(this.tickets.renewAt, () => {
      this.#ask();
      this.showKey();
    });
  }

  #schedule(at: number, renew: () => void): void {
    clearTimeout(this.#timer);
    if (this.session.login.method !== AuthMethod.cephx) return;
    const delay = Math.max(at, this.#askedAt + SHORTEST_INTERVAL_MS) - performance.now();
    this.#timer = setTimeout(renew, Math.min(Math.max(delay, 0), LONGEST_INTERVAL_MS)).unref();
  }

  #ask(): void {
    if (this.#awaitingAnswer) return;
    this.#awaitingAnswer = true;
    this.#askedAt = performance.now();
    this.session.connection.send(encodeAuthRequest(AuthMethod.cephx, this.session.login.requestByTicket()));
  }
}
