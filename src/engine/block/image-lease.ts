import { formatAddress, sameProcess, type EntityAddress } from '../../ceph/encoding/address.js';
import { headerObject, RbdPool, type Image, type ImageRef } from '../../ceph/rbd/index.js';
import { toError, tolerate } from '../../ceph/support/errors.js';
import type { CallOptions } from '../../ceph/support/wait.js';
import type { AttachmentContext, ClientLease, StartOptions } from '../attachment.js';
import { VolumeInUseError, type BlockSpec } from '../control/protocol.js';
import type { DisplacedClient } from '../writers/format.js';
import { HANDOVER_GRACE_MS } from '../writers/succession.js';
import { FencedError, WriterRecord, type PreviousWriter } from '../writers/writer-record.js';
import { findPool } from './find-pool.js';
import { checkOwnership, presenceOf, type Recollection } from './ownership.js';

/** Volumes are handed over in turn, so the last of many waits for minutes. */
const LONGEST_HANDOVER_MS = 300_000;

/** For the `Recollection` of the same names: addresses of clients, which a worker's volumes share, and ids of volumes. */
const fencedByUs = new Set<string>();
const watchedBeforeHandover = new Set<string>();
type Recollect = (client: string) => Omit<Recollection, 'fencedByUs' | 'watchedBeforeHandover'>;

function remember(set: Set<string>, member: string, milliseconds: number): void {
  set.add(member);
  setTimeout(() => set.delete(member), milliseconds).unref();
}

function recordOf(
  spec: BlockSpec,
  context: AttachmentContext,
  rbd: RbdPool,
  imageId: string,
): WriterRecord | undefined {
  if (spec.access === 'read-only') return undefined;
  const header = { pool: rbd.pool, name: headerObject(imageId), subject: `image ${spec.image}` };
  const { engineId, volumeId } = context;
  return new WriterRecord(header, { node: spec.node, engineId, volumeId, shared: spec.access === 'multi-writer' });
}

/** Reads what a resume will need, while the previous engine still serves the volume. */
export async function prepareLease(
  spec: BlockSpec,
  context: AttachmentContext,
  { client }: ClientLease,
  { signal }: CallOptions,
): Promise<void> {
  const rbd = await RbdPool.open(client, spec.pool, { namespace: spec.namespace, signal });
  const { id } = await rbd.info(spec.image, { signal });
  if ((await recordOf(spec, context, rbd, id)?.presence({ signal })) !== 'watching') return;
  remember(watchedBeforeHandover, context.volumeId, LONGEST_HANDOVER_MS);
}

/** A writer that shares its image gets a client of its own, so that a blocklisting of that client can only mean it. */
export function connectFor(spec: BlockSpec, context: AttachmentContext, { signal }: CallOptions): Promise<ClientLease> {
  return context.connect({ group: spec.access === 'multi-writer' ? `block ${context.volumeId}` : 'block', signal });
}

/** An image that one Ceph client has open for a volume, with the right to write to it if the volume needs that. */
export class ImageLease {
  readonly #record: WriterRecord | undefined;
  readonly #stopFollowing: () => void;
  /** Whether we have handed our entry on or given it up. */
  #stopped = false;
  /** Whether the record may name our client. */
  #entered = false;

  private constructor(
    private readonly spec: BlockSpec,
    private readonly context: AttachmentContext,
    private readonly clientLease: ClientLease,
    private readonly rbd: RbdPool,
    readonly image: Image,
  ) {
    this.#record = recordOf(spec, context, rbd, image.id);
    context.notePoolName(rbd.pool.name);
    this.#stopFollowing = clientLease.client.onMap(() => context.notePoolName(rbd.pool.name));
  }

  /** Opens and watches the image. It must not be written before `acquire` or `inherit` has succeeded. */
  static async open(
    spec: BlockSpec,
    { image, poolId }: { image: ImageRef; poolId?: number | undefined },
    context: AttachmentContext,
    { signal }: CallOptions,
  ): Promise<ImageLease> {
    const lease = await connectFor(spec, context, { signal });
    try {
      const pool =
        poolId ?? (typeof image === 'string' ? spec.pool : await findPool(lease.client, spec, image.id, { signal }));
      const rbd = await RbdPool.open(lease.client, pool, { namespace: spec.namespace, log: context.log, signal });
      const opened = await rbd.openImage(image, {
        snapshot: spec.snapshot,
        readOnly: spec.access === 'read-only',
        failIfLockBroken: true,
        onLockChange: (owned, options) => session.#recordLock(owned, options),
        signal,
      });
      const session: ImageLease = new ImageLease(spec, context, lease, rbd, opened);
      return session;
    } catch (error) {
      await lease.release();
      throw error;
    }
  }

  get client(): string {
    return formatAddress(this.clientLease.client.address);
  }

  /** How long ago the image's watch was last known to stand. */
  get watchAgeMs(): number {
    return this.#stopped ? 0 : performance.now() - this.image.watchConfirmedAt;
  }

  get poolId(): number {
    return this.rbd.pool.id;
  }

  get osdCount(): number {
    return this.clientLease.client.osdMap.upCount;
  }

  /** Calls `listener` if the image fails for good or its client is blocklisted. */
  onFailure(listener: (error: Error) => void): void {
    this.image.onFailure(listener);
    if (this.image.failure) listener(this.image.failure);
  }

  /** Decides whether this node may begin to use the image. */
  async acquire({ outOfService, signal }: StartOptions): Promise<void> {
    this.#entered = true;
    await this.#record?.acquire(outOfService, { heldLock: false }, { signal });
    await this.#fenceDisplaced({ signal });
    if (this.spec.access !== 'single-writer') return;
    await this.#record?.refuseWatchers(this.spec.toleratedWatchers ?? 0, { signal });
  }

