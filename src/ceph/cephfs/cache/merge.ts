/** How the MDS's word on an inode combines with ours. What we hold exclusively is newer here than there. */
import { ANY_FILE_READ, ANY_FILE_WRITE, ANY_SHARED, Cap, NOT_INLINE } from '../wire/constants.js';
import type { InodeFields, InodeStat } from '../wire/reply.js';
import { Directory } from './directory.js';
import { FileType, type Inode } from './inode.js';
import { later } from './time.js';

const EVERYTHING = ANY_SHARED | ANY_FILE_READ | ANY_FILE_WRITE;

/** Takes in an inode from a reply. */
export function mergeStat(inode: Inode, stat: InodeStat): void {
  const owned = inode.caps.owned;
  const { fromAuthority } = stat.grant;
  // An odd version includes changes that are not journaled yet, and more may come under the same number.
  const newer =
    inode.version === 0 || (fromAuthority && (!inode.isLive || inode.version - (inode.version % 2) < stat.version));
  if (inode.version === 0) {
    inode.mode = stat.mode;
    inode.rdev = stat.rdev;
    inode.symlink = stat.symlink;
  }
  // What we were told of a snapshot before its writers had finished with it need not lead up to this.
  if (newer && !inode.isLive) inode.forgetOrdering();
  mergeFields(inode, stat, newer ? EVERYTHING : stat.grant.caps & ~owned, owned);
  inode.version = Math.max(inode.version, stat.version, 1);
  inode.encrypted = stat.encrypted;
  inode.snapshotTime = stat.snapshotTime;
  if (fromAuthority) inode.outdated = false;
  if ((stat.mode & FileType.mask) !== FileType.directory) return;

  const directory = (inode.directory ??= new Directory(inode));
  directory.fragments.update(stat.hashType, stat.splits);
  if (newer || fromAuthority) {
    inode.recursive = stat.recursive;
    inode.quota = stat.quota;
    directory.pin = stat.pin;
    directory.charmap = stat.charmap;
    directory.snapshots = stat.snapshots;
  }
}

/** Takes in the fields that the capabilities `covered` vouch for. */
export function mergeFields(inode: Inode, fields: InodeFields, covered: number, owned: number): void {
  if (covered & Cap.As && !(owned & Cap.Ax)) {
    inode.mode = fields.mode;
    inode.uid = fields.uid;
    inode.gid = fields.gid;
    inode.btime = fields.btime;
  }
  // Link counts and xattrs are only ever changed by asking the MDS, so its word on them stands.
  if (covered & Cap.Ls) inode.nlink = fields.nlink;
  if (fields.xattrs && fields.xattrVersion > inode.xattrVersion) {
    inode.xattrs = fields.xattrs;
    inode.xattrVersion = fields.xattrVersion;
  }
  if (covered & (ANY_SHARED | ANY_FILE_READ)) mergeTimes(inode, fields, owned);
  if (covered & (ANY_FILE_READ | ANY_FILE_WRITE)) {
    inode.layout = fields.layout;
    mergeSize(inode, fields);
  }
  if (covered & Cap.Fs && fields.files >= 0) {
    inode.files = fields.files;
    inode.subdirectories = fields.subdirectories;
  }
  if (fields.inlineVersion > inode.inlineVersion) {
    inode.inlineVersion = fields.inlineVersion;
    inode.inlineData = fields.inlineData;
  }
  inode.changeCount = Math.max(inode.changeCount, fields.changeCount);
}

function mergeTimes(inode: Inode, fields: InodeFields, owned: number): void {
  const mayHaveChanged = owned & (ANY_FILE_WRITE | Cap.Ax | Cap.Xx);
  const warp = fields.timeWarpSequence - inode.timeWarpSequence;
  if (mayHaveChanged) inode.ctime = later(inode.ctime, fields.ctime);
  else if (warp >= 0) inode.ctime = fields.ctime;
  if (warp < 0) return;
  const takeLater = mayHaveChanged && warp === 0;
  inode.mtime = takeLater ? later(inode.mtime, fields.mtime) : fields.mtime;
  inode.atime = takeLater ? later(inode.atime, fields.atime) : fields.atime;
  inode.timeWarpSequence = fields.timeWarpSequence;
}

/** Between truncations a file only grows, so the larger size is the newer. */
export function mergeSize(inode: Inode, fields: InodeFields): void {
  if (fields.truncateSequence < inode.truncateSequence) return;
  if (fields.truncateSequence > inode.truncateSequence || fields.size > inode.size) {
    inode.size = inode.reportedSize = fields.size;
    if (inode.inlineVersion !== NOT_INLINE) inode.inlineData = inode.inlineData.subarray(0, fields.size);
  }
  inode.truncateSequence = fields.truncateSequence;
  inode.truncateSize = fields.truncateSize;
}
