/** Looking up, making, removing and moving names. */
import { constants as fs } from 'node:fs';
import { constants } from 'node:os';
import { CephError } from '../../support/errors.js';
import { storedName } from '../cache/charmap.js';
import { FileType, PERMISSIONS, type Inode } from '../cache/inode.js';
import type { Drop } from '../caps/capabilities.js';
import { pathOf, type Outcome, type Request } from '../requests/request.js';
import { ANY_SHARED, Cap, type OpName } from '../wire/constants.js';
import { NO_XATTRS, type ByteString, type Xattrs } from '../wire/fields.js';
import { encodeInitialXattrs, isUnnamed, type Caller } from '../wire/request.js';
import { maskFor, refresh, snapshotDirectoryOf } from './attributes.js';
import type { OpsHost } from './host.js';
import { DirectoryReader } from './listing.js';
import { checkQuota, quotaRoot } from './quota.js';

export const SNAPSHOT_DIRECTORY_NAME = '.snap';
export const LONGEST_NAME = 255;
/** How long after a change we go on asking to have its directory to ourselves. */
const EXCLUSIVE_MS = 60_000;

/** A name in a directory, and who asks. */
export interface Place {
  directory: Inode;
  /** As the MDS has it. `placeOf` makes it from a caller's. */
  name: ByteString;
  alternateName?: ByteString | undefined;
  caller: Caller;
  /** What an inode that is made here starts with. The MDS stores them in the same journal entry as the inode. */
  xattrs?: Xattrs | undefined;
}

export function placeOf(directory: Inode, name: ByteString, caller: Caller): Place {
  return { directory, caller, ...storedName(directory.directory?.charmap, name) };
}

export function assertLive(inode: Inode): void {
  if (!inode.isLive) throw new CephError('EROFS', 'a snapshot cannot be changed');
}

function checkPlace({ directory, name }: Place): void {
  if (!directory.directory) throw new CephError('ENOTDIR', `${directory.toString()} is not a directory`);
  if (name.length > LONGEST_NAME) throw new CephError('ENAMETOOLONG', `a name has at most ${LONGEST_NAME} bytes`);
  if (name === '' || name === '.' || name === '..' || name.includes('/') || name.includes('\0')) {
    throw new CephError('EINVAL', `${JSON.stringify(name)} is not the name of a file`);
  }
  if (!directory.isLive && !directory.isSnapshotDirectory && !directory.snapshotPath) {
    throw new CephError('ESTALE', `the path to ${directory.toString()} is no longer known`);
  }
}

/** What the cache knows of a name: its inode, null if it does not exist, or undefined if the MDS must be asked. */
export function lookupCached(directory: Inode, name: ByteString): Inode | null | undefined {
  const entries = directory.directory;
  if (!entries || name === SNAPSHOT_DIRECTORY_NAME || name.length > LONGEST_NAME) return undefined;
  if (entries.expiryOf(name) <= performance.now()) return undefined;
  const inode = entries.get(name)?.inode;
  directory.recentlyUsed = true;
  if (inode) inode.recentlyUsed = true;
  return inode ?? null;
}

/** Undefined if there is no such name. The attributes that `caps` cover are brought up to date. */
export async function lookup(client: OpsHost, place: Place, caps = ANY_SHARED): Promise<Inode | undefined> {
  const { directory, name, caller } = place;
  checkPlace(place);
  if (name === SNAPSHOT_DIRECTORY_NAME && directory.isLive) {
    await refresh(client, directory, caps, caller);
    return snapshotDirectoryOf(client, directory);
  }
  const cached = lookupCached(directory, name);
  if (cached === null) return undefined;
  if (cached?.caps.holds(caps) && !cached.outdated) return cached;

  const op = directory.isSnapshotDirectory ? 'lookupSnapshot' : 'lookup';
  const mask = maskFor(directory, caps);
  const path = pathOf(directory, name);
  const { result, target } = await client.requests.attempt({
    op,
    caller,
    subject: directory,
    name,
    path,
    args: (encoder) => encoder.u32(mask),
  });
  if (result === -constants.errno.EACCES && directory.snapshotPath) {
    // An MDS checks a confined key against where a deleted directory used to be, but its entries against where it is
    // now. So in a snapshot the key may list such a directory, and yet not look a name up in it.
    const reader = new DirectoryReader(client, directory, caller);
    return reader.find(name).finally(() => reader.close());
  }
  if (result < 0 && result !== -constants.errno.ENOENT)
    throw CephError.fromResult(result, `lookup in ${directory.toString()}`);
  return result < 0 ? undefined : target;
}

/** With Fx we keep a directory's entries, and learn of the change from the reply. */
function dropName({ directory, name }: Place): Drop {
  directory.exclusiveUntil = performance.now() + EXCLUSIVE_MS;
  return { inode: directory, caps: Cap.Fs, unless: Cap.Fx, name };
}

const dropLinks = (inode: Inode): Drop => ({ inode, caps: Cap.Ls | Cap.Lx });

function requestFor(op: OpName, place: Place): Request {
  const { directory, name, alternateName, caller } = place;
  return {
    op,
    caller,
    subject: directory,
    name,
    alternateName,
    path: pathOf(directory, name),
    drops: [dropName(place)],
  };
}

