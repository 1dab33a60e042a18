/** File locks. Being granted one is a barrier, and giving one up publishes what was stored through a mapping. */
import type { FileLock } from '../../../ceph/cephfs/index.js';
import type * as fuse from '../../../fuse/index.js';
import type { Nodes } from './nodes.js';

const LOCK_TYPES = { read: 'shared', write: 'exclusive', unlock: 'unlock' } as const;

const lockOf = ({ kind, type, ...rest }: fuse.FileLock): FileLock => ({
  rule: kind === 'flock' ? 'flock' : 'fcntl',
  type: LOCK_TYPES[type],
  ...rest,
});

export function lockCalls(nodes: Nodes): Required<Pick<fuse.FileSystem, 'getlk' | 'setlk'>> {
  const { cache, coherence, files } = nodes;
  return {
    async getlk(_, handle, lock) {
      const conflict = await files.get(handle).testLock(lockOf(lock));
      return conflict && { ...conflict, type: conflict.type === 'shared' ? 'read' : 'write' };
    },

    async setlk(_, handle, lock, wait, caller) {
      const file = files.get(handle);
      // A shared lock may be replacing an exclusive one.
      if (lock.type !== 'write' && cache.isLockedExclusively(file.inode))
        await coherence.of(file.inode).writeDirtyPages();
      await file.lock(lockOf(lock), wait ? { wait, signal: caller.signal } : {});
      if (lock.type === 'unlock') return;
      await nodes.barrier(file.inode, caller);
      // The barrier outlasts an eviction, and the lock does not.
      file.assertUsable();
    },
  };
}
