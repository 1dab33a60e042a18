import { hasCode } from '../ceph/support/errors.js';
import { CancelledError, waitFor } from '../ceph/support/wait.js';
import { freshStatus } from './file-status.js';

const PATIENCE_MS = 2000;

/**
 * - `failing`: the file system answers with an error, as XFS does once it has shut down.
 * - `disconnected`: a FUSE mount has no server, and never will again.
 * - `silent`: no answer came in time, which proves nothing.
 */
export type MountCondition = 'answering' | 'failing' | 'disconnected' | 'silent';

/** Asks a mount's file system about its root. The mount is busy until the answer comes. */
export async function probeMount(path: string): Promise<MountCondition> {
  // A request that a dying FUSE server had read fails this way, whether or not the mount outlives it.
  const asking = freshStatus(path).catch((error: unknown) => {
    if (hasCode(error, 'ECONNABORTED')) return freshStatus(path);
    throw error;
  });
  try {
    await waitFor(asking, `the file system at ${path} to answer`, AbortSignal.timeout(PATIENCE_MS));
    return 'answering';
  } catch (error) {
    if (error instanceof CancelledError) return 'silent';
    return hasCode(error, 'ENOTCONN') ? 'disconnected' : 'failing';
  }
}
