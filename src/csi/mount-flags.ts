/** A capability's mount flags. CSI warns that they may be sensitive, so they are checked before anything stores them. */
import { optionName } from '../ceph/support/redact.js';
import { isOwnOption } from '../engine/cephfs/mount-options.js';
import { FILE_SYSTEM_TYPES, parseMountOptions, rejectedOption, splitMountOptions } from '../linux/index.js';
import type { Access } from './capability.js';
import { splitMountFlags } from './client-options.js';
import { refuseCredentials } from './credentials-in-options.js';
import { invalid } from './errors.js';

const FIELD = 'volume_capability.mount_flags';

/** mount(8) lets these hold any text, and the kernel never sees them. */
const isComment = (option: string): boolean => /^(comment=|x-)/.test(option);

export function withoutComments(flags: string[]): string[] {
  return flags.flatMap((flag) => {
    const options = splitMountOptions(flag);
    return options.some(isComment) ? options.filter((option) => !isComment(option)) : [flag];
  });
}

/** The flags to use and to record. An option that the kernel takes is no secret, since the mount table shows it. */
export function checkMountFlags({ mountFlags, fsType }: Access, isBlockDevice: boolean): string[] {
  const flags = withoutComments(mountFlags);
  for (const flag of flags) refuseCredentials(FIELD, flag);
  const { data } = parseMountOptions(
    isBlockDevice ? flags : splitMountFlags(flags).mountFlags.filter((flag) => !isOwnOption(flag)),
  );
  const types = isBlockDevice ? FILE_SYSTEM_TYPES.filter((type) => !fsType || type === fsType) : ['fuse'];
  const rejected = types.map((type) => rejectedOption(type, data));
  if (rejected[0] === undefined || rejected.includes(undefined)) return flags;
  throw invalid(`${FIELD}:`, `mount option ${optionName(rejected[0])} is not accepted`);
}
