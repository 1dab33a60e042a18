/** Puts what an MDS's reply says about inodes and names into the cache. */
import { constants } from 'node:os';
import type { Client } from '../client.js';
import type { Request } from '../mds/requests.js';
import type { MdsSession } from '../mds/session.js';
import { ANY_FILE_READ, ANY_SHARED, Cap, changesSomething } from '../wire/constants.js';
import type { ByteString } from '../wire/fields.js';
import { decodeListing, type InodeStat, type Lease, type Reply } from '../wire/reply.js';
import type { MdsPath } from '../wire/request.js';
import type { DentryLease } from './directory.js';
import type { Inode } from './inode.js';
import { mergeStat } from './merge.js';

export interface Listing {
  fragment: number;
  endsFragment: boolean;
  entries: { name: ByteString; inode: Inode }[];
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

export function applyReply(
  client: Client,
  session: MdsSession,
  request: Request,
  sentAt: number,
  reply: Reply,
): Outcome {
  const { result, dentry, extra } = reply;
  const leaseOf = (lease: Lease | undefined): DentryLease | undefined =>
    lease && { session, sequence: lease.sequence, expiry: sentAt + lease.durationMs };

  client.realms.applyTrace(reply.snapTrace);
  const target = reply.target && applyStat(client, session, reply.target);
  const outcome: Outcome = { result, target, extra };
  const { subject, name, source } = request;

  if (dentry) {
    const { directory } = applyStat(client, session, dentry.directory);
    directory?.fragments.noteRank(dentry.fragment);
    if (result === 0 && source) {
      source.directory.directory?.set(source.name, undefined, undefined);
      if (source.directory !== subject) source.directory.outdated = true;
    }
    if (target || result === 0 || result === -constants.errno.ENOENT) {
      directory?.set(dentry.name, target, leaseOf(dentry.lease));
    }
  } else if (result === 0 && changesSomething(request.op) && name !== undefined) {
    for (const changed of source ? [{ directory: subject, name }, source] : [{ directory: subject, name }]) {
      changed.directory.directory?.drop(changed.name);
      changed.directory.outdated = true;
    }
  }
  if (target && !target.isLive) {
    if (name !== undefined) placeInSnapshot(target, subject, name);
    // These wait for every client's part of the snapshot, after which it never changes.
    const final = request.op === 'getattr' || request.op === 'lookup' || request.op === 'lookupSnapshot';
    if (final && reply.target?.grant.fromAuthority) client.caps.addToSnapshot(target, ANY_SHARED | ANY_FILE_READ);
  }

  if (result === 0 && (request.op === 'readdir' || request.op === 'listSnapshots')) {
    const { fragment, endsFragment, entries } = decodeListing(extra);
    const directory = request.op === 'readdir' ? subject.directory : undefined;
    directory?.fragments.noteRank(fragment);
    if (directory && !(subject.caps.issued & Cap.Fs)) directory.generation++;
    const listed = entries.map((entry) => {
      const inode = applyStat(client, session, entry.stat);
      if (!inode.isLive) placeInSnapshot(inode, subject, entry.name);
      directory?.set(entry.name, inode, leaseOf(entry.lease));
      return { name: entry.name, inode };
    });
    outcome.listing = { fragment: fragment.fragment, endsFragment, entries: listed };
  }
  return outcome;
}

function placeInSnapshot(inode: Inode, parent: Inode, name: ByteString): void {
  inode.snapshotPath = pathOf(parent, name);
  inode.snapshotOrigin = { parent: parent.number, hash: parent.directory?.fragments.hash(name) ?? 0 };
}

function applyStat(client: Client, session: MdsSession, stat: InodeStat): Inode {
  const inode = client.inodes.obtain(stat.number, stat.snapshot);
  const { truncateSequence } = inode;
  const wasExclusive = inode.caps.owned & Cap.Fx;
  mergeStat(inode, stat);
  if (inode.truncateSequence !== truncateSequence) client.caps.noteTruncation(inode);
  const { grant } = stat;
  if (!inode.isLive) {
    client.caps.addToSnapshot(inode, grant.caps);
  } else if (grant.caps) {
    client.caps.add(inode, session, grant);
    if (inode.caps.authority?.session === session) client.caps.setMaxSize(inode, stat.maxSize);
    const empty = stat.files + stat.subdirectories === 0;
    if (empty && grant.caps & inode.caps.issued & Cap.Fs && !wasExclusive) inode.directory?.noteEmpty();
  }
  return inode;
}
