import { EntityType, entityTypeName } from '../encoding/entity.js';
import { Condition } from '../support/wait.js';
import { Authorizer } from './authorizer.js';
import type { AuthExchange, Ticket } from './exchange.js';
import type { Key } from './key.js';
import { Login } from './login.js';

/** Whoever can fetch tickets. */
export interface TicketSource {
  renewTickets(): void;
  describe(): string;
}

/** One client's identity: its key, and the newest tickets. */
export class Tickets {
  /** The global id of the first login. Requests, watches and locks carry it, so it never changes. */
  clientId = 0;
  source: TicketSource | undefined;
  readonly #tickets = new Map<number, Ticket>();
  readonly #changed = new Condition();

  constructor(
    readonly user: string,
    private readonly key: Key,
  ) {}

  /** When the first ticket should be renewed, on the clock of `performance.now()`. */
  get renewAt(): number {
    return Math.min(...Array.from(this.#tickets.values(), (ticket) => ticket.renewAt));
  }

  newLogin(): Login {
    return new Login(this.user, this.key, this.#tickets.get(EntityType.auth));
  }

  adopt(login: Login): void {
    this.clientId ||= login.globalId;
    for (const [service, ticket] of login.granted) this.#tickets.set(service, ticket);
    this.#changed.notify();
  }

  /** Forgets a ticket that a daemon refused. */
  discard(service: number): void {
    this.#tickets.delete(service);
  }

  /** Forgets the monitors' ticket if it has run out, as they may no longer be able to read it. */
  discardExpiredLogin(): void {
    if (!this.#valid(EntityType.auth)) this.discard(EntityType.auth);
  }

  /** An authorizer from the newest ticket, after waiting for one that is valid. */
  async authorizer(service: number, signal: AbortSignal): Promise<AuthExchange> {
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
