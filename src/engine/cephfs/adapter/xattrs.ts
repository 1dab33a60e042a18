/** Extended attributes. */
import type { Inode } from '../../../ceph/cephfs/index.js';
import { CephError } from '../../../ceph/support/errors.js';
import type * as fuse from '../../../fuse/index.js';
import type { Nodes } from './nodes.js';

type Calls = Required<Pick<fuse.FileSystem, 'getxattr' | 'listxattr' | 'setxattr' | 'removexattr'>>;

export function xattrCalls(nodes: Nodes, guardsQuota: boolean): Calls {
  const { fs, ids } = nodes;

  function change(
    node: bigint,
    name: Buffer,
    caller: fuse.Caller,
    action: (inode: Inode) => Promise<void>,
  ): Promise<void> {
    return nodes.withInode(node, caller, (inode) => {
      // A volume's size is the quota on its root, which the pod inside must not be able to lift.
      if (guardsQuota && inode === fs.root && name.toString('latin1').startsWith('ceph.quota'))
        throw new CephError('EPERM', "the quota of a volume's root cannot be changed from inside it");
      return action(inode);
    });
  }

  return {
    getxattr: (node, name, caller) => fs.getXattr(ids.inodeOf(node), name, { caller }),
    listxattr: (node, caller) => fs.listXattrs(ids.inodeOf(node), { caller }),
    setxattr: (node, name, value, mode, caller) =>
      change(node, name, caller, (inode) => fs.setXattr(inode, name, value, { caller, mode })),
    removexattr: (node, name, caller) => change(node, name, caller, (inode) => fs.removeXattr(inode, name, { caller })),
  };
}
