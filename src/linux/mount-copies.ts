import { chmod, chown, lstat, mkdir, rmdir } from 'node:fs/promises';
import { tolerate } from '../ceph/support/errors.js';
import { waitFor, type CallOptions } from '../ceph/support/wait.js';

/**
 * A container that starts with a private view of the node's mounts keeps a copy of each, which no unmount here reaches.
 * Removing the mount point makes the kernel detach them all, so the directory is replaced by an equal one. It must have
 * nothing mounted on it here. One that holds files is left alone.
 */
export function dropMountCopies(mountPoint: string, { signal }: CallOptions = {}): Promise<void> {
  const replace = async (): Promise<void> => {
    const { mode, uid, gid } = await lstat(mountPoint);
    await rmdir(mountPoint);
    await mkdir(mountPoint, { mode: 0o700 });
    await chown(mountPoint, uid, gid);
    await chmod(mountPoint, mode & 0o7777);
  };
  const replaced = tolerate(replace(), 'ENOENT', 'ENOTDIR', 'ENOTEMPTY', 'EEXIST', 'EBUSY', 'EROFS');
  // The call that drops the last copy also writes the file system out.
  return waitFor(replaced, `the copies of ${mountPoint} in other containers to be unmounted`, signal);
}
