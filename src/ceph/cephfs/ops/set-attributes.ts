import type { Timestamp } from '../../encoding/decoder.js';
import { CephError } from '../../support/errors.js';
import { FileType, PERMISSIONS, type Inode } from '../cache/inode.js';
import { EPOCH, now } from '../cache/time.js';
import { pathOf } from '../requests/request.js';
import { Cap } from '../wire/constants.js';
import { isSameCaller, type Caller } from '../wire/request.js';
import type { OpsHost } from './host.js';
import { assertLive } from './names.js';
import { checkQuota } from './quota.js';

/** Only the fields that are present change. With none, the ctime alone does. */
export interface AttributeChanges {
  /** Permission bits. */
  mode?: number | undefined;
  uid?: number | undefined;
  gid?: number | undefined;
  size?: number | undefined;
  atime?: Timestamp | 'now' | undefined;
  mtime?: Timestamp | 'now' | undefined;
}

const Mask = { mode: 1, uid: 2, gid: 4, mtime: 8, atime: 16, size: 32, ctime: 64 } as const;
const LAST_SECOND = 2 ** 32 - 1;

/** Ceph's times are unsigned 32-bit seconds. As Linux does with any file system, those beyond are clamped. */
function resolveTime(time: Timestamp | 'now' | undefined): Timestamp | undefined {
  if (time === 'now') return now();
  if (!time || (time.seconds >= 0 && time.seconds <= LAST_SECOND)) return time;
  return time.seconds < 0 ? EPOCH : { seconds: LAST_SECOND, nanoseconds: 0 };
}

export async function setAttributes(
  client: OpsHost,
  inode: Inode,
  changes: AttributeChanges,
  caller: Caller,
): Promise<void> {
  assertLive(inode);
  for (const field of ['mode', 'uid', 'gid', 'size'] as const) {
    const value = changes[field] ?? 0;
    const fits = Number.isInteger(value) && value >= 0 && (field === 'size' || value < 2 ** 32);
    if (!fits) throw new CephError('EINVAL', `${field}: ${value} is out of range`);
  }
  const { size } = changes;
  if (size === undefined) return change(client, inode, changes, caller);
  if (!inode.isRegular)
    throw new CephError(inode.directory ? 'EISDIR' : 'EINVAL', 'only a regular file has a size to set');
  if (size > client.mds.map.maxFileSize)
    throw new CephError('EFBIG', `files end at ${client.mds.map.maxFileSize} bytes`);
  const resize = async (): Promise<void> => {
    if (size > inode.size) await checkQuota(client, inode, { size });
    await change(client, inode, changes, caller);
  };
  return inode.file ? inode.file.lock.exclusively(resize) : resize();
}

async function change(client: OpsHost, inode: Inode, changes: AttributeChanges, caller: Caller): Promise<void> {
  const { mode, uid, gid, size } = changes;
  const atime = resolveTime(changes.atime);
  const mtime = resolveTime(changes.mtime ?? (size === undefined ? undefined : 'now'));
  const ownerChanges = mode !== undefined || uid !== undefined || gid !== undefined;
  const needed = (ownerChanges ? Cap.Ax : 0) | (atime || mtime ? Cap.Fx : 0) || Cap.Ax;

  // Of a flush that the key does not allow, an older MDS says nothing and drops it, and a newer one leaves the check to
  // us. So it must have allowed this caller a write before.
  const keepsOwner = (uid ?? inode.uid) === inode.uid && (gid ?? inode.gid) === inode.gid;
  const allowed = isSameCaller(inode.caps.writer, caller) && (keepsOwner || caller.uid === 0);
  if (allowed && inode.caps.holds(needed) && !inode.caps.pendingSnapshot && (size ?? inode.size) >= inode.size) {
    if (size === inode.size && !ownerChanges && !atime && !changes.mtime && inode.caps.holds(Cap.Fw)) {
      // Only the mtime moves, as by a write of no bytes. Saved under Fx, it would count as a loss in a crash.
      inode.mtime = inode.ctime = now();
      return client.flusher.markDirty(inode, Cap.Fw);
    }
    if (mode !== undefined) inode.mode = (inode.mode & FileType.mask) | (mode & PERMISSIONS);
    if (atime || mtime) inode.timeWarpSequence++;
    Object.assign(inode, {
      uid: uid ?? inode.uid,
      gid: gid ?? inode.gid,
      size: size ?? inode.size,
      atime: atime ?? inode.atime,
      mtime: mtime ?? inode.mtime,
      ctime: now(),
    });
    return client.flusher.markDirty(inode, needed);
  }

  // No write may cross a truncation, and the MDS must know our size to tell whether this is one.
  if (size !== undefined) await inode.file?.cache.writeBack();
  client.flusher.check(inode, 'flush');
  const given = { mode, uid, gid, mtime, atime, size };
  let mask = 0;
  for (const [field, value] of Object.entries(given))
    if (value !== undefined) mask |= Mask[field as keyof typeof given];
  const dropped = (ownerChanges ? Cap.As | Cap.Ax : 0) | (atime || mtime ? Cap.Fs | Cap.Fx | Cap.Fr | Cap.Fw : 0);
  const oldSize = inode.size;
  const { target } = await client.requests.run({
    op: 'setattr',
    caller,
    subject: inode,
    path: pathOf(inode),
    drops: [{ inode, caps: dropped }],
    args(encoder) {
      encoder
        .u32((mode ?? 0) & PERMISSIONS)
        .u32(uid ?? 0)
        .u32(gid ?? 0)
        .time(mtime ?? EPOCH)
        .time(atime ?? EPOCH);
      encoder
        .u64(size ?? 0)
        .u64(oldSize)
        .u32(mask || Mask.ctime);
    },
  });
  if (!target) inode.outdated = true;
}