  /** Takes the place of this node's previous client, and fences it. FencedError if the volume may no longer be ours. */
  async inherit(recollect: Recollect, { signal }: CallOptions): Promise<void> {
    if (!this.#record) return;
    let watching: EntityAddress | undefined;
    await this.clientLease.client.waitForLatestMap({ signal });
    await this.#record.inherit(
      async (previous) => {
        const client = formatAddress(previous.entry.address);
        const known = {
          ...recollect(client),
          fencedByUs: fencedByUs.has(client),
          watchedBeforeHandover: watchedBeforeHandover.has(this.context.volumeId),
        };
        watching = presenceOf(previous, known) === 'watching' ? previous.entry.address : undefined;
        const heldLock = await this.#proveOwnership(previous, known, { signal });
        this.#entered = true;
        return { heldLock };
      },
      { signal },
    );
    await this.#fenceDisplaced({ signal, watching });
  }

  /** Fences the image's other writers that are silent or on these nodes, and returns the nodes of those that remain. */
  async fenceNodes(nodes: readonly string[], options: CallOptions): Promise<string[]> {
    const remaining = (await this.#record?.displace(nodes, options)) ?? [];
    await this.#fenceDisplaced(options);
    return remaining;
  }

  /**
   * A single writer holds RBD's lock from the start rather than from its first write, as the evidence that its
   * successor will need. A live owner keeps the lock until we write.
   */
  async takeLock({ signal }: CallOptions): Promise<void> {
    if (this.spec.access === 'single-writer') await this.image.tryAcquireLock({ signal });
  }

  /** Keeps our entry for the next worker. No write may be in flight, or come later. */
  async handOn({ signal }: CallOptions): Promise<void> {
    await this.image.flush();
    await this.#record?.update({ stopped: true }, { signal });
    this.#stopped = true;
  }

  /**
   * Gives our entry up while the image is still watched, so that nobody takes us for a dead writer. An entry that stays
   * behind is safe: the next writer fences this client first.
   */
  async release(options: CallOptions = {}): Promise<void> {
    this.#stopped = true;
    await this.#record?.release(options).catch((error: unknown) => this.#warn(error, "the writer's entry remains"));
    await this.close(options);
  }

  /** Never fails. */
  async close(options: CallOptions = {}): Promise<void> {
    this.#stopFollowing();
    // Closing the client first leaves its watch standing, which is how the successor knows that nobody fenced it.
    if (this.spec.access === 'multi-writer' && this.#entered && !this.#stopped) await this.clientLease.release();
    await this.image.close(options).catch((error: unknown) => this.#warn(error, 'the image did not close cleanly'));
    await this.clientLease.release();
  }

  async #recordLock(heldLock: boolean, options: CallOptions): Promise<void> {
    if (this.spec.access !== 'single-writer' || this.#stopped || !this.#record) return;
    const updated = this.#record.update({ heldLock }, options);
    // A client that has lost its entry may not use the lock, but does well to give it back.
    await (heldLock ? updated : tolerate(updated, 'ESHUTDOWN', 'ENOENT'));
  }

  /** Other clients of Ceph know nothing of our record, so their traces are looked for. Returns whether we hold the lock. */
  async #proveOwnership(previous: PreviousWriter, known: Recollection, { signal }: CallOptions): Promise<boolean> {
    const { image, toleratedWatchers = 0 } = this.spec;
    const check = checkOwnership(previous, known);
    if (check.name === 'fenced') throw new FencedError(`this node's client of image ${image} ${check.reason}`);
    let holdsLock = false;
    if (check.lock && this.image.info.features.includes('exclusive-lock')) {
      const owner = await this.rbd.lockOwner({ id: this.image.id }, { signal });
      holdsLock = owner !== undefined && previous.clients.some((address) => sameProcess(owner.address, address));
      // Once we have blocklisted the owner ourselves, a client that was waiting for the lock takes it without asking.
      if (!holdsLock && !known.fencedByUs) {
        throw new FencedError(`another client broke the lock of image ${image}, and may have written to it`);
      }
    }
    if (check.watchers === 'always' || (check.watchers === 'without-lock' && !holdsLock)) {
      await this.#record?.refuseWatchers(toleratedWatchers, { signal, ours: previous.clients }).catch((error) => {
        throw error instanceof VolumeInUseError ? new FencedError(error.message) : error;
      });
    }
    return holdsLock;
  }

  /** `watching` is our predecessor, if it still had its watch. */
  async #fenceDisplaced({ signal, watching }: CallOptions & { watching?: EntityAddress | undefined }): Promise<void> {
    const { client } = this.clientLease;
    const fence = async ({ address, seconds }: DisplacedClient): Promise<void> => {
      // Adding an address again changes nothing, not even its expiry.
      if (client.osdMap.isBlocklisted(address)) return;
      if (watching && sameProcess(watching, address)) remember(fencedByUs, formatAddress(address), HANDOVER_GRACE_MS);
      this.context.log.warn({ image: this.spec.image, client: formatAddress(address) }, 'fencing the previous writer');
      await client.blocklist(address, { seconds, signal });
    };
    // The predecessor's lock is evidence no longer, since we are about to break it ourselves.
    await this.#record?.fenceDisplaced(fence, { heldLock: false }, { signal });
  }

  #warn(error: unknown, message: string): void {
    this.context.log.warn({ error: toError(error).message }, message);
  }
}
