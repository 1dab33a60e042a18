import { Decoder } from '../encoding/decoder.js';
import { Encoder } from '../encoding/encoder.js';
import type { EarlySnapshotId } from './snapshot-id.js';
import { decodeSnapshotScope, encodeSnapshotScope, type SnapshotScope } from './snapshot-scope.js';

/** One open handle: a client's global id and the cookie of its watch. */
export interface PeerId {
  globalId: bigint;
  cookie: bigint;
}

/** librbd's AsyncRequestId, as its 24 bytes in hex: a PeerId and a counter. It is only ever compared. */
export type RequestId = string;

interface SnapshotName {
  name: string;
  scope: SnapshotScope;
}

/** What only the lock's owner may do, and so what the others ask of it. */
export type Task =
  | { op: 'flatten' }
  | { op: 'resize'; size: number; allowShrink: boolean }
  | ({ op: 'createSnapshot'; flags: number; earlyId?: EarlySnapshotId | undefined } & SnapshotName)
  | ({ op: 'removeSnapshot' | 'protectSnapshot' } & SnapshotName)
  | ({ op: 'renameSnapshot'; id: bigint } & SnapshotName)
  | { op: 'updateMetadata'; key: string; value: Buffer | undefined };

export const SnapshotFlag = { skipObjectMap: 1, skipQuiesce: 2, ignoreQuiesceError: 4 } as const;

/** Before Pacific most tasks had no id, and the acknowledgement carried their result. */
export type TaskMessage = Task & { request: RequestId | undefined };

/** librbd's watch_notify::NotifyMessage. */
export type PeerMessage =
  | TaskMessage
  | { op: 'acquiredLock' | 'releasedLock' | 'requestLock'; peer: PeerId }
  | { op: 'headerUpdate'; peer: PeerId | undefined }
  | { op: 'progress'; request: RequestId; done: number; total: number }
  | { op: 'complete'; request: RequestId; result: number }
  | { op: 'quiesce' | 'unquiesce'; request: RequestId };

type Op = PeerMessage['op'];
type MessageOf<O extends Op> = PeerMessage & { op: O };

interface Codec<O extends Op> {
  code: number;
  encode(encoder: Encoder, message: MessageOf<O>): unknown;
  decode(decoder: Decoder, version: number): Omit<MessageOf<O>, 'op'>;
}

const VERSION = 7;
const PEER_LENGTH = 16;
const REQUEST_LENGTH = 24;

const putPeer = (encoder: Encoder, peer: PeerId): Encoder => encoder.u64(peer.globalId).u64(peer.cookie);
const getPeer = (decoder: Decoder): PeerId => ({ globalId: decoder.bigU64(), cookie: decoder.bigU64() });

const putRequest = (encoder: Encoder, id: RequestId | undefined): Encoder =>
  id === undefined ? encoder.zeros(REQUEST_LENGTH) : encoder.raw(Buffer.from(id, 'hex'));
const getRequest = (decoder: Decoder): RequestId => decoder.raw(REQUEST_LENGTH).toString('hex');
const getLateRequest = (decoder: Decoder, version: number): RequestId | undefined =>
  version >= 7 ? getRequest(decoder) : undefined;

type SnapshotFields = SnapshotName & { request: RequestId | undefined };

const putSnapshot = (encoder: Encoder, { name, scope, request }: SnapshotFields): Encoder =>
  putRequest(encodeSnapshotScope(encoder.string(name), scope), request);
const getSnapshot = (decoder: Decoder, version: number): SnapshotFields => ({
  name: decoder.string(),
  scope: version >= 6 ? decodeSnapshotScope(decoder) : { kind: 'user' },
  request: getLateRequest(decoder, version),
});

const peerOnly = {
  encode: (encoder: Encoder, { peer }: { peer: PeerId }) => putPeer(encoder, peer),
  decode: (decoder: Decoder) => ({ peer: getPeer(decoder) }),
};
const requestOnly = {
  encode: (encoder: Encoder, { request }: { request: RequestId | undefined }) => putRequest(encoder, request),
  decode: (decoder: Decoder) => ({ request: getRequest(decoder) }),
};

