import { timingSafeEqual } from 'node:crypto';
import { Unproven } from '../../auth/errors.js';
import { AuthMethod } from '../../auth/exchange.js';
import {
  decodeAddress,
  decodeAddressVector,
  encodeAddress,
  encodeAddressVector,
  formatAddress,
  sameProcess,
  type EntityAddress,
} from '../../encoding/address.js';
import { DecodeError, type Decoder } from '../../encoding/decoder.js';
import { Encoder } from '../../encoding/encoder.js';
import { EntityType, entityTypeName } from '../../encoding/entity.js';
import { REQUIRED_FEATURES, SUPPORTED_FEATURES } from '../../encoding/features.js';
import { CephError } from '../../support/errors.js';
import {
  AuthRejected,
  featuresRequiredOfUs,
  LARGEST_MESSAGE,
  MOST_ROUNDS,
  sharedFeatures,
  WireModes,
  type HandshakeContext,
} from '../channel.js';
import type { Link } from '../link.js';
import { ChannelV2 } from './channel.js';
import { Tag } from './frame.js';
import { SecureCodec } from './secure-codec.js';

export const BANNER_V2 = Buffer.from('ceph v2\n');
const REVISION_1 = 1n;
const COMPRESSION = 2n;
const LOSSY = 1n;
const SIGNATURE_LENGTH = 32;

/** Goes on from the fixed start of the daemon's banner. */
export async function handshakeV2(link: Link, given: HandshakeContext): Promise<ChannelV2> {
  const context = { ...given, target: { ...given.target, protocol: 'v2' as const } };
  await exchangeBanners(link);
  const channel = new ChannelV2(link);
  const self = context.ownAddress(await exchangeHellos(channel, context));
  await authenticate(channel, context);
  if (!context.session.resumable || !(await resumeSession(channel, context, self))) {
    await startSession(channel, context, self);
  }
  channel.frames.limit = LARGEST_MESSAGE;
  return channel;
}

function unexpected(tag: number): DecodeError {
  return new DecodeError(`unexpected frame ${tag} in the handshake`);
}

function askedToWait(): CephError {
  return new CephError('EAGAIN', 'the daemon asked us to connect later');
}

async function expect(channel: ChannelV2, tag: number): Promise<Decoder> {
  const frame = await channel.nextControl();
  if (frame.tag !== tag) throw unexpected(frame.tag);
  return frame.payload;
}

async function exchangeBanners(link: Link): Promise<void> {
  const length = (await link.nextBytes(2)).readUInt16LE();
  if (length < 16) throw new DecodeError(`a banner of ${length} bytes is too short`);
  const banner = await link.nextBytes(length);
  if (!(banner.readBigUInt64LE(0) & REVISION_1)) {
    throw new CephError('EPROTONOSUPPORT', 'the daemon lacks the messenger feature REVISION_1 (v2.1)');
  }
  const unknown = banner.readBigUInt64LE(8) & ~REVISION_1;
  if (unknown) {
    const names = unknown === COMPRESSION ? 'COMPRESSION' : `0x${unknown.toString(16)}`;
    throw new CephError('EPROTONOSUPPORT', `the daemon requires messenger features that cephlet lacks: ${names}`);
  }
  link.batch().push(new Encoder().raw(BANNER_V2).u16(16).u64(REVISION_1).u64(REVISION_1).finish());
}

/** Returns our address as the daemon sees it. */
async function exchangeHellos(channel: ChannelV2, { peerType, target }: HandshakeContext): Promise<EntityAddress> {
  channel.sendControl(Tag.hello, encodeAddress(new Encoder().u8(EntityType.client), target));
  const hello = await expect(channel, Tag.hello);
  const type = hello.u8();
  if (type !== peerType) throw new CephError('EPROTONOSUPPORT', `the daemon there is of type ${entityTypeName(type)}`);
  return decodeAddress(hello);
}

/** Proves who each side is, and moves the channel to the agreed mode. */
async function authenticate(channel: ChannelV2, context: HandshakeContext): Promise<void> {
  const { exchange, modes } = context;
  const offer = new Encoder().u32(exchange.method).list(modes, (e, mode) => e.u32(WireModes[mode]));
  channel.sendControl(Tag.authRequest, offer.blob(exchange.begin()));
  for (let round = 0; round < MOST_ROUNDS; round++) {
    const { tag, payload } = await channel.nextControl();
    if (tag === Tag.authDone) return finishAuthentication(channel, context, payload);
    if (tag === Tag.authBadMethod) throw explainRefusal(context, payload);
    if (tag !== Tag.authReplyMore) throw unexpected(tag);
    channel.sendControl(Tag.authRequestMore, new Encoder().blob(exchange.answer(payload.blob())));
  }
  throw new DecodeError('authentication does not come to an end');
}

