import { Unproven } from '../auth/errors.js';
import { NO_CEPHX, type Key } from '../auth/key.js';
import type { Login } from '../auth/login.js';
import type { Tickets } from '../auth/tickets.js';
import { formatEndpoint, sameProcess, type EntityAddress } from '../encoding/address.js';
import type { Connection } from '../messenger/connection.js';
import { AuthRejected } from '../messenger/channel.js';
import type { IncomingMessage } from '../messenger/message.js';
import type { Messenger } from '../messenger/messenger.js';
import { Backoff } from '../support/backoff.js';
import { CephError, hasCode, toError } from '../support/errors.js';
import { resolveSeed, type MonitorSeed } from './monitor-addresses.js';
import type { Monitor } from './monitor-messages.js';

export interface MonitorSession {
  connection: Connection;
  login: Login;
}

export interface HuntListener {
  /** The first monitor to accept us. The calls below are about this session. */
  onFound(session: MonitorSession): void;
  onMessage(message: IncomingMessage): void;
  onLost(): void;
  /** Asking again is unlikely to help: a monitor refused the key, or none proves it or suits us. The hunt goes on. */
  onRefused(error: Error): void;
}

interface Candidate {
  name: string;
  address: EntityAddress;
}

/** How long one monitor has before the next is tried beside it. */
const HEAD_START_MS = 300;

/** A monitor's refusal is the same for each of these. */
export function refusalCause(key: Key | undefined): string {
  if (!key) return 'no key was given';
  const cause = 'the key is wrong, or there is no such user, or it has no mon caps';
  return `${cause}, or the cluster does not allow keys of its type, ${key.typeName()}`;
}

/** What to do about monitors that do not prove that they know the key. */
export const UNPROVEN_REMEDY =
  "Check the monitors' addresses. Only if the cluster really runs without cephx, " +
  `give "${NO_CEPHX}" as the key in the Secret, or set auth_client_required = none in ceph.conf`;

/** Looks for a monitor that accepts us, in rounds over all that are known, until it finds one or is stopped. */
export class Hunt {
  #stopped = false;
  #timer: NodeJS.Timeout | undefined;
  #queue: Candidate[] = [];
  /** How many configured names have yet to be looked up for the first time. */
  #lookups: number;
  /** By address. A slow attempt lasts into later rounds. */
  readonly #attempts = new Map<string, Connection>();
  readonly #failures = new Map<string, { text: string; error: Error }>();
  readonly #backoff = new Backoff(200, 3000);

  constructor(
    private readonly messenger: Messenger,
    private readonly tickets: Tickets,
    private readonly known: readonly Monitor[],
    private readonly seeds: () => readonly MonitorSeed[],
    private readonly listener: HuntListener,
  ) {
    this.#lookups = seeds().length;
    this.#startRound(() => this.#lookups--);
  }

