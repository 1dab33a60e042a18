import { constants } from 'node:fs';
import { constants as os } from 'node:os';
import { basename } from 'node:path';
import { Backoff } from '../ceph/support/backoff.js';
import { CephError, tolerate } from '../ceph/support/errors.js';
import { sleep, throwIfCancelled, type CallOptions } from '../ceph/support/wait.js';
import { describeDevice, deviceUsers, ensureDeviceNode, listLoops } from './block-device.js';
import { encodeDeviceNumber, freshStatus } from './file-status.js';
import { canonicalPath } from './mount-info.js';
import { abandonable, callInThread, check, withOpen } from './system-call.js';

const { O_RDONLY, O_RDWR } = constants;

const LOOP_CLR_FD = 0x4c01;
const LOOP_SET_STATUS64 = 0x4c04;
const LOOP_GET_STATUS64 = 0x4c05;
const LOOP_SET_CAPACITY = 0x4c07;
const LOOP_CONFIGURE = 0x4c0a;
const LOOP_CTL_GET_FREE = 0x4c82;

const LO_FLAGS_READ_ONLY = 1;
const LO_FLAGS_AUTOCLEAR = 4;
const LO_FLAGS_DIRECT_IO = 16;

/** Offsets in struct loop_info64 and struct loop_config. */
const INFO = { device: 0, inode: 8, flags: 52, bytes: 232 };
const CONFIG = { descriptor: 0, blockSize: 4, info: 8, bytes: 304 };

/** As NBD and the kernel's RBD have, so that a file system made on one of them mounts on the others. */
const SECTOR_BYTES = 512;
const DETACH_ATTEMPTS = 6;

/**
 * Puts a free loop device over a file or device, with direct I/O if the file can do that, and returns its path.
 *
 * The functions here wait for the file's server in ways that SIGKILL cannot end, so they are best called from a
 * process other than that server.
 */
export function attachLoop(
  file: string,
  { readOnly = false, signal }: CallOptions & { readOnly?: boolean } = {},
): Promise<string> {
  const subject = `a loop device over ${file}`;
  const access = readOnly ? O_RDONLY : O_RDWR;
  return abandonable(subject, signal, () =>
    withOpen(file, access, async (backing) => {
      const config = Buffer.alloc(CONFIG.bytes);
      config.writeUInt32LE(backing, CONFIG.descriptor);
      config.writeUInt32LE(SECTOR_BYTES, CONFIG.blockSize);
      config.writeUInt32LE(LO_FLAGS_DIRECT_IO | (readOnly ? LO_FLAGS_READ_ONLY : 0), CONFIG.info + INFO.flags);
      for (const backoff = new Backoff(2, 200); ; await sleep(backoff.next(), subject, signal)) {
        const device = await freeLoop();
        throwIfCancelled(signal, subject);
        // Somebody else may take the device first, or be half-way through giving it up.
        const result = await tolerate(ioctl(device, access, LOOP_CONFIGURE, config), 'ENXIO');
        if (result === undefined || result === -os.errno.EBUSY) continue;
        check(result, `attach ${device} to ${file}`);
        return device;
      }
    }),
  );
}

function ioctl(path: string, access: number, request: number, argument: Buffer | 0 = 0): Promise<number> {
  return withOpen(path, access, (descriptor) => callInThread('ioctl', descriptor, request, argument));
}

async function freeLoop(): Promise<string> {
  const index = check(await ioctl('/dev/loop-control', O_RDWR, LOOP_CTL_GET_FREE), 'find a free loop device');
  return ensureDeviceNode(`loop${index}`);
}

/** The loop device over a file, even one that was attached from another mount namespace. */
export function findLoop(file: string, { signal }: CallOptions = {}): Promise<string | undefined> {
  return abandonable(`the loop device over ${file} to be found`, signal, async () => {
    // The file's own mount may be dead, and then cannot be walked.
    const path = (await tolerate(canonicalPath(file), 'ENOTCONN')) ?? file;
    const candidates = (await listLoops()).filter((loop) => basename(loop.backingFile) === basename(path));
    const exact = candidates.find((loop) => loop.backingFile === path);
    if (exact) return ensureDeviceNode(exact.name);
    for (const { name } of candidates) {
      const device = await ensureDeviceNode(name);
      if (await tolerate(isOver(device, path), 'ENOENT', 'ENXIO', 'ENOTCONN')) return device;
    }
    return undefined;
  });
}

async function isOver(device: string, file: string): Promise<boolean> {
  const { fileSystem, inode } = await freshStatus(file);
  const info = Buffer.alloc(INFO.bytes);
  check(await ioctl(device, O_RDONLY, LOOP_GET_STATUS64, info), `read the status of ${device}`);
  return (
    info.readBigUInt64LE(INFO.inode) === inode && info.readUInt32LE(INFO.device) === encodeDeviceNumber(fileSystem)
  );
}

/**
 * Makes the device as large as the kernel believes its file to be, and returns that size. Given the `file`, it asks the
 * file's server first, which older kernels need in order to learn that it has shrunk.
 */
export function resizeLoop(device: string, { file, signal }: CallOptions & { file?: string } = {}): Promise<number> {
  return abandonable(`${device} to be resized`, signal, async () => {
    if (file !== undefined) await freshStatus(file);
    check(await ioctl(device, O_RDONLY, LOOP_SET_CAPACITY), `resize ${device}`);
    return (await describeDevice(device)).size;
  });
}

/**
 * Frees a loop device; one that is free already is fine. If anyone, anywhere, has it open, this fails with EBUSY and
 * changes nothing, or with `lazy` leaves it to be freed on their last close.
 */
export function detachLoop(device: string, { lazy, signal }: CallOptions & { lazy?: boolean } = {}): Promise<void> {
  const subject = `${device} to be detached`;
  return abandonable(subject, signal, async () => {
    // udev opens a device for a moment after each change.
    const backoff = new Backoff(20, 400);
    for (let attempt = 1; attempt <= DETACH_ATTEMPTS; attempt++) {
      const detaching = withOpen(device, O_RDONLY, async (descriptor) => {
        check(await callInThread('ioctl', descriptor, LOOP_CLR_FD), `detach ${device}`);
        return lazy ? 'detached' : keepIfInUse(descriptor, device);
      });
      if ((await tolerate(detaching, 'ENXIO')) !== 'busy') return;
      if (attempt < DETACH_ATTEMPTS) await sleep(backoff.next(), subject, signal);
    }
    const users = await deviceUsers(device);
    throw new CephError('EBUSY', `cannot detach ${device}: it is ${users.join(', ') || 'open in another namespace'}`);
  });
}

/** While others have the device open, the kernel reports success and detaches it when they close. That is undone. */
async function keepIfInUse(descriptor: number, device: string): Promise<'detached' | 'busy'> {
  const info = Buffer.alloc(INFO.bytes);
  const result = await callInThread('ioctl', descriptor, LOOP_GET_STATUS64, info);
  if (result === -os.errno.ENXIO) return 'detached';
  // With no status to be had, the backing file is dead and the device not worth keeping.
  if (result < 0) return 'busy';
  info.writeUInt32LE(info.readUInt32LE(INFO.flags) & ~LO_FLAGS_AUTOCLEAR, INFO.flags);
  check(await callInThread('ioctl', descriptor, LOOP_SET_STATUS64, info), `keep ${device} attached`);
  return 'busy';
}
