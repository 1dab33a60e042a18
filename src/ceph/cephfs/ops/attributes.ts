import type { Timestamp } from '../../encoding/decoder.js';
import type { Encoder } from '../../encoding/encoder.js';
import { CephError } from '../../support/errors.js';
import { Directory } from '../cache/directory.js';
import type { Inode } from '../cache/inode.js';
import { later } from '../cache/time.js';
import { pathOf } from '../requests/request.js';
import { ANY_SHARED, Cap, SNAPSHOT_DIRECTORY } from '../wire/constants.js';
import type { Caller } from '../wire/request.js';
import type { OpsHost } from './host.js';
import { DirectoryReader } from './listing.js';

export interface Stat {
  inode: bigint;
  /** Type and permission bits. */
  mode: number;
  links: number;
  uid: number;
  gid: number;
  rdev: number;
  /** For a directory, the number of its entries. */
  size: number;
  atime: Timestamp;
  mtime: Timestamp;
  ctime: Timestamp;
  btime: Timestamp;
}

/** The attributes as cached. */
export function statOf(inode: Inode): Stat {
  const { number, mode, nlink, uid, gid, rdev, atime, mtime, ctime, btime, directory } = inode;
  const links = directory && nlink > 0 ? 2 + inode.subdirectories : nlink;
  const size = directory ? inode.files + inode.subdirectories : inode.size;
  return { inode: number, mode, links, uid, gid, rdev, size, atime, mtime, ctime: later(ctime, mtime), btime };
}

export const isFresh = (inode: Inode, caps: number): boolean => inode.caps.holds(caps) && !inode.outdated;

/** Brings the attributes that `caps` cover up to date. Undefined if they are. */
export function refresh(client: OpsHost, inode: Inode, caps: number, caller: Caller): Promise<void> | undefined {
  return isFresh(inode, caps) ? undefined : fetchAttributes(client, inode, caps, caller);
}

/** Only the authority knows a snapshot's attributes, and asking for recursive statistics gets a request there. */
export const maskFor = (inode: Inode, caps: number): number => (inode.isLive ? caps : caps | ANY_SHARED | Cap.Fa);

export async function fetchAttributes(client: OpsHost, inode: Inode, caps: number, caller: Caller): Promise<void> {
  if (inode.isSnapshotDirectory) {
    const live = client.inodes.obtain(inode.number);
    await refresh(client, live, ANY_SHARED, caller);
    snapshotDirectoryOf(client, live);
    return;
  }
  const mask = maskFor(inode, caps);
  if (!inode.isLive && !inode.snapshotPath) return findInSnapshot(client, inode, caller);
  const request = {
    op: 'getattr',
    caller,
    subject: inode,
    path: pathOf(inode),
    args: (encoder: Encoder) => encoder.u32(mask),
  } as const;
  const { result, target } = await client.requests.attempt(request);
  // The path fails if the snapshot has been renamed, and under a confined key if the directory has been deleted.
  if (result < 0 && !inode.isLive) return findInSnapshot(client, inode, caller);
  if (result < 0) throw CephError.fromResult(result, `getattr of ${inode.toString()}`);
  if (target && (target.number !== inode.number || target.snapshot !== inode.snapshot)) {
    throw new CephError('ESTALE', `the snapshot of ${inode.toString()} is gone`);
  }
}

/** For an inode of a snapshot to which we have no path. */
async function findInSnapshot(client: OpsHost, inode: Inode, caller: Caller): Promise<void> {
  const { parent = 0n, hash = 0 } = inode.snapshotOrigin ?? {};
  await client.requests.run({
    op: 'lookupInode',
    caller,
    subject: inode,
    path: { base: inode.number, path: '' },
    args: (encoder) => encoder.u32(0).u64(inode.snapshot).u64(parent).u32(hash),
  });
  if (!inode.directory) return;
  // A directory is among the entries of its own `.snap`, even after it has been deleted, and that is a path.
  const reader = new DirectoryReader(client, snapshotDirectoryOf(client, client.inodes.obtain(inode.number)), caller);
  await reader.entriesAfter(0).finally(() => reader.close());
}

/** `.snap` exists only in clients. It looks like the directory that it is in. */
export function snapshotDirectoryOf(client: OpsHost, live: Inode): Inode {
  const inode = client.inodes.obtain(live.number, SNAPSHOT_DIRECTORY);
  const { mode, uid, gid, atime, mtime, ctime, btime } = live;
  Object.assign(inode, { version: 1, mode, uid, gid, atime, mtime, ctime, btime });
  (inode.directory ??= new Directory(inode)).parentNumber = live.number;
  return inode;
}
