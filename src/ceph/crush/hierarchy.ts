import type { Bucket } from './bucket.js';
import type { CrushMap, Overrides } from './crush-map.js';
import { hash2 } from './hash.js';

/** CRUSH_ITEM_NONE: an unfilled position of an erasure-coded set. */
export const NO_OSD = 0x7fffffff;

export const DEVICE_TYPE = 0;
const RJENKINS1 = 0;
const FULL_WEIGHT = 0x10000;

/**
 * How many items one placement may weigh. A map can ask for billions of retries; this is enough for a thousand, at
 * every position of a wide erasure-coded set, among a thousand hosts.
 */
const WORK_LIMIT = 2 ** 24;

/** What entering a bucket costs besides its items, so that tiny buckets cannot stretch the limit. */
const VISIT_COST = 16;

/** Why a rule gives no answer, to follow the rule's name. */
export class Unevaluable extends Error {}

/** The map's buckets and OSDs as one input meets them. Both kinds of rule search through it. */
export class Hierarchy {
  readonly input: number;
  #work = 0;

  constructor(
    readonly map: CrushMap,
    input: number,
    private readonly osdWeights: Uint32Array,
    private readonly overrides: Overrides | undefined,
  ) {
    this.input = input | 0;
  }

  /** Every loop passes through here, which bounds them all. */
  visit(bucket: Bucket, depth: number): void {
    if (bucket.hashType !== RJENKINS1) {
      throw new Unevaluable(`reaches bucket ${bucket.id}, which has the unknown hash ${bucket.hashType}`);
    }
    if (depth >= this.map.buckets.length) throw new Unevaluable(`reaches bucket ${bucket.id}, which contains itself`);
    this.#work += bucket.items.length + VISIT_COST;
    if (this.#work > WORK_LIMIT) throw new Unevaluable('retries too often to be followed to its end');
  }

  draw(bucket: Bucket, attempt: number, position: number): number {
    const item = bucket.items[bucket.draw(this.input, attempt, position, this.overrides?.get(bucket.id))];
    if (item === undefined) throw new Unevaluable(`reaches bucket ${bucket.id}, whose tree leads to no item`);
    return item;
  }

  bucketOf(item: number): Bucket | undefined {
    if (item >= 0) return undefined;
    const bucket = this.map.buckets[-1 - item];
    if (!bucket) throw new Unevaluable(`reaches bucket ${item}, which does not exist`);
    if (bucket.type === DEVICE_TYPE) throw new Unevaluable(`reaches bucket ${item}, which has the type of an OSD`);
    return bucket;
  }

  isDeviceOfType(device: number, type: number): boolean {
    return type === DEVICE_TYPE && device < this.map.deviceCount;
  }

  /** A reweighted OSD accepts its share of the inputs, and one that is out accepts none. */
  isIn(osd: number): boolean {
    const weight = this.osdWeights[osd] ?? 0;
    return weight >= FULL_WEIGHT || (hash2(this.input, osd) & 0xffff) < weight;
  }
}
