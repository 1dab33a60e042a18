import { constants } from 'node:os';
import { Unproven } from '../../auth/errors.js';
import { AuthMethod } from '../../auth/exchange.js';
import { Login } from '../../auth/login.js';
import { decodeAddress, encodeLegacyAddress, formatAddress, LEGACY_ADDRESS_LENGTH } from '../../encoding/address.js';
import { DecodeError, Decoder } from '../../encoding/decoder.js';
import { EMPTY, Encoder } from '../../encoding/encoder.js';
import { EntityType } from '../../encoding/entity.js';
import { SUPPORTED_FEATURES } from '../../encoding/features.js';
import { CephError } from '../../support/errors.js';
import { AuthMessageType, decodeAuthReply, encodeAuthRequest, type AuthReply } from '../auth-messages.js';
import {
  AuthRejected,
  checkLength,
  featuresRequiredOfUs,
  LARGEST_GREETING,
  LARGEST_MESSAGE,
  MOST_ROUNDS,
  sharedFeatures,
  type HandshakeContext,
} from '../channel.js';
import type { Link } from '../link.js';
import { ChannelV1 } from './channel.js';

export const BANNER_V1 = Buffer.from('ceph v027');

/** The tags of ceph_msg_connect_reply. */
const Verdict = {
  ready: 1,
  resetSession: 2,
  wait: 3,
  retrySession: 4,
  retryGlobal: 5,
  badProtocolVersion: 10,
  badAuthorizer: 11,
  missingFeatures: 12,
  readyWithSequence: 13,
  challenge: 16,
} as const;

const PROTOCOL_VERSIONS: Readonly<Record<number, number>> = {
  [EntityType.mon]: 15,
  [EntityType.osd]: 24,
  [EntityType.mds]: 32,
};
const REPLY_LENGTH = 26;
const LOSSY = 1;

interface ConnectReply {
  verdict: number;
  features: bigint;
  globalSequence: number;
  connectSequence: number;
  lossy: boolean;
  authorizer: Buffer;
}

/** Goes on from the daemon's banner. */
export async function handshakeV1(link: Link, context: HandshakeContext): Promise<ChannelV1> {
  const addresses = new Decoder(await link.nextBytes(2 * LEGACY_ADDRESS_LENGTH));
  const daemon = decodeAddress(addresses);
  if (daemon.port !== context.target.port || daemon.nonce !== context.target.nonce) {
    throw new CephError('ECONNRESET', `the daemon there calls itself ${formatAddress(daemon)}`);
  }
  const self = context.ownAddress(decodeAddress(addresses));
  link.batch().push(BANNER_V1, encodeLegacyAddress(new Encoder(), self).finish());

  const channel = new ChannelV1(link, () => context.clientId());
  await negotiate(link, channel, context);
  if (context.exchange instanceof Login) await logIn(link, channel, context.exchange);
  channel.limit = LARGEST_MESSAGE;
  return channel;
}

async function negotiate(link: Link, channel: ChannelV1, context: HandshakeContext): Promise<void> {
  const { exchange, session } = context;
  // Monitors take no authorizer: the login comes afterwards.
  let authorizer = exchange instanceof Login ? EMPTY : exchange.begin();
  let globalSequence = context.nextGlobalSequence();
  for (let round = 0; round < MOST_ROUNDS; round++) {
    const request = new Encoder().u64(SUPPORTED_FEATURES).u32(EntityType.client).u32(globalSequence);
    request.u32(session.connectSequence).u32(PROTOCOL_VERSIONS[context.peerType] ?? 0);
    request.u32(authorizer.length > 0 ? exchange.method : 0).u32(authorizer.length);
    link.batch().push(request.u8(session.wantsLossless ? 0 : LOSSY).finish(), authorizer);

    const reply = await nextReply(link);
    switch (reply.verdict) {
      case Verdict.ready:
      case Verdict.readyWithSequence:
        if (authorizer.length > 0) channel.signingKey = exchange.finish(exchange.globalId, reply.authorizer).sessionKey;
        return openSession(link, context, reply);
      case Verdict.challenge:
        authorizer = exchange.answer(reply.authorizer);
        break;
      case Verdict.resetSession:
        // This verdict costs a mount its unsaved changes, and a real daemon sends its proof along.
        if (authorizer.length > 0) exchange.finish(exchange.globalId, reply.authorizer);
        session.reset(new CephError('ECONNRESET', 'the daemon has forgotten our session'));
        break;
      case Verdict.retrySession:
        session.connectSequence = reply.connectSequence;
        break;
      case Verdict.retryGlobal:
        globalSequence = context.nextGlobalSequence(reply.globalSequence);
        break;
      default:
        throw explainRefusal(reply);
    }
  }
  throw new CephError('EAGAIN', 'the daemon keeps asking us to try again');
}

async function nextReply(link: Link): Promise<ConnectReply> {
  const decoder = new Decoder(await link.nextBytes(REPLY_LENGTH));
  const [verdict, features, globalSequence, connectSequence] = [
    decoder.u8(),
    decoder.bigU64(),
    decoder.u32(),
    decoder.u32(),
  ];
  decoder.skip(4); // protocol version
  const authorizerLength = checkLength(decoder.u32(), LARGEST_GREETING);
  const lossy = (decoder.u8() & LOSSY) !== 0;
  return {
    verdict,
    features,
    globalSequence,
    connectSequence,
    lossy,
    authorizer: await link.nextBytes(authorizerLength),
  };
}

function explainRefusal({ verdict, features }: ConnectReply): Error {
  if (verdict === Verdict.badAuthorizer) return new AuthRejected();
  if (verdict === Verdict.missingFeatures) return featuresRequiredOfUs(features);
  if (verdict === Verdict.badProtocolVersion)
    return new CephError('EPROTONOSUPPORT', 'the daemon there is of another type');
  if (verdict === Verdict.wait) return new CephError('EAGAIN', 'the daemon asked us to connect later');
  return new DecodeError(`unexpected reply ${verdict} in the handshake`);
}

async function openSession(link: Link, { session }: HandshakeContext, reply: ConnectReply): Promise<void> {
  session.features = sharedFeatures(reply.features);
  if (reply.verdict === Verdict.readyWithSequence) {
    session.peerHas(new Decoder(await link.nextBytes(8)).u64());
    link.batch().push(new Encoder(8).u64(session.received).finish());
  }
  session.resumable = !reply.lossy;
  session.connectSequence = reply.connectSequence;
}

async function logIn(link: Link, channel: ChannelV1, login: Login): Promise<void> {
  const ask = async (method: number, payload: Buffer): Promise<AuthReply> => {
    channel.sendMessage(encodeAuthRequest(method, payload), 1);
    channel.sequenceOffset++;
    for (;;) {
      // The monitor map that comes unasked is fetched again by the subscription.
      const message = await link.pull(() => channel.next());
      if (typeof message === 'number' || message.type !== AuthMessageType.reply) continue;
      const reply = decodeAuthReply(message);
      if (reply.result >= 0) return reply;
      const lacksCephx = reply.result === -constants.errno.ENOTSUP && login.method === AuthMethod.cephx;
      throw lacksCephx ? new Unproven('it does not use cephx') : new AuthRejected();
    }
  };
  let reply = await ask(0, login.offerMethods());
  if (reply.method !== login.method) {
    throw new Unproven(`it chose authentication method ${reply.method}, which was not offered`);
  }
  if (login.method === AuthMethod.cephx) reply = await ask(login.method, login.answer(reply.payload));
  login.finish(reply.globalId, reply.payload);
}
