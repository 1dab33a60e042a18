import { DecodeError } from '../encoding/decoder.js';
import type { IncomingMessage } from '../messenger/message.js';
import type { Messenger } from '../messenger/messenger.js';
import type { OsdMap } from '../osdmap/index.js';
import { BLOCKLISTED, CephError, toError } from '../support/errors.js';
import { registerWait, type CancelledError } from '../support/wait.js';
import { covers, type BlockedRange } from './backoffs.js';
import type { MapFeed } from './map-feed.js';
import { Operation } from './operation.js';
import { decodeOpReply, decodeWatchEvent, OsdMessageType, type OpReply, type WatchEvent } from './osd-messages.js';
import { OsdSession, type OsdSessionOwner } from './osd-session.js';
import {
  describeRequest,
  Displaced,
  type Delivery,
  type OperateOptions,
  type OperateResult,
  type Request,
} from './request.js';
import { StepFlag } from './step.js';
import { findTarget, formatPg, needsResend, type ObjectLocation, type Routing, type Target } from './target.js';

/** State that an OSD keeps for us between requests: a watch, or a notify that is under way. */
export interface Lingerer {
  /** The OSD, or its successor, has to be told about it again. */
  onDisplaced(): void;
  onEvent(event: WatchEvent): void;
  /** It can never be registered again. */
  onFailed(error: Error): void;
}

interface Linger extends Routing {
  readonly lingerer: Lingerer;
  target: Target;
}

const IDLE_SWEEP_MS = 60_000;
const NO_OPERATION = new Operation();

/** Routes requests to OSDs, and sends them again until each has completed once. */
export class OsdClient implements OsdSessionOwner {
  epochBarrier = 0;
  /** Why no request can succeed any more: the client was closed or blocklisted. */
  failure: Error | undefined;
  /** In the order of their tids. */
  readonly #requests = new Map<number, Request>();
  readonly #sessions = new Map<number, OsdSession>();
  readonly #lingers = new Map<bigint, Linger>();
  readonly #displaced = new Set<Linger>();
  readonly #idleSweep = setInterval(() => this.#closeIdleSessions(), IDLE_SWEEP_MS).unref();
  #lastTid = 0;
  #lastCookie = 0n;

