/**
 * Our side of the conversation about capabilities: what we changed, what we want, and what we give back. A revocation
 * is answered only when nothing uses the revoked bits, and the answer carries the attributes that were changed under
 * them. A flush is kept, and sent again to a new authority, until the MDS has journaled it. What was changed before a
 * snapshot is flushed as that snapshot's, once its data is in RADOS. The counterparts are `ceph_check_caps` and cap
 * snaps in the kernel.
 */
import type { SnapContext } from '../../rados/index.js';
import { deferred } from '../../support/wait.js';
import type { Capability, Flush, PendingSnapshot } from '../cache/cap-state.js';
import type { InodeTable } from '../cache/inode-table.js';
import type { Inode } from '../cache/inode.js';
import type { Losses } from '../cache/losses.js';
import { debug } from '../mds/debug.js';
import type { MdsSession } from '../mds/session.js';
import { CapOp, CAPS_VERSION, encodeCapUpdate, type CapUpdate, type FlushedFields } from '../wire/caps.js';
import { ANY_FILE_WRITE, Cap, formatCaps, MessageType } from '../wire/constants.js';
import { editCaps } from './edit.js';

interface FlusherHost {
  readonly caps: { settle(inode: Inode): void };
  readonly inodes: Pick<InodeTable, 'all' | 'evict'>;
  readonly losses: Losses;
  readonly epochBarrier: number;
  reopen(inode: Inode): Promise<void>;
}

/**
 * - `changes`: answer revocations, and ask for what is lacking.
 * - `flush`: also send dirty attributes. `sync` asks the MDS to journal them at once.
 * - `idle`: also give back the right to write, if nothing needs it.
 */
type Occasion = 'changes' | 'flush' | 'sync' | 'idle';

/** How long changes may stay in memory, and unneeded capabilities with us. */
const DELAY_MS = 5000;
const WRITER_CAPS = ANY_FILE_WRITE | Cap.Ax | Cap.Xx;

export class CapFlusher {
  /** By deadline. */
  readonly #delayed = new Map<Inode, number>();
  readonly #soon = new Set<Inode>();
  /** The inode of each flush that is not yet acknowledged, by tid. */
  readonly #flushing = new Map<number, Inode>();
  #nextTid = 1;
  #oldestTid = 1;

  constructor(private readonly client: FlusherHost) {}

  /** Change the attributes first: this may send them. */
  markDirty(inode: Inode, caps: number): void {
    const held = editCaps(inode);
    held.dirty |= caps;
    inode.changeCount++;
    this.client.losses.assessRisk(inode);
    this.checkLater(inode);
  }

