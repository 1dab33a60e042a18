/** Binding a staged volume onto the paths that pods use. */
import { lstat, mkdir, rmdir, unlink, writeFile } from 'node:fs/promises';
import { tolerate } from '../ceph/support/errors.js';
import type { CallOptions } from '../ceph/support/wait.js';
import type { VolumeStatus } from '../engine/client.js';
import { attachLoop, bindMount, describeDevice, detachLoop, deviceNumber } from '../linux/index.js';
import { findLoop, findMount, unmountTop } from '../linux/index.js';
import { CsiError } from './errors.js';
import { deviceNumberOf, isMountOf, stagingMountOf, takenBy } from './mount-identity.js';
import type { Publication, StagedVolume } from './staged-volumes.js';

/** A read-only bind of a device node does not stop writes, so such pods get a read-only loop device over it. */
const needsLoop = ({ access }: StagedVolume, { readOnly }: Publication): boolean =>
  access.block && readOnly && !access.readOnly;

async function findReadOnlyLoop(device: string, options: CallOptions): Promise<string | undefined> {
  const loop = await findLoop(device, options);
  return loop && (await describeDevice(loop)).readOnly ? loop : undefined;
}

/** The loop device under a volume's read-only targets, if it has any. */
export async function readOnlyLoopOf(volume: StagedVolume, options: CallOptions): Promise<string | undefined> {
  const needed = Object.values(volume.publications).some((publication) => needsLoop(volume, publication));
  return needed && volume.device ? findReadOnlyLoop(volume.device, options) : undefined;
}

/** The device that a raw block target is to show. */
function deviceFor(volume: StagedVolume, publication: Publication, options: CallOptions): Promise<string | undefined> {
  return needsLoop(volume, publication) ? readOnlyLoopOf(volume, options) : Promise.resolve(volume.device);
}

/** `stale`: it shows a device or mount of the volume's that has since been replaced. `foreign`: it shows anything else. */
export type TargetState = 'current' | 'stale' | 'foreign' | 'unmounted';

export async function inspectTarget(
  volume: StagedVolume,
  status: VolumeStatus | undefined,
  target: string,
  options: CallOptions,
): Promise<TargetState> {
  const mount = await findMount(target);
  if (!mount) return 'unmounted';
  const publication = volume.publications[target];
  if (!publication) return 'foreign';
  if (!volume.access.block) {
    if (!isMountOf(volume, status, mount)) return 'foreign';
    const isTooOpen = publication.readOnly && !mount.options.includes('ro');
    return !isTooOpen && mount.device === (await stagingMountOf(volume, status))?.device ? 'current' : 'stale';
  }
  const bound = await tolerate(deviceNumber(target), 'ENOENT', 'EINVAL');
  if (!bound) return 'foreign';
  const isAttached = status !== undefined && (status.device ?? volume.device) === volume.device;
  return isAttached && bound === deviceNumberOf(await deviceFor(volume, publication, options)) ? 'current' : 'stale';
}

/** Makes a recorded target show the volume as it is staged now. Returns whether that took a new mount. */
export async function bindTarget(
  volume: StagedVolume,
  status: VolumeStatus | undefined,
  target: string,
  options: CallOptions,
): Promise<boolean> {
  const inspect = (): Promise<TargetState> => inspectTarget(volume, status, target, options);
  let state = await inspect();
  for (; state === 'stale'; state = await inspect()) await unmountTop(target, { ...options, lazy: true });
  if (state === 'current') return false;
  const occupant = await findMount(target);
  if (occupant) throw takenBy('ALREADY_EXISTS', target, occupant);
  await bind(volume, target, options);
  // The staging mount may have gone since it was checked, and then the node's own disk has been bound.
  if ((await inspect()) === 'current') return true;
  await unmountTop(target, { ...options, lazy: true });
  throw new CsiError('FAILED_PRECONDITION', `volume ${volume.volumeId} is no longer staged on ${volume.stagingPath}`);
}

async function bind(volume: StagedVolume, target: string, options: CallOptions): Promise<void> {
  const publication = volume.publications[target];
  if (!publication) throw new CsiError('ABORTED', `${target} has been unpublished meanwhile`);
  if (!volume.access.block) {
    await tolerate(mkdir(target, { mode: 0o750 }), 'EEXIST');
    const flags = [...publication.mountFlags, ...(publication.readOnly ? ['ro'] : [])];
    return bindMount(volume.stagingPath, target, { ...options, options: flags });
  }
  if (!volume.device) throw new CsiError('FAILED_PRECONDITION', `volume ${volume.volumeId} has no device; stage it`);
  const source =
    (await deviceFor(volume, publication, options)) ??
    (await attachLoop(volume.device, { ...options, readOnly: true }));
  await writeFile(target, '', { flag: 'a', mode: 0o600 });
  await bindMount(source, target, options);
}

/** Frees the read-only loop device if `target` is the last to need it. */
export async function releaseLoop(
  volume: StagedVolume,
  target: string,
  options: CallOptions & { lazy: boolean },
): Promise<void> {
  const users = Object.entries(volume.publications).filter(([, publication]) => needsLoop(volume, publication));
  const loop = users.every(([path]) => path === target) ? await readOnlyLoopOf(volume, options) : undefined;
  if (loop) await detachLoop(loop, options);
}

/** Removes the empty directory or file that a volume was bound onto, and never anything with data in it. */
export async function removeTarget(target: string): Promise<void> {
  const status = await tolerate(lstat(target), 'ENOENT');
  if (!status) return;
  if (status.isFile() && status.size === 0) return unlink(target);
  if (
    status.isDirectory() &&
    (await tolerate(
      rmdir(target).then(() => true),
      'ENOTEMPTY',
    ))
  )
    return;
  throw new CsiError('FAILED_PRECONDITION', `${target} is unmounted but not empty, so it was left in place`);
}
