import { formatAddress } from '../../ceph/encoding/address.js';
import { headerObject, type OpenOptions, type RbdPool } from '../../ceph/rbd/index.js';
import type { CallOptions } from '../../ceph/support/wait.js';
import { isWriter } from '../../engine/writers/writer-record.js';

/** As long as Kubernetes leaves pods on a node that it cannot reach. */
const PATIENCE_MS = 300_000;
/** The sidecars retry at least every five minutes, so a longer gap means that the node was back in between. */
const FORGET_MS = 360_000;

/**
 * A node that is cut off has no watch after 30 s. Breaking its lock for a resize or a snapshot would take the volume
 * from a pod that is only waiting for the network, so the node gets longer than RBD's own rule gives it.
 */
export class SilentOwners {
  /** By client: when a call first and last found it silent. */
  readonly #silences = new Map<string, { first: number; last: number }>();

  constructor(private readonly now = (): number => performance.now()) {}

  /** `options`, for opening an image that a node may be using. */
  sparing(images: RbdPool, options: CallOptions): OpenOptions {
    return {
      ...options,
      spares: async ({ address }, imageId) =>
        (await isWriter(images.pool, headerObject(imageId), address, options)) &&
        this.#isRecent(formatAddress(address)),
    };
  }

  #isRecent(client: string): boolean {
    const now = this.now();
    for (const [known, { last }] of this.#silences) if (now - last > FORGET_MS) this.#silences.delete(known);
    const first = this.#silences.get(client)?.first ?? now;
    this.#silences.set(client, { first, last: now });
    return now - first < PATIENCE_MS;
  }
}

/** One for the process, since the wait has to outlast a call. */
export const silentOwners = new SilentOwners();
