import { CephError, hasCode } from '../support/errors.js';
import type { Feature } from './features.js';
import { setFormat1Size } from './format1.js';
import { checkWhole, type Layout } from './layout.js';
import { betweenWrites, inTurn, type Maintenance } from './maintenance.js';
import { resizeInput } from './object-map.js';
import { headerObject, isFormat1 } from './object-names.js';
import { MOST_MAPPED_OBJECTS } from './object-states.js';
import { addChange, encodeInput, type Store } from './store.js';

/** Leaves room to round up to a whole object set and stay exact. */
const LARGEST_SIZE = 2 ** 52;

export function checkSize(size: number, layout: Layout, features: readonly Feature[]): void {
  checkWhole('size', size, 0, LARGEST_SIZE);
  if (features.includes('object-map') && layout.objectCount(size) > MOST_MAPPED_OBJECTS) {
    throw new CephError('EINVAL', `size: ${size} needs more than the ${MOST_MAPPED_OBJECTS} objects of an object map`);
  }
}

/**
 * The map grows before the header and shrinks after it, since a map that is too long does no harm. A shrink that was
 * interrupted still has its old size, so a retry finds the objects that are left.
 */
export function resize(maintenance: Maintenance, size: number, allowShrink: boolean): Promise<void> {
  const { state, peers } = maintenance;
  return inTurn(maintenance, async () => {
    const { id, layout, features, size: oldSize } = state.header;
    checkSize(size, layout, features);
    if (size < oldSize && !allowShrink) {
      throw new CephError(
        'EINVAL',
        `size: ${size} would shrink image ${state.target.label}, which has ${oldSize} bytes`,
      );
    }
    const resizeMap = (): Promise<void> =>
      state.objectMap.rewrite('object_map_resize', resizeInput(layout.objectCount(size)));
    if (size !== oldSize) {
      await betweenWrites(maintenance, async () => {
        await (size > oldSize ? resizeMap() : state.view.writer.truncate(size));
        const isSet = await (isFormat1(id) ? setFormat1Size : setSize)(state.store, id, oldSize, size);
        if (!isSet) throw new CephError('ERESTART', 'the size has changed meanwhile');
        if (size > oldSize) return;
        await state.refresh();
        await resizeMap();
      });
    }
    // Also when the size was right already: whoever set it may have died before saying so.
    await peers.announceHeader();
  });
}

/** Without an exclusive lock another client may just have grown the image further, and we would cut it short. */
async function setSize(store: Store, id: string, from: number, to: number): Promise<boolean> {
  try {
    await store.send(headerObject(id), (operation) => {
      operation.assertExists().omapAssert([['size', encodeInput((input) => input.u64(from))]]);
      addChange(operation, 'set_size', (input) => input.u64(to));
    });
    return true;
  } catch (error) {
    if (hasCode(error, 'ECANCELED')) return false;
    throw error;
  }
}
