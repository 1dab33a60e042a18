import { DecodeError, type Decoder } from '../encoding/decoder.js';
import { hash3, hash4 } from './hash.js';
import { logarithmTable } from './logarithm.js';

/** One bucket's entry in a set of choose-args. Only straw2 buckets heed it. */
export interface BucketOverride {
  /** Weights for each replica position. The last serves all later positions. */
  readonly weightSets: readonly Int32Array[];
  /** Hashed in place of the items' own ids. */
  readonly ids: Int32Array | undefined;
}

/** The index of the item for an input and an attempt number. The bucket must not be empty. */
type Draw = (input: number, attempt: number, position: number, override: BucketOverride | undefined) => number;

export interface Bucket {
  /** Negative. Items of zero and above are OSDs. */
  readonly id: number;
  /** The level in the hierarchy, such as host or rack. */
  readonly type: number;
  readonly hashType: number;
  readonly uniform: boolean;
  readonly items: Int32Array;
  readonly draw: Draw;
}

const UNIFORM = 1;

/** Each algorithm reads its own part of the encoding, and returns its way to draw. */
const ALGORITHMS: Readonly<Record<number, (decoder: Decoder, id: number, items: Int32Array) => Draw>> = {
  [UNIFORM]: uniformDraw,
  2: listDraw,
  3: treeDraw,
  4: strawDraw,
  5: straw2Draw,
};

/** One slot of the map's bucket table, which may be vacant. */
export function decodeBucket(decoder: Decoder, id: number): Bucket | undefined {
  const algorithm = decoder.u32();
  if (algorithm === 0) return undefined;
  const decodeDraw = ALGORITHMS[algorithm];
  if (!decodeDraw) throw new DecodeError(`CRUSH bucket ${id} has the unknown algorithm ${algorithm}`);
  const encodedId = decoder.i32();
  const type = decoder.u16();
  if (encodedId !== id || decoder.u8() !== algorithm) throw new DecodeError(`CRUSH bucket ${id} has a corrupt header`);
  const hashType = decoder.u8();
  decoder.skip(4); // weight
  const items = decodeWords(decoder);
  return { id, type, hashType, uniform: algorithm === UNIFORM, items, draw: decodeDraw(decoder, id, items) };
}

export function decodeWords(decoder: Decoder, count = decoder.count()): Int32Array {
  const words = new Int32Array(count);
  for (let index = 0; index < count; index++) words[index] = decoder.i32();
  return words;
}

function decodeUnsignedWords(decoder: Decoder, count: number): Uint32Array {
  return new Uint32Array(decodeWords(decoder, count));
}

/**
 * The index at place `attempt` of a Fisher-Yates shuffle seeded by the input. Undoing the swaps for that one place
 * needs no array.
 */
export function shuffledIndex(id: number, size: number, input: number, attempt: number): number {
  const place = (attempt >>> 0) % size;
  let index = place;
  for (let swap = place; swap >= 0; swap--) {
    const partner = swap + ((hash3(input, id, swap) >>> 0) % (size - swap));
    if (swap === place) index = partner;
    else if (index === partner) index = swap;
  }
  return index;
}

function uniformDraw(decoder: Decoder, id: number, items: Int32Array): Draw {
  decoder.skip(4); // the weight that all items share
  return (input, attempt) => shuffledIndex(id, items.length, input, attempt);
}

function listDraw(decoder: Decoder, id: number, items: Int32Array): Draw {
  const weightsAndSums = decodeUnsignedWords(decoder, 2 * items.length);
  return (input, attempt) => {
    for (let index = items.length - 1; index > 0; index--) {
      const fraction = (hash4(input, items[index]!, attempt, id) & 0xffff) / 0x10000;
      if (fraction * weightsAndSums[2 * index + 1]! < weightsAndSums[2 * index]!) return index;
    }
    return 0;
  };
}

/** Nodes are numbered in order: leaves are odd, and a node's lowest set bit is twice the distance to its children. */
function treeDraw(decoder: Decoder, id: number, items: Int32Array): Draw {
  const weights = decodeUnsignedWords(decoder, decoder.u8());
  // The one-byte node count overflows in a tree of over 64 items, which Ceph cannot evaluate either.
  if (weights.length < 2 || (weights.length & (weights.length - 1)) !== 0) return () => items.length;
  return (input, attempt) => {
    let node = weights.length >> 1;
    for (let reach = node >> 1; reach > 0; reach >>= 1) {
      const point = multiplyHigh(hash4(input, node, attempt, id), weights[node]!);
      node += point < weights[node - reach]! ? -reach : reach;
    }
    return node >> 1;
  };
}

/** The upper half of a 64-bit product, in steps that a double holds exactly. */
function multiplyHigh(word: number, factor: number): number {
  return Math.floor(((word >>> 16) * factor + Math.floor(((word & 0xffff) * factor) / 0x10000)) / 0x10000);
}

function strawDraw(decoder: Decoder, _id: number, items: Int32Array): Draw {
  const weightsAndStraws = decodeUnsignedWords(decoder, 2 * items.length);
  return (input, attempt) => {
    let winner = 0;
    let longest = 0;
    for (let index = 0; index < items.length; index++) {
      const straw = (hash3(input, items[index]!, attempt) & 0xffff) * weightsAndStraws[2 * index + 1]!;
      if (straw > longest) {
        longest = straw;
        winner = index;
      }
    }
    return winner;
  };
}

function straw2Draw(decoder: Decoder, _id: number, items: Int32Array): Draw {
  // Signed, because the OSDs divide by the weight as a signed word.
  const ownWeights = decodeWords(decoder, items.length);
  return (input, attempt, position, override) => {
    const sets = override?.weightSets;
    const weights = sets?.length ? sets[Math.min(position, sets.length - 1)]! : ownWeights;
    return longestStraw2(override?.ids ?? items, weights, input, attempt);
  };
}

function longestStraw2(ids: Int32Array, weights: Int32Array, input: number, attempt: number): number {
  const logarithms = logarithmTable();
  // Items beyond the end of a short weight set weigh nothing.
  const count = Math.min(ids.length, weights.length);
  let winner = 0;
  let longest = -Infinity;
  for (let index = 0; index < count; index++) {
    const weight = weights[index]!;
    if (weight === 0) continue;
    // Equal to 64-bit integer division: a dividend within 2^48 cannot make the quotient round across a whole number.
    const straw = Math.trunc(logarithms[hash3(input, ids[index]!, attempt) & 0xffff]! / weight);
    if (straw > longest) {
      longest = straw;
      winner = index;
    }
  }
  return winner;
}