  describe(): string {
    const states = new Map(Array.from(this.#failures, ([endpoint, { text }]) => [endpoint, text]));
    for (const [endpoint, connection] of this.#attempts) {
      if (!states.has(endpoint)) states.set(endpoint, connection.describe());
    }
    const list = states.size > 0 ? Array.from(states.values()) : this.seeds().map(formatEndpoint);
    return `a monitor: ${list.join(', ')}`;
  }

  stop(): void {
    this.#stopped = true;
    clearTimeout(this.#timer);
    for (const connection of this.#attempts.values()) connection.close();
  }

  /** The configured names are looked up afresh, in case every monitor of the last map has been replaced. */
  #startRound(onLookedUp?: () => void): void {
    this.#queue = [];
    for (const { name, addresses } of this.known) {
      for (const address of addresses) this.#enqueue({ name, address });
    }
    for (const seed of this.seeds()) void this.#enqueueSeed(seed).then(onLookedUp);
    this.#schedule(0);
  }

  async #enqueueSeed(seed: MonitorSeed): Promise<void> {
    try {
      for (const address of await resolveSeed(seed)) {
        const isKnown = this.known.some(({ addresses }) => addresses.some((other) => sameProcess(other, address)));
        if (!isKnown) this.#enqueue({ name: 'mon', address });
      }
      this.#failures.delete(seed.host);
      if (this.#attempts.size === 0) this.#schedule(0);
    } catch (thrown) {
      const error = toError(thrown);
      this.#failures.set(seed.host, { text: `${seed.host} (${error.message})`, error });
    }
  }

  /** At a random place, so that clients spread over the monitors, but messenger v1 last. */
  #enqueue(candidate: Candidate): void {
    if (this.#queue.some(({ address }) => sameProcess(address, candidate.address))) return;
    const isV1 = ({ address }: Candidate): number => Number(address.protocol === 'v1');
    this.#queue.splice(Math.floor(Math.random() * (this.#queue.length + 1)), 0, candidate);
    this.#queue.sort((a, b) => isV1(a) - isV1(b));
  }

  #schedule(delayMs: number): void {
    clearTimeout(this.#timer);
    if (!this.#stopped) this.#timer = setTimeout(() => this.#tryNext(), delayMs);
  }

  #tryNext(): void {
    const candidate = this.#queue.shift();
    if (!candidate) {
      this.#timer = setTimeout(() => this.#startRound(), this.#backoff.next());
      return;
    }
    const endpoint = formatEndpoint(candidate.address);
    if (!this.#attempts.has(endpoint)) this.#attempt(candidate, endpoint);
    this.#schedule(HEAD_START_MS);
  }

  #attempt({ name, address }: Candidate, endpoint: string): void {
    const login = this.tickets.newLogin();
    const connection = this.messenger.connect({
      peer: { type: 'mon', name },
      addresses: [address],
      login,
      onReady: () => {
        this.#attempts.delete(endpoint);
        this.stop();
        this.listener.onFound({ connection, login });
      },
      onMessage: (message) => this.listener.onMessage(message),
      onReset: () => {
        connection.close();
        this.listener.onLost();
      },
      onAttemptFailed: (error) => {
        this.#failures.set(endpoint, { text: connection.describe(), error });
        this.#attempts.delete(endpoint);
        connection.close();
        if (this.#queue.length > 0) this.#schedule(0);
        this.#judge(error);
      },
    });
    this.#attempts.set(endpoint, connection);
    connection.open();
  }

  #judge(error: Error): void {
    // Then the key is not to blame, and the next attempt does without the ticket.
    if (error instanceof AuthRejected && this.tickets.discardExpiredLogin()) return this.#failures.clear();
    // An impostor, or an old address that another cluster has now, must not keep us from the real monitors.
    const endpoints = [...this.#attempts.keys(), ...this.#queue.map(({ address }) => formatEndpoint(address))];
    if (this.#lookups > 0 || !endpoints.every((each) => this.#failures.has(each))) return;

    const failures = Array.from(this.#failures, ([endpoint, failure]) => ({ endpoint, ...failure }));
    const refuser = failures.find((each) => each.error instanceof AuthRejected);
    if (refuser) {
      const others = failures.filter((each) => !(each.error instanceof AuthRejected)).map(({ text }) => text);
      const refusal = `the monitor at ${refuser.endpoint} refused client.${this.tickets.user}`;
      const rest = others.length > 0 ? `. No other let it in: ${others.join(', ')}` : '';
      this.listener.onRefused(new CephError('EACCES', `${refusal}: ${refusalCause(this.tickets.key)}${rest}`));
    } else if (failures.some((each) => each.error instanceof Unproven)) {
      this.listener.onRefused(new CephError('EACCES', `cannot trust ${this.describe()}. ${UNPROVEN_REMEDY}`));
    } else if (failures.every((each) => hasCode(each.error, 'EPROTONOSUPPORT'))) {
      this.listener.onRefused(new CephError('EPROTONOSUPPORT', `cannot use ${this.describe()}`));
    }
  }
}
