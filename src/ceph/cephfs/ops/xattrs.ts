/** Extended attributes: stored ones, and the `ceph.*` ones that show and set an inode's other properties. */
import { constants } from 'node:os';
import { Decoder, type Timestamp } from '../../encoding/decoder.js';
import { CephError, hasCode } from '../../support/errors.js';
import type { Inode } from '../cache/inode.js';
import { pathOf } from '../requests/request.js';
import { ANY_SHARED, Cap, formatCaps } from '../wire/constants.js';
import { NO_QUOTA, NO_XATTRS, type ByteString, type Xattrs } from '../wire/fields.js';
import type { Caller } from '../wire/request.js';
import { fetchAttributes, isFresh } from './attributes.js';
import type { OpsHost } from './host.js';
import { assertLive } from './names.js';

export type XattrMode = 'set' | 'create' | 'replace';

/** The attributes in which every Ceph client keeps a POSIX ACL, in Linux's format. The MDS does not interpret them. */
export const ACCESS_ACL = 'system.posix_acl_access';
export const DEFAULT_ACL = 'system.posix_acl_default';

const MODE_FLAGS: Record<XattrMode, number> = { set: 0, create: 1, replace: 2 };
const CEPH_XATTR_REMOVE = 2 ** 31;

/** Undefined when the inode has no such attribute. */
type Getter = (inode: Inode, client: OpsHost) => string | number | undefined;

const formatTime = ({ seconds, nanoseconds }: Timestamp): string => `${seconds}.${`${nanoseconds}`.padStart(9, '0')}`;

function layoutGetters(prefix: string, applies: (inode: Inode) => boolean): [string, Getter][] {
  const fields: Record<string, Getter> = {
    stripe_unit: ({ layout }) => layout.stripeUnit,
    stripe_count: ({ layout }) => layout.stripeCount,
    object_size: ({ layout }) => layout.objectSize,
    pool: ({ layout }, client) => client.rados.osdMap.pools.get(layout.pool)?.name ?? layout.pool,
    pool_namespace: ({ layout }) => layout.namespace,
  };
  const whole: Getter = (inode, client) =>
    Object.entries(fields)
      .map(([field, get]) => `${field}=${get(inode, client)}`)
      .filter((pair) => !pair.endsWith('='))
      .join(' ');
  const getters = [
    [prefix, whole] as const,
    ...Object.entries(fields).map(([field, get]) => [`${prefix}.${field}`, get] as const),
  ];
  return getters.map(([name, get]) => [
    name,
    (inode, client) => (applies(inode) && inode.layout.stripeUnit > 0 ? get(inode, client) : undefined),
  ]);
}

const DIRECTORY_GETTERS: Record<string, Getter> = {
  'ceph.dir.entries': (inode) => inode.files + inode.subdirectories,
  'ceph.dir.files': (inode) => inode.files,
  'ceph.dir.subdirs': (inode) => inode.subdirectories,
  'ceph.dir.rentries': ({ recursive }) => recursive.files + recursive.subdirectories,
  'ceph.dir.rfiles': ({ recursive }) => recursive.files,
  'ceph.dir.rsubdirs': ({ recursive }) => recursive.subdirectories,
  'ceph.dir.rbytes': ({ recursive }) => recursive.bytes,
  'ceph.dir.rctime': ({ recursive }) => formatTime(recursive.ctime),
  'ceph.dir.rsnaps': ({ directory }) => directory?.snapshots,
  'ceph.dir.pin': ({ directory }) => directory?.pin,
  'ceph.quota': ({ quota }) =>
    quota === NO_QUOTA ? undefined : `max_bytes=${quota.maxBytes} max_files=${quota.maxFiles}`,
  'ceph.quota.max_bytes': ({ quota }) => (quota === NO_QUOTA ? undefined : quota.maxBytes),
  'ceph.quota.max_files': ({ quota }) => (quota === NO_QUOTA ? undefined : quota.maxFiles),
};

const INODE_GETTERS = new Map<string, Getter>([
  ...Object.entries(DIRECTORY_GETTERS).map(([name, get]): [string, Getter] => [
    name,
    (inode, client) => (inode.directory ? get(inode, client) : undefined),
  ]),
  ...layoutGetters('ceph.dir.layout', (inode) => inode.isDirectory),
  ...layoutGetters('ceph.file.layout', (inode) => inode.isRegular),
  ['ceph.snap.btime', ({ isLive, snapshotTime }) => (!isLive && snapshotTime ? formatTime(snapshotTime) : undefined)],
]);

