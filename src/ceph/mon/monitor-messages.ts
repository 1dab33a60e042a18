import { hostname } from 'node:os';
import { decodeAddressVector, type EntityAddress } from '../encoding/address.js';
import { DecodeError, Decoder } from '../encoding/decoder.js';
import { EMPTY, Encoder } from '../encoding/encoder.js';
import { PAXOS_HEADER_LENGTH, paxosHeader, type IncomingMessage, type OutgoingMessage } from '../messenger/message.js';
import { CephError } from '../support/errors.js';
import { decodeCommandResult, encodeCommand, type Command, type CommandResult } from './command.js';

export const MonitorMessageType = {
  monitorMap: 4,
  statfs: 13,
  statfsReply: 14,
  subscribe: 15,
  getVersion: 19,
  getVersionReply: 20,
  poolOpReply: 48,
  poolOp: 49,
  command: 50,
  commandReply: 51,
  config: 62,
} as const;

function afterPaxosHeader(message: IncomingMessage): Decoder {
  return new Decoder(message.front.subarray(PAXOS_HEADER_LENGTH));
}

export interface Monitor {
  name: string;
  addresses: EntityAddress[];
}

export interface MonitorMap {
  fsid: string;
  epoch: number;
  monitors: Monitor[];
  /** Rises when the cluster throws its service keys away, and with them every ticket. */
  authEpoch: number;
}

/** MMonMap */
export function decodeMonitorMap(message: IncomingMessage): MonitorMap {
  const decoder = new Decoder(new Decoder(message.front).blob());
  return decoder.struct('MonMap', 10, (version) => {
    if (version < 6) throw new DecodeError(`MonMap version ${version} is too old`);
    const fsid = decoder.uuid();
    const epoch = decoder.u32();
    decoder.skip(16); // changed and created
    decoder.skipStruct(); // persistent features
    decoder.skipStruct(); // optional features
    const monitors = decoder.list(() => {
      decoder.string();
      return decoder.struct('mon_info_t', 5, () => ({
        name: `mon.${decoder.string()}`,
        addresses: decodeAddressVector(decoder),
      }));
    });
    return { fsid, epoch, monitors, authEpoch: version >= 10 ? decodeAuthEpoch(decoder) : 0 };
  });
}

function decodeAuthEpoch(decoder: Decoder): number {
  const skipNames = (): unknown => decoder.list((d) => d.blob());
  skipNames(); // ranks
  decoder.skip(1); // oldest release
  decoder.skip(4 * decoder.count() + 1); // removed ranks, election strategy
  skipNames(); // disallowed leaders
  decoder.skip(1); // stretch mode
  decoder.blob(); // tiebreaker
  skipNames(); // marked down
  return decoder.u32();
}

/** MConfig */
export function decodeConfig(message: IncomingMessage): Map<string, string> {
  const text = (decoder: Decoder): string => decoder.string();
  return new Decoder(message.front).map(text, text);
}

/** MMonSubscribe: for each map, every version from the given one on, or from the newest for 0. */
export function encodeSubscribe(starts: Iterable<readonly [string, number]>): OutgoingMessage {
  const front = new Encoder().list(starts, (e, [name, start]) => e.string(name).u64(start).u8(0));
  front.string(hostname().split('.')[0]!);
  return { type: MonitorMessageType.subscribe, version: 3, front: front.finish(), harmless: true };
}

/** MMonCommand */
export function encodeMonitorCommand(fsid: string, command: Command, input: Buffer = EMPTY): OutgoingMessage {
  return {
    type: MonitorMessageType.command,
    version: 1,
    front: encodeCommand(paxosHeader(), fsid, command),
    data: [input],
  };
}

/** MMonCommandAck */
export function decodeMonitorCommandReply(command: Command, message: IncomingMessage): CommandResult {
  return decodeCommandResult(command, afterPaxosHeader(message), message.data);
}

/** MMonGetVersion */
export function encodeGetVersion(tid: number, map: string): OutgoingMessage {
  const front = new Encoder().u64(tid).string(map).finish();
  return { type: MonitorMessageType.getVersion, version: 1, front, harmless: true };
}

/** MMonGetVersionReply, which has its tid in the body. */
export function decodeVersionReply(message: IncomingMessage): { tid: number; version: number } {
  const front = new Decoder(message.front);
  return { tid: front.u64(), version: front.u64() };
}

export interface Usage {
  totalBytes: number;
  usedBytes: number;
  availableBytes: number;
  objects: number;
}

/** MStatfs */
export function encodeStatfs(fsid: string, poolId: number | undefined): OutgoingMessage {
  const front = paxosHeader()
    .uuid(fsid)
    .bool(poolId !== undefined);
  if (poolId !== undefined) front.i64(poolId);
  return { type: MonitorMessageType.statfs, version: 2, front: front.finish(), harmless: true };
}

/** MStatfsReply */
export function decodeStatfsReply(message: IncomingMessage): Usage {
  const front = new Decoder(message.front);
  front.skip(16 + 8); // fsid, version
  const bytes = (): number => front.u64() * 1024;
  return { totalBytes: bytes(), usedBytes: bytes(), availableBytes: bytes(), objects: front.u64() };
}

export const PoolAction = { allocateSnapshot: 0x21, releaseSnapshot: 0x22 } as const;

export interface PoolChange {
  poolId: number;
  action: number;
  snapId: bigint;
  /** Our OSD map's. */
  epoch: number;
}

export interface PoolChangeResult {
  /** The OSD map that has the change. */
  epoch: number;
  data: Buffer;
}

/** MPoolOp */
export function encodePoolChange(fsid: string, { poolId, action, snapId, epoch }: PoolChange): OutgoingMessage {
  const front = paxosHeader(epoch).uuid(fsid).u32(poolId).u32(action).u64(0).u64(snapId).string('').u8(0).u16(0);
  return { type: MonitorMessageType.poolOp, version: 4, compatVersion: 2, front: front.finish() };
}

/** MPoolOpReply */
export function decodePoolChangeReply(change: PoolChange, message: IncomingMessage): PoolChangeResult {
  const front = afterPaxosHeader(message);
  front.skip(16);
  const result = front.i32();
  if (result < 0) throw CephError.fromResult(result, `changing the snapshots of pool ${change.poolId}`);
  return { epoch: front.u32(), data: front.bool() ? front.blob() : EMPTY };
}
