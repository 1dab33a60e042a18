import { DecodeError, Decoder } from '../encoding/decoder.js';
import { Encoder, timestampOf, totalLength } from '../encoding/encoder.js';
import { SUPPORTED_FEATURES } from '../encoding/features.js';
import type { IncomingMessage, OutgoingMessage } from '../messenger/message.js';
import type { Request } from './request.js';
import { NO_SNAPSHOT, type ObjectLocation } from './target.js';

export const OsdMessageType = { map: 41, op: 42, opReply: 43, watchNotify: 44, backoff: 61 } as const;

/** osd_client_op_priority. A backoff's acknowledgement must share it, to keep its place among the requests. */
export const OP_PRIORITY = 63;

/** CEPH_OSD_FLAG_* */
const Flag = {
  onDisk: 0x4,
  retry: 0x8,
  read: 0x10,
  write: 0x20,
  ignoreCache: 0x8000,
  ignoreOverlay: 0x20000,
  redirected: 0x200000,
  knownRedirect: 0x400000,
  fullTry: 0x800000,
  fullForce: 0x1000000,
} as const;

const STEP_FIELDS_LENGTH = 28;
const STEP_LENGTH = 38;
const TRACE_LENGTH = 24;

// An empty osd_reqid_t makes the OSD identify the request by sender and tid. A trace and the incarnation follow.
const UNUSED_FIELDS = new Encoder()
  .struct(2, 2, (e) => e.zeros(21))
  .zeros(TRACE_LENGTH + 4)
  .finish();
const HEAD = new Encoder(8).u64(NO_SNAPSHOT).finish();
const FEATURES = new Encoder(8).u64(SUPPORTED_FEATURES).finish();

function flagsOf(request: Request): number {
  let flags = Flag.onDisk | Flag.knownRedirect | (request.writes ? Flag.write : Flag.read);
  if (request.attempts > 0) flags |= Flag.retry;
  if (request.fullTry) flags |= Flag.fullTry;
  if (request.options.fullForce) flags |= Flag.fullForce;
  if (request.redirected) flags |= Flag.redirected | Flag.ignoreCache | Flag.ignoreOverlay;
  return flags;
}

/** MOSDOp, version 8, for the request's next attempt. */
export function encodeOp(request: Request, epoch: number): OutgoingMessage {
  const { target, location, options } = request;
  const { steps } = request.operation;
  const snapshots = options.snapContext?.snapshots ?? [];
  const front = new Encoder(
    176 + location.name.length + location.namespace.length + steps.length * STEP_LENGTH + snapshots.length * 8,
  );

  // spg_t, written out because this is the hottest encoder there is.
  front.u8(1).u8(1).u32(18);
  front.u8(1).u64(target.pool.id).u32(target.pgSeed).i32(-1);
  front.u8(target.placement.shard & 0xff);

  front.u32(target.hash).u32(epoch).u32(flagsOf(request)).raw(UNUSED_FIELDS);
  if (request.writes) front.time(options.modifiedAt ?? timestampOf(Date.now()));
  else front.zeros(8);
  front.struct(6, 3, () => {
    front.i64(target.pool.id).i32(-1);
    front.string(location.key ?? '').string(location.namespace);
    front.i64(-1);
  });
  front.string(location.name).u16(steps.length);

  const data: Buffer[] = [];
  for (const step of steps) {
    front.u16(step.opcode).u32(step.flags).raw(step.fields);
    front.zeros(STEP_FIELDS_LENGTH - step.fields.length).u32(totalLength(step.input));
    for (const piece of step.input) data.push(piece);
  }

  if (options.snapId === undefined) front.raw(HEAD);
  else front.u64(options.snapId);
  front.u64(options.snapContext?.sequence || 0).list(snapshots, (e, id) => e.u64(id));
  front.i32(request.attempts).raw(FEATURES);
  return {
    type: OsdMessageType.op,
    version: 8,
    compatVersion: 3,
    tid: request.tid,
    priority: OP_PRIORITY,
    front: front.finish(),
    data,
    harmless: request.harmless,
  };
}

export interface OpReply {
  result: number;
  attempt: number;
  steps: { result: number; output: Buffer }[];
  version: number;
  /** Where to ask instead. An empty name means the same one. */
  redirect: ObjectLocation | undefined;
}

/** MOSDOpReply, version 7 or later. */
export function decodeOpReply(message: IncomingMessage): OpReply {
  if (message.version < 7) throw new DecodeError(`MOSDOpReply version ${message.version} is too old`);
  const front = new Decoder(message.front);
  front.skip(front.u32()); // object name
  front.skip(17 + 8); // pg_t, flags
  const result = front.i32();
  front.skip(12 + 4); // legacy version, map epoch

  const data = new Decoder(message.data);
  const steps = front.list(() => {
    front.skip(STEP_LENGTH - 4);
    return { result: 0, output: data.raw(front.u32()) };
  });
  const attempt = front.i32();
  for (const step of steps) step.result = front.i32();
  front.skip(12); // replay version
  const version = front.u64();
  return { result, attempt, steps, version, redirect: front.bool() ? decodeRedirect(front) : undefined };
}

function decodeRedirect(decoder: Decoder): ObjectLocation {
  return decoder.struct('request_redirect_t', 1, () => {
    const locator = decoder.struct('object_locator_t', 6, () => {
      const poolId = decoder.i64();
      decoder.skip(4);
      return { poolId, key: decoder.string(), namespace: decoder.string() };
    });
    return { ...locator, name: decoder.string() };
  });
}

export const WatchEventKind = { notify: 1, notifyComplete: 2, disconnect: 3 } as const;

export interface WatchEvent {
  kind: number;
  cookie: bigint;
  notifyId: bigint;
  payload: Buffer;
  result: number;
  notifierId: number;
  /** With notifyComplete: the watchers' answers. */
  data: Buffer;
}

/** MWatchNotify, version 3. */
export function decodeWatchEvent(message: IncomingMessage): WatchEvent {
  const front = new Decoder(message.front);
  front.skip(1);
  const kind = front.u8();
  const cookie = front.bigU64();
  front.skip(8); // object version
  const notifyId = front.bigU64();
  return {
    kind,
    cookie,
    notifyId,
    payload: front.blob(),
    result: front.i32(),
    notifierId: front.u64(),
    data: message.data,
  };
}

export interface MapUpdate {
  incrementals: Map<number, Buffer>;
  fullMaps: Map<number, Buffer>;
}

/** MOSDMap */
export function decodeMapUpdate(message: IncomingMessage): MapUpdate & { fsid: string } {
  const front = new Decoder(message.front);
  const byEpoch = (): Map<number, Buffer> =>
    front.map(
      (d) => d.u32(),
      (d) => d.blob(),
    );
  return { fsid: front.uuid(), incrementals: byEpoch(), fullMaps: byEpoch() };
}
