import { randomInt } from 'node:crypto';
import type { Tickets } from '../auth/tickets.js';
import { formatAddress, type EntityAddress } from '../encoding/address.js';
import { CephError } from '../support/errors.js';
import type { Log } from '../support/log.js';
import { Connection, type ConnectionOptions, type Peer } from './connection.js';
import { WireModes, type WireMode } from './channel.js';

export type { WireMode };

/** Parses a setting such as `ms_client_mode`. */
export function parseWireModes(setting: string, text: string): WireMode[] {
  const modes = text.split(/[\s,;]+/).filter(Boolean);
  if (modes.length === 0 || !modes.every((mode): mode is WireMode => Object.hasOwn(WireModes, mode))) {
    throw new CephError('EINVAL', `${setting}: "${text}" is not a list of crc and secure`);
  }
  return modes;
}

/** What one client's connections share: its name, its address and its choice of wire modes. */
export class Messenger {
  #address: EntityAddress = { protocol: 'any', host: '', port: 0, nonce: randomInt(1, 2 ** 32) };
  #globalSequence = 0;
  /** Ceph's defaults. Monitors and the mgr carry secrets, so they prefer encryption. */
  #controlModes: readonly WireMode[] = ['secure', 'crc'];
  #dataModes: readonly WireMode[] = ['crc', 'secure'];
  readonly #connections = new Set<Connection>();

  constructor(
    readonly tickets: Tickets,
    private readonly chosenModes: readonly WireMode[] | undefined,
    readonly log: Log,
  ) {}

  get address(): EntityAddress {
    return this.#address;
  }

  get globalId(): number {
    return this.tickets.clientId;
  }

  describeSelf(): string {
    return `client.${this.globalId} at ${formatAddress(this.#address)}`;
  }

  connect(options: ConnectionOptions): Connection {
    const connection: Connection = new Connection(this, options, () => this.#connections.delete(connection));
    this.#connections.add(connection);
    return connection;
  }

  close(): void {
    for (const connection of this.#connections) connection.close();
  }

  /** The first daemon's view of our host stands for good: watches, locks and the blocklist all name us by it. */
  learnAddress(seen: EntityAddress): EntityAddress {
    if (!this.#address.host) this.#address = { ...this.#address, host: seen.host };
    return this.#address;
  }

  sharesFamilyWith({ host }: EntityAddress): boolean {
    return host.includes(':') === this.#address.host.includes(':');
  }

  nextGlobalSequence(atLeast = 0): number {
    this.#globalSequence = Math.max(this.#globalSequence, atLeast) + 1;
    return this.#globalSequence;
  }

  /** Takes the wire modes that the cluster's configuration database sets for this client. */
  applyClusterConfig(config: ReadonlyMap<string, string>): void {
    const modesOf = (setting: string): WireMode[] | undefined =>
      config.has(setting) ? parseWireModes(setting, config.get(setting)!) : undefined;
    this.#controlModes = modesOf('ms_mon_client_mode') ?? this.#controlModes;
    this.#dataModes = modesOf('ms_client_mode') ?? this.#dataModes;
  }

  modesFor(type: Peer['type']): readonly WireMode[] {
    if (type === 'osd' || type === 'mds') return this.chosenModes ?? this.#dataModes;
    // A choice never weakens the control connections, but one that rules out crc holds for them too.
    return this.chosenModes && !this.chosenModes.includes('crc') ? this.chosenModes : this.#controlModes;
  }
}
