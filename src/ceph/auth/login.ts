import { randomBytes } from 'node:crypto';
import { DecodeError, Decoder } from '../encoding/decoder.js';
import { EMPTY, Encoder } from '../encoding/encoder.js';
import { EntityType } from '../encoding/entity.js';
import { CephError } from '../support/errors.js';
import type { AuthExchange, SessionSecrets, Ticket } from './exchange.js';
import { Key } from './key.js';

const AUTH_MODE_MON = 10;
const GET_AUTH_SESSION_KEY = 0x100;
const WANTED_SERVICES = EntityType.auth | EntityType.osd | EntityType.mds | EntityType.mgr;
const NO_TICKET = new Encoder().u8(1).u64(0).u32(0).finish();

/** Proves the user's key to one monitor, and gathers tickets. The same session can do so again, to renew them. */
export class Login implements AuthExchange {
  globalId: number;
  /** What the last reply granted, by entity type. */
  granted = new Map<number, Ticket>();
  #serverChallenge = 0n;

  constructor(
    private readonly user: string,
    private readonly key: Key,
    /** The ticket for the monitors from an earlier login, which lets us keep its global id. */
    private previous: Ticket | undefined,
  ) {
    this.globalId = previous?.globalId ?? 0;
  }

  begin(): Buffer {
    return new Encoder().u8(AUTH_MODE_MON).u32(EntityType.client).string(this.user).u64(this.globalId).finish();
  }

  answer(challenge: Buffer): Buffer {
    const decoder = new Decoder(challenge);
    decoder.skip(1);
    this.#serverChallenge = decoder.bigU64();
    return this.request();
  }

  /** CephXAuthenticate, asking for every ticket at once. */
  request(): Buffer {
    const clientChallenge = randomBytes(8).readBigUInt64LE();
    const request = new Encoder().u16(GET_AUTH_SESSION_KEY).u8(3);
    request.u64(clientChallenge).u64(this.key.prove(this.#serverChallenge, clientChallenge));
    return request
      .raw(this.previous?.blob ?? NO_TICKET)
      .u32(WANTED_SERVICES)
      .finish();
  }

  finish(globalId: number, reply: Buffer): SessionSecrets {
    const decoder = new Decoder(reply);
    decoder.skip(2);
    const status = decoder.i32();
    if (status < 0) throw CephError.fromResult(status, `login as client.${this.user}`);

    this.globalId = globalId;
    const ticket = this.#decodeTickets(decoder, this.key).get(EntityType.auth);
    if (!ticket) throw new DecodeError('the monitor granted no ticket');
    const { sessionKey } = ticket;
    const sealedSecret = decoder.blob();
    const others = decoder.blob();
    this.granted = others.length > 0 ? this.#decodeTickets(new Decoder(others), sessionKey) : new Map();
    this.granted.set(EntityType.auth, ticket);
    this.previous = ticket;
    const connectionSecret = sealedSecret.length > 0 ? sessionKey.open(new Decoder(sealedSecret).blob()).blob() : EMPTY;
    return { sessionKey, connectionSecret };
  }

  #decodeTickets(decoder: Decoder, key: Key): Map<number, Ticket> {
    decoder.skip(1);
    return decoder.map(
      () => decoder.u32(),
      () => this.#decodeTicket(decoder, key),
    );
  }

  #decodeTicket(decoder: Decoder, key: Key): Ticket {
    decoder.skip(1);
    const grant = key.open(decoder.blob());
    grant.skip(1);
    const sessionKey = Key.decode(grant);
    const { seconds, nanoseconds } = grant.time();
    const validMs = seconds * 1000 + nanoseconds / 1e6 || Infinity;

    const sealed = decoder.bool();
    let blob = decoder.blob();
    if (sealed) {
      if (!this.previous) throw new DecodeError('the monitor encrypted a ticket under one that we never had');
      blob = this.previous.sessionKey.open(blob).blob();
    }
    const now = performance.now();
    return {
      globalId: this.globalId,
      sessionKey,
      blob: Buffer.from(blob),
      renewAt: now + validMs / 2,
      expiresAt: now + validMs,
    };
  }
}
