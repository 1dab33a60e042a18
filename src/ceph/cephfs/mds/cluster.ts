/**
 * The ranks of one file system: which daemon serves each, and our session with it. A session is opened when a rank is
 * first needed, is renewed four times in each session timeout, and is presented to the daemon that takes its rank over.
 * One that misses that daemon's reconnect window is lost, with all that it held. This module knows no inode: it tells a
 * listener what happened. The counterparts are `check_new_map` and `handle_session` in the kernel.
 */
import { hostname } from 'node:os';
import { AuthRejected } from '../../messenger/channel.js';
import type { IncomingMessage } from '../../messenger/message.js';
import type { RadosClient } from '../../rados/index.js';
import { BLOCKLISTED, CephError } from '../../support/errors.js';
import type { Log } from '../../support/log.js';
import { Condition, type CallOptions } from '../../support/wait.js';
import { MessageType } from '../wire/constants.js';
import { missingFeatures } from '../wire/features.js';
import { RankState, type MdsMap, type RankInfo } from '../wire/mds-map.js';
import { encodeMetrics, type Usage } from '../wire/metrics.js';
import { decodeSession, encodeSession, encodeSessionOpen, SESSION_OPEN_VERSION, SessionOp } from '../wire/session.js';
import { MdsSession } from './session.js';

interface ClusterHost {
  readonly rados: RadosClient;
  readonly log: Log;
  readonly uuid: string;
  readonly epochBarrier: number;
  readonly options: { path: string; metadata: Record<string, string> };
  assertOpen(): void;
  evicted(reason: Error): void;
}

export interface SessionListener {
  received(session: MdsSession, message: IncomingMessage): void;
  /** A daemon is taking the rank over, and waits to hear what we hold. */
  reconnecting(session: MdsSession): void;
  resumed(session: MdsSession): void;
  wentStale(session: MdsSession): void;
  lost(session: MdsSession, reason: Error): void;
  /** The rank is stopping, and has carried out none of the requests that it has not answered. */
  dismissed(session: MdsSession): void;
  refused(rank: number, refusal: Error): void;
  recalled(session: MdsSession, maxCaps: number): void;
  /** Requests that had to wait may find a rank now. */
  ranksChanged(): void;
  /** A session has become read-only, or its capabilities count again. */
  termsChanged(): void;
  /** What `cephfs-top` shows of a client's files. */
  usage(): Usage;
}

const NO_MAP: MdsMap = {
  epoch: 0,
  sessionTimeoutMs: 60_000,
  maxFileSize: 2 ** 40,
  dataPools: [],
  ranksIn: [],
  ranks: new Map(),
};

/** Long enough for a daemon that has just started to fetch the keys with which it checks tickets. */
const REJECTED_FOR_GOOD_MS = 5000;
const METRICS_INTERVAL_MS = 5000;

export class MdsCluster {
  map = NO_MAP;
  readonly sessions = new Map<number, MdsSession>();
  /** Notified when the map or a session's state changes. */
  readonly changed = new Condition();
  /** Why each rank last refused us. It stands until a request has been told. */
  readonly #refusals = new Map<number, CephError>();
  #closing = false;
  #everOpened = false;
  #reportedAt = performance.now();

  constructor(
    private readonly client: ClusterHost,
    private readonly listener: SessionListener,
  ) {}

  /** Whether a rank exists, and has not sent us away in order to stop. */
  isWorthAsking(rank: number): boolean {
    return (
      this.map.ranksIn.includes(rank) &&
      (this.sessions.has(rank) || this.map.ranks.get(rank)?.state !== RankState.stopping)
    );
  }

