/** A file that is changed loses what would let it run with more rights than its caller. FUSE leaves that to us. */
import { FileType, PERMISSIONS, type Caller, type CephFs, type Inode } from '../../ceph/cephfs/index.js';
import { tolerate } from '../../ceph/support/errors.js';
import { withoutPrivileges } from '../../fuse/index.js';
import type { Coherence } from './coherence/index.js';

const FILE_CAPABILITIES = 'security.capability';

/** The permission bits without their set-id bits. Undefined if they have none to lose. */
export function unprivilegedMode(inode: Inode, permissions = inode.mode): number | undefined {
  const mode = (inode.mode & FileType.mask) | permissions;
  return withoutPrivileges(mode) === mode ? undefined : withoutPrivileges(mode) & PERMISSIONS;
}

export async function dropCapabilities(fs: CephFs, inode: Inode, caller: Caller): Promise<void> {
  if (!(await fs.cache.xattrs(inode, caller)).has(FILE_CAPABILITIES)) return;
  await tolerate(fs.removeXattr(inode, FILE_CAPABILITIES, { caller }), 'ENODATA');
}

/** What a change to a file's data must be preceded by. Undefined if there is nothing to do. */
export function dropPrivileges(
  fs: CephFs,
  coherence: Coherence,
  inode: Inode,
  setId: boolean,
  caller: Caller,
): Promise<void> | undefined {
  const keepsMode = !setId || (fs.cache.holds(inode, 'owner') && unprivilegedMode(inode) === undefined);
  if (keepsMode && fs.cache.cachedXattrs(inode)?.has(FILE_CAPABILITIES) === false) return undefined;
  return (async () => {
    await dropCapabilities(fs, inode, caller);
    if (!setId) return;
    await fs.cache.refresh(inode, 'owner', caller);
    const mode = unprivilegedMode(inode);
    if (mode === undefined) return;
    await fs.setAttributes(inode, { mode }, { caller });
    coherence.attributesLost(inode, false);
  })();
}
