import { DecodeError, Decoder } from '../encoding/decoder.js';
import { decodeBucket, decodeWords, type Bucket, type BucketOverride } from './bucket.js';

const MAGIC = 0x00010000;

export interface Step {
  readonly op: number;
  readonly arg1: number;
  readonly arg2: number;
}

export interface Rule {
  /** What pools called this rule before Luminous. Since then it equals the rule's id. */
  readonly ruleset: number;
  readonly type: number;
  readonly steps: readonly Step[];
}

export interface Tunables {
  readonly localRetries: number;
  readonly localFallbackRetries: number;
  readonly totalRetries: number;
  readonly descendOnce: boolean;
  readonly varyR: number;
  readonly stable: number;
}

export interface MsrTunables {
  readonly descents: number;
  readonly collisionTries: number;
}

/** They hold for a map from before Squid, which ends without them. */
const DEFAULT_MSR_TUNABLES: MsrTunables = { descents: 100, collisionTries: 100 };

/** A weight set, or "choose-args", by bucket id. */
export type Overrides = ReadonlyMap<number, BucketOverride>;

/** Device classes need no part here: Ceph gives each class its own buckets, which rules name like any other. */
export interface CrushMap {
  /** Bucket `id` is at index `-1 - id`. */
  readonly buckets: readonly (Bucket | undefined)[];
  readonly rules: readonly (Rule | undefined)[];
  readonly ruleNames: ReadonlyMap<number, string>;
  readonly deviceCount: number;
  readonly tunables: Tunables;
  readonly msrTunables: MsrTunables;
  /** By pool id. The set at -1, "compat", serves the pools that have none of their own. */
  readonly overrides: ReadonlyMap<bigint, Overrides>;
}

/** CrushWrapper, as Luminous and later encode it. */
export function decodeCrushMap(bytes: Buffer): CrushMap {
  const decoder = new Decoder(bytes);
  if (decoder.u32() !== MAGIC) throw new DecodeError('the CRUSH map has the wrong magic number');
  const bucketCount = decoder.count();
  const ruleCount = decoder.count();
  const deviceCount = decoder.i32();
  const buckets = Array.from({ length: bucketCount }, (_, index) => decodeBucket(decoder, -1 - index));
  const rules = Array.from({ length: ruleCount }, () => decodeRule(decoder));
  decodeNames(decoder); // of types
  decodeNames(decoder); // of buckets and devices
  const ruleNames = decodeNames(decoder);
  const tunables = decodeTunables(decoder);
  decoder.skip(8 * decoder.count()); // each device's class
  decodeNames(decoder); // of classes
  decoder.list(() => decoder.skip(4) + decoder.skip(8 * decoder.count())); // each bucket's copy for each class
  const overrides = decoder.map(
    () => BigInt.asIntN(64, decoder.bigU64()),
    () => new Map(decoder.list(() => decodeOverride(decoder, buckets))),
  );
  const msrTunables =
    decoder.offset < bytes.length ? { descents: decoder.u32(), collisionTries: decoder.u32() } : DEFAULT_MSR_TUNABLES;
  return { buckets, rules, ruleNames, deviceCount, tunables, msrTunables, overrides };
}

function decodeRule(decoder: Decoder): Rule | undefined {
  if (decoder.u32() === 0) return undefined;
  const length = decoder.count();
  const ruleset = decoder.u8();
  const type = decoder.u8();
  decoder.skip(2); // The range of pool sizes, which the monitors enforce.
  const steps = Array.from({ length }, () => ({ op: decoder.u32(), arg1: decoder.i32(), arg2: decoder.i32() }));
  return { ruleset, type, steps };
}

function decodeNames(decoder: Decoder): Map<number, string> {
  return decoder.map(
    () => decoder.i32(),
    () => decoder.string(),
  );
}

function decodeTunables(decoder: Decoder): Tunables {
  const localRetries = decoder.u32();
  const localFallbackRetries = decoder.u32();
  const totalRetries = decoder.u32();
  const descendOnce = decoder.u32() !== 0;
  const varyR = decoder.u8();
  decoder.skip(5); // straw_calc_version and allowed_bucket_algs matter only to those who edit the map
  return { localRetries, localFallbackRetries, totalRetries, descendOnce, varyR, stable: decoder.u8() };
}

function decodeOverride(decoder: Decoder, buckets: CrushMap['buckets']): [number, BucketOverride] {
  const index = decoder.u32();
  const id = -1 - index;
  const weightSets = decoder.list(decodeWords);
  const ids = decodeWords(decoder);
  const size = buckets[index]?.items.length ?? ids.length;
  if (ids.length > 0 && ids.length !== size) {
    throw new DecodeError(`a weight set gives ${ids.length} ids to the ${size} items of CRUSH bucket ${id}`);
  }
  return [id, { weightSets, ids: ids.length > 0 ? ids : undefined }];
}
