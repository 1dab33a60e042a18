/**
 * Directory listings. An entry's position follows from its name alone: the MDS's hash, by which it orders entries, and
 * a second hash to tell apart names that share the first. So a listing can go on from any position, in any process,
 * however the directory has changed.
 */
import { CephError } from '../../support/errors.js';
import type { Directory, ListedEntry } from '../cache/directory.js';
import { fragmentEnd, HASH_LIMIT } from '../cache/fragments.js';
import type { Inode } from '../cache/inode.js';
import { pathOf, type Listing } from '../requests/request.js';
import type { ByteString } from '../wire/fields.js';
import type { Caller } from '../wire/request.js';
import type { OpsHost } from './host.js';

/** Lower positions are free for `.` and `..`. */
const FIRST_POSITION = 3;
const POSITIONS_PER_HASH = 2 ** 28;
const ENTRIES_PER_REQUEST = 1024;
const ENTRIES_PER_CALL = 256;
const REPLY_WITH_FLAGS = 1;

const hashAt = (position: number): number => Math.max(0, Math.floor((position - FIRST_POSITION) / POSITIONS_PER_HASH));

function positioned(directory: Directory<Inode>, name: ByteString, inode: Inode): ListedEntry<Inode> {
  let fnv = 0x811c9dc5;
  for (let index = 0; index < name.length; index++) fnv = Math.imul(fnv ^ name.charCodeAt(index), 0x01000193);
  const second = ((fnv >>> 28) ^ fnv) & (POSITIONS_PER_HASH - 1);
  return { name, inode, position: FIRST_POSITION + directory.fragments.hash(name) * POSITIONS_PER_HASH + second };
}

const inOrder = (entries: ListedEntry<Inode>[]): ListedEntry<Inode>[] =>
  entries.sort((a, b) => a.position - b.position);

/** Every entry whose hash is in a range. */
interface Batch {
  from: number;
  to: number;
  entries: ListedEntry<Inode>[];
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

  /** Some of the entries that follow a position, or none at the end. Position 0 starts afresh. */
  async entriesAfter(position: number): Promise<ListedEntry<Inode>[]> {
    if (position === 0) this.#batch = undefined;
    for (let hash = hashAt(position); hash < HASH_LIMIT; hash = this.#batch.to) {
      if (!this.#batch || hash < this.#batch.from || hash >= this.#batch.to) this.#batch = await this.#batchFrom(hash);
      const { entries } = this.#batch;
      let low = 0;
      for (let high = entries.length; low < high;) {
        const middle = (low + high) >>> 1;
        if (entries[middle]!.position > position) high = middle;
        else low = middle + 1;
      }
      if (low < entries.length) return entries.slice(low, low + ENTRIES_PER_CALL);
    }
    return [];
  }

  /** Looks a name up by listing the part of the directory that it would be in. */
  async find(name: ByteString): Promise<Inode | undefined> {
    const { position } = positioned(this.#directory, name, this.inode);
    return (await this.entriesAfter(position - 1)).find((entry) => entry.name === name)?.inode;
  }

  async #batchFrom(from: number): Promise<Batch> {
    const directory = this.#directory;
    if (this.inode.isSnapshotDirectory) return this.#snapshots();
    if (directory.complete) {
      directory.sorted ??= inOrder(
        Array.from(directory.entries()).flatMap(({ name, inode }) =>
          inode ? [positioned(directory, name, inode)] : [],
        ),
      );
      return { from: 0, to: HASH_LIMIT, entries: directory.sorted };
    }
    if (!this.inode.isLive && !this.inode.snapshotPath)
      throw new CephError('ESTALE', `the path to ${this.inode.toString()} is no longer known`);

    const { generation } = directory;
    const entries: ListedEntry<Inode>[] = [];
    // A reply may end among names that share a hash. Those wait for the next batch, unless there are no others.
    for (let to = from; ;) {
      const listing = await this.#ask('readdir', to, entries.at(-1)?.name ?? '');
      for (const { name, inode } of listing.entries) entries.push(positioned(directory, name, inode));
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
      for (const { name, inode } of listing.entries) entries.push(positioned(this.#directory, name, inode));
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
