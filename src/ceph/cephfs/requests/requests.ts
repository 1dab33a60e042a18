/**
 * Requests to the MDS: sent to the right rank, followed when forwarded, and kept until they are journaled. An MDS may
 * answer a change before it has journaled it, so such a request is replayed to a daemon that takes the rank over, and
 * its loss is a loss of acknowledged data. A request keeps its tid throughout, by which an MDS knows one that it has
 * carried out. The counterparts are `__do_request` and `replay_unsafe_requests` in the kernel.
 */
import { constants } from 'node:os';
import type { Timestamp } from '../../encoding/decoder.js';
import { CephError } from '../../support/errors.js';
import { deferred, type Deferred } from '../../support/wait.js';
import type { InodeTable } from '../cache/inode-table.js';
import type { Inode } from '../cache/inode.js';
import type { Losses } from '../cache/losses.js';
import { now } from '../cache/time.js';
import type { Capabilities } from '../caps/capabilities.js';
import type { MdsCluster } from '../mds/cluster.js';
import { debug } from '../mds/debug.js';
import { HURRY_AFTER_MS, type MdsSession } from '../mds/session.js';
import { changesSomething, formatCaps, MessageType } from '../wire/constants.js';
import { decodeReply } from '../wire/reply.js';
import { encodeRequest, REQUEST_VERSION, type Release } from '../wire/request.js';
import type { Outcome, Request } from './request.js';
import { applyReply, type TraceHost } from './trace.js';

type RequestHost = TraceHost & {
  readonly mds: Pick<MdsCluster, 'map' | 'describe' | 'isWorthAsking' | 'sessionWith'>;
  readonly inodes: Pick<InodeTable, 'find'>;
  readonly caps: Pick<Capabilities, 'drop'>;
  readonly losses: Pick<Losses, 'noteFailure'>;
  assertOpen(): void;
};

interface Pending {
  request: Request;
  tid: number;
  stamp: Timestamp;
  /** `unsafe`: answered, but not yet in the MDS's journal. */
  state: 'queued' | 'sent' | 'unsafe';
  session: MdsSession | undefined;
  forwardedTo: number | undefined;
  sentAt: number;
  retries: number;
  forwards: number;
  /** Pinned until the request ends. */
  inodes: Inode[];
  target: Inode | undefined;
  resolve: (outcome: Outcome) => void;
  reject: (error: Error) => void;
  safe: Deferred<void> | undefined;
}

const { ENOENT, ESTALE } = constants.errno;
const MOST_FORWARDS = 255;
/** By then the MDS has written its journal unasked. */
const HURRY_UNTIL_MS = 5000;

export class Requests {
  readonly #pending = new Map<number, Pending>();
  readonly #queued = new Set<Pending>();
  #nextTid = 1;
  #oldestTid = 1;
  #hurryTimer: NodeJS.Timeout | undefined;

  constructor(private readonly client: RequestHost) {}

  /** Fails unless the result is zero. */
  async run(request: Request): Promise<Outcome> {
    const outcome = await this.attempt(request);
    if (outcome.result < 0) throw CephError.fromResult(outcome.result, describe(request));
    return outcome;
  }

