import { shuffledIndex, type Bucket } from './bucket.js';
import { DEVICE_TYPE, NO_OSD, type Hierarchy } from './hierarchy.js';

/** What a choose step asks for. */
export interface Choice {
  /** How many items the rule wants below each bucket. */
  readonly wanted: number;
  /** How many the result still has room for. */
  readonly room: number;
  readonly type: number;
  /** Whether each chosen item stands for one OSD below it: chooseleaf. */
  readonly toLeaf: boolean;
}

/** One run of a rule for one input: the searches behind its choose steps. */
export class Selection {
  // The map's tunables, until a step of the rule sets them.
  tries: number;
  leafTries: number | undefined;
  localRetries: number;
  localFallbackRetries: number;
  varyR: number;
  stable: number;

  readonly #tree: Hierarchy;

  constructor(tree: Hierarchy) {
    const { map } = tree;
    this.#tree = tree;
    this.tries = (map.tunables.totalRetries + 1) >>> 0;
    this.localRetries = map.tunables.localRetries;
    this.localFallbackRetries = map.tunables.localFallbackRetries;
    this.varyR = map.tunables.varyR;
    this.stable = map.tunables.stable;
  }

  /** For replicas: a position that cannot be filled is left out, and later ones move up. */
  firstN(root: Bucket, { wanted, room, type, toLeaf }: Choice): number[] {
    const chosen: number[] = [];
    const leaves: number[] = [];
    for (let replica = 0; replica < wanted && chosen.length < room; replica++) {
      this.#appendReplica(chosen, root, type, replica, this.tries, toLeaf ? leaves : undefined);
    }
    return toLeaf ? leaves : chosen;
  }

  /** Adds one new item to `chosen`, and an OSD below it to `leaves`. False if the search gave up. */
  #appendReplica(
    chosen: number[],
    root: Bucket,
    type: number,
    first: number,
    tries: number,
    leaves?: number[],
  ): boolean {
    const fallback = this.localFallbackRetries;
    let bucket = root;
    let failures = 0;
    let localFailures = 0;
    for (let depth = 0; ;) {
      this.#tree.visit(bucket, depth);
      const attempt = (first + failures) | 0;
      const size = bucket.items.length;
      let collided = false;
      if (size > 0) {
        const exhaustive = fallback > 0 && localFailures > fallback && localFailures >= size >> 1;
        const item = exhaustive
          ? bucket.items[shuffledIndex(bucket.id, size, this.#tree.input, attempt)]!
          : this.#tree.draw(bucket, attempt, chosen.length);
        const child = this.#tree.bucketOf(item);
        if (child && child.type !== type) {
          bucket = child;
          depth++;
          continue;
        }
        if (!child && !this.#tree.isDeviceOfType(item, type)) return false;
        collided = chosen.includes(item);
        if (!collided && (child ? !leaves || this.#appendLeaf(leaves, child, attempt) : this.#tree.isIn(item))) {
          chosen.push(item);
          if (!child) leaves?.push(item);
          return true;
        }
      }

      failures++;
      localFailures++;
      // The oldest tunables try the same bucket again before they start over from the top.
      if (collided && localFailures <= this.localRetries) continue;
      if (fallback > 0 && localFailures <= size + fallback) continue;
      if (failures >= tries) return false;
      bucket = root;
      depth = localFailures = 0;
    }
  }

  #appendLeaf(leaves: number[], bucket: Bucket, parentAttempt: number): boolean {
    const first = (this.stable ? 0 : leaves.length) + (this.varyR ? parentAttempt >> (this.varyR - 1) : 0);
    const tries = this.leafTries ?? (this.#tree.map.tunables.descendOnce ? 1 : this.tries);
    return this.#appendReplica(leaves, bucket, DEVICE_TYPE, first, tries);
  }

  /** For erasure-coded shards: each position keeps its place, and one that cannot be filled holds NO_OSD. */
  independent(root: Bucket, { wanted, room, type, toLeaf }: Choice): number[] {
    const count = Math.min(wanted, room);
    const chosen = Array.from<number | undefined>({ length: count });
    const leaves = Array.from({ length: count }, () => NO_OSD);
    for (let round = 0; round < this.tries && chosen.includes(undefined); round++) {
      for (let position = 0; position < count; position++) {
        if (chosen[position] !== undefined) continue;
        const found = this.#descend(root, type, position, wanted, round, 0);
        if (found === undefined) continue;
        const { item, child, attempt } = found;
        if (item === NO_OSD) {
          chosen[position] = leaves[position] = NO_OSD;
        } else if (!chosen.includes(item)) {
          // As in Ceph, an OSD that is out stays among the leaves if no later round replaces it.
          if (toLeaf) leaves[position] = child ? this.#shardLeaf(child, position, wanted, attempt) : item;
          if (child ? !toLeaf || leaves[position] !== NO_OSD : this.#tree.isIn(item)) chosen[position] = item;
        }
      }
    }
    return toLeaf ? leaves : chosen.map((item) => item ?? NO_OSD);
  }

  #shardLeaf(bucket: Bucket, position: number, wanted: number, parentAttempt: number): number {
    for (let round = 0; round < (this.leafTries ?? 1); round++) {
      const item = this.#descend(bucket, DEVICE_TYPE, position + parentAttempt, wanted, round, position)?.item;
      if (item !== undefined && (item === NO_OSD || this.#tree.isIn(item))) return item;
    }
    return NO_OSD;
  }

  /** One round's candidate for a shard: NO_OSD if the position is hopeless, nothing if the path met an empty bucket. */
  #descend(
    root: Bucket,
    type: number,
    first: number,
    wanted: number,
    round: number,
    position: number,
  ): { item: number; child: Bucket | undefined; attempt: number } | undefined {
    for (let bucket = root, depth = 0; ; depth++) {
      this.#tree.visit(bucket, depth);
      if (bucket.items.length === 0) return undefined;
      // A stride that divides a uniform bucket's size would come back to the same few items.
      const stride = bucket.uniform && bucket.items.length % wanted === 0 ? wanted + 1 : wanted;
      const attempt = (first + Math.imul(stride, round)) | 0;
      const item = this.#tree.draw(bucket, attempt, position);
      const child = this.#tree.bucketOf(item);
      if (!child) return { item: this.#tree.isDeviceOfType(item, type) ? item : NO_OSD, child, attempt };
      if (child.type === type) return { item, child, attempt };
      bucket = child;
    }
  }
}