/** What a request carries if it makes an inode. */
function newInode({ caller, xattrs = NO_XATTRS }: Place): Pick<Request, 'data'> {
  if (isUnnamed(caller)) throw new CephError('EINVAL', 'caller: -1 cannot own a file');
  return xattrs.size > 0 ? { data: encodeInitialXattrs(xattrs) } : {};
}

async function admitName(client: OpsHost, place: Place): Promise<void> {
  checkPlace(place);
  assertLive(place.directory);
  if (place.name === SNAPSHOT_DIRECTORY_NAME)
    throw new CephError('EEXIST', `${SNAPSHOT_DIRECTORY_NAME} is in every directory`);
  await checkQuota(client, place.directory, 'file');
}

/** The reply to a request that an earlier MDS had carried out does not say what it made. */
async function resultOf(client: OpsHost, place: Place, { target }: Outcome): Promise<Inode> {
  const inode = target ?? (await lookup(client, place));
  if (!inode) throw new CephError('ESTALE', 'the new file is gone already');
  return inode;
}

async function make(client: OpsHost, op: OpName, place: Place, details: Partial<Request>): Promise<Inode> {
  await admitName(client, place);
  const request = requestFor(op, place);
  const drops = [...(request.drops ?? []), ...(details.drops ?? [])];
  return resultOf(client, place, await client.requests.run({ ...request, ...details, drops }));
}

/** Makes a regular file and opens it at the MDS. Only the MDS can say whether this call was the one that made it. */
export async function create(
  client: OpsHost,
  place: Place,
  mode: number,
  flags: number,
): Promise<{ inode: Inode; created: boolean }> {
  await admitName(client, place);
  const wireFlags = (flags & (fs.O_WRONLY | fs.O_RDWR | fs.O_EXCL)) | fs.O_CREAT;
  const request = { ...requestFor('create', place), ...newInode(place) };
  request.args = (encoder) =>
    encoder
      .u32(wireFlags)
      .u32(FileType.regular | (mode & PERMISSIONS))
      .zeros(12)
      .i32(-1);
  const outcome = await client.requests.run(request);
  return { inode: await resultOf(client, place, outcome), created: outcome.extra.length >= 8 };
}

export function mknod(client: OpsHost, place: Place, mode: number, rdev: number): Promise<Inode> {
  return make(client, 'mknod', place, { ...newInode(place), args: (encoder) => encoder.u32(mode).u32(rdev) });
}

export function symlink(client: OpsHost, place: Place, target: ByteString): Promise<Inode> {
  return make(client, 'symlink', place, { ...newInode(place), path2: target });
}

export async function link(client: OpsHost, place: Place, inode: Inode): Promise<Inode> {
  assertLive(inode);
  return make(client, 'link', place, { path2: pathOf(inode), others: [inode], drops: [dropLinks(inode)] });
}

/** In `.snap`, takes a snapshot. */
export async function mkdir(client: OpsHost, place: Place, mode: number): Promise<Inode> {
  if (!place.directory.isSnapshotDirectory) {
    return make(client, 'mkdir', place, {
      ...newInode(place),
      args: (encoder) => encoder.u32(FileType.directory | (mode & PERMISSIONS)),
    });
  }
  checkPlace(place);
  return resultOf(client, place, await client.requests.run(requestFor('makeSnapshot', place)));
}

/** In `.snap`, `rmdir` deletes a snapshot. */
export async function remove(client: OpsHost, op: 'unlink' | 'rmdir', place: Place): Promise<void> {
  checkPlace(place);
  if (op === 'rmdir' && place.directory.isSnapshotDirectory) {
    await client.requests.run(requestFor('removeSnapshot', place));
    return;
  }
  assertLive(place.directory);
  const request = requestFor(op, place);
  const inode = place.directory.directory?.get(place.name)?.inode;
  if (inode) Object.assign(request, { others: [inode], drops: [dropName(place), dropLinks(inode)] });
  await client.requests.run(request);
}

/** Replaces what is at the new name. CephFS has no atomic way to refuse that, or to exchange two names. */
export async function rename(client: OpsHost, from: Place, to: Place): Promise<void> {
  checkPlace(from);
  checkPlace(to);
  const path2 = pathOf(from.directory, from.name);
  if (from.directory.isSnapshotDirectory && from.directory === to.directory) {
    await client.requests.run({ ...requestFor('renameSnapshot', to), path2 });
    return;
  }
  assertLive(from.directory);
  assertLive(to.directory);
  if (from.name === SNAPSHOT_DIRECTORY_NAME || to.name === SNAPSHOT_DIRECTORY_NAME) {
    throw new CephError('EINVAL', `${SNAPSHOT_DIRECTORY_NAME} cannot be moved or replaced`);
  }
  if (
    from.directory !== to.directory &&
    (await quotaRoot(client, from.directory)) !== (await quotaRoot(client, to.directory))
  ) {
    throw new CephError('EXDEV', 'a rename cannot move files from one quota to another');
  }
  const moved = from.directory.directory?.get(from.name)?.inode;
  const replaced = to.directory.directory?.get(to.name)?.inode;
  const others = [moved, replaced].filter((inode) => inode !== undefined);
  await client.requests.run({
    ...requestFor('rename', to),
    path2,
    // Between two links to one file, a rename does nothing.
    ...(moved && moved === replaced ? {} : { source: from }),
    others,
    drops: [dropName(to), dropName(from), ...others.map(dropLinks)],
  });
}
