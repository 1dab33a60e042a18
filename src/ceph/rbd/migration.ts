/** What a clone needs to know of an ancestor that `rbd migration` is moving. The counterpart is `MigrationSpec`. */
import { CephError } from '../support/errors.js';
import type { ParentSpec } from './header.js';
import { headerObject } from './object-names.js';
import type { Store } from './store.js';

const SOURCE_HEADER = 1;
const STATE_EXECUTED = 4;

/**
 * Where the data of a snapshot of a migrating image is, if not in that image. The destination gets an object's snapshots
 * one by one, so until it has all of them only the source is sure to be right.
 */
export async function migrationSource(store: Store, { imageId, snapId }: ParentSpec): Promise<ParentSpec | undefined> {
  const reply = await store.call(headerObject(imageId), 'migration_get');
  return reply.struct('MigrationSpec', 3, () => {
    const isSource = reply.u8() === SOURCE_HEADER;
    const [poolId, namespace] = [reply.i64(), reply.string()];
    reply.string(); // the name
    const sourceId = reply.string();
    const snapshots = reply.list(() => ({ source: reply.bigU64(), destination: reply.bigU64() }));
    reply.skip(10); // overlap, flatten, mirroring
    if (isSource || reply.u8() === STATE_EXECUTED) return undefined;
    const source = snapshots.find(({ destination }) => destination === snapId)?.source;
    if (source !== undefined && sourceId !== '' && poolId >= 0)
      return { poolId, namespace, imageId: sourceId, snapId: source };
    const remedy = `run "rbd migration execute" on it first`;
    throw new CephError(
      'ENOTSUP',
      `image ${store.label(imageId)} is migrating, and no RBD snapshot has its data: ${remedy}`,
    );
  });
}
