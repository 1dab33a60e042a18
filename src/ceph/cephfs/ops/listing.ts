/** Directory listings, from the cache if it has every name, and otherwise from the MDS. */
import { CephError } from '../../support/errors.js';
import { storedName } from '../cache/charmap.js';
import type { Directory, ListedEntry } from '../cache/directory.js';
import { fragmentEnd, HASH_LIMIT } from '../cache/fragments.js';
import type { Inode } from '../cache/inode.js';
import { firstAfter, hashAt, inOrder, positionOf } from '../cache/positions.js';
import { pathOf, type Listing } from '../requests/request.js';
import type { ByteString } from '../wire/fields.js';
import type { Caller } from '../wire/request.js';
import type { OpsHost } from './host.js';

const ENTRIES_PER_REQUEST = 1024;
const ENTRIES_PER_CALL = 256;
const REPLY_WITH_FLAGS = 1;

/** Every entry whose hash is in a range. */
interface Batch {
  from: number;
  to: number;
  entries: ListedEntry<Inode>[];
}

function following(entries: readonly ListedEntry<Inode>[], position: number): ListedEntry<Inode>[] {
  const first = firstAfter(entries, position);
  return entries.slice(first, first + ENTRIES_PER_CALL);
}

/** One pass over a directory. It keeps the directory cached until it is closed. */
export class DirectoryReader {
  readonly #directory: Directory<Inode>;
  #batch: Batch | undefined;

  constructor(
    private readonly client: OpsHost,
    readonly inode: Inode,
    private readonly caller: Caller,
  ) {
    if (!inode.directory) throw new CephError('ENOTDIR', `${inode.toString()} is not a directory`);
    this.#directory = inode.directory;
    inode.pins++;
  }

  close(): void {
    this.inode.pins--;
    if (this.inode.nlink === 0) this.client.flusher.checkSoon(this.inode);
  }

  /** Frees what it has read ahead, at the price of reading that again. */
  trim(): void {
    this.#batch = undefined;
  }

  /** Some of the entries that follow a position, or none at the end. Position 0 starts afresh. */
  async entriesAfter(position: number): Promise<ListedEntry<Inode>[]> {
    if (position === 0) this.#batch = undefined;
    for (let hash = hashAt(position); hash < HASH_LIMIT; hash = this.#batch.to) {
      if (!this.#batch || hash < this.#batch.from || hash >= this.#batch.to) {
        if (this.#directory.complete && !this.inode.isSnapshotDirectory)
          return following(this.#directory.sorted, position);
        this.#batch = await this.#batchFrom(hash);
      }
      const entries = following(this.#batch.entries, position);
      if (entries.length > 0) return entries;
    }
    return [];
  }

  /** Looks a name up by listing the part of the directory that it would be in. */
  async find(name: ByteString): Promise<Inode | undefined> {
    const position = positionOf(this.#directory.fragments, name);
    const isNamed = (entry: ListedEntry<Inode>): boolean =>
      storedName(this.#directory.charmap, entry.name).name === name;
    return (await this.entriesAfter(position - 1)).find((entry) => entry.position === position && isNamed(entry))
      ?.inode;
  }

  async #batchFrom(from: number): Promise<Batch> {
    const directory = this.#directory;
    if (this.inode.isSnapshotDirectory) return this.#snapshots();
    if (!this.inode.isLive && !this.inode.snapshotPath)
      throw new CephError('ESTALE', `the path to ${this.inode.toString()} is no longer known`);

    const { generation } = directory;
    const entries: ListedEntry<Inode>[] = [];
    // A reply may end among names that share a hash. Those wait for the next batch, unless there are no others.
    for (let to = from, after = ''; ;) {
      const listing = await this.#ask('readdir', to, after);
      for (const { name, alternateName, inode } of listing.entries)
        entries.push(directory.listed((after = name), alternateName, inode));
      const last = entries.at(-1);
      to = listing.endsFragment ? fragmentEnd(listing.fragment) : last ? hashAt(last.position) : from;
      if (to > from) {
        directory.noteListed(generation, from, to);
        return { from, to, entries: inOrder(entries.filter((entry) => hashAt(entry.position) < to)) };
      }
      if (listing.entries.length === 0)
        throw new CephError('EIO', `the listing of ${this.inode.toString()} makes no progress`);
    }
  }

  async #snapshots(): Promise<Batch> {
    const entries: ListedEntry<Inode>[] = [];
    for (let more = true; more;) {
      const listing = await this.#ask('listSnapshots', 0, entries.at(-1)?.name ?? '');
      for (const { name, inode } of listing.entries) entries.push(this.#directory.listed(name, '', inode));
      more = !listing.endsFragment && listing.entries.length > 0;
    }
    return { from: 0, to: HASH_LIMIT, entries: inOrder(entries) };
  }

  async #ask(op: 'readdir' | 'listSnapshots', hash: number, afterName: ByteString): Promise<Listing> {
    const { inode, caller } = this;
    const fragment = this.#directory.fragments.containing(hash);
    const { listing } = await this.client.requests.run({
      op,
      caller,
      subject: inode,
      hash,
      path: pathOf(inode),
      path2: afterName,
      args: (encoder) => encoder.u32(fragment).u32(ENTRIES_PER_REQUEST).u32(0).u16(REPLY_WITH_FLAGS).u32(hash),
    });
    return listing!;
  }
}
