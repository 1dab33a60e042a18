/** Reading attributes. */
import { LONGEST_NAME } from '../../../ceph/cephfs/index.js';
import type * as fuse from '../../../fuse/index.js';
import type { Nodes } from './nodes.js';

const STATFS_BLOCK = 4096;

export function attributeCalls(nodes: Nodes): Pick<fuse.FileSystem, 'getattr' | 'statfs'> {
  const { fs, ids, coherence } = nodes;
  return {
    getattr(node, handle, caller) {
      const inode = ids.inodeOf(node);
      // The kernel names a handle when it asks for the sake of a read or a seek, and none for `stat`.
      const use = handle === undefined ? 'stat' : 'read';
      const answer = nodes.whenCurrent(inode, caller, {
        right: 'attributes',
        prepare: () => [coherence.of(inode), coherence.of(inode).beforeGetattr(use)],
        answer: (copy) => nodes.attributes(inode, copy, 'getattr'),
      });
      return use === 'read' && answer instanceof Promise ? coherence.of(inode).checking(answer) : answer;
    },

    async statfs() {
      const { totalBytes, availableBytes, files, maxFiles } = await fs.statfs();
      const [blocks, freeBlocks] = [Math.floor(totalBytes / STATFS_BLOCK), Math.floor(availableBytes / STATFS_BLOCK)];
      // Zero inodes in all is how a file system says that it has no limit on them.
      return {
        blockSize: STATFS_BLOCK,
        blocks,
        freeBlocks,
        files: maxFiles,
        freeFiles: Math.max(0, maxFiles - files),
        longestName: LONGEST_NAME,
      };
    },
  };
}
