/** Whether a mount is a given volume's. A record says only what was meant, so the kernel and the engine decide. */
import { basename } from 'node:path';
import { isCephfsMount } from '../engine/cephfs/mount-options.js';
import type { VolumeStatus } from '../engine/client.js';
import { deviceAttribute, findMount, probeMount, type Mount } from '../linux/index.js';
import { CsiError, type Status } from './errors.js';
import type { StagedVolume } from './staged-volumes.js';

/** Whether I/O reaches Ceph, or will by itself. */
export function isServed(status: VolumeStatus | undefined): boolean {
  return status?.health === 'healthy' || status?.health === 'recovering';
}

export const deviceNumberOf = (device: string | undefined): string | undefined =>
  device && deviceAttribute(basename(device), 'dev');

/**
 * Whether a mount is the whole of the volume's file system, alive or dead. A block device's number is not reused while
 * it is mounted. The number of a FUSE mount says nothing of what it serves, so CephFS goes by the mount's source.
 */
export function isMountOf(volume: StagedVolume, status: VolumeStatus | undefined, mount: Mount): boolean {
  if (mount.root !== '/') return false;
  if (status?.spec.kind === 'cephfs') return isCephfsMount(mount, status.spec);
  const devices = [deviceNumberOf(status?.device), deviceNumberOf(volume.device), ...(volume.formerDevices ?? [])];
  if (status || devices.some(Boolean)) return devices.includes(mount.device);
  return isCephfsMount(mount);
}

/** The mount on the staging path, if it is the volume as it was last attached. */
export async function stagingMountOf(
  volume: StagedVolume,
  status: VolumeStatus | undefined,
): Promise<Mount | undefined> {
  const mount = await findMount(volume.stagingPath);
  if (!mount || !isMountOf(volume, status, mount)) return undefined;
  return isCephfsMount(mount) || mount.device === deviceNumberOf(volume.device) ? mount : undefined;
}

/** Whether the record and the staging path show what the engine serves. It never waits for the mount. */
export async function isStagedOn(volume: StagedVolume, status: VolumeStatus | undefined): Promise<boolean> {
  // The engine does not name the device while a new worker takes it over.
  if (!status || (status.device ?? volume.device) !== volume.device) return false;
  return volume.access.block || (await stagingMountOf(volume, status)) !== undefined;
}

/** Why a pod must not be given the staged volume, if so, in words that follow "it is". */
export async function stagingProblem(
  volume: StagedVolume,
  status: VolumeStatus | undefined,
): Promise<string | undefined> {
  if (!isServed(status)) return `${status?.health ?? 'dead'} on this node`;
  if (!(await isStagedOn(volume, status))) return `no longer mounted on ${volume.stagingPath}`;
  if (volume.access.block || status?.health !== 'healthy') return undefined;
  const isShutDown = (await findMount(volume.stagingPath))?.superOptions.includes('shutdown');
  const condition = isShutDown ? 'failing' : await probeMount(volume.stagingPath);
  const isDead = condition === 'failing' || condition === 'disconnected';
  return isDead ? `on a dead mount, ${volume.stagingPath}, until its pods on this node have stopped` : undefined;
}

export function takenBy(status: Status, path: string, { source, type }: Mount): CsiError {
  return new CsiError(status, `${path} is taken by ${source} (${type}), which is not this volume; unmount that`);
}
