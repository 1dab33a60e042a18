/** A CephFS mount that only one node may write. Once another node has taken the volume, the mount is cut off for good. */
import { closeSync } from 'node:fs';
import { hostname } from 'node:os';
import { toError } from '../../../ceph/support/errors.js';
import type { CallOptions } from '../../../ceph/support/wait.js';
import type { Attachment, AttachmentContext, ClientLease, StartOptions } from '../../attachment.js';
import type { AttachmentStatus, CephfsSpec, IoCounts } from '../../control/protocol.js';
import type { CephFsMount, MountHost, SavedState } from '../mount.js';
import { WriterGuard, type GuardState } from './writer-guard.js';

/** How long a detach waits for Ceph to take the writer's entry back. */
const RELEASE_WAIT_MS = 10_000;

export const needsSingleWriter = ({ shared, readOnly }: CephfsSpec): boolean => !shared && !readOnly;

/** What any mount of the volume needs, with or without a record. */
export interface MountSite {
  spec: CephfsSpec;
  context: AttachmentContext;
  host: MountHost;
  connect(options: CallOptions): Promise<ClientLease>;
  /** Fails the calls that wait on the mount. */
  sever(): Promise<void>;
  /** Takes a mount that nothing serves out of the tree. */
  unmount(): Promise<void>;
}

export class SingleWriterMount implements Attachment {
  readonly #guard: WriterGuard;
  /** Absent only if the volume was fenced before this worker got it. */
  #mount: CephFsMount | undefined;
  #saved: SavedState | undefined;
  #suspending = false;
  /** Neither of these fails. */
  #cutOff: Promise<void> | undefined;
  #released: Promise<void> | undefined;

  private constructor(
    private readonly site: MountSite,
    state: GuardState,
  ) {
    const { spec, context } = site;
    const onFenced = (): void => void (this.#cutOff = this.#cutOffMount());
    this.#guard = new WriterGuard(state, { spec, context, connect: (options) => site.connect(options), onFenced });
  }

  static async start(
    site: MountSite,
    { node = hostname(), ...options }: StartOptions,
    start: (host: MountHost) => Promise<CephFsMount>,
  ): Promise<Attachment> {
    const writer = new SingleWriterMount(site, { node });
    try {
      writer.#adopt(await start(writer.#host((fs) => writer.#guard.admitNew(fs, options))));
    } catch (error) {
      await writer.#release();
      throw error;
    }
    // The volume may have been taken before there was a mount to cut off.
    if (writer.#cutOff) writer.#cutOff = writer.#cutOff.then(() => writer.#cutOffMount());
    return writer;
  }

  /** A mount that an engine made without a record has no `writer`, and is entered under this machine's host name. */
  static resume(
    site: MountSite,
    { writer: state = { node: hostname() }, ...saved }: SavedState & { writer?: GuardState | undefined },
    descriptors: number[],
    resume: (host: MountHost) => CephFsMount,
  ): Attachment {
    const writer = new SingleWriterMount(site, state);
    writer.#saved = saved;
    if (state.fenced === undefined) {
      writer.#adopt(resume(writer.#host((fs, options) => writer.#guard.admitResumed(fs, options))));
    } else {
      for (const descriptor of descriptors) closeSync(descriptor);
      writer.#cutOff = writer.#cutOffMount();
    }
    return writer;
  }

  status(): AttachmentStatus {
    const { fenced } = this.#guard.state;
    return fenced === undefined ? this.#mount!.status() : { health: 'fenced', transport: 'fuse', problem: fenced };
  }

  io(): IoCounts[] {
    return this.#mount?.io() ?? [];
  }

  async settled(options: CallOptions): Promise<void> {
    await this.#mount?.settled(options);
  }

  /** The client's watch is left to time out, so the node counts as live until the successor has its own. */
  suspend(): Promise<void> {
    this.#suspending = true;
    return this.#cutOff ?? this.#mount!.suspend();
  }

  async stop(options: CallOptions): Promise<void> {
    if (this.#cutOff) {
      await this.#cutOff;
      return this.site.unmount();
    }
    await this.#mount!.stop(options);
    await this.#release();
  }

  #host(admit: NonNullable<MountHost['admit']>): MountHost {
    return {
      ...this.site.host,
      admit,
      connect: (options) => this.#guard.connect(options),
      save: (state, descriptors) => {
        this.#saved = state;
        return this.#save(this.#guard.state.fenced === undefined ? descriptors : []);
      },
    };
  }

  #save(descriptors: readonly number[]): Promise<void> {
    return this.site.context.save({ ...this.#saved, writer: this.#guard.state }, descriptors);
  }

  #adopt(mount: CephFsMount): void {
    this.#mount = mount;
    const onEnded = (): void => void (this.#suspending || this.#release());
    mount.ended.then(onEnded, onEnded);
  }

  #release(): Promise<void> {
    if (this.#cutOff) return Promise.resolve();
    return (this.#released ??= this.#guard
      .release({ signal: AbortSignal.timeout(RELEASE_WAIT_MS) })
      .catch((error: unknown) => this.#warn(error, "the writer's entry remains")));
  }

  /** The keeper drops the mount's descriptors too, so that no later engine can serve it, of whichever release. */
  async #cutOffMount(): Promise<void> {
    const { context } = this.site;
    context.log.error({ problem: this.#guard.state.fenced }, 'the volume is fenced, and its I/O fails from now on');
    const steps = [this.#mount?.abort(), this.site.sever(), this.#saved && this.#save([])];
    for (const outcome of await Promise.allSettled(steps.filter((step) => step !== undefined))) {
      if (outcome.status === 'rejected') this.#warn(outcome.reason, 'the fenced mount did not end cleanly');
    }
  }

  #warn(error: unknown, message: string): void {
    this.site.context.log.warn({ error: toError(error).message }, message);
  }
}
