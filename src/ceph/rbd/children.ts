import { tolerate } from '../support/errors.js';
import { headerObject } from './object-names.js';
import type { Input, Store } from './store.js';

/** A clone of format 2, as its parent's header records it. */
export interface ChildSpec {
  poolId: number;
  namespace: string;
  imageId: string;
}

export function childSpecOf({ pool }: Store, imageId: string): ChildSpec {
  return { poolId: pool.id, namespace: pool.namespace, imageId };
}

/** For `child_attach` and `child_detach`. */
export function childInput(snapId: bigint, { poolId, namespace, imageId }: ChildSpec): Input {
  return (input) => input.u64(snapId).struct(2, 1, () => input.i64(poolId).string(imageId).string(namespace));
}

export async function readChildren(store: Store, id: string, snapId: bigint): Promise<ChildSpec[]> {
  const listed = store.call(headerObject(id), 'children_list', (input) => input.u64(snapId));
  const reply = await tolerate(listed, 'ENOENT');
  return (
    reply?.list(() =>
      reply.struct('ChildImageSpec', 2, (version) => ({
        poolId: reply.i64(),
        imageId: reply.string(),
        namespace: version >= 2 ? reply.string() : '',
      })),
    ) ?? []
  );
}
