/**
 * Multi-step retry (MSR) rules, as `crush_msr_do_rule` evaluates them. The `choosemsr` steps between a `take` and its `emit`
 * divide the result into a tree of shares: `choosemsr 3 host` makes three, and `choosemsr 2 osd` two within each of those.
 * Each descent from the root tries to fill the shares that are still open. Sibling shares never use the same item, but
 * one share may come to use several, which is how a position moves to another host.
 */
import type { Bucket } from './bucket.js';
import type { Rule, Step } from './crush-map.js';
import { DEVICE_TYPE, NO_OSD, Unevaluable, type Hierarchy } from './hierarchy.js';

const RuleType = { firstN: 4, independent: 5 } as const;
const Op = { take: 1, emit: 4, setDescents: 14, setCollisionTries: 15, choose: 16 } as const;
const WIDEST_BLOCK = 2 ** 31;

/** The positions of the result that one choice of one step stands for. */
interface Share {
  /** For a step that chooses OSDs, its one position. */
  readonly start: number;
  readonly parts: readonly Share[];
  /** The items that have given it an OSD. */
  readonly items: Set<number>;
}

interface Block {
  readonly root: number;
  readonly choices: readonly Step[];
}

export const isMsrRule = ({ type }: Rule): boolean => type === RuleType.firstN || type === RuleType.independent;

export function evaluateMsrRule(tree: Hierarchy, rule: Rule, size: number): number[] {
  let { descents, collisionTries } = tree.map.msrTunables;
  const steps = [...rule.steps];
  while (steps[0]?.op === Op.setDescents || steps[0]?.op === Op.setCollisionTries) {
    const { op, arg1 } = steps.shift()!;
    if (op === Op.setDescents) descents = arg1 >>> 0;
    else collisionTries = arg1 >>> 0;
  }

  const search = new Search(tree, size, collisionTries);
  let start = 0;
  for (const { root, choices } of blocksOf(steps)) {
    const bucket = tree.bucketOf(root);
    if (!bucket) throw new Unevaluable('takes an OSD, which an MSR rule cannot');
    const counts = choices.map(({ arg1 }) => arg1 || size);
    const width = counts.reduce((product, count) => product * count, 1);
    if (width >= WIDEST_BLOCK) throw new Unevaluable('chooses too many items to be followed');
    const end = Math.min(start + width, size);
    const shares = divide(start, end, width, counts);
    for (let descent = 0; descent < descents && !shares.every(isFull); descent++) {
      tree.visit(bucket, 0);
      search.fill(shares, bucket, choices, descent);
    }
    start = end;
  }
  // Replicas come in the order in which they were found. Shards keep their positions.
  if (rule.type === RuleType.firstN) return [...search.placed.values()];
  return Array.from({ length: size }, (_, position) => search.placed.get(position) ?? NO_OSD);
}

function blocksOf(steps: Step[]): Block[] {
  const blocks: Block[] = [];
  while (steps.length > 0) {
    const [take, ...choices] = steps.splice(0, steps.findIndex(({ op }) => op === Op.emit) + 1).slice(0, -1);
    const fits = ({ op, arg1: count, arg2: type }: Step, index: number): boolean =>
      op === Op.choose && count >= 0 && (type === DEVICE_TYPE) === (index === choices.length - 1);
    if (take?.op !== Op.take || choices.length === 0 || !choices.every(fits)) {
      throw new Unevaluable('is an MSR rule whose steps are not take, choosemsr down to an OSD, and emit');
    }
    blocks.push({ root: take.arg1, choices });
  }
  return blocks;
}

/** The shares of `width` positions from `start` on, without those at or past `end`. */
function divide(start: number, end: number, width: number, [count, ...below]: readonly number[]): Share[] {
  if (count === undefined) return [];
  const each = width / count;
  const shares: Share[] = [];
  for (let at = start; at < end; at += each) {
    shares.push({ start: at, parts: divide(at, Math.min(at + each, end), each, below), items: new Set() });
  }
  return shares;
}

const isFull = ({ parts, items }: Share): boolean => (parts.length > 0 ? parts.every(isFull) : items.size > 0);

class Search {
  /** OSDs by position, in the order in which they were found. */
  readonly placed = new Map<number, number>();

  constructor(
    private readonly tree: Hierarchy,
    private readonly size: number,
    private readonly collisionTries: number,
  ) {}

  fill(shares: readonly Share[], parent: Bucket, [step, ...below]: readonly Step[], descent: number): void {
    // An item that gave nothing stays taken until this pass ends, so that an OSD that is out moves no other position.
    const fruitless = new Set<number>();
    for (const [index, share] of shares.entries()) {
      if (isFull(share)) continue;
      const isFree = (item: number): boolean =>
        !fruitless.has(item) && shares.every((other) => other === share || !other.items.has(item));
      const item = this.#candidate(parent, step!.arg2, descent, index, isFree);
      if (item === undefined) continue;
      const before = this.placed.size;
      const bucket = this.tree.bucketOf(item);
      if (bucket) this.fill(share.parts, bucket, below, descent);
      else if (this.tree.isIn(item)) this.placed.set(share.start, item);
      if (this.placed.size > before) share.items.add(item);
      else if (bucket) fruitless.add(item);
    }
  }

  #candidate(
    parent: Bucket,
    type: number,
    descent: number,
    index: number,
    isFree: (item: number) => boolean,
  ): number | undefined {
    for (let collisions = 0; collisions < this.collisionTries; collisions++) {
      const attempt = (((Math.imul(descent, this.size) + index) << 16) + collisions) | 0;
      const item = this.#descend(parent, type, attempt, index);
      if (isFree(item)) return item;
    }
    return undefined;
  }

  #descend(root: Bucket, type: number, attempt: number, position: number): number {
    for (let bucket = root, depth = 0; ; depth++) {
      this.tree.visit(bucket, depth);
      if (bucket.items.length === 0) throw new Unevaluable(`reaches bucket ${bucket.id}, which is empty`);
      const item = this.tree.draw(bucket, attempt, position);
      const child = this.tree.bucketOf(item);
      if (child ? child.type === type : type === DEVICE_TYPE) return item;
      if (!child) throw new Unevaluable(`reaches osd.${item}, which is in no bucket of the type that it chooses`);
      bucket = child;
    }
  }
}
