import { CephError } from '../support/errors.js';
import type { ExclusiveLock } from './exclusive-lock.js';
import type { ParentSpec } from './header.js';
import type { ImageState } from './image-state.js';
import type { Peers } from './peers.js';
import type { Store } from './store.js';

/** Tells a parent that a child needs it no more, and removes whatever was kept only for that child. */
export type ParentReleaser = (store: Store, childId: string, parent: ParentSpec) => Promise<void>;

/** What a task that changes the image works with. */
export interface Maintenance {
  state: ImageState;
  peers: Peers;
  lock: ExclusiveLock;
  releaseParent: ParentReleaser;
}

/** clone-parent, clone-child, group and snap-trash. */
const KNOWN_OPERATION_FEATURES = 0xfn;

/** ERESTART sends a task back to find the lock's owner, here as in librbd. */
export function checkStillOwner({ state, lock }: Maintenance): void {
  if (state.failure || !lock.permitsChange) {
    throw new CephError('ERESTART', `the exclusive lock of image ${state.target.label} has changed hands`);
  }
}

/** Runs one change of the header. The lock stays with us until it is done. */
export function inTurn<T>(maintenance: Maintenance, change: () => Promise<T>): Promise<T> {
  const { state } = maintenance;
  return state.turns.run(async () => {
    checkStillOwner(maintenance);
    const unknown = state.header.operationFeatures & ~KNOWN_OPERATION_FEATURES;
    if (unknown !== 0n) {
      throw new CephError(
        'EROFS',
        `image ${state.target.label} has unknown operation features: 0x${unknown.toString(16)}`,
      );
    }
    return change();
  });
}

/**
 * Runs a change with no write under way, and reads the header before the next one. Even a change that failed may have
 * reached the header, so the image fails if that cannot be read.
 */
export function betweenWrites<T>({ state }: Maintenance, change: () => Promise<T>): Promise<T> {
  return state.whilePaused(async () => {
    try {
      return await change();
    } finally {
      await state.refresh().catch((error: unknown) => state.fail(error as Error));
    }
  });
}
