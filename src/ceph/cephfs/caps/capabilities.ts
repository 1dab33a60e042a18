/**
 * The MDS's side of the conversation about capabilities: grants, revocations and moves between ranks. Nothing stays
 * cached without the capability that covers it, so `settle` follows every change. A bit that is revoked stays
 * implemented while a reference, unwritten data or an invalidation uses it. An export and its import may arrive in
 * either order, and their sequence numbers say which is the newer. The counterparts are `ceph_handle_caps` and
 * `ceph_add_cap` in the kernel.
 */
import type { Capability } from '../cache/cap-state.js';
import type { InodeTable } from '../cache/inode-table.js';
import type { Inode } from '../cache/inode.js';
import { mergeFields, mergeSize } from '../cache/merge.js';
import type { CacheObserver } from '../cache/observer.js';
import type { MdsCluster } from '../mds/cluster.js';
import { debug } from '../mds/debug.js';
import type { MdsSession } from '../mds/session.js';
import { CapOp, type CapsMessage } from '../wire/caps.js';
import { ANY_FILE_WRITE, ANY_SHARED, Cap, formatCaps } from '../wire/constants.js';
import type { ByteString } from '../wire/fields.js';
import type { CapGrant } from '../wire/reply.js';
import type { Caller, Release } from '../wire/request.js';
import { editCaps } from './edit.js';
import type { CapFlusher } from './flusher.js';
import type { Realms } from './realms.js';

interface CapHost {
  readonly mds: Pick<MdsCluster, 'sessionWith'>;
  readonly inodes: Pick<InodeTable, 'find'>;
  readonly flusher: Pick<CapFlusher, 'acknowledge' | 'check' | 'checkSoon' | 'resend'>;
  readonly realms: Pick<Realms, 'applyTrace' | 'obtain'>;
  readonly cacheObserver: CacheObserver | undefined;
  raiseEpochBarrier(epoch: number): void;
}

/** Sequence numbers wrap. */
const isAfter = (a: number, b: number): boolean => ((a - b) | 0) > 0;

/** What a request gives up, because the MDS would have to revoke it to carry the request out. */
export interface Drop {
  inode: Inode;
  caps: number;
  /** Nothing is dropped while we hold any of these. */
  unless?: number;
  /** An entry of `inode` whose lease goes too. */
  name?: ByteString;
}

export class Capabilities {
  constructor(private readonly client: CapHost) {}

  handle(session: MdsSession, message: CapsMessage, tid: number): void {
    const { op, grant, fields } = message;
    const { client } = this;
    if (debug.enabled) {
      debug(
        'mds.%d: cap op %d on 0x%s, %s, sequence %d, size %d',
        session.rank,
        op,
        message.inode.toString(16),
        formatCaps(grant.caps),
        grant.sequence,
        fields?.size,
      );
    }
    client.raiseEpochBarrier(message.epochBarrier);
    if (op === CapOp.flushAck || op === CapOp.flushSnapAck) return client.flusher.acknowledge(tid);

    const inode = client.inodes.find(message.inode);
    if (inode && op === CapOp.export) return this.#export(inode, session, message);
    if (inode && op === CapOp.import) return this.#import(inode, session, message);
    const cap = inode?.caps.at(session);
    if (inode && cap && fields) {
      if (op === CapOp.truncate) this.#mergeNoticingTruncation(inode, () => mergeSize(inode, fields));
      else this.#grant(inode, cap, message);
    } else if (op === CapOp.grant || op === CapOp.revoke || op === CapOp.import) {
      // We have let go of it, and the MDS may be waiting to hear so.
      const { id, migrateSequence, sequence } = grant;
      session.release({ inode: message.inode, id, migrateSequence, issueSequence: sequence }, true);
    }
  }

  /** Takes in a capability from a reply or a migration. */
  add(inode: Inode, session: MdsSession, grant: CapGrant): Capability {
    const held = editCaps(inode);
    let { caps, sequence, migrateSequence, fromAuthority } = grant;
    if (grant.realm !== undefined && (!held.realm || (fromAuthority && held.realm.info.inode !== grant.realm))) {
      held.realm = this.client.realms.obtain(grant.realm);
    }
    let cap = held.at(session);
    if (!cap) {
      cap = {
        session,
        id: grant.id,
        issued: 0,
        implemented: 0,
        wanted: 0,
        sequence,
        issueSequence: sequence,
        migrateSequence,
      };
      held.byRank = [...held.byRank, cap];
      session.capCount++;
    } else if (cap.id === grant.id && !isAfter(sequence, cap.sequence)) {
      // An export told us of this capability, and this was sent before the import: it takes nothing away.
      ({ sequence, migrateSequence } = cap);
      caps |= cap.issued;
      fromAuthority = true;
    }
    const previous = held.authority;
    if (fromAuthority && (!previous || isAfter(migrateSequence, previous.migrateSequence))) held.authority = cap;
    cap.wanted = isAfter(migrateSequence, cap.migrateSequence) ? grant.wanted : cap.wanted | grant.wanted;
    cap.id = grant.id;
    cap.issued = caps;
    cap.implemented |= caps;
    cap.sequence = cap.issueSequence = sequence;
    cap.migrateSequence = migrateSequence;
    this.settle(inode);
    if (!previous && held.authority) this.client.flusher.resend(inode);
    if (held.byRank.some((each) => each.implemented & ~each.issued)) this.client.flusher.check(inode);
    return cap;
  }

