import { HEAD, SNAPSHOT_DIRECTORY, type CephFs, type Inode } from '../../ceph/cephfs/index.js';
import { CephError } from '../../ceph/support/errors.js';
import { ROOT_NODE } from '../../fuse/index.js';
import type { RecoveryTable } from './recovery-table.js';

const TAG_SHIFT = 48n;
const INODE_LIMIT = 1n << TAG_SHIFT;
const TAG_LIMIT = 2 ** 16;

/** A node id is an inode number, with a tag for its snapshot on top. So any worker can serve any node of a mount. */
export class NodeIds {
  /** By tag. */
  readonly #snapshots = [HEAD, SNAPSHOT_DIRECTORY];
  readonly #tags = new Map<bigint, bigint>();

  constructor(
    private readonly fs: CephFs,
    private readonly table: RecoveryTable,
  ) {
    for (const { tag, snapshot } of table.read('snapshot').values()) this.#snapshots[tag] = snapshot;
    this.#snapshots.forEach((snapshot, tag) => this.#tags.set(snapshot, BigInt(tag) << TAG_SHIFT));
  }

  /** What `stat` shows. A file differs from its snapshots, or `find` and `cp` would take them for links. */
  serialOf({ number, snapshot }: Pick<Inode, 'number' | 'snapshot'>): bigint {
    if (number >= INODE_LIMIT)
      throw new CephError('EOVERFLOW', `inode number 0x${number.toString(16)} has more than 48 bits`);
    return snapshot === HEAD ? number : number | (this.#tags.get(snapshot) ?? this.#newTag(snapshot));
  }

  nodeOf(inode: Inode): bigint {
    return inode === this.fs.root ? ROOT_NODE : this.serialOf(inode);
  }

  /** Blank if the node is not cached. */
  inodeOf(node: bigint): Inode {
    if (node === ROOT_NODE) return this.fs.root;
    const { cache } = this.fs;
    if (node < INODE_LIMIT) return cache.inode(node);
    const snapshot = this.#snapshots[Number(node >> TAG_SHIFT)];
    if (snapshot === undefined) throw new CephError('ESTALE', `node 0x${node.toString(16)} is of no known snapshot`);
    return cache.inode(node % INODE_LIMIT, snapshot);
  }

  #newTag(snapshot: bigint): bigint {
    const tag = this.#snapshots.length;
    if (tag === TAG_LIMIT)
      throw new CephError('EOVERFLOW', `this mount has seen ${TAG_LIMIT - 2} snapshots: mount it again`);
    this.table.add({ kind: 'snapshot', tag, snapshot });
    this.#snapshots.push(snapshot);
    const bits = BigInt(tag) << TAG_SHIFT;
    this.#tags.set(snapshot, bits);
    return bits;
  }
}