  constructor(
    private readonly messenger: Messenger,
    private readonly maps: MapFeed,
    private readonly onBlocklisted: (error: Error) => void,
  ) {
    maps.listen({ onEpoch: (map, skipped) => this.#onEpoch(map, skipped), onSettled: () => this.#resume() });
  }

  get map(): OsdMap {
    return this.maps.current;
  }

  submit(
    location: ObjectLocation,
    operation: Operation,
    options: OperateOptions,
    { once = false, harmless = !operation.writes }: Partial<Delivery> = {},
  ): Promise<OperateResult> {
    return new Promise((resolve, reject) => {
      if (this.failure) throw this.failure;
      if (operation.steps.length === 0) throw new CephError('EINVAL', `an operation on ${location.name} has no steps`);
      const { writes } = operation;
      const fullTry = Boolean(options.fullTry) || Boolean(options.fullForce);
      const request: Request = {
        tid: ++this.#lastTid,
        location,
        writes,
        fullTry,
        redirected: false,
        operation,
        options,
        once,
        harmless,
        target: findTarget(this.map, { location, writes, fullTry, redirected: false }),
        attempts: 0,
        sent: false,
        receipt: undefined,
        resolve,
        reject,
        releaseSignal: undefined,
      };
      if (options.signal) {
        const cancel = (error: CancelledError): void => this.#cancel(request, error);
        request.releaseSignal = registerWait(options.signal, () => this.#describeWait(request), cancel);
      }
      this.#start(request);
    });
  }

  /** Follows an object from OSD to OSD until `stopLingering`. Events carry the returned cookie. */
  linger(location: ObjectLocation, writes: boolean, lingerer: Lingerer): bigint {
    if (this.failure) throw this.failure;
    const routing = { location, writes, fullTry: true, redirected: false };
    this.#lingers.set(++this.#lastCookie, { ...routing, lingerer, target: findTarget(this.map, routing) });
    return this.#lastCookie;
  }

  stopLingering(cookie: bigint): void {
    const linger = this.#lingers.get(cookie);
    if (linger) this.#displaced.delete(linger);
    this.#lingers.delete(cookie);
  }

  /** What each unfinished request is waiting for. */
  describeWaits(): string[] {
    return Array.from(this.#requests.values(), (request) => this.#describeWait(request));
  }

  close(reason: Error): void {
    if (this.failure) return;
    this.failure = reason;
    clearInterval(this.#idleSweep);
    for (const request of this.#requests.values()) this.#fail(request, reason);
    for (const [cookie, linger] of this.#lingers) this.#endLinger(cookie, linger, reason);
    for (const session of this.#sessions.values()) this.#closeSession(session);
  }

  #start(request: Request): void {
    this.#requests.set(request.tid, request);
    this.#offer(request);
  }

  #offer(request: Request): void {
    const { held, placement } = request.target;
    const osd = placement.primary;
    if (held || osd < 0 || this.map.epoch < this.epochBarrier) return;
    try {
      let session = this.#sessions.get(osd);
      if (!session) this.#sessions.set(osd, (session = new OsdSession(osd, this.messenger, this)));
      session.offer(request);
    } catch (error) {
      this.#fail(request, toError(error));
    }
  }

  #sessionOf({ target }: Request | Linger): OsdSession | undefined {
    return this.#sessions.get(target.placement.primary);
  }

  /**
   * The tables that a Map has outgrown keep their entries until a full garbage collection. Were the operation left in
   * the request, its buffers would last as long, and large I/O would set off such collections many times a second.
   */
  #retire(request: Request): void {
    this.#requests.delete(request.tid);
    request.releaseSignal?.();
    request.operation = NO_OPERATION;
  }

  #fail(request: Request, error: Error): void {
    this.#retire(request);
    request.reject(error);
  }

  #cancel(request: Request, error: CancelledError): void {
    this.#fail(request, error);
    request.receipt?.recall();
  }

  #endLinger(cookie: bigint, linger: Linger, error: Error): void {
    this.stopLingering(cookie);
    linger.lingerer.onFailed(error);
  }

  onMessage(session: OsdSession, message: IncomingMessage): void {
    if (message.type === OsdMessageType.opReply) {
      const request = this.#requests.get(message.tid);
      if (request?.target.placement.primary === session.osd) this.#onReply(request, decodeOpReply(message));
    } else if (message.type === OsdMessageType.watchNotify) {
      const event = decodeWatchEvent(message);
      this.#lingers.get(event.cookie)?.lingerer.onEvent(event);
    } else if (message.type === OsdMessageType.map) {
      this.maps.receive(message);
    }
  }

  #onReply(request: Request, reply: OpReply): void {
    if (reply.attempt !== request.attempts - 1) return;
    if (reply.redirect) return this.#redirect(request, reply.redirect);
    const { steps } = request.operation;
    if (reply.steps.length !== steps.length) {
      throw new DecodeError(`the reply to ${describeRequest(request)} has ${reply.steps.length} steps`);
    }
    for (let index = 0; index < steps.length; index++) {
      const step = steps[index]!;
      ({ result: step.result, output: step.output } = reply.steps[index]!);
    }
    if (reply.result < 0) {
      const culprit = steps.find((step) => step.failed && !(step.flags & StepFlag.failOk));
      const error = CephError.fromResult(reply.result, describeRequest(request, culprit));
      return error.code === BLOCKLISTED ? this.#giveUpAsBlocklisted() : this.#fail(request, error);
    }
    this.#retire(request);
    request.resolve({ version: reply.version });
  }

