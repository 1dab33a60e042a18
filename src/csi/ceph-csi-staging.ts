import { existsSync } from 'node:fs';
import { readdir, readFile, rm } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { z } from 'zod';
import { tolerate } from '../ceph/support/errors.js';
import { deviceAttribute, findMount } from '../linux/index.js';
import { CsiError } from './errors.js';
import { removeTarget } from './targets.js';

const KRBD_DEVICES = '/sys/bus/rbd/devices';

/** `device` is there for rbd-nbd only. */
const noteSchema = z.object({
  pool: z.string(),
  radosNamespace: z.string().default(''),
  image: z.string(),
  device: z.string().optional(),
});

/**
 * ceph-csi mounts an image one level below its staging path, beside a note of what it mapped. While the mount or the
 * mapping is there, the volume is ceph-csi's to unstage, and ceph-csi needs the note for that. After a reboot only the
 * files are left, and would keep the kubelet from removing the path.
 */
export async function clearCephCsiStaging(volumeId: string, stagingPath: string): Promise<void> {
  // What lies in a mounted path belongs to a volume, and to look at a dead mount may hang.
  if (basename(volumeId) !== volumeId || /^\.\.?$/.test(volumeId) || (await findMount(stagingPath))) return;
  const refusal = (state: string): Error =>
    new CsiError(
      'FAILED_PRECONDITION',
      `ceph-csi has volume ${volumeId} ${state}; have ceph-csi unstage it, or reboot the node`,
    );
  const [note, mountPoint] = [join(stagingPath, 'image-meta.json'), join(stagingPath, volumeId)];
  if (await tolerate(findMount(mountPoint), 'ENAMETOOLONG')) throw refusal(`staged on ${mountPoint}`);
  if (!existsSync(note)) return;
  const device = await mappedDevice(volumeId, await readFile(note, 'utf8'));
  if (device) throw refusal(`mapped as ${device}`);
  await removeTarget(mountPoint);
  await rm(note);
}

async function mappedDevice(volumeId: string, text: string): Promise<string | undefined> {
  const note = parseNote(text);
  if (!note) return undefined;
  if (note.device) {
    // From Linux 5.14 on, rbd-nbd names the device after the volume. After a reboot the device may be anybody's.
    const name = basename(note.device);
    const isMapped = deviceAttribute(name, 'pid') && (deviceAttribute(name, 'backend') ?? volumeId) === volumeId;
    return isMapped ? note.device : undefined;
  }
  for (const id of (await tolerate(readdir(KRBD_DEVICES), 'ENOENT')) ?? []) {
    const read = async (file: string): Promise<string | undefined> =>
      (await tolerate(readFile(join(KRBD_DEVICES, id, file), 'utf8'), 'ENOENT', 'ENODEV'))?.trim();
    const [pool, namespace = '', image] = await Promise.all(['pool', 'pool_ns', 'name'].map(read));
    if (pool === note.pool && namespace === note.radosNamespace && image === note.image) return `/dev/rbd${id}`;
  }
  return undefined;
}

/** ceph-csi writes the note before it maps, so one that was cut short names no mapping. */
function parseNote(text: string): z.infer<typeof noteSchema> | undefined {
  try {
    return noteSchema.parse(JSON.parse(text));
  } catch {
    return undefined;
  }
}