  checkLater(inode: Inode): void {
    if (!this.#delayed.has(inode)) this.#delayed.set(inode, performance.now() + DELAY_MS);
  }

  checkSoon(inode: Inode): void {
    this.#soon.add(inode);
  }

  tick(): void {
    const now = performance.now();
    const due = Array.from(this.#soon);
    this.#soon.clear();
    for (const [inode, deadline] of this.#delayed) {
      if (deadline > now) break;
      this.#delayed.delete(inode);
      due.push(inode);
    }
    for (const inode of due) this.#relax(inode);
  }

  #relax(inode: Inode): void {
    inode.file?.cache.startWriteBack();
    this.check(inode, 'idle');
    if (inode.nlink === 0 && inode.unreportedFailure && !inode.file?.inUse) {
      // Nobody is left to care what a deleted file lost.
      inode.unreportedFailure = undefined;
      this.client.losses.assessRisk(inode);
    }
    if (inode.caps.unsaved && !inode.caps.authority)
      this.client.reopen(inode).catch((error) => this.abandon(inode, error));
    if (inode.caps.dirty || inode.file?.cache.hasUnwritten) this.checkLater(inode);
    // The MDS frees a deleted file's space only once no client has a capability for it.
    else if (inode.nlink === 0 && !this.client.inodes.evict(inode) && inode.caps.flushes) this.checkSoon(inode);
  }

  /** Sends each rank whatever it needs to hear about an inode. `answer` gets a message in any case. */
  check(inode: Inode, occasion: Occasion = 'changes', answer?: Capability): void {
    const held = editCaps(inode);
    if (held.pendingSnapshot) this.#finishSnapshot(inode, held.pendingSnapshot);
    const { used, wanted } = inode;
    const { authority } = held;
    for (const cap of held.byRank) {
      if (!cap.session.connected) continue;
      const isAuthority = cap === authority;
      const usedHere = isAuthority || !authority ? used : used & ~authority.issued;
      const revoking = cap.implemented & ~cap.issued;
      const idle = occasion === 'idle' && !inode.directory;
      const unneeded = idle && !held.pendingSnapshot ? cap.issued & WRITER_CAPS & ~(wanted | used) : 0;
      const due =
        cap === answer ||
        (revoking && !(revoking & usedHere)) ||
        wanted & ~(cap.wanted | cap.issued) ||
        unneeded ||
        (idle && cap.wanted & ~wanted) ||
        (isAuthority && occasion !== 'changes' && held.dirty) ||
        (isAuthority && held.wantedMaxSize > Math.max(held.maxSize, held.requestedMaxSize));
      if (!due) continue;
      cap.issued &= ~unneeded;
      cap.implemented &= cap.issued | usedHere;
      const flush = isAuthority && held.dirty ? this.#beginFlush(inode, held.dirty) : undefined;
      if (flush) held.dirty = 0;
      this.send(inode, cap, flush, { urgent: occasion === 'sync' });
      if (unneeded || revoking) this.client.caps.settle(inode);
    }
  }

  #beginFlush(inode: Inode, caps: number): Flush {
    const held = editCaps(inode);
    const flush = { tid: this.#nextTid++, caps };
    this.#flushing.set(flush.tid, inode);
    (held.flushes ??= []).push(flush);
    return flush;
  }

  send(inode: Inode, cap: Capability, flush?: Flush, extras: Pick<Partial<CapUpdate>, 'urgent' | 'locks'> = {}): void {
    const held = editCaps(inode);
    const { wanted } = inode;
    const snapshot = flush?.snapshot;
    const laterSnapshot = flush && held.flushes?.some((other) => other.snapshot && other.tid > flush.tid);
    const asksForRoom = !snapshot && cap === held.authority;
    if (asksForRoom) held.requestedMaxSize = held.wantedMaxSize = wanted & Cap.Fw ? held.wantedMaxSize : 0;
    if (!snapshot) cap.wanted = wanted;
    if (flush && !snapshot) inode.reportedSize = inode.size;
    if (debug.enabled) {
      const [has, want, dirty] = [cap.implemented, wanted, flush?.caps ?? 0].map(formatCaps);
      debug(
        'to mds.%d: %s has %s, wants %s, dirty %s, size %d',
        cap.session.rank,
        inode.toString(),
        has,
        want,
        dirty,
        inode.size,
      );
    }
    const front = encodeCapUpdate({
      op: snapshot ? CapOp.flushSnap : CapOp.update,
      inode: inode.number,
      realm: held.realm?.info.inode ?? 0n,
      cap,
      caps: snapshot?.issued ?? cap.implemented,
      wanted,
      dirty: flush?.caps ?? 0,
      follows: snapshot?.follows ?? (flush && held.realm ? held.realm.snapContext.sequence : 0n),
      fields: snapshot?.fields ?? inode,
      wantedMaxSize: asksForRoom ? held.wantedMaxSize : 0,
      epochBarrier: this.client.epochBarrier,
      oldestFlushTid: this.#oldestTid,
      caller: held.writer,
      urgent: extras.urgent ?? false,
      snapshotPending: held.pendingSnapshot !== undefined || laterSnapshot === true,
      locks: extras.locks,
    });
    cap.session.send(MessageType.caps, front, { version: CAPS_VERSION, tid: flush?.tid ?? 0 });
  }

  /** Sends an inode's unacknowledged changes again, to a rank that may not have them. */
  resend(inode: Inode): void {
    const { authority, flushes } = inode.caps;
    if (!authority?.session.connected || !flushes) return;
    for (const flush of flushes) this.send(inode, authority, flush, { urgent: flush.saved !== undefined });
  }

  acknowledge(tid: number): void {
    const inode = this.#flushing.get(tid);
    const acknowledged = inode?.caps.flushes?.find((flush) => flush.tid === tid);
    if (!inode || !acknowledged) return;
    // A later flush of the live inode carries all that an earlier one did.
    const covers = (flush: Flush): boolean =>
      flush === acknowledged ||
      (flush.tid < tid && !flush.snapshot && !acknowledged.snapshot && !(flush.caps & ~acknowledged.caps));
    for (const flush of this.#end(inode, covers)) flush.saved?.resolve();
  }

  /** Gives up an inode's unsaved attributes. */
  abandon(inode: Inode, error: Error): void {
    const held = editCaps(inode);
    if (inode.atRisk) this.client.losses.noteFailure(inode, error);
    held.dirty = 0;
    held.pendingSnapshot = undefined;
    inode.file?.wake();
    for (const flush of this.#end(inode, () => true)) flush.saved?.reject(error);
  }

  #end(inode: Inode, test: (flush: Flush) => boolean): Flush[] {
    const held = editCaps(inode);
    const ended = held.flushes?.filter(test) ?? [];
    const left = held.flushes?.filter((flush) => !test(flush));
    held.flushes = left?.length ? left : undefined;
    for (const flush of ended) this.#flushing.delete(flush.tid);
    while (this.#oldestTid < this.#nextTid && !this.#flushing.has(this.#oldestTid)) this.#oldestTid++;
    this.client.losses.assessRisk(inode);
    return ended;
  }

  /** Resolves once the MDS has journaled the attributes as they are now. */
  async save(inode: Inode): Promise<void> {
    while (inode.caps.pendingSnapshot && inode.file) await inode.file.changed();
    await this.saveAttributes(inode);
  }

  /** As `save`, for a caller that is itself one of the writers that a pending snapshot waits for. */
  async saveAttributes(inode: Inode): Promise<void> {
    const held = editCaps(inode);
    if (held.dirty && !held.authority) await this.client.reopen(inode);
    if (held.dirty && held.authority?.session.connected) {
      this.check(inode, 'sync');
    } else if (held.dirty) {
      // It is sent when the rank is back.
      this.#beginFlush(inode, held.dirty);
      held.dirty = 0;
    } else if (held.flushes) {
      held.authority?.session.flushJournal();
    }
    await this.#acknowledged(inode);
  }

  async #acknowledged(inode: Inode): Promise<void> {
    await Promise.all(editCaps(inode).flushes?.map((flush) => (flush.saved ??= deferred()).promise) ?? []);
  }

  /** As `save`, for every inode, with one journal write for each rank. */
  async saveAll(): Promise<void> {
    const unsaved = Array.from(this.client.inodes.all()).filter(
      (inode) => inode.caps.unsaved || inode.caps.pendingSnapshot,
    );
    for (const inode of unsaved) this.check(inode, 'flush');
    const ranks = new Set<MdsSession>();
    const saved = unsaved.map((inode) => {
      if (inode.caps.dirty || inode.caps.pendingSnapshot) return this.save(inode);
      if (inode.caps.authority) ranks.add(inode.caps.authority.session);
      return this.#acknowledged(inode);
    });
    for (const session of ranks) session.flushJournal();
    await Promise.allSettled(saved);
  }

  /** Starts to save, for a snapshot that was just taken, what was changed under the set `before`. */
  beginSnapshot(inode: Inode, before: SnapContext): void {
    const held = editCaps(inode);
    // Nothing has changed since one that is still pending, so that one's attributes serve both.
    if (held.pendingSnapshot) return;
    held.pendingSnapshot = { before, issued: held.issued };
    if (inode.file?.cache.hasUnwritten) held.dirty |= Cap.Fw;
    inode.file?.cache.startWriteBack();
    this.#finishSnapshot(inode, held.pendingSnapshot);
    this.checkLater(inode);
  }

  #finishSnapshot(inode: Inode, { before, issued }: PendingSnapshot): void {
    const held = editCaps(inode);
    if (held.writing || inode.file?.cache.hasUnwritten) return;
    held.pendingSnapshot = undefined;
    const flush = this.#beginFlush(inode, held.unsaved || Cap.Fw);
    flush.snapshot = { follows: before.sequence, issued, fields: copyFields(inode) };
    if (held.authority?.session.connected) this.send(inode, held.authority, flush);
    inode.file?.wake();
  }
}

function copyFields(inode: Inode): FlushedFields {
  const { uid, gid, mode, nlink, size, truncateSize, truncateSequence, mtime, atime, ctime, btime } = inode;
  const { timeWarpSequence, changeCount, inlineVersion, inlineData } = inode;
  return {
    uid,
    gid,
    mode,
    nlink,
    size,
    truncateSize,
    truncateSequence,
    mtime,
    atime,
    ctime,
    btime,
    timeWarpSequence,
    changeCount,
    inlineVersion,
    inlineData,
  };
}
