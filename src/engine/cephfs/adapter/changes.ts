/** Changing attributes. */
import { isUnnamed } from '../../../ceph/cephfs/index.js';
import { isReload, type FileSystem } from '../../../fuse/index.js';
import type { Permissions } from '../permissions/index.js';
import type { Nodes } from './nodes.js';

const ROOT = { uid: 0, gid: 0 };

export function changeCalls(nodes: Nodes, permissions: Permissions): Required<Pick<FileSystem, 'setattr'>> {
  const { fs, ids, coherence, files } = nodes;
  return {
    setattr(node, changes, caller) {
      if (isReload(changes)) return nodes.reloaded(ids.inodeOf(node), caller);
      const { handle, uid, size } = changes;
      if (handle !== undefined) files.find(handle)?.assertUsable();
      return nodes.withInode(node, caller, async (inode) => {
        const all = await permissions.beforeChange(inode, changes, caller);
        // The kernel lets only CAP_CHOWN give a file away, and the client saves root a request for that.
        const asking = isUnnamed(caller) && (uid ?? inode.uid) !== inode.uid ? ROOT : caller;
        const change = (): Promise<void> => fs.setAttributes(inode, all, { caller: asking });
        await (size === undefined ? change() : coherence.of(inode).truncating(change));
        coherence.of(inode).changed(all);
        return nodes.changed(inode, caller, inode.isRegular && size === undefined ? 'size' : undefined);
      });
    },
  };
}
