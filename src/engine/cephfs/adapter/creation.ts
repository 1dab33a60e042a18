/** Making files, directories and links. */
import { constants } from 'node:fs';
import type { Inode, OpenFile } from '../../../ceph/cephfs/index.js';
import { CephError, hasCode, tolerate } from '../../../ceph/support/errors.js';
import type * as fuse from '../../../fuse/index.js';
import type { Permissions } from '../permissions/index.js';
import { handOut } from './files.js';
import type { Nodes } from './nodes.js';

type Calls = Required<Pick<fuse.FileSystem, 'symlink' | 'mknod' | 'mkdir' | 'link' | 'create'>>;

const { O_EXCL, O_RDWR, O_TRUNC, O_WRONLY } = constants;

export function creationCalls(nodes: Nodes, permissions: Permissions): Calls {
  const { fs, ids } = nodes;

  function make(
    parent: bigint,
    name: Buffer,
    caller: fuse.Caller,
    action: (directory: Inode) => Promise<Inode>,
  ): Promise<fuse.Entry> {
    return nodes.withInode(parent, caller, async (directory) =>
      nodes.made(parent, name, await action(directory), caller),
    );
  }

  /** Another client may have just made the name, and the kernel has checked no permission of that file. */
  async function createOrOpen(
    directory: Inode,
    name: Buffer,
    requested: number,
    flags: number,
    caller: fuse.Caller,
  ): Promise<OpenFile> {
    const { mode, xattrs } = await permissions.forNewInode(directory, 'other', requested, caller);
    for (;;) {
      try {
        return await fs.create(directory, name, flags | O_EXCL, mode, { caller, xattrs });
      } catch (error) {
        if (flags & O_EXCL || !hasCode(error, 'EEXIST')) throw error;
      }
      const inode = await fs.lookup(directory, name, { caller });
      if (!inode) continue;
      const needed = flags & (O_WRONLY | O_RDWR | O_TRUNC) ? 0o6 : 0o4;
      const granted = inode.uid === caller.uid ? inode.mode >> 6 : inode.mode & (inode.mode >> 3);
      // With ESTALE the kernel starts again, finds the file, and decides for itself.
      if (!inode.isRegular || (granted & needed) !== needed || !(await permissions.isPlain(inode, caller)))
        throw new CephError('ESTALE', 'the name has just been made by another client');
      const file = await tolerate(fs.open(inode, flags, { caller }), 'ESTALE', 'ENOENT');
      if (file) return file;
    }
  }

  return {
    symlink: (parent, name, target, caller) =>
      make(parent, name, caller, (directory) => fs.symlink(directory, name, target, { caller })),

    mknod: (parent, name, requested, rdev, caller) =>
      make(parent, name, caller, async (directory) => {
        const { mode, xattrs } = await permissions.forNewInode(directory, 'other', requested, caller);
        return fs.mknod(directory, name, mode, rdev, { caller, xattrs });
      }),

    mkdir: (parent, name, requested, caller) =>
      make(parent, name, caller, async (directory) => {
        const { mode, xattrs } = await permissions.forNewInode(directory, 'directory', requested, caller);
        return fs.mkdir(directory, name, mode, { caller, xattrs });
      }),

    link: (node, parent, name, caller) =>
      make(parent, name, caller, (directory) => fs.link(ids.inodeOf(node), directory, name, { caller })),

    create: (parent, name, mode, flags, caller) =>
      nodes.withInode(parent, caller, async (directory) => {
        const file = await createOrOpen(directory, name, mode, flags, caller);
        // The kernel takes this reply's attributes in whatever it had, and drops the pages: that is the barrier.
        return handOut(nodes, file, 'drop-pages', () => nodes.made(parent, name, file.inode, caller));
      }),
  };
}
