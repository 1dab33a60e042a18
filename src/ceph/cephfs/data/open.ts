import { constants } from 'node:fs';
import { CephError } from '../../support/errors.js';
import type { Inode } from '../cache/inode.js';
import { fetchAttributes } from '../ops/attributes.js';
import * as names from '../ops/names.js';
import { setAttributes } from '../ops/set-attributes.js';
import { Cap } from '../wire/constants.js';
import { isSameCaller, type Caller } from '../wire/request.js';
import { OpenFile, type OpenFileHost } from './open-file.js';

const { O_WRONLY, O_RDWR, O_TRUNC } = constants;

export async function open(client: OpenFileHost, inode: Inode, flags: number, caller: Caller): Promise<OpenFile> {
  client.assertOpen();
  if (inode.version === 0) await fetchAttributes(client, inode, 0, caller);
  if (!inode.isRegular)
    throw new CephError(inode.directory ? 'EISDIR' : 'EINVAL', `${inode.toString()} is not a regular file`);
  if (inode.encrypted) throw new CephError('ENOTSUP', `${inode.toString()} is encrypted with fscrypt`);
  if (flags & (O_WRONLY | O_RDWR | O_TRUNC)) names.assertLive(inode);
  const file = new OpenFile(client, inode, flags, caller);
  try {
    // Any capability keeps a file from being purged, and a reader asks for more when it reads.
    // Only the MDS's answer to an open says whether the key lets this caller write: `root_squash` may not.
    const known = file.writable
      ? inode.caps.holds(Cap.Fw) && isSameCaller(inode.caps.writer, caller)
      : inode.caps.byRank.length > 0;
    if (inode.isLive && !known) await client.reopen(inode, file.writable ? caller : undefined);
    else if (file.writable) client.flusher.check(inode);
    if (flags & O_TRUNC) await setAttributes(client, inode, { size: 0 }, caller);
    return file;
  } catch (error) {
    file.abandon();
    throw error;
  }
}

export async function create(client: OpenFileHost, place: names.Place, mode: number, flags: number): Promise<OpenFile> {
  const { inode, created } = await names.create(client, place, mode, flags);
  if (!created) return open(client, inode, flags, place.caller);
  client.caps.noteWriter(inode, place.caller);
  return new OpenFile(client, inode, flags, place.caller);
}
