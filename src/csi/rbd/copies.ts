/**
 * Whether a clone that librbd may have made has all of its source. Ours appear whole or not at all. librbd's appear at
 * once (image/CloneRequest.cc), and then get their parent and, last, their entry among that parent's children. Without
 * the first a clone reads as zeros. Without the second it loses its data when the parent's snapshot is removed.
 *
 * ceph-csi records `csi.imageid` before it hands an image out, so an empty image without that key has had no user.
 */
import type { ImageInfo, RbdPool } from '../../ceph/rbd/index.js';
import { tolerate } from '../../ceph/support/errors.js';
import type { CallOptions } from '../../ceph/support/wait.js';
import type { CopyState } from '../backend.js';
import type { Entry, Kind } from '../journal.js';

const STATS_AT_ONCE = 64;

export const tempName = (volumeName: string): string => `${volumeName}-temp`;

export function hasSnapshot({ snapshots }: ImageInfo, name: string): boolean {
  return snapshots.some((snapshot) => snapshot.kind === 'user' && snapshot.name === name);
}

export async function assessCopy(images: RbdPool, kind: Kind, entry: Entry, options: CallOptions): Promise<CopyState> {
  const { backingName, imageId, sourceName } = entry;
  const infoOf = (name: string): Promise<ImageInfo | undefined> => tolerate(images.info(name, options), 'ENOENT');
  const image = await images.info(backingName, options);
  if (kind === 'snapshot' && imageId && !image.parent) {
    // The snapshot of an empty volume is empty once flattened. Only a clone that was cut short leaves this behind too.
    const source = sourceName ? await infoOf(sourceName) : undefined;
    if (!source || !hasSnapshot(source, backingName)) return 'whole';
  }
  const temp = kind === 'volume' ? await infoOf(tempName(backingName)) : undefined;
  const chain = temp && temp.id === image.parent?.imageId ? [image, temp] : [image];
  const links = await Promise.all(chain.map((each) => hasItsSource(images, each, options)));
  if (!links.includes(false)) return 'whole';
  const isCopied = image.snapshots.some(({ childCount }) => childCount > 0);
  return imageId || isCopied || (await hasOwnData(images, image, options)) ? 'damaged' : 'half-made';
}

/** An image without a parent has been flattened if it has data. */
async function hasItsSource(images: RbdPool, image: ImageInfo, options: CallOptions): Promise<boolean> {
  if (image.overlap === undefined) return hasOwnData(images, image, options);
  const [parent] = (await tolerate(images.parents({ id: image.id }, options), 'ENOENT')) ?? [];
  if (!parent) return false;
  // A clone of format 1 is not listed with its parent, whose snapshot is protected instead.
  if (parent.snapshot.protected) return true;
  const children = await parent.pool.children({ id: parent.info.id }, options);
  return children.some(({ poolId, imageId }) => poolId === images.pool.id && imageId === image.id);
}

/** Asks the OSDs, since a half-made image may lack its object map. */
async function hasOwnData({ pool }: RbdPool, image: ImageInfo, options: CallOptions): Promise<boolean> {
  const data = await pool.client.pool(image.dataPoolId, { namespace: pool.namespace, ...options });
  const count = image.layout.objectCount(image.size);
  for (let first = 0; first < count; first += STATS_AT_ONCE) {
    const stats = Array.from({ length: Math.min(STATS_AT_ONCE, count - first) }, (_, index) => {
      const name = `${image.objectPrefix}.${(first + index).toString(16).padStart(16, '0')}`;
      return tolerate(data.stat(name, options), 'ENOENT');
    });
    if ((await Promise.all(stats)).some(Boolean)) return true;
  }
  return false;
}
