/** Taking the place of an earlier client of the same mount, which may be dead and still hold capabilities. */
import { Encoder } from '../../encoding/encoder.js';
import { CephError, hasCode, toError, tolerate } from '../../support/errors.js';
import type { CallOptions } from '../../support/wait.js';
import type { Inode } from '../cache/inode.js';
import type { CapFlusher } from '../caps/flusher.js';
import { reclaim, type ReclaimHost } from '../mds/reclaim.js';
import type { MdsSession } from '../mds/session.js';
import { fetchAttributes } from '../ops/attributes.js';
import { syncAll } from '../ops/sync.js';
import { Cap } from '../wire/constants.js';
import { encodeLocks, type FileLock } from '../wire/fields.js';
import { FileState } from './file-state.js';
import type { DataHost } from './host.js';
import { setLock, testLock } from './locks.js';
import type { OpenFile } from './open-file.js';

type TakeoverHost = DataHost & ReclaimHost & { readonly flusher: Pick<CapFlusher, 'send'> };

export interface Inheritance {
  /** The UUIDs of the sessions that may still exist, oldest first. */
  sessions: readonly string[];
  /** What was open, each with the locks that had been taken through it. */
  files: readonly { file: OpenFile; locks: readonly FileLock[] }[];
  /** Inodes that were in use without a name or an open file, such as a working directory that has been deleted. */
  removed: readonly Inode[];
  /** The inodes that had acknowledged changes in memory only. */
  lost: readonly bigint[];
}

/**
 * The order is what keeps open files and locks safe. While the old session stands, we get a capability for each open
 * file, which keeps a deleted one from being purged, and have the MDS record the old locks as ours too. Only then is
 * the old session ended, so no other client finds a lock free in between.
 */
export async function takeOver(
  client: TakeoverHost,
  { sessions, files, removed, lost }: Inheritance,
  options: CallOptions,
): Promise<void> {
  for (const { file, locks } of files) for (const lock of locks) file.state.locks.apply({ ...lock, handle: file });
  const inodes = Array.from(new Set(files.map(({ file }) => file.inode)));
  const keep = (inode: Inode): Promise<void> =>
    tolerate(fetchAttributes(client, inode, Cap.Fa, client.options.caller), 'ESTALE', 'ENOENT', 'EACCES');
  await Promise.all([...inodes.map((inode) => inheritFile(client, inode)), ...removed.map(keep)]);

  let survived = false;
  for (const uuid of sessions) survived = (await reclaim(client, uuid, options)) || survived;

  await Promise.all(inodes.map((inode) => confirmLocks(client, inode, survived)));
  for (const inode of lost.map((number) => client.inodes.obtain(number))) {
    client.losses.noteFailure(
      inode,
      new CephError('EIO', `unsaved changes of ${inode.toString()} were lost with the process that served it`),
    );
  }
}

/**
 * Saves everything and gives back the right to write, but keeps the session, its locks and its hold on open files.
 * When the successor ends it, the MDS then has no sizes to recover, which would take time and reset mtimes.
 */
export async function leaveToSuccessor(client: TakeoverHost, files: Iterable<OpenFile>): Promise<void> {
  for (const file of files) {
    file.inode.pins++;
    file.abandon();
  }
  await syncAll(client);
  const lastOfRank = new Map<MdsSession, Inode>();
  for (const inode of client.inodes.all()) {
    if (!inode.caps.authority || !inode.file) continue;
    client.flusher.check(inode, 'idle');
    lastOfRank.set(inode.caps.authority.session, inode);
  }
  // Those messages have no answer, but the MDS handles a session's messages in order.
  await Promise.allSettled(
    Array.from(lastOfRank.values(), (inode) => fetchAttributes(client, inode, 0, client.options.caller)),
  );
}

async function inheritFile(client: TakeoverHost, inode: Inode): Promise<void> {
  const { handles, locks, opener } = FileState.of(client, inode);
  try {
    // This asks for no attribute, so it does not wait for the old client to give anything back.
    await fetchAttributes(client, inode, Cap.Fa, opener!);
    if (locks.all.length === 0 || !inode.caps.authority) return;
    client.flusher.send(inode, inode.caps.authority, undefined, {
      locks: encodeLocks(new Encoder(), locks.all, client.rados.globalId).finish(),
    });
    // That message has no answer, but the MDS handles a session's messages in order.
    await fetchAttributes(client, inode, Cap.Fa, opener!);
  } catch (error) {
    if (!hasCode(error, 'ESTALE', 'ENOENT', 'EACCES')) throw error;
    locks.clear();
    for (const handle of handles) handle.fail(toError(error));
  }
}

/** If the old session had gone before we came, others may have held its locks since. */
async function confirmLocks(client: TakeoverHost, inode: Inode, survived: boolean): Promise<void> {
  const locks = FileState.of(client, inode).locks.all;
  let intact = survived;
  for (const lock of locks) {
    // An MDS ignores the record from a key that may not write.
    intact &&= (await testLock(lock.handle, { ...lock, type: 'exclusive', owner: lock.owner ^ 1n })) !== undefined;
  }
  if (intact || locks.length === 0) return;
  client.losses.loseLocks(
    inode,
    new CephError('EIO', `the locks of ${inode.toString()} were lost with the process that served it`),
  );
  for (const lock of locks) await setLock(lock.handle, { ...lock, type: 'unlock' }, false, undefined);
}
