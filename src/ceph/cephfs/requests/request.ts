/** What is asked of an MDS, and what comes of it. */
import type { Inode } from '../cache/inode.js';
import type { Drop } from '../caps/capabilities.js';
import type { ByteString } from '../wire/fields.js';
import type { MdsPath, RequestBody } from '../wire/request.js';

export interface Request extends RequestBody {
  /** The inode that the request is about, or the directory of `name`. */
  subject: Inode;
  name?: ByteString;
  /** For a listing: where among the directory's fragments it starts. */
  hash?: number;
  /** What a rename moves. */
  source?: { directory: Inode; name: ByteString };
  /** Other inodes that the request changes. */
  others?: readonly Inode[];
  drops?: readonly Drop[];
  data?: Buffer;
  /** Runs as the reply is taken in, before any later message. */
  onReply?: (outcome: Outcome) => void;
}

export interface Listing {
  fragment: number;
  endsFragment: boolean;
  entries: { name: ByteString; alternateName: ByteString; inode: Inode }[];
}

export interface Outcome {
  /** Zero, or a negative errno. */
  result: number;
  /** Absent from errors, and from the reply to a request that an earlier MDS had already carried out. */
  target: Inode | undefined;
  extra: Buffer;
  listing?: Listing;
}

/** How to name an inode, or an entry of it, to the MDS. */
export function pathOf(inode: Inode, name?: ByteString): MdsPath {
  if (inode.isSnapshotDirectory) return { base: inode.number, path: name === undefined ? '' : `/${name}` };
  const { snapshotPath } = inode;
  if (!snapshotPath) return { base: inode.number, path: name ?? '' };
  return name === undefined ? snapshotPath : { base: snapshotPath.base, path: `${snapshotPath.path}/${name}` };
}