  /** Opens a session if there is none and the rank can take one. */
  sessionWith(rank: number): MdsSession | undefined {
    const existing = this.sessions.get(rank);
    const daemon = this.map.ranks.get(rank);
    if (existing || this.#closing || !daemon || daemon.state < RankState.clientReplay || !this.isWorthAsking(rank))
      return existing;
    const session = new MdsSession(rank, daemon, () => this.client.epochBarrier);
    this.sessions.set(rank, session);
    this.#refusals.delete(rank);
    this.#connect(session);
    const { uuid, options } = this.client;
    const metadata = { hostname: hostname(), pid: `${process.pid}`, ...options.metadata, root: options.path, uuid };
    session.send(MessageType.session, encodeSessionOpen(metadata), { version: SESSION_OPEN_VERSION });
    return session;
  }

  /** Resolves once a rank takes requests, or with undefined if the rank no longer exists. */
  async ready(rank: number, { signal }: CallOptions = {}): Promise<MdsSession | undefined> {
    this.sessionWith(rank);
    const settled = (): boolean => {
      this.client.assertOpen();
      const refusal = this.#refusals.get(rank);
      if (refusal) throw refusal;
      return !this.isWorthAsking(rank) || this.sessionWith(rank)?.takesRequests === true;
    };
    await this.changed.until(settled, () => this.describe(rank), signal);
    return this.sessions.get(rank);
  }

  describe(rank: number): string {
    const session = this.sessions.get(rank);
    if (session && (!session.connected || session.daemon.state >= RankState.active)) return session.toString();
    if (this.map === NO_MAP) return 'the MDS map';
    const daemon = this.map.ranks.get(rank);
    return daemon ? `mds.${daemon.name} to become active for rank ${rank}` : `a daemon to serve MDS rank ${rank}`;
  }

  #connect(session: MdsSession): void {
    let rejectedSince: number | undefined;
    session.connection = this.client.rados.messenger.connect({
      peer: { type: 'mds', name: `mds.${session.daemon.name}` },
      addresses: session.daemon.addresses,
      lossless: true,
      onMessage: (message) => this.listener.received(session, message),
      onReset: () => this.lose(session, new CephError('EIO', `MDS rank ${session.rank} has dropped our session`)),
      // On 18.2, this is all that a user without MDS caps hears. A mount that has worked waits for the cluster to mend.
      onAttemptFailed: (error) => {
        rejectedSince = error instanceof AuthRejected ? (rejectedSince ?? performance.now()) : undefined;
        if (this.#everOpened || rejectedSince === undefined) return;
        if (performance.now() - rejectedSince < REJECTED_FOR_GOOD_MS) return;
        const causes = "the user has no mds caps, or the daemon's clock is wrong";
        this.#refuse(session, new CephError('EACCES', `mds.${session.daemon.name} refused a session: ${causes}`));
      },
    });
  }

  applyMap(map: MdsMap): void {
    this.map = map;
    for (const session of Array.from(this.sessions.values())) this.#follow(session, map.ranks.get(session.rank));
    this.#openExportTargets();
    this.#notify();
  }

  #follow(session: MdsSession, daemon: RankInfo | undefined): void {
    const before = session.daemon;
    // Also one that is closing: the next daemon may know nothing of that, and would keep every client waiting for us.
    if (session.connected && daemon?.globalId !== before.globalId) session.disconnect('interrupted');
    if (!daemon) {
      if (!this.map.ranksIn.includes(session.rank))
        this.lose(session, new CephError('EIO', `MDS rank ${session.rank} was stopped`));
      return;
    }
    session.daemon = daemon;
    if (session.connected) {
      if (before.state < RankState.active && daemon.state >= RankState.active) this.listener.resumed(session);
    } else if (daemon.state === RankState.reconnect) {
      session.state = 'opening';
      this.#connect(session);
      Object.assign(session, { pushes: 0, readOnly: false, askedAt: performance.now() });
      this.listener.reconnecting(session);
    } else if (daemon.state > RankState.reconnect) {
      this.lose(session, new CephError('EIO', `MDS rank ${session.rank} failed over without us`));
    }
  }

