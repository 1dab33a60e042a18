/** Field types that several MDS messages share. */
import { DecodeError, Decoder } from '../../encoding/decoder.js';
import type { Encoder } from '../../encoding/encoder.js';
import { copyToKeep } from '../../support/bytes.js';

/** A file name or other byte string, one byte to a character (latin1), so that it can key a Map. */
export type ByteString = string;

export const decodeBytes = (decoder: Decoder): ByteString => decoder.string('latin1');

export const encodeBytes = (encoder: Encoder, bytes: ByteString): Encoder => encoder.string(bytes, 'latin1');

const ALL_ONES = 0xffffffff;

/** A u64 that may be huge, as a limit or "none" is. It is rounded beyond 2^53, and all ones is Infinity. */
export function decodeLarge(decoder: Decoder): number {
  const low = decoder.u32();
  const high = decoder.u32();
  return low === ALL_ONES && high === ALL_ONES ? Infinity : high * 2 ** 32 + low;
}

export function encodeLarge(encoder: Encoder, value: number): Encoder {
  return value === Infinity ? encoder.u32(ALL_ONES).u32(ALL_ONES) : encoder.u64(value);
}

/** A signed statistic. The MDS's sums can dip below zero. */
export function decodeCount(decoder: Decoder): number {
  const low = decoder.u32();
  return Math.max(0, decoder.i32() * 2 ** 32 + low);
}

export interface Layout {
  stripeUnit: number;
  stripeCount: number;
  objectSize: number;
  pool: number;
  namespace: string;
}

/** ceph_file_layout. The namespace comes later in each message. A directory with no layout has all zeros. */
export function decodeLayout(decoder: Decoder): Layout {
  const stripeUnit = decoder.u32();
  const stripeCount = decoder.u32();
  const objectSize = decoder.u32();
  decoder.skip(12);
  if (stripeUnit !== 0 && (stripeCount === 0 || objectSize === 0 || objectSize % stripeUnit !== 0)) {
    throw new DecodeError(`impossible layout: unit ${stripeUnit}, count ${stripeCount}, object size ${objectSize}`);
  }
  return { stripeUnit, stripeCount, objectSize, pool: decoder.i32(), namespace: '' };
}

/** quota_info_t. Zero is no limit. */
export interface Quota {
  maxBytes: number;
  maxFiles: number;
}

export const NO_QUOTA: Quota = { maxBytes: 0, maxFiles: 0 };

export function decodeQuota(decoder: Decoder): Quota {
  return decoder.struct('quota_info_t', 1, () => {
    const maxBytes = decodeCount(decoder);
    const maxFiles = decodeCount(decoder);
    return maxBytes || maxFiles ? { maxBytes, maxFiles } : NO_QUOTA;
  });
}

export type Xattrs = ReadonlyMap<ByteString, Buffer>;

export const NO_XATTRS: Xattrs = new Map();

/** Undefined for an empty blob, which means "unchanged". */
export function decodeXattrs(blob: Buffer): Xattrs | undefined {
  if (blob.length === 0) return undefined;
  if (blob.length === 4) return NO_XATTRS;
  return new Decoder(blob).map(decodeBytes, (decoder) => copyToKeep(decoder.blob()));
}

export const LockType = { shared: 1, exclusive: 2, unlock: 4 } as const;
export const LockRule = { fcntl: 1, flock: 2 } as const;

/** A byte-range or whole-file lock. `end` is inclusive, and `LOCK_TO_END` reaches past any end of file. */
export interface FileLock {
  rule: keyof typeof LockRule;
  type: keyof typeof LockType;
  owner: bigint;
  pid: number;
  start: bigint;
  end: bigint;
}

export const LOCK_TO_END = 2n ** 63n - 1n;

export const lockLength = ({ start, end }: FileLock): bigint => (end >= LOCK_TO_END ? 0n : end - start + 1n);

/** The top bit tells the MDS that the owner alone identifies a lock's holder, whatever its pid. */
export const lockOwner = ({ owner }: FileLock): bigint => owner | (1n << 63n);

/** The fcntl locks and then the flock locks, each as a ceph_filelock. */
export function encodeLocks(encoder: Encoder, locks: readonly FileLock[], clientId: number): Encoder {
  for (const rule of ['fcntl', 'flock']) {
    encoder.list(
      locks.filter((lock) => lock.rule === rule),
      (_, lock) =>
        encoder
          .u64(lock.start)
          .u64(lockLength(lock))
          .u64(clientId)
          .u64(lockOwner(lock))
          .u64(lock.pid)
          .u8(LockType[lock.type]),
    );
  }
  return encoder;
}

/** The ceph_filelock that answers a lock test, or undefined when nothing is in the way. */
export function decodeConflict(bytes: Buffer): (FileLock & { clientId: number }) | undefined {
  const decoder = new Decoder(bytes);
  const start = decoder.bigU64();
  const length = decoder.bigU64();
  const clientId = decodeLarge(decoder);
  const owner = decoder.bigU64();
  const pid = decodeLarge(decoder);
  const type = decoder.u8();
  if (type !== LockType.shared && type !== LockType.exclusive) return undefined;
  const end = length === 0n || start + length > LOCK_TO_END ? LOCK_TO_END : start + length - 1n;
  return { rule: 'fcntl', type: type === LockType.shared ? 'shared' : 'exclusive', owner, pid, start, end, clientId };
}