  /** Resolves with the MDS's result, whatever it is. */
  async attempt(request: Request): Promise<Outcome> {
    const outcome = await this.#submit(request);
    if (outcome.result !== -ESTALE || request.op === 'lookupInode') return outcome;
    // The MDS finds by number only what it has in memory, unless it is asked to search.
    for (const path of [request.path, request.path2]) {
      if (typeof path !== 'object') continue;
      const subject = this.client.inodes.obtain(path.base);
      const found = await this.#submit({
        op: 'lookupInode',
        caller: request.caller,
        subject,
        path: { base: path.base, path: '' },
      });
      if (found.result < 0) return found.result === -ENOENT ? outcome : found;
    }
    return this.#submit(request);
  }

  #submit(request: Request): Promise<Outcome> {
    return new Promise((resolve, reject) => {
      this.client.assertOpen();
      const inodes = [request.subject, ...(request.others ?? [])];
      if (request.source) inodes.push(request.source.directory);
      for (const inode of inodes) inode.pins++;
      const pending: Pending = {
        request,
        tid: this.#nextTid++,
        stamp: now(),
        state: 'queued',
        session: undefined,
        forwardedTo: undefined,
        sentAt: performance.now(),
        retries: 0,
        forwards: 0,
        inodes,
        target: undefined,
        resolve,
        reject,
        safe: undefined,
      };
      this.#pending.set(pending.tid, pending);
      this.#dispatch(pending);
    });
  }

  #rankFor({ request: { subject, name, hash, path }, forwardedTo }: Pending): number {
    const live = subject.isLive ? subject : this.client.inodes.find(path.base);
    const within = live === subject ? (name ?? hash) : undefined;
    const rank =
      forwardedTo ??
      (within === undefined ? undefined : subject.directory?.fragments.rankOf(within)) ??
      (live?.caps.authority ?? live?.caps.byRank[0])?.session.rank;
    return rank !== undefined && this.client.mds.isWorthAsking(rank) ? rank : 0;
  }

  #dispatch(pending: Pending): void {
    const session = this.client.mds.sessionWith(this.#rankFor(pending));
    if (!session?.takesRequests) {
      pending.state = 'queued';
      pending.session = undefined;
      this.#queued.add(pending);
      return;
    }
    this.#queued.delete(pending);
    pending.state = 'sent';
    pending.session = session;
    pending.sentAt = performance.now();
    const releases: Release[] = [];
    for (const drop of pending.request.drops ?? []) {
      const release = this.client.caps.drop(session, drop);
      if (release) releases.push(release);
    }
    this.#send(pending, session, releases);
    this.#hurryTimer ??= setTimeout(() => this.#hurry(), HURRY_AFTER_MS).unref();
  }

  #hurry(): void {
    const now = performance.now();
    const slow = new Set<MdsSession>();
    let waiting = false;
    for (const { state, request, sentAt, session } of this.#pending.values()) {
      if (state !== 'sent' || request.op === 'setLock' || now - sentAt > HURRY_UNTIL_MS) continue;
      waiting = true;
      if (now - sentAt >= HURRY_AFTER_MS && session?.takesRequests) slow.add(session);
    }
    for (const session of slow) session.flushJournal();
    this.#hurryTimer = waiting ? this.#hurryTimer?.refresh() : undefined;
  }

  #send(pending: Pending, session: MdsSession, releases: readonly Release[]): void {
    const { request, tid, stamp, forwards } = pending;
    if (debug.enabled) debug('to mds.%d: request %d, %s', session.rank, tid, describe(request));
    const front = encodeRequest(request, {
      headVersion: session.headVersion,
      oldestTid: this.#oldestUnfinished(),
      mapEpoch: this.client.mds.map.epoch,
      retries: pending.retries++,
      forwards,
      stamp,
      wantsDentry: request.name !== undefined && request.subject.isLive,
      replayedInode: pending.state === 'unsafe' ? (pending.target?.number ?? 0n) : undefined,
      releases,
    });
    session.send(MessageType.request, front, {
      version: REQUEST_VERSION,
      tid,
      data: request.data ? [request.data] : [],
    });
  }

  /** The MDS remembers every request since this one, and evicts a client that makes it remember too many. */
  #oldestUnfinished(): number {
    for (; this.#oldestTid < this.#nextTid - 1; this.#oldestTid++) {
      const pending = this.#pending.get(this.#oldestTid);
      // A wait for a lock may last for ever, and is harmless to repeat.
      if (pending && pending.request.op !== 'setLock') break;
    }
    return this.#oldestTid;
  }

  dispatchQueued(): void {
    for (const pending of Array.from(this.#queued)) this.#dispatch(pending);
  }

  failQueued(rank: number, error: Error): void {
    for (const pending of Array.from(this.#queued)) if (this.#rankFor(pending) === rank) this.#fail(pending, error);
  }

  handleForward(session: MdsSession, tid: number, { rank, forwards }: { rank: number; forwards: number }): void {
    const pending = this.#pending.get(tid);
    if (pending?.session !== session || pending.state !== 'sent') return;
    if (forwards <= pending.forwards || forwards > MOST_FORWARDS) {
      return this.#fail(pending, new CephError('EMULTIHOP', `${describe(pending.request)}: forwarded without end`));
    }
    Object.assign(pending, { forwards, forwardedTo: rank, retries: 0 });
    this.#dispatch(pending);
  }

  handleReply(session: MdsSession, tid: number, front: Buffer): void {
    const pending = this.#pending.get(tid);
    if (pending?.session !== session) return;
    const reply = decodeReply(front);
    if (pending.state === 'sent') {
      if (debug.enabled) {
        const [took, caps] = [
          Math.round(performance.now() - pending.sentAt),
          formatCaps(reply.target?.grant.caps ?? 0),
        ];
        debug(
          'mds.%d: reply %d is %d after %d ms, %s, size %d',
          session.rank,
          tid,
          reply.result,
          took,
          caps,
          reply.target?.size,
        );
      }
      const outcome = applyReply(this.client, session, pending.request, pending.sentAt, reply);
      pending.request.onReply?.(outcome);
      pending.resolve(outcome);
      pending.state = 'unsafe';
      pending.target = outcome.target;
      if (outcome.target) {
        outcome.target.pins++;
        pending.inodes.push(outcome.target);
      }
    } else if (reply.result < 0) {
      return this.#fail(pending, CephError.fromResult(reply.result, `replay ${describe(pending.request)}`));
    }
    if (!reply.safe) return;
    this.#end(pending);
    pending.safe?.resolve();
  }

  #end(pending: Pending): void {
    this.#pending.delete(pending.tid);
    this.#queued.delete(pending);
    for (const inode of pending.inodes) inode.pins--;
  }

  #fail(pending: Pending, error: Error): void {
    this.#end(pending);
    if (pending.state !== 'unsafe') return pending.reject(error);
    pending.safe?.reject(error);
    for (const inode of pending.inodes) this.client.losses.noteFailure(inode, error);
  }

  /** Gives a daemon that takes a rank over what its predecessor answered, and then what it may have done unanswered. */
  replay(session: MdsSession): void {
    const ours = Array.from(this.#pending.values()).filter((pending) => pending.session === session);
    for (const state of ['unsafe', 'sent']) {
      for (const pending of ours) if (pending.state === state) this.#send(pending, session, []);
    }
  }

  /** With its session gone, nobody can tell whether a change was made. Other requests are just asked again. */
  sessionLost(session: MdsSession, reason: Error): void {
    for (const pending of Array.from(this.#pending.values())) {
      if (pending.session !== session) continue;
      const { op } = pending.request;
      if (pending.state === 'unsafe' || (changesSomething(op) && op !== 'setLock')) {
        this.#fail(pending, new CephError('EIO', `${describe(pending.request)}: ${reason.message}`));
      } else {
        this.#requeue(pending);
      }
    }
  }

  /** Queues again what a rank has not answered, and is known not to have done. */
  takeBack(session: MdsSession): void {
    for (const pending of this.#pending.values()) {
      if (pending.session === session && pending.state === 'sent') this.#requeue(pending);
    }
  }

  #requeue(pending: Pending): void {
    Object.assign(pending, { state: 'queued', session: undefined, forwardedTo: undefined, retries: 0 });
    this.#queued.add(pending);
  }

  failAll(error: Error): void {
    for (const pending of Array.from(this.#pending.values())) this.#fail(pending, error);
  }

  /** Resolves once the answered changes to an inode, or to any, are in the MDS's journal. */
  async journaled(inode?: Inode): Promise<void> {
    const waits: Promise<void>[] = [];
    const sessions = new Set<MdsSession>();
    for (const pending of this.#pending.values()) {
      if (pending.state !== 'unsafe' || (inode && !pending.inodes.includes(inode))) continue;
      waits.push((pending.safe ??= deferred()).promise);
      sessions.add(pending.session!);
    }
    for (const session of sessions) session.flushJournal();
    await Promise.all(waits);
  }

  /** What the oldest unanswered request waits for, if it has waited this long. Waits for locks do not count. */
  describeOldest(atLeastMs = 0): string | undefined {
    for (const pending of this.#pending.values()) {
      if (pending.state === 'unsafe' || pending.request.op === 'setLock') continue;
      if (performance.now() - pending.sentAt < atLeastMs) return undefined;
      return `${this.client.mds.describe(pending.session?.rank ?? this.#rankFor(pending))} (${describe(pending.request)})`;
    }
    return undefined;
  }
}

function describe({ op, subject, name }: Request): string {
  return name === undefined
    ? `${op} of ${subject.toString()}`
    : `${op} of "${Buffer.from(name, 'latin1').toString()}" in ${subject.toString()}`;
}
