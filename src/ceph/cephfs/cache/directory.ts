import type { MdsSession } from '../mds/session.js';
import { Cap } from '../wire/constants.js';
import type { ByteString } from '../wire/fields.js';
import type { Charmap } from '../wire/reply.js';
import type { CapView } from './cap-state.js';
import { listedName } from './charmap.js';
import { Fragments, HASH_LIMIT } from './fragments.js';
import { firstAfter, inOrder, positionOf } from './positions.js';

/** What a directory needs of an inode. */
interface Linkable<Node extends Linkable<Node>> {
  readonly number: bigint;
  readonly caps: CapView;
  readonly directory: Directory<Node> | undefined;
  links: Dentry<Node>[];
}

export interface DentryLease {
  session: MdsSession;
  sequence: number;
  expiry: number;
}

/** What a name leads to. It is good while the directory's Fs capability covers it, or while its own lease runs. */
export interface Dentry<Node extends Linkable<Node>> {
  readonly parent: Directory<Node>;
  readonly name: ByteString;
  readonly alternateName: ByteString;
  /** Undefined when the name is known not to exist. */
  inode: Node | undefined;
  /** Whether we have held Fs ever since the MDS told us of it. */
  covered: boolean;
  lease: DentryLease | undefined;
}

export interface ListedEntry<Node> {
  /** As it is shown. In a directory that ignores case, that is not how it is stored. */
  name: ByteString;
  inode: Node;
  /** Where the listing goes on after this entry. */
  position: number;
}

/** How many absent names one directory remembers. */
const MOST_NEGATIVE = 4096;

/** The cached names of one directory. */
export class Directory<Node extends Linkable<Node>> {
  readonly fragments = new Fragments();
  parentNumber: bigint | undefined;
  pin = -1;
  snapshots = 0;
  /** Changes whenever a name that exists may be missing here, which spoils any listing that is under way. */
  generation = 0;
  charmap: Charmap | undefined;
  /** The complete listing in order, once it has been asked for. It follows changes, so that none costs a new sorting. */
  #sorted: ListedEntry<Node>[] | undefined;
  readonly #entries = new Map<ByteString, Dentry<Node>>();
  /** Every name that hashes below this is in `#entries`. */
  #listedUpTo = 0;
  #negative = 0;

  constructor(readonly inode: Node) {}

  get complete(): boolean {
    return this.#listedUpTo === HASH_LIMIT && this.inode.caps.holds(Cap.Fs);
  }

  get(name: ByteString): Dentry<Node> | undefined {
    return this.#entries.get(name);
  }

  listed(name: ByteString, alternateName: ByteString, inode: Node): ListedEntry<Node> {
    return { name: listedName(this.charmap, name, alternateName), inode, position: positionOf(this.fragments, name) };
  }

  /** Only while it is `complete`, and only until the next change. */
  get sorted(): readonly ListedEntry<Node>[] {
    return (this.#sorted ??= inOrder(
      Array.from(this.#entries.values()).flatMap(({ name, alternateName, inode }) =>
        inode ? [this.listed(name, alternateName, inode)] : [],
      ),
    ));
  }

  entries(): Iterable<Dentry<Node>> {
    return this.#entries.values();
  }

  /** Until when, on the clock of performance.now(), the cache's answer for a name holds. Zero if it has none. */
  expiryOf(name: ByteString): number {
    const dentry = this.#entries.get(name);
    if (dentry ? dentry.covered : this.#listedUpTo === HASH_LIMIT) return this.inode.caps.expiry;
    return dentry?.lease ? Math.min(dentry.lease.expiry, dentry.lease.session.expiry) : 0;
  }

  /** Records the MDS's word on a name, if anything will tell us when it changes. */
  set(name: ByteString, inode: Node | undefined, lease: DentryLease | undefined, alternateName = ''): void {
    if (inode?.directory) inode.directory.parentNumber = this.inode.number;
    const covered = (this.inode.caps.issued & Cap.Fs) !== 0;
    const old = this.#entries.get(name);
    if (old && old.inode === inode && old.alternateName === alternateName && (covered || lease)) {
      old.covered = covered;
      old.lease = lease ?? old.lease;
      return;
    }
    if (old) this.#remove(old);
    if (!covered) this.generation++;
    if (!covered && !lease) return;
    if (!inode && this.#listedUpTo === HASH_LIMIT) return;
    if (!inode && ++this.#negative > MOST_NEGATIVE) this.#dropWhere((dentry) => !dentry.inode);
    const dentry = { parent: this, name, alternateName, inode, covered, lease };
    this.#entries.set(name, dentry);
    if (inode) {
      inode.links = inode.links.length === 0 ? [dentry] : [...inode.links, dentry];
      if (!this.#sorted) return;
      const entry = this.listed(name, alternateName, inode);
      this.#sorted.splice(firstAfter(this.#sorted, entry.position), 0, entry);
    }
  }

  /** Records that a listing, begun in `generation`, has given every name whose hash is in the range. */
  noteListed(generation: number, from: number, to: number): void {
    if (generation === this.generation && this.inode.caps.issued & Cap.Fs && from <= this.#listedUpTo) {
      this.#listedUpTo = Math.max(this.#listedUpTo, to);
      // What the listing did not confirm is left from a lease, and may have been deleted since that ran out.
      if (to === HASH_LIMIT) this.#dropWhere((dentry) => !dentry.covered);
    }
  }

  noteEmpty(): void {
    this.#dropWhere(() => true);
    this.#listedUpTo = HASH_LIMIT;
  }

  /** Forgets a name that may well exist. */
  drop(name: ByteString): void {
    const dentry = this.#entries.get(name);
    if (dentry) this.#remove(dentry);
    this.#spoil();
  }

  dropLease(name: ByteString): void {
    const dentry = this.#entries.get(name);
    if (!dentry) return;
    dentry.lease = undefined;
    if (!dentry.covered) this.#remove(dentry);
  }

  /** Keeps only what has a lease of its own. */
  dropCovered(): void {
    const now = performance.now();
    this.#dropWhere((dentry) => {
      dentry.covered = false;
      return !dentry.lease || dentry.lease.expiry <= now;
    });
    this.#spoil();
  }

  dropAll(): void {
    this.#dropWhere(() => true);
    this.#spoil();
  }

  #spoil(): void {
    this.generation++;
    this.#listedUpTo = 0;
    this.#sorted = undefined;
  }

  #dropWhere(test: (dentry: Dentry<Node>) => boolean): void {
    this.#sorted = undefined;
    for (const dentry of this.#entries.values()) if (test(dentry)) this.#remove(dentry);
  }

  #remove(dentry: Dentry<Node>): void {
    this.#entries.delete(dentry.name);
    if (!dentry.inode) {
      this.#negative--;
      return;
    }
    dentry.inode.links = dentry.inode.links.filter((link) => link !== dentry);
    if (!this.#sorted) return;
    const { name, position } = this.listed(dentry.name, dentry.alternateName, dentry.inode);
    // Two names may share a position.
    let index = firstAfter(this.#sorted, position - 1);
    while (index < this.#sorted.length && this.#sorted[index]!.name !== name) index++;
    this.#sorted.splice(index, 1);
  }
}
