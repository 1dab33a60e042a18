import type { Connection } from '../../messenger/connection.js';
import type { OutgoingMessage } from '../../messenger/message.js';
import { CAP_RELEASE_VERSION, encodeCapReleases, type CapRelease } from '../wire/caps.js';
import { MessageType } from '../wire/constants.js';
import { featureMask, type Feature } from '../wire/features.js';
import { RankState, type RankInfo } from '../wire/mds-map.js';
import type { HeadVersion } from '../wire/request.js';
import { encodeSession, SessionOp, type ReclaimReply } from '../wire/session.js';

/**
 * - `opening`: we asked for the session, or presented it to a daemon that took the rank over.
 * - `interrupted`: its daemon is gone, and no other is ready for us yet.
 */
type SessionState = 'opening' | 'open' | 'interrupted' | 'closing' | 'closed';

/** Between clients, a lock often changes hands only once the journal is written, and the MDS does not always hurry. */
export const HURRY_AFTER_MS = 100;
const SLOW_OPENING_MS = 2000;
const RELEASES_PER_MESSAGE = 1024;

/** Our session with one rank. It outlives the daemons that serve the rank. */
export class MdsSession {
  state: SessionState = 'opening';
  /** On the clock of performance.now(): until when the MDS is sure to honour our capabilities and leases. */
  expiry = 0;
  /** When we last asked to open or renew. */
  askedAt = performance.now();
  features = 0;
  metricTypes = 0;
  readOnly = false;
  capCount = 0;
  /** How many messages the MDS has sent unasked. It closes a session only when we have seen them all. */
  pushes = 0;
  connection!: Connection;
  onReclaimReply: ((reply: ReclaimReply) => void) | undefined;
  #releases: CapRelease[] = [];

  constructor(
    readonly rank: number,
    public daemon: RankInfo,
    private readonly epochBarrier: () => number,
  ) {}

  get connected(): boolean {
    return this.state !== 'interrupted' && this.state !== 'closed';
  }

  get takesRequests(): boolean {
    return this.state === 'open' && this.daemon.state >= RankState.active;
  }

  hasFeature(feature: Feature): boolean {
    return (this.features & featureMask(feature)) !== 0;
  }

  /** Requests are replayed before a daemon has answered, and it may be older than the one that it replaces. */
  get headVersion(): HeadVersion {
    if (this.state !== 'open' || !this.hasFeature('32bits_retry_fwd')) return 1;
    return this.hasFeature('has_owner_uidgid') ? 3 : 2;
  }

  send(type: number, front: Buffer, extras?: Partial<OutgoingMessage>): void {
    if (this.connected) this.connection.send({ type, version: 1, front, ...extras });
  }

  /** The sequence number is the time, so the answer says from when the new term runs. */
  renew(): void {
    this.askedAt = performance.now();
    this.askWhetherOpen();
  }

  isOpeningSlowly(now: number): boolean {
    return this.state === 'opening' && this.daemon.state >= RankState.active && now - this.askedAt > SLOW_OPENING_MS;
  }

  /**
   * An MDS that imports our capabilities opens a session for us. If it does so while we are connecting, it loses its
   * word of that, and unless it has `notify_session_state` it ignores our own request. It still answers renewals, which
   * it does only for an open session.
   */
  askWhetherOpen(): void {
    this.send(MessageType.session, encodeSession(SessionOp.requestRenew, Math.floor(this.askedAt)));
  }

  /** Spares a waiter the up to five seconds until the MDS next writes its journal. */
  flushJournal(): void {
    this.send(MessageType.session, encodeSession(SessionOp.requestJournalFlush, 0));
  }

  requestClose(): void {
    this.state = 'closing';
    this.send(MessageType.session, encodeSession(SessionOp.requestClose, this.pushes));
  }

  release(cap: CapRelease, urgent = false): void {
    if (!this.connected) return;
    if (this.#releases.push(cap) >= RELEASES_PER_MESSAGE || urgent) this.sendReleases();
  }

  sendReleases(): void {
    if (this.#releases.length === 0 || this.daemon.state < RankState.clientReplay) return;
    this.send(MessageType.capRelease, encodeCapReleases(this.#releases, this.epochBarrier()), {
      version: CAP_RELEASE_VERSION,
    });
    this.#releases = [];
  }

  disconnect(state: 'interrupted' | 'closed'): void {
    this.state = state;
    this.connection.close();
    this.#releases = [];
    if (state === 'closed') this.expiry = 0;
  }

  toString(): string {
    return this.connected ? this.connection.describe() : `a daemon to take over MDS rank ${this.rank}`;
  }
}