const CODECS: { [O in Op]: Codec<O> } = {
  acquiredLock: { code: 0, ...peerOnly },
  releasedLock: { code: 1, ...peerOnly },
  requestLock: { code: 2, ...peerOnly, encode: (encoder, { peer }) => putPeer(encoder, peer).bool(false) },
  // librbd's has no fields and skips ours, which spares the sender from reading the header once more.
  headerUpdate: {
    code: 3,
    encode: (encoder, { peer }) => peer && putPeer(encoder, peer),
    decode: (decoder) => ({ peer: decoder.remaining === PEER_LENGTH ? getPeer(decoder) : undefined }),
  },
  progress: {
    code: 4,
    encode: (encoder, { request, done, total }) => putRequest(encoder, request).u64(done).u64(total),
    decode: (decoder) => ({ request: getRequest(decoder), done: decoder.u64(), total: decoder.u64() }),
  },
  complete: {
    code: 5,
    encode: (encoder, { request, result }) => putRequest(encoder, request).i32(result),
    decode: (decoder) => ({ request: getRequest(decoder), result: decoder.i32() }),
  },
  flatten: { code: 6, ...requestOnly },
  resize: {
    code: 7,
    encode: (encoder, { size, request, allowShrink }) => putRequest(encoder.u64(size), request).bool(allowShrink),
    decode: (decoder, version) => ({
      size: decoder.u64(),
      request: getRequest(decoder),
      allowShrink: version < 4 || decoder.bool(),
    }),
  },
  createSnapshot: {
    code: 8,
    encode: (encoder, message) => putSnapshot(encoder, message).u64(message.flags),
    decode: (decoder, version) => ({ ...getSnapshot(decoder, version), flags: version >= 7 ? decoder.u64() : 0 }),
  },
  removeSnapshot: { code: 9, encode: putSnapshot, decode: getSnapshot },
  renameSnapshot: {
    code: 11,
    encode: (encoder, message) => putSnapshot(encoder.u64(message.id), message),
    decode: (decoder, version) => ({ id: decoder.bigU64(), ...getSnapshot(decoder, version) }),
  },
  protectSnapshot: { code: 12, encode: putSnapshot, decode: getSnapshot },
  quiesce: { code: 18, ...requestOnly },
  unquiesce: { code: 19, ...requestOnly },
  updateMetadata: {
    code: 20,
    encode(encoder, { key, value, request }) {
      encoder.string(key).bool(value !== undefined);
      putRequest(value ? encoder.blob(value) : encoder, request);
    },
    decode: (decoder, version) => ({
      key: decoder.string(),
      value: decoder.bool() ? decoder.blob() : undefined,
      request: getLateRequest(decoder, version),
    }),
  },
};

const OPS = new Map(Object.entries(CODECS).map(([op, { code }]) => [code, op as Op]));

export function encodePeerMessage(message: PeerMessage): Buffer {
  const codec = CODECS[message.op] as Codec<Op>;
  return new Encoder().struct(VERSION, 1, (encoder) => codec.encode(encoder.u32(codec.code), message)).finish();
}

/** Undefined for a request that we do not serve, such as to rebuild the object map. */
export function decodePeerMessage(bytes: Buffer): PeerMessage | undefined {
  if (bytes.length === 0) return { op: 'headerUpdate', peer: undefined };
  const decoder = new Decoder(bytes);
  return decoder.struct('RBD notification', VERSION, (version) => {
    const op = OPS.get(decoder.u32());
    return op && ({ op, ...CODECS[op].decode(decoder, version) } as PeerMessage);
  });
}

/** ResponseMessage: zero or a negative errno. Of requests to the lock's owner, nobody else sends one. */
export function encodeResponse(result: number): Buffer {
  return new Encoder(10).struct(1, 1, (encoder) => encoder.i32(result)).finish();
}

export function decodeResponse(bytes: Buffer): number {
  const decoder = new Decoder(bytes);
  return decoder.struct('RBD response', 1, () => decoder.i32());
}

export function makeRequestId(peer: PeerId, counter: number): RequestId {
  return putPeer(new Encoder(REQUEST_LENGTH), peer).u64(counter).finish().toString('hex');
}

/** Undefined if the message does not say. Reports on a task carry the id of whoever asked for it, not the sender's. */
export function senderOf(message: PeerMessage): PeerId | undefined {
  if ('peer' in message) return message.peer;
  if (message.op === 'progress' || message.op === 'complete' || !message.request) return undefined;
  return getPeer(new Decoder(Buffer.from(message.request, 'hex')));
}