  setMaxSize(inode: Inode, maxSize: number): void {
    const held = editCaps(inode);
    held.maxSize = maxSize;
    if (maxSize >= held.wantedMaxSize) held.wantedMaxSize = held.requestedMaxSize = 0;
    inode.file?.wake();
  }

  /** Has the next check ask the MDS to let us write up to `end`. */
  wantMaxSize(inode: Inode, end: number): void {
    const held = editCaps(inode);
    if (end > held.maxSize) held.wantedMaxSize = Math.max(held.wantedMaxSize, end);
  }

  /** Keeps Fr, or Fw for a write that ends at `end`, from being given back. False if it cannot be used now. */
  takeReference(inode: Inode, need: number, end: number): boolean {
    const held = editCaps(inode);
    if (inode.isLive && !held.mayUse(need)) return false;
    if (need !== Cap.Fw) held.reading++;
    else if (end > held.maxSize || held.pendingSnapshot || !held.authority) return false;
    else held.writing++;
    return true;
  }

  putReference(inode: Inode, need: number): void {
    const held = editCaps(inode);
    if ((need === Cap.Fw ? --held.writing : --held.reading) > 0) return;
    if (held.pendingSnapshot || held.byRank.some((cap) => cap.implemented !== cap.issued))
      this.client.flusher.check(inode);
  }

  /** Nobody can change a snapshot, so what is issued for one is never revoked. */
  addToSnapshot(inode: Inode, caps: number): void {
    editCaps(inode).issued |= caps;
  }

  /** The MDS has let this caller open the file for writing. */
  noteWriter(inode: Inode, caller: Caller): void {
    editCaps(inode).writer = caller;
  }

