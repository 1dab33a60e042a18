/** Runs the state machine of each node's names: feeds it events, and carries its actions out. */
import type { CacheAccess, Inode } from '../../../ceph/cephfs/index.js';
import type { Log } from '../../../ceph/support/log.js';
import type { KernelCache } from '../../../fuse/index.js';
import { NO_NAMES, stepNames, type Link, type NamesEvent, type NamesState } from './names.js';

/** Hears which deleted inodes are still in use, so that the next worker can keep them too. */
export interface RemovalListener {
  removedInUse(inode: Inode, inUse: boolean): void;
}

const keyOf = ({ parent, name }: Link): string => `${parent}/${name}`;

export class KernelNames {
  readonly #states = new Map<Inode, NamesState>();
  readonly #targets = new Map<string, Inode>();

  constructor(
    private readonly cache: Pick<CacheAccess, 'pin' | 'unpin'>,
    private readonly kernel: KernelCache,
    private readonly listener: RemovalListener,
    private readonly log: Log,
  ) {}

  /** The kernel is learning that a name leads to `inode`, or to nothing. Returns what the name led to before. */
  set(parent: bigint, name: Buffer, inode: Inode | undefined): Inode | undefined {
    const link = { parent, name: name.toString('latin1') };
    const before = this.#targets.get(keyOf(link));
    if (before === inode) return before;
    if (before) this.#on(before, { name: 'unnamed', link });
    if (inode) this.#on(inode, { name: 'named', link });
    return before;
  }

  isPinned(inode: Inode): boolean {
    return this.#states.get(inode)?.name === 'removed';
  }

  removed(inode: Inode, inUse: boolean): void {
    this.#on(inode, { name: 'removed', inUse });
  }

  forgotten(inode: Inode): void {
    this.#on(inode, { name: 'forgotten' });
  }

  #on(inode: Inode, event: NamesEvent): void {
    const before = this.#states.get(inode) ?? NO_NAMES;
    const [state, action] = stepNames(before, event);
    if (before.name === 'linked') for (const link of before.links) this.#targets.delete(keyOf(link));
    if (state.name === 'linked') for (const link of state.links) this.#targets.set(keyOf(link), inode);
    if (state.name === 'linked' && state.links.length === 0) this.#states.delete(inode);
    else this.#states.set(inode, state);
    if (!action) return;
    this.listener.removedInUse(inode, action.name === 'pin');
    if (action.name === 'unpin') return this.cache.unpin(inode);
    this.cache.pin(inode);
    for (const { parent, name } of action.drop) {
      this.kernel
        .invalidateEntry(parent, Buffer.from(name, 'latin1'))
        .catch((err) => this.log.error({ err }, 'cannot drop the name of a deleted file'));
    }
  }
}