  /** A rank can hand our capabilities only to one that we are connected to. */
  #openExportTargets(): void {
    for (const session of Array.from(this.sessions.values())) {
      for (const rank of session.daemon.exportTargets) this.sessionWith(rank);
    }
  }

  #notify(): void {
    this.changed.notify();
    this.listener.ranksChanged();
  }

  handleSessionMessage(session: MdsSession, { front, version }: IncomingMessage): void {
    const { op, sequence, maxCaps, metadata, features, metricTypes } = decodeSession(front, version);
    switch (op) {
      case SessionOp.open:
        session.features = features || session.features;
        if (session.state !== 'opening') return;
        session.metricTypes = metricTypes;
        this.#opened(session);
        if (sequence <= session.pushes) return;
        // The MDS had opened the session already, and what it has sent since is lost.
        session.pushes = sequence;
        return this.listener.resumed(session);
      case SessionOp.renewed:
        if (session.state !== 'opening') return this.#extend(session, sequence);
        // What else the MDS sent with its lost answer is lost too, so we go on as after a failover.
        this.#opened(session);
        return this.listener.resumed(session);
      case SessionOp.stale:
        session.expiry = 0;
        this.listener.wentStale(session);
        return session.renew();
      case SessionOp.recall:
        this.listener.recalled(session, maxCaps);
        return session.sendReleases();
      case SessionOp.flush:
        session.sendReleases();
        return session.send(MessageType.session, encodeSession(SessionOp.flushAck, sequence));
      case SessionOp.forceReadOnly:
        session.readOnly = true;
        return this.listener.termsChanged();
      case SessionOp.close:
        // A rank that is being stopped closes its sessions once it has nothing left, and ignores what it is then asked.
        if (session.daemon.state === RankState.stopping) this.listener.dismissed(session);
        return this.lose(session, new CephError('EIO', `MDS rank ${session.rank} has closed our session`));
      case SessionOp.reject:
        return this.#rejected(session, metadata.get('error_string') ?? 'no reason given');
    }
  }

  #opened(session: MdsSession): void {
    session.state = 'open';
    this.#everOpened = true;
    this.#extend(session, session.askedAt);
    this.#openExportTargets();
    this.#notify();
  }

  #extend(session: MdsSession, from: number): void {
    const lapsed = session.expiry <= performance.now();
    session.expiry = Math.min(from, session.askedAt) + this.map.sessionTimeoutMs;
    if (lapsed && session.capCount > 0) this.listener.termsChanged();
  }

  #rejected(session: MdsSession, reason: string): void {
    const message = `mds.${session.daemon.name} refused a session: ${reason}`;
    if (/bl[ao]cklisted/.test(reason)) return this.client.evicted(new CephError(BLOCKLISTED, message));
    const missing = missingFeatures(reason);
    const refusal = missing
      ? new CephError(
          'ENOTSUP',
          `the file system requires of its clients what cephlet lacks: ${missing.join(', ')} ` +
            '(see required_client_features in `ceph fs get`)',
        )
      : new CephError('EACCES', message);
    this.#refuse(session, refusal);
  }

  #refuse(session: MdsSession, refusal: CephError): void {
    this.#refusals.set(session.rank, refusal);
    this.listener.refused(session.rank, refusal);
    this.lose(session, refusal);
  }

  lose(session: MdsSession, reason: Error): void {
    if (this.sessions.get(session.rank) !== session) return;
    this.sessions.delete(session.rank);
    const expected =
      this.#closing ||
      session.state === 'closing' ||
      session.capCount === 0 ||
      session.daemon.state === RankState.stopping;
    if (!expected) this.client.log.warn({ rank: session.rank }, reason.message);
    session.disconnect('closed');
    this.listener.lost(session, reason);
    this.#notify();
  }

  /** For a client whose identity has ended. Requests wait for the next one's map. */
  loseAll(reason: Error): void {
    this.map = { ...this.map, ranksIn: [], ranks: new Map() };
    for (const session of Array.from(this.sessions.values())) this.lose(session, reason);
    this.changed.notify();
  }

  tick(): void {
    const now = performance.now();
    for (const session of this.sessions.values()) {
      session.sendReleases();
      const due = now - session.askedAt >= this.map.sessionTimeoutMs / 4;
      if (due && session.state === 'open' && session.daemon.state >= RankState.rejoin) session.renew();
      // An MDS ignores the request while it is importing capabilities of ours.
      else if (session.state === 'closing') session.requestClose();
      else if (session.isOpeningSlowly(now)) session.askWhetherOpen();
    }
    if (now - this.#reportedAt < METRICS_INTERVAL_MS) return;
    this.#reportedAt = now;
    const first = this.sessions.get(0);
    if (first?.takesRequests && first.metricTypes)
      first.send(MessageType.metrics, encodeMetrics(this.listener.usage(), first.metricTypes));
  }

  async close({ signal }: CallOptions): Promise<void> {
    this.#closing = true;
    const closed = (): boolean => {
      for (const session of this.sessions.values()) if (session.state === 'open') session.requestClose();
      return this.sessions.size === 0;
    };
    await this.changed.until(
      closed,
      () => `${Array.from(this.sessions.values()).join(' and ')} to close our session`,
      signal,
    );
  }
}
