import type { Key } from './key.js';

export const AUTH_METHOD_CEPHX = 2;

export interface SessionSecrets {
  sessionKey: Key;
  /** Keys secure mode. Empty in crc mode. */
  connectionSecret: Buffer;
}

/** The client's side of authenticating one connection. The messenger carries its payloads. */
export interface AuthExchange {
  /** The id that the daemon knows us by, once the exchange has finished. */
  readonly globalId: number;
  begin(): Buffer;
  answer(challenge: Buffer): Buffer;
  finish(globalId: number, reply: Buffer): SessionSecrets;
}

/** A monitor's leave to use one kind of daemon. */
export interface Ticket {
  globalId: number;
  sessionKey: Key;
  /** An encoded CephXTicketBlob, which only daemons can read. */
  blob: Buffer;
  /** On the clock of `performance.now()`, as is `expiresAt`. */
  renewAt: number;
  expiresAt: number;
}
