import { Decoder } from '../encoding/decoder.js';
import type { IncomingMessage, OutgoingMessage } from '../messenger/message.js';
import type { PoolInfo } from '../osdmap/index.js';
import { OP_PRIORITY, OsdMessageType } from './osd-messages.js';
import type { Request } from './request.js';
import { NO_SNAPSHOT } from './target.js';

const Action = { block: 1, acknowledge: 2, unblock: 3 } as const;

/** An hobject_t as the fields that OSDs sort by, in that order. */
type SortKey = readonly [
  isMax: number,
  pool: bigint,
  reversedHash: number,
  namespace: Buffer,
  key: Buffer,
  name: Buffer,
  snapshot: bigint,
];

/** The objects of one PG, from `begin` up to but without `end`, that an OSD asked us not to send requests for. */
export interface BlockedRange {
  poolId: number;
  pgSeed: number;
  shard: number;
  begin: SortKey;
  end: SortKey;
}

export type BackoffMessage = { id: bigint; range: BlockedRange } & (
  { action: 'block'; acknowledgement: OutgoingMessage } | { action: 'unblock' }
);

/** MOSDBackoff */
export function decodeBackoff(message: IncomingMessage): BackoffMessage {
  const front = new Decoder(message.front);
  const pg = front.struct('spg_t', 1, () => {
    front.skip(1);
    const poolId = front.u64();
    const pgSeed = front.u32();
    front.skip(4);
    return { poolId, pgSeed, shard: front.u8() };
  });
  front.skip(4); // map epoch
  const actionOffset = front.offset;
  const action = front.u8();
  const id = front.bigU64();
  const range = { ...pg, begin: decodeSortKey(front), end: decodeSortKey(front) };
  if (action !== Action.block) return { action: 'unblock', id, range };

  const echo = Buffer.from(message.front);
  echo[actionOffset] = Action.acknowledge;
  const acknowledgement = {
    type: OsdMessageType.backoff,
    version: 1,
    priority: OP_PRIORITY,
    front: echo,
    harmless: true,
  };
  return { action: 'block', id, range, acknowledgement };
}

function decodeSortKey(decoder: Decoder): SortKey {
  return decoder.struct('hobject_t', 4, () => {
    const key = decoder.blob();
    const name = decoder.blob();
    const snapshot = decoder.bigU64();
    const hash = decoder.u32();
    const isMax = decoder.u8();
    const namespace = decoder.blob();
    const pool = BigInt.asIntN(64, decoder.bigU64());
    return [isMax, pool, reverseBits(hash), namespace, key.length > 0 ? key : name, name, snapshot];
  });
}

/**
 * In a pool with optimised erasure coding, clients older than Tentacle may number every shard but the first otherwise
 * than the OSDs do. An OSD translates the number in what it receives, but not in a backoff that it sends.
 */
export function hasOtherShardNumber({ shard }: BlockedRange, pool: PoolInfo | undefined): boolean {
  return shard !== 0 && pool?.ecOptimizations === true;
}

export function covers(range: BlockedRange, { target, location }: Pick<Request, 'target' | 'location'>): boolean {
  if (range.poolId !== target.pool.id || range.pgSeed !== target.pgSeed) return false;
  if (!hasOtherShardNumber(range, target.pool) && range.shard !== (target.placement.shard & 0xff)) return false;
  const object: SortKey = [
    0,
    BigInt(target.pool.id),
    reverseBits(target.hash),
    Buffer.from(location.namespace),
    Buffer.from(location.key || location.name),
    Buffer.from(location.name),
    NO_SNAPSHOT,
  ];
  return compare(object, range.begin) === 0 || (compare(object, range.begin) > 0 && compare(object, range.end) < 0);
}

function compare(a: SortKey, b: SortKey): number {
  for (const [index, left] of a.entries()) {
    const right = b[index]!;
    const order = Buffer.isBuffer(left)
      ? left.compare(right as Buffer)
      : Number(BigInt(left) - BigInt(right as bigint));
    if (order !== 0) return order;
  }
  return 0;
}

function reverseBits(value: number): number {
  let reversed = 0;
  for (let bit = 0; bit < 32; bit++) reversed = (reversed << 1) | ((value >>> bit) & 1);
  return reversed >>> 0;
}
