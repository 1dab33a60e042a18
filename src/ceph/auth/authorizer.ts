import { randomBytes } from 'node:crypto';
import { Decoder } from '../encoding/decoder.js';
import { EMPTY, Encoder } from '../encoding/encoder.js';
import { EntityType } from '../encoding/entity.js';
import { Unproven } from './errors.js';
import { AuthMethod, type AuthExchange, type SessionSecrets, type Ticket } from './exchange.js';
import { Usage } from './key.js';

const increment = (value: bigint): bigint => BigInt.asUintN(64, value + 1n);

/** Presents a service ticket to an OSD, MDS or mgr, and checks that the daemon could read it. */
export class Authorizer implements AuthExchange {
  readonly method = AuthMethod.cephx;
  readonly #nonce = randomBytes(8).readBigUInt64LE();

  constructor(
    private readonly service: number,
    private readonly ticket: Ticket,
  ) {}

  get globalId(): number {
    return this.ticket.globalId;
  }

  begin(): Buffer {
    return this.#encode(undefined);
  }

  answer(challenge: Buffer): Buffer {
    const decoder = this.ticket.sessionKey.open(Usage.authorizerChallenge, challenge);
    decoder.skip(1);
    return this.#encode(increment(decoder.bigU64()));
  }

  finish(_globalId: number, reply: Buffer): SessionSecrets {
    const { sessionKey } = this.ticket;
    if (reply.length === 0) throw new Unproven('it let us in without reading our ticket');
    const decoder = sessionKey.open(Usage.authorizerReply, new Decoder(reply).blob());
    const version = decoder.u8();
    if (decoder.bigU64() !== increment(this.#nonce)) throw new Unproven('it answered another challenge');
    return { sessionKey, connectionSecret: version >= 2 ? decoder.blob() : EMPTY };
  }

  #encode(response: bigint | undefined): Buffer {
    const { globalId, blob, sessionKey } = this.ticket;
    const authorize = new Encoder()
      .u8(2)
      .u64(this.#nonce)
      .bool(response !== undefined)
      .u64(response ?? 0n);
    return new Encoder()
      .u8(1)
      .u64(globalId)
      .u32(this.service)
      .raw(blob)
      .blob(sessionKey.seal(Usage.authorizer, authorize))
      .finish();
  }
}

/** In a cluster without cephx, a client only says who it is. */
export function introduction(user: string, globalId: number): AuthExchange {
  const begin = (): Buffer => new Encoder().u8(1).u32(EntityType.client).string(user).u64(globalId).finish();
  const finish = (): SessionSecrets => ({ sessionKey: undefined, connectionSecret: EMPTY });
  return { method: AuthMethod.none, globalId, begin, answer: begin, finish };
}
