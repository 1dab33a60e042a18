import { EntityType, entityTypeName } from '../encoding/entity.js';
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

/** One client's identity: its key, and the newest tickets. */
export class Tickets implements Identity {
  /** The global id of the first login. Requests, watches and locks carry it, so it never changes. */
  clientId = 0;
  source: TicketSource | undefined;
  readonly #tickets = new Map<number, Ticket>();
  readonly #changed = new Condition();

  /** As with Ceph's clients, a cluster without cephx is accepted. The first login settles the method for good. */
  methods: readonly number[];

  constructor(
    readonly user: string,
    public key: Key | undefined,
  ) {
    this.methods = key ? [AuthMethod.cephx, AuthMethod.none] : [AuthMethod.none];
  }

  /** When the next ticket is due for renewal, on the clock of `performance.now()`. */
  get renewAt(): number {
    const times = Array.from(this.#tickets.values(), (ticket) => ticket.renewAt);
    return Math.min(...times.filter((time) => time > performance.now()));
  }

  get usesCephx(): boolean {
    return this.methods[0] === AuthMethod.cephx;
  }

  newLogin(): Login {
    const previous = this.#tickets.get(EntityType.auth);
    return new Login(this, this.usesCephx ? (previous?.globalId ?? 0) : this.clientId, previous);
  }

  adopt(login: Login): void {
    this.clientId ||= login.globalId;
    this.methods = [login.method];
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
    if (!this.usesCephx) return introduction(this.user, this.clientId);
    const available = (): boolean => {
      if (this.#valid(service)) return true;
      this.source?.renewTickets();
      return false;
    };
    const subject = (): string => `a ticket for ${entityTypeName(service)} from ${this.source?.describe()}`;
    await this.#changed.until(available, subject, signal);
    return new Authorizer(service, this.#tickets.get(service)!);
  }

  #valid(service: number): boolean {
    return (this.#tickets.get(service)?.expiresAt ?? 0) > performance.now();
  }
}
