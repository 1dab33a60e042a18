import { EMPTY, Encoder } from '../ceph/encoding/encoder.js';
import { addon } from './addon.js';
import { encodeDeviceNumber } from './file-status.js';
import { cString } from './system-call.js';

const UTIME_OMIT = 2 ** 30 - 2;

export interface MountedAt {
  mountPoint: string;
  /** The "major:minor" of the file system that must be mounted there. */
  device: string;
}

/**
 * Finds a file by its handle, without opening it. Then it sets the file's access time, or with none has the file system
 * asked for its attributes. The result is 0 or a negative errno: EXDEV if another file system is at the mount point.
 *
 * It runs on a thread that shares no descriptor with this process, so the mount may be one that this process serves.
 */
export function touchByHandle(
  { mountPoint, device }: MountedAt,
  handle: { type: number; bytes: Buffer },
  accessSeconds?: number,
): Promise<number> {
  const encoded = new Encoder().u32(handle.bytes.length).u32(handle.type).raw(handle.bytes).finish();
  const times =
    accessSeconds === undefined ? EMPTY : new Encoder().i64(accessSeconds).i64(0).i64(0).i64(UTIME_OMIT).finish();
  return addon().touchByHandle(encodeDeviceNumber(device), [cString(mountPoint), encoded, times]);
}
