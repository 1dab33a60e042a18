import type { Key } from './key.js';

export const AuthMethod = { none: 1, cephx: 2 } as const;

export interface SessionSecrets {
  /** Undefined without cephx. */
  sessionKey: Key | undefined;
  /** Keys secure mode. Empty in crc mode. */
  connectionSecret: Buffer;
}

/** The client's side of authenticating one connection. The messenger carries its payloads. */
export interface AuthExchange {
  /** The id that the daemon knows us by, once the exchange has finished. */
  readonly globalId: number;
  /** Fixed before the daemon says anything, so that no daemon can talk us out of cephx. */
  readonly method: number;
  begin(): Buffer;
  answer(challenge: Buffer): Buffer;
  /** With cephx, it throws unless the reply is sealed under a key that only the real daemon has. */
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
