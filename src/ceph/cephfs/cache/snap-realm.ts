import type { SnapContext } from '../../rados/index.js';
import type { RealmInfo } from '../wire/snap.js';

const NO_SNAPSHOTS: SnapContext = { sequence: 0n, snapshots: [] };

/** A subtree whose files share a set of snapshots. */
export class SnapRealm {
  info: RealmInfo;
  parent: SnapRealm | undefined;
  #set: SnapContext | undefined;

  constructor(inode: bigint) {
    this.info = {
      inode,
      created: 0n,
      parent: 0n,
      parentSince: 0n,
      sequence: 0n,
      snapshots: [],
      priorParentSnapshots: [],
    };
  }

  get snapContext(): SnapContext {
    if (this.#set) return this.#set;
    const { sequence, snapshots, priorParentSnapshots, parentSince } = this.info;
    const above = this.parent?.snapContext ?? NO_SNAPSHOTS;
    const all = new Set([...snapshots, ...priorParentSnapshots, ...above.snapshots.filter((id) => id >= parentSince)]);
    return (this.#set = {
      sequence: sequence > above.sequence ? sequence : above.sequence,
      snapshots: Array.from(all).sort((a, b) => (a < b ? 1 : -1)),
    });
  }

  invalidate(): void {
    this.#set = undefined;
  }

  /** Ignores a parent that would close a loop, as two ranks' messages can while a directory moves. */
  moveUnder(parent: SnapRealm | undefined): void {
    for (let above = parent; above; above = above.parent) if (above === this) return;
    this.parent = parent;
  }
}
