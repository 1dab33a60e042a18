/**
 * Mounts of the type `fuseblk`. From Linux 6.18 the kernel passes syncfs(2) on to those, and to no other mount unless
 * it offers FUSE_HAS_SYNCFS. Each needs a block device, which is never read or written.
 */
import { createHash } from 'node:crypto';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { release, tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { tolerate } from '../ceph/support/errors.js';
import { attachLoop, detachLoop, deviceAttribute, type Mount } from '../linux/index.js';

const DEVICE_BYTES = 4096;

export function blockMountsPassSyncfs(kernel = release()): boolean {
  const [major = 0, minor = 0] = kernel.split('.').map((part) => parseInt(part, 10));
  return major > 6 || (major === 6 && minor >= 18);
}

/** The mount table shows the device as the source, so the name of the device's file stands for the real one. */
const fileNameOf = (source: string): string => `cephlet-${createHash('sha256').update(source).digest('hex')}`;

async function attachDevice(source: string): Promise<string> {
  const directory = await mkdtemp(join(tmpdir(), 'cephlet-'));
  try {
    const file = join(directory, fileNameOf(source));
    await writeFile(file, Buffer.alloc(DEVICE_BYTES));
    return await attachLoop(file);
  } finally {
    await rm(directory, { recursive: true });
  }
}

/** `if-possible` does without where no loop device can be had. */
export type BlockDeviceChoice = 'required' | 'if-possible' | 'none';

/** Lends `mount` a loop device, which the kernel frees when the mount ends. */
export async function withBlockDevice(
  choice: BlockDeviceChoice,
  source: string,
  mount: (source: string, type: 'fuse' | 'fuseblk') => Promise<void>,
): Promise<void> {
  if (choice === 'none') return mount(source, 'fuse');
  const attaching = attachDevice(source);
  const device = await (choice === 'required' ? attaching : tolerate(attaching, 'ENOENT', 'ENODEV', 'EPERM', 'EROFS'));
  if (device === undefined) return mount(source, 'fuse');
  await mount(device, 'fuseblk').finally(() => detachLoop(device, { lazy: true }));
}

/** Whether `mountFuse` made the mount with this subtype, and with this source if one is given. */
export function isFuseMount(mount: Mount | undefined, subtype: string, source?: string): boolean {
  if (mount?.type === `fuse.${subtype}`) return source === undefined || mount.source === source;
  if (mount?.type !== `fuseblk.${subtype}`) return false;
  const file = deviceAttribute(basename(mount.source), 'loop/backing_file');
  return source === undefined || basename(file ?? '').startsWith(fileNameOf(source));
}
