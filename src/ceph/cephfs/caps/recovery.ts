/**
 * What becomes of the capabilities when a session moves to another daemon, goes stale or is lost. An MDS journals
 * neither capabilities nor locks, so its successor learns them from us. A stale session loses what it had cached, and
 * keeps what it has yet to write. A lost one must write nothing more. The counterparts are `send_mds_reconnect` and
 * `remove_session_caps` in the kernel.
 */
import { EMPTY, Encoder } from '../../encoding/encoder.js';
import type { RadosClient } from '../../rados/index.js';
import { CephError, hasCode } from '../../support/errors.js';
import type { Log } from '../../support/log.js';
import type { Capability } from '../cache/cap-state.js';
import type { InodeTable } from '../cache/inode-table.js';
import type { Inode } from '../cache/inode.js';
import type { Losses } from '../cache/losses.js';
import type { SnapRealm } from '../cache/snap-realm.js';
import type { MdsSession } from '../mds/session.js';
import { Cap, MessageType } from '../wire/constants.js';
import { encodeLocks } from '../wire/fields.js';
import { encodeReconnect, RECONNECT_OLDEST_READER, RECONNECT_VERSION, type CapReconnect } from '../wire/session.js';
import type { Capabilities } from './capabilities.js';
import { editCaps } from './edit.js';
import type { CapFlusher } from './flusher.js';

export interface RecoveryHost {
  readonly rados: Pick<RadosClient, 'globalId'>;
  readonly log: Log;
  readonly inodes: Pick<InodeTable, 'all'>;
  readonly caps: Pick<Capabilities, 'settle' | 'remove' | 'release'>;
  readonly flusher: Pick<CapFlusher, 'abandon' | 'check' | 'checkLater' | 'resend'>;
  readonly losses: Losses;
  reopen(inode: Inode): Promise<void>;
}

const CAPS_PER_MESSAGE = 16_384;

function capsOf(client: RecoveryHost, session: MdsSession): [Inode, Capability][] {
  return Array.from(client.inodes.all()).flatMap((inode) => {
    const cap = editCaps(inode).at(session);
    return cap ? [[inode, cap] satisfies [Inode, Capability]] : [];
  });
}

/** Leases do not outlive any of these events, and they are too many to sort by session. */
function dropAllNames(client: RecoveryHost): void {
  for (const inode of client.inodes.all()) if (inode.isLive) inode.directory?.dropAll();
}

/** Tells a daemon that takes a rank over all that its predecessor knew of us and had not journaled. */
export function sendReconnect(client: RecoveryHost, session: MdsSession): void {
  dropAllNames(client);

  const records: CapReconnect[] = [];
  const realms = new Set<SnapRealm>();
  for (const [inode, cap] of capsOf(client, session)) {
    // The new daemon knows of no revocation under way, and starts its own if it needs to.
    Object.assign(cap, {
      sequence: 0,
      issueSequence: 0,
      migrateSequence: 0,
      issued: cap.implemented,
      wanted: inode.wanted,
    });
    client.caps.settle(inode);
    const isAuthority = cap === inode.caps.authority;
    // It must have these before it gives another client the capabilities under which they were made.
    if (isAuthority && inode.caps.unsaved & ~cap.issued) client.flusher.resend(inode);
    if (isAuthority && inode.caps.writer) confirmWriter(client, inode);
    const locks = isAuthority ? inode.file?.locks.all : undefined;
    records.push({
      inode: inode.number,
      id: cap.id,
      wanted: cap.wanted,
      issued: cap.issued,
      realm: inode.caps.realm?.info.inode ?? 0n,
      follows:
        inode.caps.flushes?.find((flush) => flush.snapshot)?.snapshot?.follows ??
        inode.caps.pendingSnapshot?.before.sequence ??
        0n,
      locks: locks?.length ? encodeLocks(new Encoder(), locks, client.rados.globalId).finish() : EMPTY,
    });
    if (inode.caps.realm) realms.add(inode.caps.realm);
  }

  const realmRecords = Array.from(realms, ({ info, parent }) => ({ ...info, parent: parent?.info.inode ?? 0n }));
  do {
    const part = records.splice(0, CAPS_PER_MESSAGE);
    const more = records.length > 0;
    const data = [encodeReconnect(part, more ? [] : realmRecords, more)];
    session.send(MessageType.reconnect, EMPTY, {
      version: RECONNECT_VERSION,
      compatVersion: RECONNECT_OLDEST_READER,
      data,
    });
  } while (records.length > 0);
}

/**
 * A new daemon takes the key's caps from a new ticket, and they may have shrunk. Some releases then acknowledge a
 * flush and drop it, so only the answer to an open tells whether changes are still saved.
 */
function confirmWriter(client: RecoveryHost, inode: Inode): void {
  if (!(inode.wanted & Cap.Fw) && !inode.caps.unsaved) {
    editCaps(inode).writer = undefined;
    return;
  }
  editCaps(inode).writerCheck ??= client
    .reopen(inode)
    .catch((cause) => {
      if (!hasCode(cause, 'EACCES', 'EPERM')) return;
      editCaps(inode).writer = undefined;
      const message = `changes to ${inode.toString()} may be lost: the MDS no longer lets the key write it`;
      client.losses.noteFailure(inode, new CephError('EIO', message, { cause }));
    })
    .finally(() => {
      editCaps(inode).writerCheck = undefined;
      client.flusher.checkLater(inode);
    });
}

/** The rank is active again. */
export function resumeSession(client: RecoveryHost, session: MdsSession): void {
  session.renew();
  for (const [inode, cap] of capsOf(client, session)) {
    if (cap === inode.caps.authority) client.flusher.resend(inode);
    editCaps(inode).requestedMaxSize = 0;
    client.flusher.check(inode, 'flush');
    inode.file?.wake();
  }
}

/**
 * We were silent for too long, and the MDS may have given our capabilities to others. Not those for writing, though:
 * it evicts a client to take these. So what is unwritten is still good, and goes out as after any revocation.
 */
export function staleSession(client: RecoveryHost, session: MdsSession): void {
  client.log.warn({ rank: session.rank }, 'the MDS session went stale, so all that was cached is dropped');
  dropAllNames(client);
  for (const [inode, cap] of capsOf(client, session)) {
    cap.issued = Cap.pin;
    cap.implemented &= Cap.pin | inode.used | inode.caps.dirty;
    cap.wanted = 0;
    client.caps.settle(inode);
    if (inode.caps.dirty || inode.wanted) client.flusher.check(inode, 'flush');
  }
}

/** Others may have been using our files for a while, so nothing unsaved may be written now. */
export function loseSession(client: RecoveryHost, session: MdsSession, reason: Error): void {
  dropAllNames(client);
  for (const [inode, cap] of capsOf(client, session)) {
    if (inode.caps.authority && inode.caps.authority !== cap) {
      client.caps.remove(inode, cap);
      continue;
    }
    const loss = (what: string): Error =>
      new CephError('EIO', `${what} of ${inode.toString()} were lost: ${reason.message}`);
    if (inode.atRisk || inode.caps.unsaved) client.flusher.abandon(inode, loss('unsaved changes'));
    inode.file?.cache.dropAll();
    if (inode.file?.locks.all.length) client.losses.loseLocks(inode, loss('the locks'));
    client.caps.release(inode);
    client.losses.assessRisk(inode);
    inode.version = 0;
    editCaps(inode).writer = undefined;
    inode.forgetOrdering();
    inode.file?.wake();
  }
}
