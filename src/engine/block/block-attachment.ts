import { uptime } from 'node:os';
import { Backoff } from '../../ceph/support/backoff.js';
import { BLOCKLISTED, CephError, hasCode, toError } from '../../ceph/support/errors.js';
import { Condition, describeWaits, sleep, waitFor, type CallOptions } from '../../ceph/support/wait.js';
import { findNbdDriver } from '../../nbd/kernel-device.js';
import type { Attachment, AttachmentContext, Predecessor, StartOptions } from '../attachment.js';
import type { AttachmentStatus, BlockSpec, IoCounts } from '../control/protocol.js';
import { describeSlowRequests } from '../slow-requests.js';
import { HANDOVER_GRACE_MS } from '../writers/succession.js';
import { FencedError } from '../writers/writer-record.js';
import { FairShare, Neighbours } from './fair-share.js';
import type { Frontend, FrontendHost } from './frontend.js';
import { startLoop } from './loop-frontend.js';
import { startNbd } from './nbd-frontend.js';
import { ResilientDevice } from './resilient-device.js';
import { discardFrontend, resumeFrontend, type BlockState, type FrontendState } from './saved-state.js';
import { ImageLease } from './image-lease.js';

/** Nothing is lost by giving up: the kernel sends unanswered requests to the successor, which fences us first. */
const SUSPEND_LIMIT_MS = 10_000;
/** How long a detach waits for Ceph, once the device is gone. The rest is done when Ceph answers. */
const RELEASE_WAIT_MS = 10_000;

const STALLED_MS = 20_000;

const neighbours = new Neighbours();

type Phase =
  | { name: 'open'; lease: ImageLease }
  | { name: 'recovering'; abort: AbortController; lastError?: string }
  | { name: 'fenced'; problem: string }
  | { name: 'ended' };

/** Keeps one image behind one kernel device, through as many Ceph clients as it takes. */
export class BlockAttachment implements Attachment {
  readonly #device: ResilientDevice;
  readonly #changed = new Condition();
  #phase: Phase = { name: 'ended' };
  #frontend: Frontend | undefined;
  #kernelSize: number;
  #resizing: Promise<void> = Promise.resolve();
  /** When the predecessor handed the volume over, if it did, by `performance.now`. */
  #handedOverAt = -Infinity;

