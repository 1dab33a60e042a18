/**
 * Clearing a staging or target path, which may hold ceph-csi's mounts as well as ours. A plain unmount writes out what
 * a file system has cached. A forced one throws that away, and a lazy one reports success while writers go on. So each
 * mount of a stack is judged by itself, and only one through which nothing can be written is forced or detached.
 */
import { isCephfsMount } from '../engine/cephfs/mount-options.js';
import { hasCode } from '../ceph/support/errors.js';
import type { CallOptions } from '../ceph/support/wait.js';
import type { VolumeStatus } from '../engine/client.js';
import { dropMountCopies, findMount, probeMount, unmountTop, type Mount } from '../linux/index.js';
import { CsiError } from './errors.js';
import { isMountOf, isServed } from './mount-identity.js';
import type { StagedVolume } from './staged-volumes.js';

export interface Unmounting extends CallOptions {
  volume: StagedVolume | undefined;
  /** Undefined if the engine does not have the volume, or is not running. */
  status(this: void): Promise<VolumeStatus | undefined>;
}

export async function unmountTarget(target: string, unmounting: Unmounting): Promise<void> {
  const { volume, status } = unmounting;
  for (let mount = await findMount(target); mount; mount = await findMount(target)) {
    const isOwn = volume?.access.block ? target in volume.publications : isOwnMount(volume, await status(), mount);
    await (isOwn ? unmountOwn(target, unmounting) : unmountForeign(target, mount, unmounting));
  }
}

/** Leaves a CephFS mount that the engine serves, which the engine unmounts itself once its data is written out. */
export async function unmountStaging(path: string, unmounting: Unmounting): Promise<void> {
  for (let mount = await findMount(path); mount; mount = await findMount(path)) {
    const status = await unmounting.status();
    if (!isOwnMount(unmounting.volume, status, mount)) await unmountForeign(path, mount, unmounting);
    else if (!isCephfsMount(mount)) await unmountOwn(path, unmounting);
    else if (isServed(status) || status?.health === 'attaching') return;
    else await abortOwn(path, status, unmounting);
  }
  if (unmounting.volume) await dropMountCopies(path, { signal: unmounting.signal });
}

function isOwnMount(volume: StagedVolume | undefined, status: VolumeStatus | undefined, mount: Mount): boolean {
  return volume !== undefined && isMountOf(volume, status, mount);
}

/** A dead mount goes even if something has it open, since nothing can be written through it any more. */
async function unmountOwn(path: string, { status, signal }: Unmounting, force = false): Promise<void> {
  try {
    await unmountTop(path, { signal, force });
  } catch (error) {
    if (!hasCode(error, 'EBUSY') || isServed(await status())) throw error;
    await unmountTop(path, { signal, lazy: true });
  }
}

/** No engine can find a dead CephFS mount after its unstaging, to free the callers that hang on it. */
async function abortOwn(path: string, status: VolumeStatus | undefined, unmounting: Unmounting): Promise<void> {
  // An engine that we cannot reach may be serving all the same.
  const condition = status ? undefined : await probeMount(path);
  if (condition === 'answering' || condition === 'failing') {
    throw new CsiError('UNAVAILABLE', `${path} is still served, by an engine that does not answer on its socket`);
  }
  await unmountOwn(path, unmounting, true);
}

async function unmountForeign(path: string, { type }: Mount, { signal }: Unmounting): Promise<void> {
  try {
    await unmountTop(path, { signal });
  } catch (error) {
    if (!hasCode(error, 'EBUSY') || !type.startsWith('fuse') || (await probeMount(path)) !== 'disconnected')
      throw error;
    await unmountTop(path, { signal, lazy: true });
  }
}