  #grant(inode: Inode, cap: Capability, { op, grant, fields }: CapsMessage): void {
    const held = editCaps(inode);
    if (!fields) return;
    this.#mergeNoticingTruncation(inode, () => mergeFields(inode, fields, grant.caps, held.owned));
    cap.sequence = grant.sequence;
    cap.issued = grant.caps;
    cap.implemented |= grant.caps;
    this.settle(inode);
    if (cap === held.authority && grant.caps & ANY_FILE_WRITE) this.setMaxSize(inode, fields.maxSize);
    // A revocation that crossed our own release of the same bits still needs its answer.
    const answer = op === CapOp.revoke && cap.implemented === cap.issued;
    this.client.flusher.check(inode, 'changes', answer ? cap : undefined);
    if (inode.nlink === 0) this.client.flusher.checkSoon(inode);
  }

  #import(inode: Inode, session: MdsSession, message: CapsMessage): void {
    const held = editCaps(inode);
    const { peer, grant, fields } = message;
    this.client.realms.applyTrace(message.snapTrace);
    // Before the capability is added, or it would count as one that we held, and our attributes as the newer.
    if (fields) this.#mergeNoticingTruncation(inode, () => mergeFields(inode, fields, grant.caps, held.owned));
    const cap = this.add(inode, session, grant);
    const old = peer && held.byRank.find((each) => each.session.rank === peer.rank && each.id === peer.id);
    if (old && old !== cap) {
      // What is still in use under the old capability must be given back to the new rank.
      cap.implemented |= old.implemented & inode.used;
      if (held.authority === old) held.authority = cap;
      this.remove(inode, old);
      if (peer.release) old.session.release({ inode: inode.number, ...old });
    }
    if (held.authority === cap) {
      // The exporter drops what we sent it during the move.
      cap.wanted = grant.wanted;
      held.requestedMaxSize = 0;
      this.client.flusher.resend(inode);
    }
    this.#grant(inode, cap, message);
  }

  #export(inode: Inode, session: MdsSession, { grant, peer }: CapsMessage): void {
    const held = editCaps(inode);
    const cap = held.at(session);
    if (cap?.id !== grant.id) return;
    const target = peer && this.client.mds.sessionWith(peer.rank);
    if (peer && target) {
      const wasAuthority = cap === held.authority;
      let next = held.at(target);
      if (!next) {
        const { id, migrateSequence } = peer;
        const sequence = (peer.sequence - 1) >>> 0;
        next = this.add(inode, target, {
          caps: cap.issued,
          wanted: 0,
          id,
          sequence,
          migrateSequence,
          realm: undefined,
          fromAuthority: false,
        });
        next.implemented |= cap.implemented;
      } else if (next.id === peer.id && isAfter(peer.sequence, next.sequence)) {
        next.sequence = next.issueSequence = (peer.sequence - 1) >>> 0;
        next.issued |= cap.issued;
        next.implemented |= cap.implemented;
      }
      if (wasAuthority) held.authority = next;
    }
    this.remove(inode, cap);
  }

  remove(inode: Inode, cap: Capability): void {
    const held = editCaps(inode);
    held.byRank = held.byRank.filter((each) => each !== cap);
    if (held.authority === cap) held.authority = undefined;
    cap.session.capCount--;
    this.settle(inode);
  }

  /** Gives up all of an inode that is leaving the cache. */
  release(inode: Inode): void {
    const held = editCaps(inode);
    const caps = held.byRank;
    held.byRank = [];
    held.authority = held.realm = undefined;
    held.issued = held.maxSize = held.wantedMaxSize = held.requestedMaxSize = 0;
    inode.xattrVersion = 0;
    inode.file?.cache.dropClean();
    this.client.cacheObserver?.evicted(inode);
    for (const cap of caps) {
      cap.session.capCount--;
      cap.session.release({ inode: inode.number, ...cap });
    }
  }

  /** Carries out a request's drop, and returns the record that tells the MDS, if there is anything to tell. */
  drop(session: MdsSession, { inode, caps, unless = 0, name }: Drop): Release | undefined {
    const held = editCaps(inode);
    const cap = held.at(session);
    if (!cap) return undefined;
    const dropped = cap.issued & unless ? 0 : cap.issued & caps & ~(held.dirty | inode.used);
    const { wanted } = inode;
    const lease = name === undefined ? undefined : inode.directory?.get(name)?.lease;
    const leased = name !== undefined && lease?.session === session;
    if (!dropped && !leased && !(wanted & ~cap.wanted)) return undefined;
    cap.issued &= ~dropped;
    cap.implemented &= ~dropped;
    cap.wanted = wanted;
    this.settle(inode);
    const { id: capId, implemented, sequence, issueSequence, migrateSequence } = cap;
    const release: Release = {
      inode: inode.number,
      capId,
      caps: implemented,
      wanted,
      sequence,
      issueSequence,
      migrateSequence,
    };
    if (leased) {
      release.lease = { name, sequence: lease.sequence };
      inode.directory?.dropLease(name);
    }
    return release;
  }

  /** Brings `issued` up to date, drops whatever was cached under the bits that went, and wakes waiters. */
  settle(inode: Inode): void {
    const held = editCaps(inode);
    let issued = 0;
    for (const cap of held.byRank) issued |= cap.issued;
    // What the authority revokes, another rank is about to revoke too.
    if (held.authority) issued &= held.authority.issued | ~held.authority.implemented;
    const lost = held.issued & ~issued;
    held.issued = issued;
    if (lost) this.#invalidate(inode, lost);
    inode.file?.wake();
  }

  #invalidate(inode: Inode, lost: number): void {
    const observer = this.client.cacheObserver;
    if (lost & (Cap.Fw | Cap.Fb | Cap.Fc)) inode.file?.cache.startWriteBack();
    if (lost & ANY_SHARED) observer?.attributesLost(inode, (lost & Cap.Fs) !== 0);
    // An invalidation waits for the reads and writes of the pages that it drops, so those keep their capabilities too.
    const kept = lost & (Cap.Fc | Cap.Fb | Cap.Fr | Cap.Fw);
    if (inode.directory) {
      if (lost & Cap.Fs) inode.directory.dropCovered();
    } else if (lost & Cap.Fc) {
      inode.file?.cache.dropClean();
      this.#holdDuring(inode, kept, observer?.dataLost(inode));
    } else if (lost & Cap.Fb) {
      this.#holdDuring(inode, kept, observer?.bufferingLost(inode));
    }
  }

  #holdDuring(inode: Inode, caps: number, invalidation: Promise<void> | undefined): void {
    const held = editCaps(inode);
    if (!invalidation) return;
    if (inode.file?.hasWaiters) return this.client.cacheObserver?.waitingForCaps(inode);
    held.invalidating |= caps;
    held.invalidations++;
    void invalidation.then(() => {
      if (--held.invalidations > 0) return;
      held.invalidating = 0;
      this.client.flusher.check(inode);
    });
  }

  #mergeNoticingTruncation(inode: Inode, merge: () => void): void {
    const { truncateSequence } = inode;
    merge();
    if (inode.truncateSequence !== truncateSequence) this.noteTruncation(inode);
  }

  /** Fc outlives a truncation. Unwritten data does not meet one, because it keeps Fw from being given back. */
  noteTruncation(inode: Inode): void {
    inode.file?.cache.dropClean();
    void this.client.cacheObserver?.dataLost(inode);
  }
}