  private constructor(
    private readonly spec: BlockSpec,
    private readonly context: AttachmentContext,
    private readonly state: BlockState,
  ) {
    this.#kernelSize = state.size;
    const share = new FairShare(neighbours, () => (this.#phase.name === 'open' ? this.#phase.lease.osdCount : 0));
    this.#device = new ResilientDevice(state.size, spec.access === 'read-only', share, (image, error) => {
      if (this.#phase.name === 'open' && this.#phase.lease.image === image) this.#onFailure(this.#phase.lease, error);
    });
  }

  static async start(spec: BlockSpec, context: AttachmentContext, options: StartOptions): Promise<Attachment> {
    const lease = await ImageLease.open(spec, { image: spec.image }, context, options);
    const state: BlockState = { imageId: lease.image.id, poolId: lease.poolId, size: lease.image.size };
    const attachment = new BlockAttachment(spec, context, state);
    try {
      await lease.acquire(options);
      await lease.takeLock(options);
      const driver = await findNbdDriver(options);
      if (!driver) context.log.warn({}, 'the kernel has no nbd module: using a loop device over FUSE, which is slower');
      attachment.#use(lease);
      attachment.#frontend = await (driver ? startNbd(driver, attachment.#host) : startLoop(attachment.#host));
    } catch (error) {
      await discardFrontend(state.frontend).finally(() => attachment.#release(lease));
      throw error;
    }
    await attachment.#followSize();
    return attachment;
  }

  /** The kernel gets a server at once, so that its requests wait for Ceph with no time limit. */
  static async resume(
    spec: BlockSpec,
    context: AttachmentContext,
    state: BlockState,
    predecessor: Predecessor,
  ): Promise<Attachment> {
    if (!state.frontend) throw new CephError('ENODEV', 'it never had a device');
    const attachment = new BlockAttachment(spec, context, state);
    if (predecessor.cause === 'handover') attachment.#handedOverAt = performance.now();
    // The predecessor may have died between saving a size and telling the kernel.
    attachment.#kernelSize = 0;
    attachment.#frontend = await resumeFrontend(state.frontend, attachment.#host, predecessor);
    if (state.fenced === undefined) attachment.#recover();
    else attachment.#fence(state.fenced);
    return attachment;
  }

  status(): AttachmentStatus {
    const phase = this.#phase;
    const size = this.#kernelSize || this.state.size;
    const slow = this.#device.slowRequests;
    const device = {
      transport: this.#frontend?.transport,
      device: this.#frontend?.path,
      size,
      slowRequests: slow.length,
    };
    switch (phase.name) {
      case 'open':
        return { ...device, health: 'healthy', problem: describeSlowRequests(slow), client: phase.lease.client };
      case 'recovering':
        return { ...device, health: 'recovering', problem: `waiting for ${this.#awaited()}` };
      case 'fenced':
        return { ...device, health: 'fenced', problem: phase.problem };
      case 'ended':
        return { ...device, health: 'recovering', problem: 'it is being handed over or detached' };
    }
  }

  io(): IoCounts[] {
    return this.#device.io;
  }

  settled({ signal }: CallOptions): Promise<void> {
    return this.#changed.until(
      () => this.#phase.name !== 'recovering',
      () => this.#awaited(),
      signal,
    );
  }

  waitForSize(size: number, { signal }: CallOptions): Promise<void> {
    const reached = (): boolean => {
      if (this.#phase.name === 'fenced') throw new FencedError(this.#phase.problem);
      if (this.#phase.name === 'ended') throw new CephError('EAGAIN', 'the volume is being handed over or detached');
      return this.#kernelSize >= size;
    };
    const subject = (): string => `${this.#frontend?.path} to grow from ${this.status().size} to ${size} bytes`;
    return this.#changed.until(reached, subject, signal);
  }

  async fenceNodes(nodes: readonly string[], options: CallOptions): Promise<string[] | undefined> {
    if (this.spec.access !== 'multi-writer') return undefined;
    await this.settled(options);
    return this.#phase.name === 'open' ? this.#phase.lease.fenceNodes(nodes, options) : undefined;
  }

  prepareToStop({ failStalled }: { failStalled: boolean }): void {
    this.#frontend?.prepareToStop?.();
    if (!failStalled || !this.#device.slowRequests.some((age) => age > STALLED_MS)) return;
    if (this.#phase.name !== 'open' && this.#phase.name !== 'recovering') return;
    // Our entry stays, so that the next writer fences this client, whose writes may still be on their way.
    const lease = this.#enter({ name: 'ended' });
    const problem = 'the engine was told to stop, no successor came, and Ceph did not answer';
    this.#fence(problem);
    this.#device.failUnanswered(new FencedError(problem));
    void lease?.close({ signal: AbortSignal.abort() });
  }

  async suspend(): Promise<void> {
    const signal = AbortSignal.timeout(SUSPEND_LIMIT_MS);
    try {
      await this.#frontend?.drain({ signal });
      if (this.#phase.name === 'open') await this.#phase.lease.handOn({ signal });
    } finally {
      this.#frontend?.abandon();
      const lease = this.#end();
      if (lease) await Promise.all([this.#saveLastWatch(lease), lease.close({ signal })]);
    }
  }

  /** Whichever worker serves the volume next finds no watch. It may be one that was never told of a handover. */
  async #saveLastWatch({ client, watchAgeMs }: ImageLease): Promise<void> {
    this.state.lastWatch = { client, uptime: uptime() - watchAgeMs / 1000 };
    await this.context.save(this.state);
  }

  #wasJustHandedOver(client: string): boolean {
    const { lastWatch } = this.state;
    const ages = [performance.now() - this.#handedOverAt];
    if (lastWatch?.client === client) ages.push((uptime() - lastWatch.uptime) * 1000);
    return ages.some((age) => age >= 0 && age < HANDOVER_GRACE_MS);
  }

  async stop(options: CallOptions): Promise<void> {
    await this.#frontend?.remove(options);
    await this.#release();
  }

  get #host(): FrontendHost<FrontendState> {
    return {
      device: this.#device,
      stateDirectory: this.context.stateDirectory,
      log: this.context.log,
      save: (frontend, descriptors) => this.context.save(Object.assign(this.state, { frontend }), descriptors),
      onResized: (size) => {
        this.#kernelSize = size;
        this.#changed.notify();
      },
      onLost: (error) => this.#fence(`the kernel has dropped the device: ${error.message}`),
    };
  }

  /** Returns the lease that was in use, which is the caller's to close. */
  #enter(phase: Phase): ImageLease | undefined {
    const previous = this.#phase;
    this.#phase = phase;
    this.#changed.notify();
    if (previous.name === 'recovering') previous.abort.abort();
    return previous.name === 'open' ? previous.lease : undefined;
  }

  /** Requests that are unfinished now never finish: failing them would reach the application. */
  #end(): ImageLease | undefined {
    this.#device.hold();
    return this.#enter({ name: 'ended' });
  }

  async #release(fallback?: ImageLease): Promise<void> {
    const released = (this.#end() ?? fallback)?.release();
    if (released) await waitFor(released, 'Ceph', AbortSignal.timeout(RELEASE_WAIT_MS)).catch(() => {});
  }

  #use(lease: ImageLease): void {
    this.#enter({ name: 'open', lease });
    this.#device.connect(lease.image);
    lease.image.onResize(() => this.#followSize());
    lease.onFailure((error) => this.#onFailure(lease, error));
  }

  /** Never fails. */
  #followSize(): Promise<void> {
    const follow = async (): Promise<void> => {
      if (this.#phase.name !== 'open' || !this.#frontend) return;
      const { size } = this.#phase.lease.image;
      if (size === this.#kernelSize) return;
      if (size !== this.state.size) await this.context.save(Object.assign(this.state, { size }));
      await this.#device.resize(size);
    };
    return (this.#resizing = this.#resizing.then(follow).catch((error: unknown) => {
      this.context.log.error({ error: toError(error).message }, 'the device did not take its new size');
    }));
  }

  #onFailure(lease: ImageLease, error: Error): void {
    if (this.#phase.name !== 'open' || this.#phase.lease !== lease) return;
    if (!hasCode(error, BLOCKLISTED)) return this.#fence(error.message);
    this.context.log.warn({ client: lease.client }, 'blocklisted; checking whether the volume is still ours');
    this.state.doubt = { heldLock: lease.image.ownsLock };
    this.#recover();
  }

  #fence(problem: string): void {
    this.context.log.error({ problem }, 'the volume is fenced, and its I/O fails from now on');
    this.#device.fail(new FencedError(problem));
    void this.#enter({ name: 'fenced', problem })?.release();
    this.context.save(Object.assign(this.state, { fenced: problem })).catch((error: Error) => {
      this.context.log.error({ error: error.message }, 'cannot record that the volume is fenced');
    });
  }

  #recover(): void {
    const phase: Phase = { name: 'recovering', abort: new AbortController() };
    const { signal } = phase.abort;
    this.#device.hold();
    void this.#enter(phase)?.close();
    void (async () => {
      for (const backoff = new Backoff(100, 5000); !signal.aborted;) {
        try {
          return await this.#reopen(signal);
        } catch (thrown) {
          if (signal.aborted) return;
          const error = toError(thrown);
          if (isFinal(error)) return this.#fence(error.message);
          phase.lastError = error.message;
          this.context.log.warn({ error: error.message }, 'cannot open the image yet');
          await sleep(backoff.next(), 'the next try', signal).catch(() => {});
        }
      }
    })();
  }

  async #reopen(signal: AbortSignal): Promise<void> {
    const { spec, context, state } = this;
    if (state.doubt) await context.save(state);
    const lease = await ImageLease.open(spec, { image: { id: state.imageId }, poolId: state.poolId }, context, {
      signal,
    });
    try {
      await lease.inherit((client) => ({ blocklisted: state.doubt, justHandedOver: this.#wasJustHandedOver(client) }), {
        signal,
      });
      if (state.doubt) await context.save(Object.assign(state, { doubt: undefined }));
      await lease.takeLock({ signal });
      signal.throwIfAborted();
    } catch (error) {
      void lease.close();
      throw error;
    }
    this.#use(lease);
    if (state.poolId === undefined) await context.save(Object.assign(state, { poolId: lease.poolId }));
    await this.#followSize();
  }

  #awaited(): string {
    if (this.#phase.name !== 'recovering') return 'nothing';
    const { abort, lastError } = this.#phase;
    const subject = describeWaits(abort.signal).join(' and ') || `image ${this.spec.image} to open`;
    return lastError ? `${subject} (the last try failed: ${lastError})` : subject;
  }
}

/** The volume is another node's, or its image, snapshot or pool is gone, or it has a feature that we lack. */
const isFinal = (error: Error): boolean => error instanceof FencedError || hasCode(error, 'ENOENT', 'ENXIO', 'ENOTSUP');
