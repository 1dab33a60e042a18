import { constants, readFileSync } from 'node:fs';
import { readdir, readFile } from 'node:fs/promises';
import { constants as os } from 'node:os';
import { CephError, hasCode, tolerate } from '../ceph/support/errors.js';
import type { CallOptions } from '../ceph/support/wait.js';
import { cachedStatus, encodeDeviceNumber, freshStatus } from './file-status.js';
import { readMounts } from './mount-info.js';
import { abandonable, AT_FDCWD, call, callInThread, check, withOpen } from './system-call.js';

const BLKFLSBUF = 0x1261;
const SECTOR_BYTES = 512;

export interface DeviceDescription {
  /** "major:minor", as in `Mount.device`. */
  number: string;
  /** In bytes. */
  size: number;
  readOnly: boolean;
}

async function readSysfs(path: string): Promise<string> {
  return (await readFile(path, 'utf8')).replace(/\n$/, '');
}

/**
 * Undefined if the device lacks it. These never wait for I/O, and they are read while a volume is paused for a
 * handover, when each trip through the thread pool would add to the pause.
 */
export function deviceAttribute(
  name: string,
  file: 'dev' | 'backend' | 'pid' | 'loop/backing_file',
): string | undefined {
  try {
    return readFileSync(`/sys/class/block/${name}/${file}`, 'utf8').trim();
  } catch (error) {
    if (hasCode(error, 'ENOENT', 'ENODEV')) return undefined;
    throw error;
  }
}

/** The "major:minor" that a device node stands for, whether or not there is such a device. */
export async function deviceNumber(path: string): Promise<string> {
  const { blockDevice } = await freshStatus(path);
  if (!blockDevice) throw new CephError('EINVAL', `${path} is not a block device`);
  return blockDevice;
}

/** Takes any path to the device, a bind mount too. Does not open it, so it answers while I/O is stuck. */
export async function describeDevice(path: string): Promise<DeviceDescription> {
  const number = await deviceNumber(path);
  const read = (name: string): Promise<string> => readSysfs(`/sys/dev/block/${number}/${name}`);
  return { number, size: Number(await read('size')) * SECTOR_BYTES, readOnly: (await read('ro')) === '1' };
}

/** The path of a device such as "loop8". Makes the node if need be: a container's /dev misses new devices. */
export async function ensureDeviceNode(name: string): Promise<string> {
  const path = `/dev/${name}`;
  const number = deviceAttribute(name, 'dev');
  if (number === undefined) throw new CephError('ENOENT', `the kernel has no block device ${name}`);
  const result = call('mknodat', AT_FDCWD, path, constants.S_IFBLK | 0o600, encodeDeviceNumber(number));
  if (result !== -os.errno.EEXIST) check(result, `create ${path}`);
  const found = await deviceNumber(path);
  if (found !== number)
    throw new CephError('EEXIST', `${path} is device ${found}, but the kernel's ${name} is ${number}`);
  return path;
}

/** Writes out the device's dirty pages and drops its clean ones, so that the next read comes from the device itself. */
export function flushDevice(path: string, { signal }: CallOptions = {}): Promise<void> {
  return abandonable(`${path} to be flushed`, signal, () =>
    withOpen(path, constants.O_RDONLY, async (device) => {
      check(await callInThread('fsync', device), `flush ${path}`);
      check(await callInThread('ioctl', device, BLKFLSBUF), `drop the cache of ${path}`);
    }),
  );
}

/** Every loop device that is in use. `backingFile` starts at its own mount's root if that mount is out of our sight. */
export async function listLoops(): Promise<{ name: string; backingFile: string }[]> {
  const loops = [];
  for (const name of await readdir('/sys/block')) {
    if (!/^loop\d+$/.test(name)) continue;
    const backingFile = await tolerate(readSysfs(`/sys/block/${name}/loop/backing_file`), 'ENOENT', 'ENODEV');
    if (backingFile) loops.push({ name, backingFile });
  }
  return loops;
}

/**
 * Who is using a device, in words that follow "it is"; empty if nobody. A mounted file system is found in any
 * namespace. A process that merely has the device open is found only within our PID namespace.
 */
export function deviceUsers(path: string, { signal }: CallOptions = {}): Promise<string[]> {
  return abandonable(`the users of ${path} to be listed`, signal, async () => {
    const number = await deviceNumber(path);
    const users = [...(await mountsOf(number)), ...(await loopsOver(number)), ...(await processesWithOpen(number))];
    if (users.length === 0 && (await isClaimed(path))) return ['mounted in another namespace, or held exclusively'];
    return users;
  });
}

async function mountsOf(number: string): Promise<string[]> {
  const users = [];
  for (const { device, type, root, mountPoint } of await readMounts()) {
    const mayBeDeviceNode = root !== '/' && (type === 'devtmpfs' || type === 'tmpfs');
    if (device === number) users.push(`mounted on ${mountPoint}`);
    else if (mayBeDeviceNode && (await isNodeOf(number, mountPoint))) users.push(`bound to ${mountPoint}`);
  }
  return users;
}

async function loopsOver(number: string): Promise<string[]> {
  const users = [];
  for (const { name, backingFile } of await listLoops()) {
    // Kubelet puts a loop device over each raw block volume, by way of a bind mount that `mountsOf` finds.
    if (backingFile.startsWith('/dev/') && (await isNodeOf(number, backingFile))) users.push(`under /dev/${name}`);
  }
  return users;
}

function isNodeOf(number: string, path: string): Promise<boolean> {
  return freshStatus(path).then(
    (status) => status.blockDevice === number,
    () => false,
  );
}

async function processesWithOpen(number: string): Promise<string[]> {
  const users = [];
  for (const pid of await readdir('/proc')) {
    if (!/^\d+$/.test(pid)) continue;
    const descriptors = (await tolerate(readdir(`/proc/${pid}/fd`), 'ENOENT', 'ESRCH', 'EACCES', 'EPERM')) ?? [];
    if (!descriptors.some((name) => cachedStatus(`/proc/${pid}/fd/${name}`)?.blockDevice === number)) continue;
    const program = await tolerate(readSysfs(`/proc/${pid}/comm`), 'ENOENT', 'ESRCH');
    if (program !== undefined) users.push(`open in process ${pid} (${program})`);
  }
  return users;
}

async function isClaimed(path: string): Promise<boolean> {
  try {
    return await withOpen(path, constants.O_RDONLY | constants.O_EXCL, async () => false);
  } catch (error) {
    if (hasCode(error, 'EBUSY')) return true;
    throw error;
  }
}
