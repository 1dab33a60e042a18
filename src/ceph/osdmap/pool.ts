import { hash2, stringHash } from '../crush/index.js';
import { DecodeError, type Decoder } from '../encoding/decoder.js';
import { decodeSettings, skipElements, structSince, text } from './wire.js';

/** What a client needs of pg_pool_t. */
export interface PoolInfo {
  readonly id: number;
  readonly name: string;
  readonly erasure: boolean;
  readonly size: number;
  readonly minSize: number;
  readonly crushRule: number;
  /** The StringHashType of object names. */
  readonly hashType: number;
  /** Whether the pool's id is hashed into CRUSH's input rather than added to it. */
  readonly hashPsPool: boolean;
  readonly pgCount: number;
  /** Below `pgCount` while a merge is under way. */
  readonly pgCountPending: number;
  readonly pgpCount: number;
  /** Writes must wait, for lack of space or of quota. */
  readonly full: boolean;
  /** The pool has reached its quota. `full` is set too. */
  readonly fullQuota: boolean;
  /** The operator has asked that all I/O fail with EIO. */
  readonly eio: boolean;
  readonly ecOverwrites: boolean;
  /** `allow_ec_optimizations`, since Ceph 20. */
  readonly ecOptimizations: boolean;
  readonly selfManagedSnaps: boolean;
  /** The cache pool that takes this pool's reads, or -1. */
  readonly readTier: number;
  readonly writeTier: number;
  /** Requests sent before this epoch must be sent again. */
  readonly lastForceOpResend: number;
  readonly snapSeq: bigint;
  /** The ids of pool snapshots, newest first, as a snapshot context lists them. */
  readonly snaps: readonly bigint[];
  /** Zero when there is no quota. */
  readonly quotaBytes: number;
  /** Each enabled application (`rbd`, `cephfs`) with its metadata. */
  readonly applications: ReadonlyMap<string, ReadonlyMap<string, string>>;
}

/** Maps carry a pool's id and name apart from the rest. */
export type PoolSettings = Omit<PoolInfo, 'id' | 'name'>;

const PoolType = { replicated: 1, erasure: 3 } as const;

const Flag = {
  hashPsPool: 1 << 0,
  full: 1 << 1,
  ecOverwrites: 1 << 2,
  fullQuota: 1 << 10,
  selfManagedSnaps: 1 << 13,
  poolSnaps: 1 << 14,
  eio: 1 << 16,
  ecOptimizations: 1 << 19,
} as const;

export function decodePool(decoder: Decoder): PoolSettings {
  return structSince(decoder, 'pg_pool_t', 28, 30, () => {
    const type = decoder.u8();
    if (type !== PoolType.replicated && type !== PoolType.erasure) throw new DecodeError(`unknown pool type ${type}`);
    const size = decoder.u8();
    const crushRule = decoder.u8();
    const hashType = decoder.u8();
    const pgCount = decoder.u32();
    const pgpCount = decoder.u32();
    if (pgCount === 0 || pgpCount === 0) throw new DecodeError('a pool has no placement groups');
    decoder.skip(12); // lpg_num, lpgp_num, last_change
    const snapSeq = decoder.bigU64();
    decoder.skip(4); // snap_epoch
    const snaps = decoder.list(decodeSnapId).reverse();
    const removedSnapIntervals = decoder.count();
    decoder.skip(16 * removedSnapIntervals + 8); // and auid
    const flags = decoder.u32();
    decoder.skip(8); // the upper half of flags, crash_replay_interval
    const minSize = decoder.u8();
    // An operator may set a quota beyond 2^53, and rounding that does no harm.
    const quotaBytes = Number(decoder.bigU64());
    decoder.skip(8); // quota_max_objects
    skipElements(decoder, 8); // tiers
    decoder.skip(9); // tier_of, cache_mode
    const readTier = decoder.i64();
    const writeTier = decoder.i64();
    skipTuning(decoder);
    const applications = decodeSettings(decoder);
    decoder.skip(16); // create_time, pg_num_target, pgp_num_target
    const pgCountPending = decoder.u32();
    decoder.skip(8); // two retired epochs
    const lastForceOpResend = decoder.u32();

    const has = (flag: number): boolean => (flags & flag) !== 0;
    return {
      erasure: type === PoolType.erasure,
      size,
      minSize,
      crushRule,
      hashType,
      hashPsPool: has(Flag.hashPsPool),
      pgCount,
      pgCountPending,
      pgpCount,
      full: has(Flag.full),
      fullQuota: has(Flag.fullQuota),
      eio: has(Flag.eio),
      ecOverwrites: has(Flag.ecOverwrites),
      ecOptimizations: has(Flag.ecOptimizations),
      // Pools older than the two flags show their kind by having removed snapshots.
      selfManagedSnaps:
        has(Flag.selfManagedSnaps) || (!has(Flag.poolSnaps) && snapSeq > 0n && removedSnapIntervals > 0),
      readTier,
      writeTier,
      lastForceOpResend,
      snapSeq,
      snaps,
      quotaBytes,
      applications,
    };
  });
}

function decodeSnapId(decoder: Decoder): bigint {
  const id = decoder.bigU64();
  decoder.skipStruct(); // its time and name
  return id;
}

/** From `properties` to `last_force_op_resend_prenautilus`: mostly the settings of cache tiers. */
function skipTuning(decoder: Decoder): void {
  decoder.map(text, text); // properties
  decoder.skipStruct(); // hit_set_params
  decoder.skip(44); // hit_set_period to cache_min_evict_age
  decoder.blob(); // erasure_code_profile
  decoder.skip(34); // last_force_op_resend_preluminous to hit_set_search_last_n
  decoder.skipStruct(); // opts
  decoder.skip(4);
}

/** The full hash of an object, which requests carry. Pass the locator key in place of the name if there is one. */
export function objectHash(pool: PoolInfo, nameOrLocatorKey: string, namespace: string): number {
  return stringHash(pool.hashType, namespace ? `${namespace}\x1f${nameOrLocatorKey}` : nameOrLocatorKey);
}

/** The number, within its pool, of the PG that holds a hash. */
export function pgSeedOf(pool: PoolInfo, hash: number): number {
  return stableModulo(hash, pool.pgCount);
}

/** What CRUSH is given for a PG. PGs beyond `pgpCount` have been split off but not moved, so they share their parent's. */
export function crushInputOf(pool: PoolInfo, seed: number): number {
  const placed = stableModulo(seed, pool.pgpCount);
  return pool.hashPsPool ? hash2(placed, pool.id) : (placed + pool.id) | 0;
}

/** A remainder that changes for few values when `count` grows by one. */
function stableModulo(value: number, count: number): number {
  const mask = count > 1 ? -1 >>> Math.clz32(count - 1) : 0;
  const low = (value & mask) >>> 0;
  return low < count ? low : value & (mask >>> 1);
}
