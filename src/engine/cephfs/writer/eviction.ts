/**
 * Fences the displaced writer of a CephFS volume. The monitors take no blocklist command from the keys of ceph-csi or
 * Rook, but an MDS evicts and blocklists a session for any client of the same user that names the session's UUID.
 */
import type { CephFs } from '../../../ceph/cephfs/index.js';
import { formatAddress, type Pool } from '../../../ceph/rados/index.js';
import { CephError, hasCode, tolerate } from '../../../ceph/support/errors.js';
import type { Log } from '../../../ceph/support/log.js';
import type { CallOptions } from '../../../ceph/support/wait.js';
import { RIVAL_FENCE_SECONDS, type DisplacedClient } from '../../writers/format.js';

const NOTIFY_SECONDS = 5;

export interface Evictor {
  fs: CephFs;
  /** Where the record is. */
  pool: Pool;
  object: string;
  log: Log;
}

export async function evict(
  { address, seconds, session }: DisplacedClient,
  { fs, pool, object, log }: Evictor,
  { signal }: CallOptions,
): Promise<void> {
  const { client } = pool;
  const name = formatAddress(address);
  log.warn({ client: name }, 'fencing the previous writer');
  const isRival = seconds === RIVAL_FENCE_SECONDS;
  // This comes first, because the MDS blocklists for only an hour, and an address keeps the expiry that it got first.
  if (isRival) await tolerate(client.blocklist(address, { seconds, signal }), 'EACCES', 'EPERM');
  const evicted = session !== undefined && (await endSession(fs, session, { signal }));
  if (!isRival) return;

  await client.waitForLatestMap({ signal });
  if (client.osdMap.isBlocklisted(address)) return;
  if (!evicted) {
    const cause = session === undefined ? 'was reconnecting when it fell silent' : 'logged in as another user';
    const remedy = `run "ceph osd blocklist add ${name}"`;
    throw new CephError('EBUSY', `the previous writer, ${name}, ${cause}, and this key cannot fence it: ${remedy}`);
  }
  // Its session ended long ago, or the cluster evicts without blocklisting. If it still runs, it now reads the record.
  log.warn({ client: name }, 'the previous writer has no MDS session, but is not blocklisted');
  await pool.notify(object, Buffer.alloc(0), { timeoutSeconds: NOTIFY_SECONDS, signal });
}

/** False if the MDS refuses. */
async function endSession(fs: CephFs, session: string, options: CallOptions): Promise<boolean> {
  try {
    await fs.cache.endSession(session, options);
    return true;
  } catch (error) {
    if (!hasCode(error, 'EPERM')) throw error;
    return false;
  }
}
