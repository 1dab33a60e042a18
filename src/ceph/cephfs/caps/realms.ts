/**
 * Snapshot realms: subtrees that share a set of snapshots. Every write tells the OSD that set, and the OSD then keeps
 * what a snapshot needs. When a set gains a snapshot, the changes that were made before it are saved under the old set.
 * The counterparts are `ceph_update_snap_trace` and `ceph_handle_snap` in the kernel.
 */
import type { SnapContext } from '../../rados/index.js';
import type { InodeTable } from '../cache/inode-table.js';
import type { Inode } from '../cache/inode.js';
import { SnapRealm } from '../cache/snap-realm.js';
import type { RealmInfo, SnapMessage } from '../wire/snap.js';
import { editCaps } from './edit.js';
import type { CapFlusher } from './flusher.js';

interface RealmHost {
  readonly inodes: Pick<InodeTable, 'all' | 'find'>;
  readonly flusher: Pick<CapFlusher, 'beginSnapshot'>;
}

export class Realms {
  readonly #realms = new Map<bigint, SnapRealm>();

  constructor(private readonly client: RealmHost) {}

  obtain(inode: bigint): SnapRealm {
    let realm = this.#realms.get(inode);
    if (!realm) this.#realms.set(inode, (realm = new SnapRealm(inode)));
    return realm;
  }

  applyTrace(trace: readonly RealmInfo[]): void {
    const isNews = (info: RealmInfo): boolean => {
      const known = this.#realms.get(info.inode);
      return !known || info.sequence > known.info.sequence || info.parent !== (known.parent?.info.inode ?? 0n);
    };
    if (trace.some(isNews)) this.#change(() => this.#update(trace));
  }

  handle({ split, trace }: SnapMessage): void {
    const [top] = trace;
    if (!split || !top) return this.applyTrace(trace);
    this.#change(() => {
      const realm = this.obtain(top.inode);
      for (const number of split.inodes) {
        const inode = this.client.inodes.find(number);
        // Another rank may already have moved it to a realm that was split off later.
        if (inode?.caps.realm && inode.caps.realm.info.created <= top.created) editCaps(inode).realm = realm;
      }
      this.#update(trace);
      for (const child of split.realms) this.#realms.get(child)?.moveUnder(realm);
    });
  }

  #update(trace: readonly RealmInfo[]): void {
    for (const info of trace) {
      const realm = this.obtain(info.inode);
      if (info.sequence > realm.info.sequence) realm.info = info;
      realm.moveUnder(info.parent === 0n ? undefined : this.obtain(info.parent));
    }
  }

  /** Whatever was changed before a new snapshot belongs in it, and so is saved under the old set. */
  #change(change: () => void): void {
    const before = new Map<Inode, SnapContext>();
    for (const inode of this.client.inodes.all()) {
      const changing = inode.caps.dirty || inode.caps.flushes || inode.caps.writing || inode.file?.cache.hasUnwritten;
      if (changing && inode.caps.realm) before.set(inode, inode.caps.realm.snapContext);
    }
    change();
    for (const realm of this.#realms.values()) realm.invalidate();
    for (const [inode, old] of before) {
      const newest = inode.caps.realm?.snapContext.snapshots[0] ?? 0n;
      if (newest > old.sequence) this.client.flusher.beginSnapshot(inode, old);
    }
  }

  /** Forgets the realms in which we hold nothing. */
  sweep(): void {
    const inUse = new Set<SnapRealm>();
    for (const inode of this.client.inodes.all()) {
      for (let realm = inode.caps.realm; realm && !inUse.has(realm); realm = realm.parent) inUse.add(realm);
    }
    for (const [number, realm] of this.#realms) if (!inUse.has(realm)) this.#realms.delete(number);
  }
}
