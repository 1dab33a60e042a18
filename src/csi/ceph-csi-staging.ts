import { existsSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { findMount } from '../linux/index.js';
import { CsiError } from './errors.js';
import { removeTarget } from './targets.js';

/**
 * ceph-csi mounts an image one level below its staging path, beside a note of what it mapped. While that mount is there
 * the volume is ceph-csi's to unstage. After a reboot only the files are, and would keep the kubelet from removing the path.
 */
export async function clearCephCsiStaging(volumeId: string, stagingPath: string): Promise<void> {
  // What lies in a mounted path belongs to a volume, and to look at a dead mount may hang.
  if (await findMount(stagingPath)) return;
  const note = join(stagingPath, 'image-meta.json');
  if (basename(volumeId) !== volumeId || !existsSync(note)) return;
  const mountPoint = join(stagingPath, volumeId);
  if (await findMount(mountPoint)) {
    const remedy = 'have ceph-csi unstage it, or reboot the node';
    throw new CsiError('FAILED_PRECONDITION', `ceph-csi has volume ${volumeId} staged on ${mountPoint}; ${remedy}`);
  }
  await removeTarget(mountPoint);
  await rm(note);
}
