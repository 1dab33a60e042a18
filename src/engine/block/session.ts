import { formatAddress, sameProcess } from '../../ceph/encoding/address.js';
import { headerObject, RbdPool, type Image, type ImageRef } from '../../ceph/rbd/index.js';
import { toError } from '../../ceph/support/errors.js';
import type { CallOptions } from '../../ceph/support/wait.js';
import type { AttachmentContext, ClientLease, StartOptions } from '../attachment.js';
import { VolumeInUseError, type BlockSpec } from '../protocol.js';
import { Claim, FencedError, type Previous } from './claim.js';

/** Why a writer must show that nobody else wrote meanwhile: it was blocklisted, or away for an unknown time. */
export interface Doubt {
  /** Whether it had RBD's exclusive lock. Any other writer must then have broken that. */
  heldLock: boolean;
}

/** An image that one Ceph client has open for a volume, with the right to write to it if the volume needs that. */
export class Session {
  readonly #claim: Claim | undefined;

  private constructor(
    private readonly spec: BlockSpec,
    private readonly context: AttachmentContext,
    private readonly lease: ClientLease,
    private readonly rbd: RbdPool,
    readonly image: Image,
  ) {
    const target = { pool: rbd.pool, header: headerObject(image.id), image: spec.image, log: context.log };
    const { engineId, volumeId } = context;
    const claimant = { node: spec.node, engineId, volumeId, shared: spec.access === 'multi-writer' };
    this.#claim = spec.access === 'read-only' ? undefined : new Claim(target, claimant);
  }

  /** Opens and watches the image. It must not be written before `claim` or `inherit` has succeeded. */
  static async open(
    spec: BlockSpec,
    image: ImageRef,
    context: AttachmentContext,
    { signal }: CallOptions,
  ): Promise<Session> {
    const lease = await context.connect({ signal });
    try {
      const rbd = await RbdPool.open(lease.client, spec.pool, { namespace: spec.namespace, log: context.log, signal });
      const options = { snapshot: spec.snapshot, readOnly: spec.access === 'read-only', signal };
      return new Session(spec, context, lease, rbd, await rbd.openImage(image, options));
    } catch (error) {
      await lease.release();
      throw error;
    }
  }

  get client(): string {
    return formatAddress(this.lease.client.address);
  }

  get osdCount(): number {
    return this.lease.client.osdMap.upCount;
  }

  /** Calls `listener` if the image fails for good or its client is blocklisted. */
  onFailure(listener: (error: Error) => void): void {
    this.image.onFailure(listener);
    if (this.image.failure) listener(this.image.failure);
  }

  /** Decides whether this node may begin to use the image. */
  async claim({ outOfService, signal }: StartOptions): Promise<void> {
    await this.#claim?.acquire(outOfService, { signal });
    if (this.spec.access !== 'single-writer') return;
    await this.#claim?.refuseWatchers(this.spec.toleratedWatchers ?? 0, { signal });
  }

  /** Takes the place of this node's previous client, and fences it. FencedError if the volume is no longer ours. */
  async inherit(doubt: Doubt | undefined, { signal }: CallOptions): Promise<void> {
    const check = async (previous: Previous): Promise<void> => {
      if (doubt && this.spec.access === 'single-writer') await this.#proveUntouched(previous, doubt, { signal });
    };
    await this.#claim?.inherit(check, { signal });
  }

  /**
   * A single writer holds RBD's lock from the start rather than from its first write, as the evidence that it will
   * need if it is ever blocklisted. A live owner keeps the lock until we write.
   */
  async takeLock({ signal }: CallOptions): Promise<void> {
    if (this.spec.access === 'single-writer') await this.image.tryAcquireLock({ signal });
  }

  /** Keeps the claim for the next worker. No write may be in flight, or come later. */
  async handOn({ signal }: CallOptions): Promise<void> {
    await this.image.flush();
    await this.#claim?.markStopped({ signal });
  }

  /**
   * Gives the claim up while the image is still watched, so that nobody takes us for a dead writer. A claim that stays
   * behind is safe: the next writer fences this client first.
   */
  async release(options: CallOptions = {}): Promise<void> {
    await this.#claim?.release(options).catch((error: unknown) => this.#warn(error, 'the claim was not released'));
    await this.close(options);
  }

  /** Never fails. */
  async close(options: CallOptions = {}): Promise<void> {
    await this.image.close(options).catch((error: unknown) => this.#warn(error, 'the image did not close cleanly'));
    await this.lease.release();
  }

  get #hasLockFeature(): boolean {
    return this.image.info.features.includes('exclusive-lock');
  }

  /** Other clients of Ceph know nothing of our claim, so their traces are looked for. */
  async #proveUntouched(previous: Previous, { heldLock }: Doubt, { signal }: CallOptions): Promise<void> {
    const { image, toleratedWatchers = 0 } = this.spec;
    if (heldLock && this.#hasLockFeature && !previous.stopped) {
      const owner = await this.rbd.lockOwner({ id: this.image.id }, { signal });
      if (!owner || !previous.clients.some((address) => sameProcess(owner.address, address))) {
        throw new FencedError(`another client broke the lock of image ${image}, and may have written to it`);
      }
    }
    try {
      await this.#claim?.refuseWatchers(toleratedWatchers, { signal, ours: previous.clients });
    } catch (error) {
      throw error instanceof VolumeInUseError ? new FencedError(error.message) : error;
    }
  }

  #warn(error: unknown, message: string): void {
    this.context.log.warn({ error: toError(error).message }, message);
  }
}