function explainRefusal({ exchange, modes }: HandshakeContext, refusal: Decoder): Error {
  refusal.skip(8); // our method, and an errno that says less than the rest
  const methods = refusal.list((d) => d.u32());
  const allowedModes = refusal.list((d) => d.u32());
  if (!methods.includes(exchange.method)) {
    if (exchange.method === AuthMethod.cephx) return new Unproven('it does not use cephx');
    return new CephError('EPROTONOSUPPORT', 'the daemon requires cephx, unlike this client');
  }
  if (modes.some((mode) => allowedModes.includes(WireModes[mode]))) return new AuthRejected();
  const allowed = Object.entries(WireModes).flatMap(([name, mode]) => (allowedModes.includes(mode) ? [name] : []));
  const problem = `the daemon allows wire mode ${allowed.join(' or ')}, and this client only ${modes.join(' or ')}`;
  return new CephError('EPROTONOSUPPORT', problem);
}

/** Each side signs all the bytes that it has received, to prove that none was changed on the way. */
async function finishAuthentication(channel: ChannelV2, context: HandshakeContext, done: Decoder): Promise<void> {
  const globalId = done.u64();
  const modeNumber = done.u32();
  const mode = context.modes.find((name) => WireModes[name] === modeNumber);
  if (!mode) throw new DecodeError(`the daemon chose wire mode ${modeNumber}, which was not offered`);
  const { sessionKey, connectionSecret } = context.exchange.finish(globalId, done.blob());
  const sign = (bytes: Buffer): Buffer => sessionKey?.sign(bytes) ?? Buffer.alloc(SIGNATURE_LENGTH);

  const { sent, received } = channel.link.endTranscripts();
  channel.mode = mode;
  if (mode === 'secure') channel.frames.codec = new SecureCodec(connectionSecret);
  channel.sendControl(Tag.authSignature, new Encoder().raw(sign(received)));
  const signature = (await expect(channel, Tag.authSignature)).raw(SIGNATURE_LENGTH);
  if (!timingSafeEqual(signature, sign(sent))) throw new Unproven('the handshake has a bad signature');
}

export async function startSession(channel: ChannelV2, context: HandshakeContext, self: EntityAddress): Promise<void> {
  const { session, target } = context;
  const ident = encodeAddress(encodeAddressVector(new Encoder(), [self]), target);
  ident.i64(context.clientId()).u64(context.nextGlobalSequence()).u64(SUPPORTED_FEATURES).u64(REQUIRED_FEATURES);
  channel.sendControl(Tag.clientIdent, ident.u64(session.wantsLossless ? 0n : LOSSY).u64(session.clientCookie));

  const { tag, payload } = await channel.nextControl();
  if (tag === Tag.identMissingFeatures) throw featuresRequiredOfUs(payload.bigU64());
  if (tag !== Tag.serverIdent) throw tag === Tag.wait ? askedToWait() : unexpected(tag);

  const addresses = decodeAddressVector(payload);
  if (!addresses.some((address) => sameProcess(address, target))) {
    throw new CephError('ECONNRESET', `the daemon there calls itself ${addresses.map(formatAddress).join(', ')}`);
  }
  payload.skip(16); // its id and global sequence
  session.features = sharedFeatures(payload.bigU64());
  const required = payload.bigU64();
  if (required & ~SUPPORTED_FEATURES) throw featuresRequiredOfUs(required);
  const lossy = (payload.bigU64() & LOSSY) !== 0n;
  session.serverCookie = payload.bigU64();
  session.resumable = !lossy;
}

/** Returns false if the daemon has no such session. */
async function resumeSession(channel: ChannelV2, context: HandshakeContext, self: EntityAddress): Promise<boolean> {
  const { session } = context;
  let globalSequence = context.nextGlobalSequence();
  session.connectSequence++;
  for (let round = 0; round < MOST_ROUNDS; round++) {
    const reconnect = encodeAddressVector(new Encoder(), [self]);
    reconnect.u64(session.clientCookie).u64(session.serverCookie).u64(globalSequence).u64(session.connectSequence);
    channel.sendControl(Tag.sessionReconnect, reconnect.u64(session.received));

    const { tag, payload } = await channel.nextControl();
    switch (tag) {
      case Tag.sessionReconnectOk:
        session.peerHas(payload.u64());
        return true;
      case Tag.sessionReset:
        if (payload.bool()) session.reset(new CephError('ECONNRESET', 'the daemon has forgotten our session'));
        else session.restart();
        return false;
      case Tag.sessionRetry:
        session.connectSequence = payload.u64() + 1;
        break;
      case Tag.sessionRetryGlobal:
        globalSequence = context.nextGlobalSequence(payload.u64());
        break;
      default:
        throw tag === Tag.wait ? askedToWait() : unexpected(tag);
    }
  }
  throw askedToWait();
}
