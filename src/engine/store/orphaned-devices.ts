import { closeSync } from 'node:fs';
import { tryLockFile } from '../../linux/index.js';
import { discardFrontend, parseState } from '../block/saved-state.js';
import { lockPath, RecordFiles } from '../state-directory.js';
import type { StoreOptions } from './descriptor-store.js';

/**
 * The kernel never fails a request that it had sent to an NBD server which then died, and the caller cannot even be
 * killed. Only a disconnection does. The lock keeps a new engine from reviving the devices meanwhile.
 */
export async function disconnectOrphans(store: StoreOptions): Promise<void> {
  const lock = tryLockFile(lockPath(store.stateDirectory));
  if (lock === undefined) return;
  try {
    for (const { volumeId, spec, state } of await new RecordFiles(store.stateDirectory).readAll(store.log)) {
      if (spec.kind !== 'block' || state === undefined || !store.isOwn(volumeId)) continue;
      const { frontend } = parseState(state);
      if (frontend?.transport === 'nbd') await discardFrontend(frontend);
    }
  } finally {
    closeSync(lock);
  }
}
