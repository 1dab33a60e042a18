/** CephFS as a FUSE file system. The kernel checks permissions, against the attributes that we give it. */
import type { FileSystem, FuseConnection } from '../../../fuse/index.js';
import { Permissions } from '../permissions/index.js';
import { attributeCalls } from './attributes.js';
import { changeCalls } from './changes.js';
import { creationCalls } from './creation.js';
import { directoryCalls } from './directories.js';
import { fileCalls } from './files.js';
import { lockCalls } from './locks.js';
import { nameCalls } from './names.js';
import type { Nodes } from './nodes.js';
import { xattrCalls } from './xattrs.js';

export { Nodes } from './nodes.js';

export interface AdapterOptions {
  /** Whether the root's quota is the size of a volume, and so not its users' to change. */
  guardsQuota: boolean;
  connection: FuseConnection;
}

export function adaptToFuse(nodes: Nodes, options: AdapterOptions): FileSystem {
  const permissions = new Permissions(nodes.fs, options.connection, (inode) =>
    nodes.coherence.attributesLost(inode, false),
  );
  return {
    ...nameCalls(nodes),
    ...creationCalls(nodes, permissions),
    ...attributeCalls(nodes),
    ...changeCalls(nodes, permissions),
    ...fileCalls(nodes, permissions),
    ...lockCalls(nodes),
    ...directoryCalls(nodes),
    ...xattrCalls(nodes, permissions, options.guardsQuota),
  };
}
