/** Finds a FUSE caller's credentials in /proc. The caller waits for our answer, so they cannot change meanwhile. */
import { readlinkSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { tolerate } from '../../../ceph/support/errors.js';
import { pidNamespace, UNKNOWN_ID, type Caller, type FuseConnection } from '../../../fuse/index.js';
import {
  credentialsOfIds,
  hasIdMappedMount,
  isInitialNamespace,
  NO_CREDENTIALS,
  parseCredentials,
  type Credentials,
} from './credentials.js';

const OUR_MOUNTS = /^fuse(blk)?\.cephlet$/;

export class Processes {
  /** Whether a request's pid means the same thread in our /proc. An earlier engine may have had another namespace. */
  readonly #sharesPids: boolean;

  constructor(connection: FuseConnection) {
    const ours = pidNamespace();
    this.#sharesPids = (connection.pidNamespace ?? ours) === ours && readlinkSync('/proc/self') === `${process.pid}`;
  }

  async credentialsOf(caller: Pick<Caller, 'uid' | 'gid' | 'pid'>): Promise<Credentials> {
    const visible = this.#sharesPids && caller.pid !== 0;
    // The thread may have been killed, or have left an asynchronous write behind.
    const found = visible
      ? await tolerate(read(caller.pid), 'ENOENT', 'ESRCH', 'EINVAL', 'EACCES', 'EPERM')
      : undefined;
    if (caller.uid === UNKNOWN_ID) return found ?? NO_CREDENTIALS;
    // Overlayfs and the NFS server act with other credentials than their thread's own.
    return found?.uid === caller.uid && found.groups[0] === caller.gid ? found : credentialsOfIds(caller);
  }
}

/** None of these files takes a lock that a thread holds while it waits for a file system. */
async function read(pid: number): Promise<Credentials | undefined> {
  const text = (name: string): Promise<string> => readFile(`/proc/${pid}/${name}`, 'latin1');
  const [status, uidMap] = await Promise.all([text('status'), text('uid_map')]);
  if (isInitialNamespace(uidMap)) return parseCredentials({ status });
  const [gidMap, mounts] = await Promise.all([text('gid_map'), text('mountinfo')]);
  return parseCredentials({
    status,
    namespace: { uidMap, gidMap, hasIdMappedMount: hasIdMappedMount(mounts, OUR_MOUNTS) },
  });
}
