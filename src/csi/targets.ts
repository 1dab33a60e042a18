/** Binding a staged volume onto the paths that pods use. */
import { lstat, mkdir, rmdir, unlink, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { tolerate } from '../ceph/support/errors.js';
import type { CallOptions } from '../ceph/support/wait.js';
import { attachLoop, bindMount, describeDevice, detachLoop, findLoop, findMount, unmount } from '../linux/index.js';
import { CsiError } from './errors.js';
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

async function sourceOf(
  volume: StagedVolume,
  publication: Publication,
  options: CallOptions,
): Promise<string | undefined> {
  if (needsLoop(volume, publication)) return readOnlyLoopOf(volume, options);
  return volume.access.block ? volume.device : volume.stagingPath;
}

/** `stale`: it shows a device or mount that has since been replaced. */
export async function inspectTarget(
  volume: StagedVolume,
  target: string,
  options: CallOptions,
): Promise<'current' | 'stale' | 'unmounted'> {
  const mount = await findMount(target);
  if (!mount) return 'unmounted';
  const publication = volume.publications[target];
  const source = publication && (await sourceOf(volume, publication, options));
  if (!source) return 'stale';
  if (!volume.access.block) return mount.device === (await findMount(source))?.device ? 'current' : 'stale';
  const [bound, wanted] = await Promise.all(
    [target, source].map((path) => tolerate(describeDevice(path), 'ENOENT', 'EINVAL')),
  );
  return bound && bound.number === wanted?.number ? 'current' : 'stale';
}

/** Makes a recorded target show the volume as it is staged now. */
export async function bindTarget(
  volume: StagedVolume,
  target: string,
  publication: Publication,
  options: CallOptions,
): Promise<void> {
  const state = await inspectTarget(volume, target, options);
  if (state === 'current') return;
  if (state === 'stale') await unmount(target, { ...options, lazy: true });
  if (!volume.access.block) {
    await mkdir(target, { recursive: true, mode: 0o750 });
    const flags = [...publication.mountFlags, ...(publication.readOnly ? ['ro'] : [])];
    return bindMount(volume.stagingPath, target, { ...options, options: flags });
  }
  if (!volume.device) throw new CsiError('FAILED_PRECONDITION', `volume ${volume.volumeId} has no device; stage it`);
  const source =
    (await sourceOf(volume, publication, options)) ?? (await attachLoop(volume.device, { ...options, readOnly: true }));
  await mkdir(dirname(target), { recursive: true, mode: 0o750 });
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
