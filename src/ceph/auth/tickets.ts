import { EntityType, entityTypeName } from '../encoding/entity.js';
import { CephError } from '../support/errors.js';
import { holdsKey } from '../support/redact.js';
import { Condition } from '../support/wait.js';
import { Authorizer, introduction } from './authorizer.js';
import { AuthMethod, type AuthExchange, type Ticket } from './exchange.js';
import type { Key } from './key.js';
import { Login, type Identity } from './login.js';

/** Whoever can fetch tickets. */
export interface TicketSource {
  renewTickets(): void;
  describe(): string;
}

/** A key in place of the name would go to the monitors in the clear, and into every message that names the user. */
export function checkUser(user: string): void {
  if (holdsKey(user)) throw new CephError('EINVAL', "the user's name is a cephx key; give the name there");
}

/** One client's identity: its key, and the newest tickets. */
export class Tickets implements Identity {
  /** The global id of the first login. Requests, watches and locks carry it, so it never changes. */
  clientId = 0;
  source: TicketSource | undefined;
  readonly #tickets = new Map<number, Ticket>();
  readonly #changed = new Condition();

  constructor(
    readonly user: string,
    /** Undefined only if the user has chosen to do without cephx. */
    public key: Key | undefined,
  ) {
    checkUser(user);
  }

  /** When the next ticket is due for renewal, on the clock of `performance.now()`. */
  get renewAt(): number {
    const times = Array.from(this.#tickets.values(), (ticket) => ticket.renewAt);
    return Math.min(...times.filter((time) => time > performance.now()));
  }

  /** A client whose key is taken away goes on with its tickets until it next logs in. */
  get usesCephx(): boolean {
    return this.key !== undefined || this.#tickets.size > 0;
  }

  newLogin(): Login {
    const previous = this.#tickets.get(EntityType.auth);
    return new Login(this, this.key ? (previous?.globalId ?? 0) : this.clientId, previous);
  }

  adopt(login: Login): void {
    this.clientId ||= login.globalId;
    if (login.method === AuthMethod.none) this.#tickets.clear();
    for (const [service, ticket] of login.granted) this.#tickets.set(service, ticket);
    this.#changed.notify();
  }

  /** Forgets a ticket that a daemon refused. */
  discard(service: number): void {
    this.#tickets.delete(service);
  }

  /** Forgets the monitors' ticket if it has run out, as they may no longer be able to read it. Says whether it had. */
  discardExpiredLogin(): boolean {
    return !this.#valid(EntityType.auth) && this.#tickets.delete(EntityType.auth);
  }

  /** An authorizer from the newest ticket, after waiting for one that is valid. */
  async authorizer(service: number, signal: AbortSignal): Promise<AuthExchange> {
    const available = (): boolean => {
      if (!this.usesCephx || this.#valid(service)) return true;
      this.source?.renewTickets();
      return false;
    };
    const subject = (): string => `a ticket for ${entityTypeName(service)} from ${this.source?.describe()}`;
    await this.#changed.until(available, subject, signal);
    if (!this.usesCephx) return introduction(this.user, this.clientId);
    return new Authorizer(service, this.#tickets.get(service)!);
  }

  #valid(service: number): boolean {
    return (this.#tickets.get(service)?.expiresAt ?? 0) > performance.now();
  }
}
