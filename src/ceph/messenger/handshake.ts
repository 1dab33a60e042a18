import { timingSafeEqual } from 'node:crypto';
import { AUTH_METHOD_CEPHX, type AuthExchange } from '../auth/exchange.js';
import {
  decodeAddress,
  decodeAddressVector,
  encodeAddress,
  encodeAddressVector,
  formatAddress,
  sameProcess,
  type EntityAddress,
} from '../encoding/address.js';
import { DecodeError, type Decoder } from '../encoding/decoder.js';
import { Encoder } from '../encoding/encoder.js';
import { EntityType, entityTypeName } from '../encoding/entity.js';
import { featureNames, REQUIRED_FEATURES, SUPPORTED_FEATURES } from '../encoding/features.js';
import { CephError } from '../support/errors.js';
import { crcCodec } from './crc-codec.js';
import { Tag } from './frame.js';
import type { Link } from './link.js';
import { SecureCodec } from './secure-codec.js';

export const WireModes = { crc: 1, secure: 2 } as const;
export type WireMode = keyof typeof WireModes;

const BANNER = Buffer.from('ceph v2\n');
const REVISION_1 = 1n;
const LOSSY = 1n;
/** No exchange needs more; a peer that asks for them is not making progress. */
const MOST_ROUNDS = 8;

/** The daemon understood us, and refused our key or ticket. */
export class AuthRejected extends CephError {
  override name = 'AuthRejected';
}

function unexpected(tag: number): DecodeError {
  return new DecodeError(`unexpected frame ${tag} in the handshake`);
}

async function expect(link: Link, tag: number): Promise<Decoder> {
  const frame = await link.nextControl();
  if (frame.tag !== tag) throw unexpected(frame.tag);
  return frame.payload;
}

/** Exchanges banners and hellos. Returns our address as the peer sees it. */
export async function greet(link: Link, peerType: number, target: EntityAddress): Promise<EntityAddress> {
  link.sendBytes(new Encoder().raw(BANNER).u16(16).u64(REVISION_1).u64(REVISION_1).finish());
  const start = await link.nextBytes(BANNER.length + 2);
  if (!start.subarray(0, BANNER.length).equals(BANNER)) {
    const speaksV1 = start.toString('latin1').startsWith('ceph v027');
    const problem = speaksV1 ? 'this port speaks messenger v1; use the v2 port' : 'this is not a Ceph daemon';
    throw new CephError('EPROTONOSUPPORT', problem);
  }
  const length = start.readUInt16LE(BANNER.length);
  if (length < 16) throw new DecodeError(`a banner of ${length} bytes is too short`);
  const banner = await link.nextBytes(length);
  if (!(banner.readBigUInt64LE(0) & REVISION_1)) {
    throw new CephError('EPROTONOSUPPORT', 'the daemon lacks the messenger feature REVISION_1 (v2.1)');
  }
  const unknown = banner.readBigUInt64LE(8) & ~REVISION_1;
  if (unknown) {
    const names = unknown === 2n ? 'COMPRESSION' : `0x${unknown.toString(16)}`;
    throw new CephError('EPROTONOSUPPORT', `the daemon requires messenger features that cephlet lacks: ${names}`);
  }

  link.sendControl(Tag.hello, encodeAddress(new Encoder().u8(EntityType.client), target));
  const hello = await expect(link, Tag.hello);
  const actualType = hello.u8();
  if (actualType !== peerType) {
    throw new CephError('EPROTONOSUPPORT', `the daemon there is of type ${entityTypeName(actualType)}`);
  }
  return decodeAddress(hello);
}

/** Proves who each side is, and moves the link to the agreed mode, which it returns. */
export async function authenticate(link: Link, exchange: AuthExchange, modes: readonly WireMode[]): Promise<WireMode> {
  const request = new Encoder().u32(AUTH_METHOD_CEPHX).list(modes, (e, mode) => e.u32(WireModes[mode]));
  link.sendControl(Tag.authRequest, request.blob(exchange.begin()));
  let reply = await link.nextControl();
  for (let round = 0; reply.tag === Tag.authReplyMore && round < MOST_ROUNDS; round++) {
    link.sendControl(Tag.authRequestMore, new Encoder().blob(exchange.answer(reply.payload.blob())));
    reply = await link.nextControl();
  }
  if (reply.tag === Tag.authBadMethod) throw explainRefusal(reply.payload, modes);
  if (reply.tag !== Tag.authDone) throw unexpected(reply.tag);

  const globalId = reply.payload.u64();
  const modeNumber = reply.payload.u32();
  const mode = modes.find((name) => WireModes[name] === modeNumber);
  if (!mode) throw new DecodeError(`the daemon chose wire mode ${modeNumber}, which was not offered`);
  const { sessionKey, connectionSecret } = exchange.finish(globalId, reply.payload.blob());

  const { sent, received } = link.finishAuthentication(
    mode === 'secure' ? new SecureCodec(connectionSecret) : crcCodec,
  );
  link.sendControl(Tag.authSignature, new Encoder().raw(sessionKey.sign(received)));
  const signature = (await expect(link, Tag.authSignature)).raw(32);
  if (!timingSafeEqual(signature, sessionKey.sign(sent))) throw new DecodeError('the handshake has a bad signature');
  return mode;
}

