/** Extended attributes. */
import { ACCESS_ACL } from '../../../ceph/cephfs/index.js';
import { CephError } from '../../../ceph/support/errors.js';
import type * as fuse from '../../../fuse/index.js';
import { FILE_CAPABILITIES, type Permissions } from '../permissions/index.js';
import type { Nodes } from './nodes.js';

type Calls = Required<Pick<fuse.FileSystem, 'getxattr' | 'listxattr' | 'setxattr' | 'removexattr'>>;

/** The kernel asks for the first at each step of a path that its caller does not own, and for the second before writes. */
const OFTEN_ASKED = new Set([ACCESS_ACL, FILE_CAPABILITIES]);

export function xattrCalls(nodes: Nodes, permissions: Permissions, guardsQuota: boolean): Calls {
  const { fs, cache, ids } = nodes;

  function change(
    node: bigint,
    name: Buffer,
    value: Buffer | undefined,
    mode: fuse.XattrMode,
    caller: fuse.Caller,
  ): Promise<void> {
    return nodes.withInode(node, caller, (inode) => {
      // A volume's size is the quota on its root, which the pod inside must not be able to lift.
      if (guardsQuota && inode === fs.root && name.toString('latin1').startsWith('ceph.quota'))
        throw new CephError('EPERM', "the quota of a volume's root cannot be changed from inside it");
      return permissions.changeXattr(inode, name, value, mode, caller);
    });
  }

  return {
    getxattr(node, name, caller) {
      const [inode, key] = [ids.inodeOf(node), name.toString('latin1')];
      const cached = OFTEN_ASKED.has(key) ? cache.cachedXattrs(inode) : undefined;
      return cached ? cached.get(key) : fs.getXattr(inode, name, { caller });
    },
    listxattr: (node, caller) => fs.listXattrs(ids.inodeOf(node), { caller }),
    setxattr: change,
    removexattr: (node, name, caller) => change(node, name, undefined, 'set', caller),
  };
}
