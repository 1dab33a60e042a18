/** The mount options that are ours, and how the mount table shows a mount of ours. */
import { CephError } from '../../ceph/support/errors.js';
import { blockMountsPassSyncfs, isFuseMount, type BlockDeviceChoice } from '../../fuse/index.js';
import { splitMountOptions, type Mount } from '../../linux/index.js';

export const FUSE_SUBTYPE = 'cephlet';

interface Source {
  fsName?: string | undefined;
  path: string;
}

export const sourceOf = ({ fsName = 'cephfs', path }: Source): string => `${fsName}:${path}`;

/** Whether it is a CephFS mount of cephlet's, and if `source` is given, of that directory. */
export const isCephfsMount = (mount: Mount | undefined, source?: Source): boolean =>
  isFuseMount(mount, FUSE_SUBTYPE, source && sourceOf(source));

export const isOwnOption = (option: string): boolean => option === 'syncfs' || option === 'nosyncfs';

export interface MountChoices {
  /** For the kernel. */
  options: string[];
  /** A `fuseblk` mount is told of syncfs(2). */
  blockDevice: BlockDeviceChoice;
}

export function chooseMount(given: readonly string[], syncfsByDefault: boolean, kernel?: string): MountChoices {
  const all = given.flatMap((options) => splitMountOptions(options));
  if (all.includes('dirsync')) throw new CephError('EINVAL', 'mount option dirsync is not supported');
  const options = all.filter((option) => !isOwnOption(option));
  const asked = all.findLast(isOwnOption);
  if (blockMountsPassSyncfs(kernel)) {
    if (asked) return { options, blockDevice: asked === 'syncfs' ? 'required' : 'none' };
    return { options, blockDevice: syncfsByDefault ? 'if-possible' : 'none' };
  }
  if (asked === 'syncfs') throw new CephError('EINVAL', 'mount option syncfs needs Linux 6.18');
  return { options, blockDevice: 'none' };
}