function explainRefusal(payload: Decoder, offered: readonly WireMode[]): CephError {
  payload.skip(4);
  const result = payload.i32();
  const methods = payload.list((d) => d.u32());
  const modes = payload.list((d) => d.u32());
  if (!methods.includes(AUTH_METHOD_CEPHX)) {
    return new CephError('EPROTONOSUPPORT', 'the daemon does not use cephx, which cephlet needs');
  }
  if (!offered.some((mode) => modes.includes(WireModes[mode]))) {
    const allowed = Object.entries(WireModes).flatMap(([name, mode]) => (modes.includes(mode) ? [name] : []));
    const problem = `the daemon allows wire mode ${allowed.join(' or ')}, and this client only ${offered.join(' or ')}`;
    return new CephError('EPROTONOSUPPORT', problem);
  }
  return new AuthRejected('EACCES', CephError.fromResult(result, 'authentication failed').message);
}

export interface SessionRequest {
  self: EntityAddress;
  globalId: number;
  target: EntityAddress;
  lossless: boolean;
  clientCookie: bigint;
  /** A number that rises with each attempt of this client, and lies above `atLeast`. */
  nextGlobalSequence(atLeast?: number): number;
}

export interface NewSession {
  /** The features that both sides have. */
  features: bigint;
  lossy: boolean;
  serverCookie: bigint;
}

export async function startSession(link: Link, request: SessionRequest): Promise<NewSession> {
  const ident = encodeAddress(encodeAddressVector(new Encoder(), [request.self]), request.target);
  ident.i64(request.globalId).u64(request.nextGlobalSequence()).u64(SUPPORTED_FEATURES).u64(REQUIRED_FEATURES);
  link.sendControl(Tag.clientIdent, ident.u64(request.lossless ? 0n : LOSSY).u64(request.clientCookie));

  const { tag, payload } = await link.nextControl();
  if (tag === Tag.identMissingFeatures) throw missingFeatures('the daemon requires', 'cephlet', payload.bigU64());
  if (tag === Tag.wait) throw new CephError('EAGAIN', 'the daemon asked us to connect later');
  if (tag !== Tag.serverIdent) throw unexpected(tag);

  const addresses = decodeAddressVector(payload);
  if (!addresses.some((address) => sameProcess(address, request.target))) {
    throw new CephError('ECONNRESET', `the daemon there calls itself ${addresses.map(formatAddress).join(', ')}`);
  }
  payload.skip(16); // its id and global sequence
  const supported = payload.bigU64();
  const required = payload.bigU64();
  if (required & ~SUPPORTED_FEATURES)
    throw missingFeatures('the daemon requires', 'cephlet', required & ~SUPPORTED_FEATURES);
  if (REQUIRED_FEATURES & ~supported)
    throw missingFeatures('cephlet requires', 'the daemon', REQUIRED_FEATURES & ~supported);
  const lossy = (payload.bigU64() & LOSSY) !== 0n;
  return { features: supported & SUPPORTED_FEATURES, lossy, serverCookie: payload.bigU64() };
}

function missingFeatures(whoRequires: string, whoLacks: string, mask: bigint): CephError {
  return new CephError(
    'EPROTONOSUPPORT',
    `${whoRequires} features that ${whoLacks} lacks: ${featureNames(mask).join(', ')}`,
  );
}

export interface ResumableSession {
  serverCookie: bigint;
  /** Counts the session's reconnects. */
  connectSequence: number;
}

export type Resumption =
  | { outcome: 'resumed'; peerReceived: number }
  /** The peer has no such session. With `forgotten`, it has lost the state that went with it too. */
  | { outcome: 'refused'; forgotten: boolean };

export async function resumeSession(
  link: Link,
  request: SessionRequest,
  session: ResumableSession,
  received: number,
): Promise<Resumption> {
  let globalSequence = request.nextGlobalSequence();
  session.connectSequence++;
  for (let round = 0; round < MOST_ROUNDS; round++) {
    const reconnect = encodeAddressVector(new Encoder(), [request.self]);
    reconnect.u64(request.clientCookie).u64(session.serverCookie).u64(globalSequence).u64(session.connectSequence);
    link.sendControl(Tag.sessionReconnect, reconnect.u64(received));

    const { tag, payload } = await link.nextControl();
    if (tag === Tag.sessionReconnectOk) return { outcome: 'resumed', peerReceived: payload.u64() };
    if (tag === Tag.sessionReset) return { outcome: 'refused', forgotten: payload.bool() };
    if (tag === Tag.sessionRetry) session.connectSequence = payload.u64() + 1;
    else if (tag === Tag.sessionRetryGlobal) globalSequence = request.nextGlobalSequence(payload.u64());
    else if (tag === Tag.wait) break;
    else throw unexpected(tag);
  }
  throw new CephError('EAGAIN', 'the daemon asked us to reconnect later');
}
