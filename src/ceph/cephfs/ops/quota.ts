/**
 * Quotas, which clients enforce. A directory that has one is the root of a realm, so the realms lead to them all. The
 * MDS's totals lag, so they are fetched again before a call is refused. The counterpart is `check_quota_exceeded` in
 * the kernel.
 */
import { CephError, hasCode } from '../../support/errors.js';
import type { Inode } from '../cache/inode.js';
import type { SnapRealm } from '../cache/snap-realm.js';
import { Cap } from '../wire/constants.js';
import { NO_QUOTA } from '../wire/fields.js';
import { fetchAttributes } from './attributes.js';
import type { OpsHost } from './host.js';

/** The realm above the root, which has no directory. */
const GLOBAL_REALM = 3n;

/** Each realm's top directory, which may have a quota. Null when we may not look at it. */
const roots = new WeakMap<SnapRealm, Inode | null>();

/** The MDS tells of changes only while we have a capability for the root. */
function isKnown(realm: SnapRealm): boolean {
  const root = roots.get(realm);
  return realm.info.inode === GLOBAL_REALM || root === null || root?.caps.authority !== undefined;
}

async function loadRoots(client: OpsHost, inode: Inode): Promise<void> {
  if (!inode.caps.realm) await fetchAttributes(client, inode, Cap.Fa, client.options.caller);
  for (let realm = inode.caps.realm; realm; realm = realm.parent) {
    if (isKnown(realm)) continue;
    const root = client.inodes.obtain(realm.info.inode);
    try {
      await fetchAttributes(client, root, Cap.Fa, client.options.caller);
      roots.set(realm, root);
    } catch (error) {
      // Above the path that our key is confined to, or the stray directory of deleted files.
      if (!hasCode(error, 'EACCES', 'EPERM', 'ESTALE', 'ENOENT')) throw error;
      roots.set(realm, null);
    }
  }
}

function areRootsKnown(inode: Inode): boolean {
  for (let realm = inode.caps.realm; realm; realm = realm.parent) if (!isKnown(realm)) return false;
  return inode.caps.realm !== undefined;
}

/** The nearest directory at or above an inode that has a quota and passes the test. */
function findRoot(inode: Inode, test: (root: Inode) => boolean): Inode | undefined {
  for (let realm = inode.caps.realm; realm; realm = realm.parent) {
    const root = roots.get(realm);
    if (root && root.quota !== NO_QUOTA && test(root)) return root;
  }
  return undefined;
}

export async function quotaRoot(
  client: OpsHost,
  inode: Inode,
  test: (root: Inode) => boolean = () => true,
): Promise<Inode | undefined> {
  if (!areRootsKnown(inode)) await loadRoots(client, inode);
  return findRoot(inode, test);
}

/** Fails with EDQUOT unless a file may grow to this size, or a directory gain a file. Undefined if there was no need to ask the MDS. */
export function checkQuota(
  client: OpsHost,
  inode: Inode,
  growth: { size: number } | 'file',
): Promise<void> | undefined {
  const exceeded = ({ quota, recursive }: Inode): boolean =>
    growth === 'file'
      ? quota.maxFiles > 0 && recursive.files + recursive.subdirectories >= quota.maxFiles
      : // The totals lag, but are never less than this one file.
        quota.maxBytes > 0 && Math.max(recursive.bytes - inode.reportedSize, 0) + growth.size > quota.maxBytes;
  if (areRootsKnown(inode) && !findRoot(inode, exceeded)) return undefined;
  return (async () => {
    for (let root; (root = await quotaRoot(client, inode, exceeded));) {
      // The MDS is slow to tell of space that was freed.
      await fetchAttributes(client, root, Cap.Fa, client.options.caller);
      if (exceeded(root)) throw new CephError('EDQUOT', `the quota of ${root.toString()} is used up`);
    }
  })();
}

/** Whether the growth that the MDS has not heard of is a large part of what some quota has left. */
export function isQuotaNear(inode: Inode): boolean {
  const unreported = inode.size - inode.reportedSize;
  return (
    findRoot(
      inode,
      ({ quota, recursive }) => quota.maxBytes > 0 && unreported * 16 > quota.maxBytes - recursive.bytes,
    ) !== undefined
  );
}

export interface Space {
  totalBytes: number;
  availableBytes: number;
  files: number;
  /** Zero where there is no limit. */
  maxFiles: number;
}

/** The nearest quota, or else the data pool. */
export async function measureSpace(client: OpsHost, top: Inode): Promise<Space> {
  const { caller } = client.options;
  await fetchAttributes(client, top, Cap.Fa, caller);
  const limit = async (has: (inode: Inode) => boolean): Promise<Inode | undefined> => {
    if (has(top)) return top;
    const root = top.isLive ? await quotaRoot(client, top, has) : undefined;
    if (root) await fetchAttributes(client, root, Cap.Fa, caller);
    return root && has(root) ? root : undefined;
  };
  const { recursive, quota } = (await limit((inode) => inode.quota.maxFiles > 0)) ?? top;
  const counts = { files: recursive.files + recursive.subdirectories, maxFiles: quota.maxFiles };
  const root = await limit((inode) => inode.quota.maxBytes > 0);
  if (root)
    return {
      ...counts,
      totalBytes: root.quota.maxBytes,
      availableBytes: Math.max(0, root.quota.maxBytes - root.recursive.bytes),
    };
  const { dataPools } = client.mds.map;
  const { totalBytes, availableBytes } = await client.rados.statfs(dataPools.length === 1 ? dataPools[0] : undefined);
  return { ...counts, totalBytes, availableBytes };
}
