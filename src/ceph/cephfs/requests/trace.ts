/**
 * Taking in the trace of a reply: the inodes, names, leases and capabilities that come with it. The realms go first,
 * since a capability names its realm. A reply without a trace says that something has changed but not how, so what it
 * touched is marked as outdated. The counterpart is `ceph_fill_trace` in the kernel.
 */
import { constants } from 'node:os';
import type { DentryLease } from '../cache/directory.js';
import type { InodeTable } from '../cache/inode-table.js';
import type { Inode } from '../cache/inode.js';
import { mergeStat } from '../cache/merge.js';
import type { Capabilities } from '../caps/capabilities.js';
import type { Realms } from '../caps/realms.js';
import type { MdsSession } from '../mds/session.js';
import { ANY_FILE_READ, ANY_SHARED, Cap, changesSomething } from '../wire/constants.js';
import type { ByteString } from '../wire/fields.js';
import { decodeListing, type InodeStat, type Lease, type Reply } from '../wire/reply.js';
import { pathOf, type Outcome, type Request } from './request.js';

export interface TraceHost {
  readonly inodes: Pick<InodeTable, 'obtain'>;
  readonly caps: Pick<Capabilities, 'add' | 'addToSnapshot' | 'noteTruncation' | 'setMaxSize'>;
  readonly realms: Pick<Realms, 'applyTrace'>;
}

export function applyReply(
  client: TraceHost,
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
      directory?.set(dentry.name, target, leaseOf(dentry.lease), dentry.alternateName);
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
      directory?.set(entry.name, inode, leaseOf(entry.lease), entry.alternateName);
      return { name: entry.name, alternateName: entry.alternateName, inode };
    });
    outcome.listing = { fragment: fragment.fragment, endsFragment, entries: listed };
  }
  return outcome;
}

function placeInSnapshot(inode: Inode, parent: Inode, name: ByteString): void {
  inode.snapshotPath = pathOf(parent, name);
  inode.snapshotOrigin = { parent: parent.number, hash: parent.directory?.fragments.hash(name) ?? 0 };
}

function applyStat(client: TraceHost, session: MdsSession, stat: InodeStat): Inode {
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