/** These describe the client, so the MDS is not asked. */
const CLIENT_GETTERS = new Map<string, Getter>([
  ['ceph.cluster_fsid', (_, { rados }) => rados.fsid],
  ['ceph.client_id', (_, { rados }) => `client${rados.globalId}`],
  ['ceph.caps', ({ caps }) => formatCaps(caps.issued)],
]);

/** A `system.*` attribute means something to a file system, and only the POSIX ACLs mean anything to CephFS. */
function assertSupported(name: ByteString): void {
  if (name.startsWith('system.') && name !== ACCESS_ACL && name !== DEFAULT_ACL)
    throw new CephError('ENOTSUP', `${name} is not supported`);
}

export const cachedXattrs = (inode: Inode): Xattrs | undefined =>
  inode.xattrVersion > 0 && isFresh(inode, Cap.Xs) ? inode.xattrs : undefined;

export async function storedXattrs(client: OpsHost, inode: Inode, caller: Caller): Promise<Xattrs> {
  if (inode.isSnapshotDirectory) {
    // `.snap` has its directory's mode, whose group bits mean something else without the ACL.
    const acl = (await storedXattrs(client, client.inodes.obtain(inode.number), caller)).get(ACCESS_ACL);
    return acl ? new Map([[ACCESS_ACL, acl]]) : NO_XATTRS;
  }
  if (!cachedXattrs(inode)) await fetchAttributes(client, inode, Cap.Xs, caller);
  return inode.xattrs;
}

export async function getXattr(
  client: OpsHost,
  inode: Inode,
  name: ByteString,
  caller: Caller,
): Promise<Buffer | undefined> {
  assertSupported(name);
  if (INODE_GETTERS.has(name)) await fetchAttributes(client, inode, ANY_SHARED | Cap.Fa, caller);
  const getter = INODE_GETTERS.get(name) ?? CLIENT_GETTERS.get(name);
  if (getter) {
    const value = getter(inode, client);
    return value === undefined ? undefined : Buffer.from(`${value}`);
  }
  const stored = (await storedXattrs(client, inode, caller)).get(name);
  if (stored || !name.startsWith('ceph.') || !inode.caps.authority?.session.hasFeature('op_getvxattr')) return stored;

  const { result, extra } = await client.requests.attempt({
    op: 'getVirtualXattr',
    caller,
    subject: inode,
    path: pathOf(inode),
    path2: name,
  });
  if (result === -constants.errno.ENODATA) return undefined;
  if (result < 0) throw CephError.fromResult(result, `get ${name}`);
  const decoder = new Decoder(extra);
  return decoder.struct('vxattr', 1, () => Buffer.from(decoder.blob()));
}

/** With no value, removes it. */
export async function changeXattr(
  client: OpsHost,
  inode: Inode,
  name: ByteString,
  value: Buffer | undefined,
  mode: XattrMode,
  caller: Caller,
): Promise<void> {
  assertLive(inode);
  assertSupported(name);
  if (/^ceph\.(file|dir)\.layout/.test(name)) {
    // The pool may be new. And only an empty file may change its layout, so the MDS must know our size.
    await client.rados.waitForLatestMap();
    if (inode.caps.dirty) await client.flusher.save(inode);
  }
  const { xattrVersion } = inode;
  const epoch = client.rados.osdMap.epoch;
  const send = async (op: 'setXattr' | 'removeXattr', flags: number): Promise<void> => {
    await client.requests.run({
      op,
      caller,
      subject: inode,
      path: pathOf(inode),
      path2: name,
      args: (encoder) => encoder.u32(flags).u32(epoch),
      drops: [{ inode, caps: Cap.Xs | Cap.Xx }],
      ...(value && { data: Buffer.from(value) }),
      onReply({ target }) {
        if (inode.xattrVersion === xattrVersion) inode.xattrVersion = 0;
        if (!target) inode.outdated = true;
      },
    });
  };
  if (value) return send('setXattr', MODE_FLAGS[mode]);
  if (name.startsWith('ceph.')) return send('removeXattr', 0);
  try {
    // The MDS checks the key's caps for this form of a removal only, so the other would get past `root_squash`.
    await send('setXattr', CEPH_XATTR_REMOVE + MODE_FLAGS.replace);
  } catch (error) {
    // The caller is allowed, but the inode's attributes are over the MDS's limit even without this one.
    if (!hasCode(error, 'ENOSPC')) throw error;
    await send('removeXattr', 0);
  }
}
