/** Changing attributes. */
import { isReload, type FileSystem } from '../../../fuse/index.js';
import { dropCapabilities, unprivilegedMode } from '../privileges.js';
import type { Nodes } from './nodes.js';

export function changeCalls(nodes: Nodes): Required<Pick<FileSystem, 'setattr'>> {
  const { fs, cache, ids, coherence, files } = nodes;
  return {
    setattr(node, changes, caller) {
      if (isReload(changes)) return nodes.reloaded(ids.inodeOf(node), caller);
      const { handle, uid, gid, size, atime, mtime, killPrivileges } = changes;
      if (handle !== undefined) files.find(handle)?.assertUsable();
      return nodes.withInode(node, caller, async (inode) => {
        if (killPrivileges) await cache.refresh(inode, 'owner', caller);
        const mode = (killPrivileges ? unprivilegedMode(inode, changes.mode) : undefined) ?? changes.mode;
        if (inode.isRegular && (uid ?? gid ?? size) !== undefined) await dropCapabilities(fs, inode, caller);
        const change = (): Promise<void> => fs.setAttributes(inode, { mode, uid, gid, size, atime, mtime }, { caller });
        await (size === undefined ? change() : coherence.of(inode).truncating(change));
        coherence.of(inode).changed({ mode, uid, gid });
        return nodes.changed(inode, caller, inode.isRegular && size === undefined ? 'size' : undefined);
      });
    },
  };
}
