import { CephError } from '../../support/errors.js';
import type { Inode } from '../cache/inode.js';
import { ROOT_INODE } from '../wire/constants.js';
import type { ByteString } from '../wire/fields.js';
import type { OpsHost } from './host.js';
import { lookup, placeOf, SNAPSHOT_DIRECTORY_NAME } from './names.js';

export function splitPath(path: string): string[] {
  const components = path.split('/').filter((name) => name !== '' && name !== '.');
  if (components.includes('..') || path.includes('\0'))
    throw new CephError('EINVAL', `path ${JSON.stringify(path)} has ".." or a NUL in it`);
  return components;
}

/** The live part of the path goes in one request, since a key that is confined to it may not look at what is above. */
export async function findRoot(client: OpsHost, components: readonly ByteString[]): Promise<Inode> {
  const { caller, path } = client.options;
  const snapshotAt = components.indexOf(SNAPSHOT_DIRECTORY_NAME);
  const live = snapshotAt < 0 ? components : components.slice(0, snapshotAt);
  const subject = client.inodes.obtain(ROOT_INODE);
  const { result, target } = await client.requests.attempt({
    op: 'getattr',
    caller,
    subject,
    path: { base: ROOT_INODE, path: live.join('/') },
  });
  if (result < 0) throw CephError.fromResult(result, `mount ${path}`);
  let inode = target;
  for (const name of components.slice(live.length)) inode &&= await lookup(client, placeOf(inode, name, caller), 0);
  if (!inode) throw new CephError('ENOENT', `mount ${path}: ENOENT`);
  if (!inode.directory) throw new CephError('ENOTDIR', `mount ${path}: ENOTDIR`);
  return inode;
}
