import { randomBytes } from 'node:crypto';
import { DecodeError, Decoder } from '../encoding/decoder.js';
import { EMPTY, Encoder } from '../encoding/encoder.js';
import { EntityType } from '../encoding/entity.js';
import { CephError } from '../support/errors.js';
import { Authorizer } from './authorizer.js';
import { Unproven } from './errors.js';
import { AuthMethod, type AuthExchange, type SessionSecrets, type Ticket } from './exchange.js';
import { Key, Usage } from './key.js';

const AUTH_MODE_MON = 10;
const Request = { byKey: 0x100, byTicket: 0x200 } as const;
const SERVICES = EntityType.osd | EntityType.mds | EntityType.mgr;
const NO_TICKET = new Encoder().u8(1).u64(0).u32(0).finish();

export interface Identity {
  readonly user: string;
  /** The user's current key, if there is one. */
  readonly key: Key | undefined;
}

/** What we last asked for, with the key that the monitor has to seal its answer under. */
interface Question {
  request: (typeof Request)[keyof typeof Request];
  key: Key;
}

/**
 * Proves the user's key to one monitor, and gathers tickets. The same session can then renew them. The
 * monitor's own proof is a ticket that the key opens, so a client that has a key offers no method but cephx.
 */
export class Login implements AuthExchange {
  readonly method: number;
  /** What the last reply granted, by entity type. */
  granted = new Map<number, Ticket>();
  #serverChallenge = 0n;
  /** The user's key may be replaced while the question is open. */
  #question: Question | undefined;

  constructor(
    private readonly identity: Identity,
    /** The id from an earlier login that we want to keep, or 0. */
    public globalId: number,
    /** The ticket for the monitors that went with that id. */
    private previous: Ticket | undefined,
  ) {
    this.method = identity.key ? AuthMethod.cephx : AuthMethod.none;
  }

  begin(): Buffer {
    return this.#name(new Encoder().u8(AUTH_MODE_MON));
  }

  /** Messenger v1's opening, in place of `begin`. */
  offerMethods(): Buffer {
    return this.#name(new Encoder().u8(1).list([this.method], (e, method) => e.u32(method)));
  }

  #name(encoder: Encoder): Buffer {
    return encoder.u32(EntityType.client).string(this.identity.user).u64(this.globalId).finish();
  }

  answer(challenge: Buffer): Buffer {
    const decoder = new Decoder(challenge);
    decoder.skip(1);
    this.#serverChallenge = decoder.bigU64();
    return this.#requestByKey();
  }

  /** CephXAuthenticate, asking for every ticket at once. */
  #requestByKey(): Buffer {
    const { key } = this.identity;
    if (!key) throw new DecodeError('the monitor sent a cephx challenge to a client that has no key');
    this.#question = { request: Request.byKey, key };
    const clientChallenge = randomBytes(8).readBigUInt64LE();
    const request = new Encoder().u16(Request.byKey).u8(3);
    request.u64(clientChallenge).u64(key.prove(this.#serverChallenge, clientChallenge));
    return request
      .raw(this.previous?.blob ?? NO_TICKET)
      .u32(EntityType.auth | SERVICES)
      .finish();
  }

  /** Asks for service tickets on the strength of the last login, which outlasts a rotation of the key. */
  requestByTicket(): Buffer {
    this.#question = { request: Request.byTicket, key: this.previous!.sessionKey };
    const authorizer = new Authorizer(EntityType.auth, this.previous!).begin();
    return new Encoder().u16(Request.byTicket).raw(authorizer).u8(1).u32(SERVICES).finish();
  }

  /** Goes on from a later login of the same client, whose ticket for the monitors lasts longer. */
  continueFrom(later: Login): void {
    this.globalId = later.globalId;
    this.previous = later.previous;
  }

  finish(globalId: number, reply: Buffer): SessionSecrets {
    this.globalId = globalId;
    if (this.method === AuthMethod.none) return { sessionKey: undefined, connectionSecret: EMPTY };
    const question = this.#question;
    this.#question = undefined;
    if (!question) throw new Unproven('it let us in without a challenge');
    if (reply.length === 0) throw new Unproven('it let us in without a ticket');
    const decoder = new Decoder(reply);
    if (decoder.u16() !== question.request) throw new Unproven('it answered another request');
    const status = decoder.i32();
    if (status < 0) throw CephError.fromResult(status, `login as client.${this.identity.user}`);
    if (question.request === Request.byTicket) {
      this.granted = this.#decodeTickets(decoder, question.key);
      return { sessionKey: question.key, connectionSecret: EMPTY };
    }

    const ticket = this.#decodeTickets(decoder, question.key).get(EntityType.auth);
    if (!ticket) throw new Unproven('it let us in without a ticket');
    const { sessionKey } = ticket;
    const sealedSecret = decoder.blob();
    const others = decoder.blob();
    this.granted = others.length > 0 ? this.#decodeTickets(new Decoder(others), sessionKey) : new Map();
    this.granted.set(EntityType.auth, ticket);
    this.previous = ticket;
    if (sealedSecret.length === 0) return { sessionKey, connectionSecret: EMPTY };
    const secret = sessionKey.open(Usage.monitorConnectionSecret, new Decoder(sealedSecret).blob());
    return { sessionKey, connectionSecret: secret.blob() };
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
    const grant = key.open(Usage.sessionKey, decoder.blob());
    grant.skip(1);
    const sessionKey = Key.decode(grant);
    const { seconds, nanoseconds } = grant.time();
    const validMs = seconds * 1000 + nanoseconds / 1e6 || Infinity;

    const sealed = decoder.bool();
    let blob = decoder.blob();
    if (sealed) {
      if (!this.previous) throw new DecodeError('the monitor encrypted a ticket under one that we never had');
      blob = this.previous.sessionKey.open(Usage.ticketBlob, blob).blob();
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
