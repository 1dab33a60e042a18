/**
 * Keeps chains of clones short and snapshots few, by ceph-csi's limits. Only the images of snapshots and the `-temp`
 * images of clones are flattened, never a volume. Past a soft limit the mgr is asked to do it in the background. At
 * a hard limit it is done here, so that the call needs no mgr in order to succeed.
 */
import { RbdPool, type ImageInfo } from '../../ceph/rbd/index.js';
import { toError, tolerate } from '../../ceph/support/errors.js';
import type { Session } from '../connections.js';
import { CsiError } from '../errors.js';
import type { FlattenLimits } from '../options.js';
import { silentOwners } from './silent-owners.js';

/** The work is optional, so a missing mgr must not use up the call's time. */
const MGR_PATIENCE_MS = 3000;

export class Flattening {
  constructor(
    private readonly session: Session,
    private readonly limits: FlattenLimits,
  ) {}

  /** Before a volume is restored from a snapshot's image, one link below it. */
  beforeRestore(images: RbdPool, name: string): Promise<void> {
    return this.#limitDepth(images, name, 1);
  }

  /** Before a volume is snapshotted or cloned. */
  async beforeCopy(images: RbdPool, volume: ImageInfo): Promise<void> {
    const options = { signal: this.session.call.signal };
    const [parent] = volume.overlap === undefined ? [] : await images.parents({ id: volume.id }, options);
    if (parent) await this.#limitDepth(parent.pool, { id: parent.info.id }, 2);
    await this.#limitSnapshots(images, volume);
  }

  async #limitDepth(images: RbdPool, image: string | { id: string }, added: number): Promise<void> {
    const options = { signal: this.session.call.signal };
    const depth = (await images.parents(image, options)).length;
    if (depth === 0 || depth + added < this.limits.softDepth) return;
    const { id } = await images.info(image, options);
    await (depth + added < this.limits.hardDepth
      ? this.#flattenLater([{ images, id }])
      : this.#flatten({ images, id }));
  }

  /** A snapshot in the trash goes when the image that was cloned from it is flattened. The oldest go first. */
  async #limitSnapshots(images: RbdPool, { id, snapshots }: ImageInfo): Promise<void> {
    const { softSnapshots, hardSnapshots } = this.limits;
    if (snapshots.length <= softSnapshots && snapshots.length < hardSnapshots) return;
    const { rados, call } = this.session;
    const { signal } = call;
    const urgent = Math.max(snapshots.length + 1 - hardSnapshots, 0);
    const children = (await images.children({ id }, { signal })).filter(({ snapshot }) => snapshot.kind === 'trash');
    if (children.length < urgent) {
      const count = `${snapshots.length} snapshots, and --maxsnapshotsonimage is ${hardSnapshots}`;
      throw new CsiError('RESOURCE_EXHAUSTED', `the volume's image has ${count}`);
    }
    const surplus = await Promise.all(
      children
        .slice(0, Math.max(snapshots.length - softSnapshots, urgent))
        .map(async ({ poolId, namespace, imageId }) => ({
          images: await RbdPool.open(rados, poolId, { namespace, signal }),
          id: imageId,
        })),
    );
    await this.#flattenLater(surplus.slice(urgent));
    for (const child of surplus.slice(0, urgent)) await this.#flatten(child);
  }

  async #flatten({ images, id }: Candidate): Promise<void> {
    const options = { signal: this.session.call.lastingSignal };
    await tolerate(
      images.withImage({ id }, (image) => image.flatten(options), silentOwners.sparing(images, options)),
      'ENOENT',
    );
  }

  async #flattenLater(candidates: Candidate[]): Promise<void> {
    const { rados, call } = this.session;
    const signal = AbortSignal.timeout(MGR_PATIENCE_MS);
    for (const { images, id } of candidates) {
      // The mgr finds images by name, and one in the trash has none.
      const name = await images.nameOf(id, { signal: call.signal });
      if (name === undefined) continue;
      const spec = [images.pool.name, images.pool.namespace, name].filter(Boolean).join('/');
      try {
        await rados.mgrCommand({ prefix: 'rbd task add flatten', image_spec: spec }, { signal });
      } catch (error) {
        call.log.warn({ image: spec, error: toError(error).message }, 'the mgr will not flatten an image');
        if (signal.aborted) return;
      }
    }
  }
}

interface Candidate {
  images: RbdPool;
  id: string;
}
