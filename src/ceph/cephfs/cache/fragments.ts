/** A directory is split into fragments by the top bits of a 24-bit hash of each name (frag_t, fragtree_t). */
import { stringHash } from '../../osdmap/index.js';
import type { ByteString } from '../wire/fields.js';
import type { FragmentStat } from '../wire/reply.js';

const HASH_BITS = 24;
export const HASH_LIMIT = 2 ** HASH_BITS;
const LINUX_HASH = 1;

const bitsOf = (fragment: number): number => fragment >>> HASH_BITS;

/** The first hash that lies beyond a fragment. */
export const fragmentEnd = (fragment: number): number => (fragment % HASH_LIMIT) + (HASH_LIMIT >>> bitsOf(fragment));

const fragmentOf = (hash: number, bits: number): number =>
  (bits << HASH_BITS) | (hash - (hash % (HASH_LIMIT >>> bits)));

const scratch = Buffer.alloc(1024);

export class Fragments {
  #hashType = LINUX_HASH;
  #splits: Map<number, number> | undefined;
  /** The ranks of those fragments that do not live with the directory's inode. */
  #ranks: Map<number, number> | undefined;

  update(hashType: number, splits: Map<number, number> | undefined): void {
    this.#hashType = hashType || LINUX_HASH;
    this.#splits = splits;
  }

  noteRank({ fragment, rank }: FragmentStat): void {
    if (rank >= 0) (this.#ranks ??= new Map()).set(fragment, rank);
    else this.#ranks?.delete(fragment);
  }

  hash(name: ByteString): number {
    return stringHash(this.#hashType, scratch.subarray(0, scratch.write(name, 'latin1'))) % HASH_LIMIT;
  }

  /** The fragment that holds a hash. */
  containing(hash: number): number {
    let fragment = 0;
    for (let bits; (bits = this.#splits?.get(fragment));) fragment = fragmentOf(hash, bitsOf(fragment) + bits);
    return fragment;
  }

  /** A hint: the wrong rank forwards the request. */
  rankOf(nameOrHash: ByteString | number): number | undefined {
    return this.#ranks?.get(this.containing(typeof nameOrHash === 'number' ? nameOrHash : this.hash(nameOrHash)));
  }
}
