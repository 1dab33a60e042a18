// A mkfs that is killed leaves data that nothing recognises, and such a device is never formatted. So a mark is written
// between proving the device blank and running mkfs, and erased before the first mount. It travels with the volume, so
// a retry on any node may start again. Should mkfs overwrite it, or the device grow meanwhile, the retry refuses.
import { constants } from 'node:fs';
import { describeDevice } from './block-device.js';
import { readExactly, writeDurably, type OpenDevice } from './raw-io.js';
import { withOpen } from './system-call.js';

const MARK_BYTES = 4096;
/** Clear of the last 128 KiB, which mkfs wipes, and of the start and the middle, where it writes. */
const DISTANCE_FROM_END = 384 * 1024;

const offsetIn = (size: number): number => Math.max(size - (size % MARK_BYTES) - DISTANCE_FROM_END, 0);
const markFor = (size: number): Buffer =>
  Buffer.alloc(MARK_BYTES, `cephlet: mkfs began on these ${size} blank bytes\n`);

export async function hasFormatMark(device: OpenDevice): Promise<boolean> {
  if (device.size < MARK_BYTES) return false;
  return (await readExactly(device, offsetIn(device.size), MARK_BYTES)).equals(markFor(device.size));
}

async function withDevice<T>(path: string, flags: number, use: (device: OpenDevice) => Promise<T>): Promise<T> {
  const { size } = await describeDevice(path);
  return withOpen(path, flags, (descriptor) => use({ path, descriptor, size }));
}

/** Fails with EBUSY while the device is mounted, or an earlier mkfs still runs. */
const EXCLUSIVE = constants.O_RDWR | constants.O_EXCL;

export function writeFormatMark(path: string): Promise<void> {
  return withDevice(path, EXCLUSIVE, (device) => writeDurably(device, offsetIn(device.size), markFor(device.size)));
}

export async function eraseFormatMark(path: string): Promise<void> {
  if (!(await withDevice(path, constants.O_RDONLY, hasFormatMark))) return;
  await withDevice(path, EXCLUSIVE, async (device) => {
    if (await hasFormatMark(device)) await writeDurably(device, offsetIn(device.size), Buffer.alloc(MARK_BYTES));
  });
}
