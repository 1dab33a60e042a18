import type { AuthExchange } from '../auth/exchange.js';
import type { EntityAddress } from '../encoding/address.js';
import { DecodeError } from '../encoding/decoder.js';
import { featureNames, REQUIRED_FEATURES, SUPPORTED_FEATURES } from '../encoding/features.js';
import { CephError } from '../support/errors.js';
import type { OutgoingMessage, SequencedMessage } from './message.js';
import type { Session } from './session.js';

export const WireModes = { crc: 1, secure: 2 } as const;
export type WireMode = keyof typeof WireModes;

/** What a peer may make us allocate before the handshake is over. */
export const LARGEST_GREETING = 1024 * 1024;
/** Twice what an OSD lets one object hold by default, and more than any map. */
export const LARGEST_MESSAGE = 256 * 1024 * 1024;
/** No step of a handshake needs more; a peer that asks for them is not making progress. */
export const MOST_ROUNDS = 8;

/** Messages over one link, in either version of the messenger. */
export interface Channel {
  readonly mode: WireMode | 'v1';
  sendMessage(message: OutgoingMessage, sequence: number, acknowledged: number): void;
  sendAcknowledgement(sequence: number): void;
  sendKeepalive(): void;
  /** The next message, a bare acknowledgement, or undefined until more has arrived. */
  next(): SequencedMessage | number | undefined;
}

export interface HandshakeContext {
  peerType: number;
  target: EntityAddress;
  exchange: AuthExchange;
  modes: readonly WireMode[];
  /** Resumed if the peer still has it, and otherwise started. */
  session: Session;
  /** Our address, given how the peer sees us. */
  ownAddress(seen: EntityAddress): EntityAddress;
  /** The N of `client.N`. */
  clientId(): number;
  /** A number that rises with each attempt of this client, and lies above `atLeast`. */
  nextGlobalSequence(atLeast?: number): number;
}

/** The daemon understood us, and refused our key or ticket. */
export class AuthRejected extends CephError {
  override name = 'AuthRejected';

  constructor() {
    super('EACCES', 'authentication failed');
  }
}

export function checkLength(length: number, limit: number): number {
  if (length > limit) throw new DecodeError(`a declared length of ${length} bytes exceeds the limit of ${limit}`);
  return length;
}

export function featuresRequiredOfUs(required: bigint): CephError {
  const names = featureNames(required & ~SUPPORTED_FEATURES).join(', ');
  return new CephError('EPROTONOSUPPORT', `the daemon requires features that cephlet lacks: ${names}`);
}

/** The features that both sides have, if they are enough for us. */
export function sharedFeatures(offered: bigint): bigint {
  const names = featureNames(REQUIRED_FEATURES & ~offered).join(', ');
  if (names) throw new CephError('EPROTONOSUPPORT', `cephlet requires features that the daemon lacks: ${names}`);
  return offered & SUPPORTED_FEATURES;
}
