/**
 * All that the client knows of its capabilities for one inode, as the `i_caps` and `i_*_caps` fields of the kernel's
 * `ceph_inode_info` hold it. Everybody may read it, as a `CapView`. Only `caps/` changes it.
 */
import type { SnapContext } from '../../rados/index.js';
import type { Deferred } from '../../support/wait.js';
import type { MdsSession } from '../mds/session.js';
import type { FlushedFields } from '../wire/caps.js';
import type { Caller } from '../wire/request.js';
import type { SnapRealm } from './snap-realm.js';

/** What one MDS rank allows us to do with one inode. */
export interface Capability {
  session: MdsSession;
  id: number;
  /** What we may start to use. */
  issued: number;
  /** `issued`, and the revoked bits that we have not yet given back. */
  implemented: number;
  /** What the MDS believes that we want. */
  wanted: number;
  sequence: number;
  issueSequence: number;
  migrateSequence: number;
}

/** Changed attributes on their way to the MDS's journal. */
export interface Flush {
  tid: number;
  caps: number;
  /** Set when the attributes are a snapshot's. Otherwise the inode's present ones are sent. */
  snapshot?: { follows: bigint; issued: number; fields: FlushedFields };
  saved?: Deferred<void>;
}

/** A snapshot that was taken while the file had writes under way. New changes wait until those are in RADOS. */
export interface PendingSnapshot {
  /** The set under which those writes were made. */
  before: SnapContext;
  issued: number;
}

export class CapState {
  /** One for each rank that has issued any. */
  byRank: Capability[] = [];
  authority: Capability | undefined;
  /** The sum of `byRank`. For an inode of a snapshot, which nobody can change, whatever was ever issued. */
  issued = 0;
  /** Revoked bits whose copies outside the client, such as the kernel's, are still being dropped. */
  invalidating = 0;
  invalidations = 0;
  /** Operations under way that rely on Fr, and on Fw. */
  reading = 0;
  writing = 0;
  /** The capabilities under which attributes were changed that the MDS has not been sent. */
  dirty = 0;
  /** Changes that were sent and not yet acknowledged, oldest first. */
  flushes: Flush[] | undefined;
  pendingSnapshot: PendingSnapshot | undefined;
  realm: SnapRealm | undefined;
  /** How far we may write, how far a waiting write needs to, and how much of that the MDS has been asked for. */
  maxSize = 0;
  wantedMaxSize = 0;
  requestedMaxSize = 0;
  /** Who the MDS last allowed to open the file for writing. Changes made under capabilities go in their name. */
  writer: Caller | undefined;
  /** Resolves once a daemon that took the rank over has said whether it allows that too. */
  writerCheck: Promise<void> | undefined;

  at(session: MdsSession): Capability | undefined {
    return this.byRank.find((cap) => cap.session === session);
  }

  /** On the clock of performance.now(): when the capabilities lapse unless their sessions are renewed. */
  get expiry(): number {
    let expiry = Infinity;
    for (const cap of this.byRank) expiry = Math.min(expiry, cap.session.expiry);
    return expiry;
  }

  holds(caps: number): boolean {
    return (this.issued & caps) === caps && performance.now() < this.expiry;
  }

  /** As `holds`, but a capability also counts while an invalidation holds its revocation up. */
  mayUse(cap: number): boolean {
    if (this.holds(cap)) return true;
    const heldBack = this.invalidating & (this.authority?.implemented ?? 0) & cap;
    return heldBack !== 0 && performance.now() < this.expiry;
  }

  /** The bits of `dirty`, and those of changes still on their way to the MDS. */
  get unsaved(): number {
    let caps = this.dirty;
    if (this.flushes) for (const flush of this.flushes) caps |= flush.caps;
    return caps;
  }

  /** What we hold or have held since we last told the MDS all. */
  get owned(): number {
    let caps = this.unsaved;
    for (const cap of this.byRank) caps |= cap.implemented;
    return caps;
  }
}

export interface CapView extends Readonly<Omit<CapState, 'byRank' | 'authority' | 'flushes' | 'at'>> {
  readonly byRank: readonly Readonly<Capability>[];
  readonly authority: Readonly<Capability> | undefined;
  readonly flushes: readonly Readonly<Flush>[] | undefined;
  at(session: MdsSession): Readonly<Capability> | undefined;
}
