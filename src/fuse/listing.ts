import type { Encoder } from '../ceph/encoding/encoder.js';
import type { Entry, Listing, MissingEntry } from './file-system.js';
import { ENTRY_BYTES, newMessage, OUT_HEADER_BYTES, putEntry } from './protocol.js';

const DIRENT_BYTES = 24;
const NO_ENTRY: MissingEntry = { validSeconds: 0 };

/** Packs struct fuse_direntplus records into a reply of at most `limit` bytes. */
export class ListingReply implements Listing {
  readonly out: Encoder;
  readonly #limit: number;
  #used = 0;

  constructor(limit: number) {
    this.out = newMessage(limit);
    this.#limit = limit;
  }

  /** Whether the reply holds whole records, and at least one. */
  get isWorthSending(): boolean {
    return this.#used > 0 && this.out.length === OUT_HEADER_BYTES + this.#used;
  }

  add(name: Buffer, next: bigint, entry: Entry): boolean {
    return this.#put(name, next, entry.attributes.inode, entry.attributes.mode, entry);
  }

  addName(name: Buffer, next: bigint, inode: bigint, mode: number): boolean {
    return this.#put(name, next, inode, mode, NO_ENTRY);
  }

  #put(name: Buffer, next: bigint, inode: bigint, mode: number, entry: Entry | MissingEntry): boolean {
    const padding = -name.length & 7;
    const length = ENTRY_BYTES + DIRENT_BYTES + name.length + padding;
    if (this.#used + length > this.#limit) return false;
    const type = (mode >> 12) & 0xf;
    putEntry(this.out, entry).u64(inode).u64(next).u32(name.length).u32(type).raw(name).zeros(padding);
    this.#used += length;
    return true;
  }
}