  #redirect(request: Request, location: ObjectLocation): void {
    this.#requests.delete(request.tid);
    request.location = { ...location, name: location.name || request.location.name };
    request.redirected = true;
    request.sent = false;
    // The new OSD may have seen later requests already, and must see ours in rising order.
    request.tid = ++this.#lastTid;
    try {
      request.target = findTarget(this.map, request);
    } catch (error) {
      return this.#fail(request, toError(error));
    }
    this.#start(request);
  }

  onAvailable(session: OsdSession, dropped?: BlockedRange): void {
    for (const request of this.#requests.values()) {
      if (this.#sessionOf(request) !== session) continue;
      if (dropped && covers(dropped, request)) request.sent = false;
      if (!request.sent) this.#offer(request);
    }
  }

  onReset(session: OsdSession): void {
    for (const request of this.#requests.values()) {
      if (this.#sessionOf(request) === session) this.#markUnsent(request);
    }
    for (const linger of this.#lingers.values()) {
      if (this.#sessionOf(linger) === session) this.#displaced.add(linger);
    }
    this.#resume();
  }

  /** Marks a request as unknown to its OSD. */
  #markUnsent(request: Request): void {
    request.sent = false;
    if (request.once) this.#fail(request, new Displaced());
  }

  #onEpoch(map: OsdMap, skipped: boolean): void {
    if (this.failure) return;
    if (map.isBlocklisted(this.messenger.address)) return this.#giveUpAsBlocklisted();

    const restarted = new Set<number>();
    for (const session of this.#sessions.values()) {
      if (map.isUp(session.osd) && map.upFrom(session.osd) === session.upFrom) continue;
      restarted.add(session.osd);
      this.#closeSession(session);
    }
    const moved = (before: Target, after: Target): boolean =>
      skipped || restarted.has(before.placement.primary) || needsResend(before, after);

    for (const request of this.#requests.values()) {
      try {
        const target = findTarget(map, request);
        if (moved(request.target, target)) this.#markUnsent(request);
        request.target = target;
      } catch (error) {
        this.#fail(request, toError(error));
      }
    }
    for (const [cookie, linger] of this.#lingers) {
      try {
        const target = findTarget(map, linger);
        if (moved(linger.target, target)) this.#displaced.add(linger);
        linger.target = target;
      } catch (error) {
        this.#endLinger(cookie, linger, toError(error));
      }
    }
  }

  /** Old requests go first, because the registrations that follow take new tids. */
  #resume(): void {
    for (const request of this.#requests.values()) if (!request.sent) this.#offer(request);
    for (const linger of this.#displaced) {
      this.#displaced.delete(linger);
      linger.lingerer.onDisplaced();
    }
  }

  /** For good, even if the entry expires: whoever fenced us has moved on, and our state is stale. */
  #giveUpAsBlocklisted(): void {
    const error = new CephError(BLOCKLISTED, `${this.messenger.describeSelf()} is blocklisted`);
    this.close(error);
    this.onBlocklisted(error);
  }

  #closeSession(session: OsdSession): void {
    session.close();
    this.#sessions.delete(session.osd);
  }

  #closeIdleSessions(): void {
    const needed = new Set(
      [...this.#lingers.values(), ...this.#requests.values()].map((user) => this.#sessionOf(user)),
    );
    for (const session of this.#sessions.values()) {
      if (!session.used && !needed.has(session)) this.#closeSession(session);
      session.used = false;
    }
  }

  #describeWait(request: Request): string {
    const { target } = request;
    const session = this.#sessionOf(request);
    const what = describeRequest(request);
    if (target.held === 'full') return `pool ${target.pool.name} to have free space, for ${what}`;
    if (target.held === 'paused') return `the cluster's pause flag to be cleared, for ${what}`;
    if (this.map.epoch < this.epochBarrier) return `OSD map ${this.epochBarrier}, for ${what}`;
    if (target.placement.primary < 0) return `an OSD of PG ${formatPg(target)} to come up, for ${what}`;
    const osd = session?.describe() ?? `osd.${target.placement.primary}`;
    if (session?.isBackedOff(request)) return `PG ${formatPg(target)} on ${osd} to become available, for ${what}`;
    return `${osd} to answer ${what}`;
  }
}
