import { closeSync } from 'node:fs';
import { constants } from 'node:os';
import { CephError } from '../ceph/support/errors.js';
import { optionName } from '../ceph/support/redact.js';
import type { CallOptions } from '../ceph/support/wait.js';
import { findMount } from './mount-info.js';
import { ATIME_FLAGS, MS, parseMountOptions } from './mount-options.js';
import {
  abandonable,
  AT_FDCWD,
  call,
  callInThread,
  check,
  O_CLOEXEC,
  O_PATH,
  systemError,
  withOpen,
} from './system-call.js';

const { EBUSY, EINVAL, ENODEV, ENOENT, ENOSYS } = constants.errno;

const MNT_FORCE = 1;
const MNT_DETACH = 2;
const OPEN_TREE_CLONE = 1;
const AT_EMPTY_PATH = 0x1000;
const MOVE_MOUNT_F_EMPTY_PATH = 0x04;
const MOVE_MOUNT_T_SYMLINKS = 0x10;
const FSOPEN_CLOEXEC = 1;
const FSCONFIG_SET_FLAG = 0;
const FSCONFIG_SET_STRING = 1;
/** fsconfig(2) refuses a longer value, which mount(2) may take. */
const FSCONFIG_VALUE_BYTES = 255;
/** mount(2) takes one page of options, and silently cuts off the rest. */
const OPTIONS_BYTES = 4096;

const MOUNT_ATTR_ATIME = 0x70;
/** The flags that each mount has for itself, and their MOUNT_ATTR_ values. */
const MOUNT_ATTRIBUTES: readonly [flag: number, attribute: number][] = [
  [MS.readOnly, 0x1],
  [MS.noSuid, 0x2],
  [MS.noDev, 0x4],
  [MS.noExec, 0x8],
  [MS.noAtime, 0x10],
  [MS.strictAtime, 0x20],
  [MS.noDirAtime, 0x80],
  [MS.noSymfollow, 0x200000],
];

export interface MountRequest {
  source: string;
  target: string;
  type: string;
  /** As mount(8) takes them. */
  options?: readonly string[] | undefined;
}

/** Mounts a file system. An option that it rejects is EINVAL, and is named without its value. */
export async function mount(
  { source, target, type, options = [] }: MountRequest,
  { signal }: CallOptions = {},
): Promise<void> {
  const { flags, data } = parseMountOptions(options);
  const text = data.join(',');
  if (Buffer.byteLength(text) >= OPTIONS_BYTES) {
    throw new CephError('EINVAL', `the mount options for ${target} are longer than ${OPTIONS_BYTES - 1} bytes`);
  }
  const result = await abandonable(`${source} to be mounted on ${target}`, signal, () =>
    callInThread('mount', source, target, type, flags, text),
  );
  if (result < 0) throw systemError(result, `mount ${source} (${type}) on ${target}`, explain(result, type, data));
}

function explain(result: number, type: string, data: readonly string[]): string | undefined {
  if (result === -ENODEV) return 'the kernel lacks this file system';
  if (result !== -EINVAL) return undefined;
  const rejected = rejectedOption(type, data);
  if (rejected === undefined)
    return 'the file system is damaged, or the options do not suit it; the kernel log says which';
  return `mount option ${optionName(rejected)} is not accepted`;
}

/** mount(2) does not say which option it disliked, but the newer interface takes them one at a time. */
export function rejectedOption(type: string, data: readonly string[]): string | undefined {
  return data.find((option) => !isAccepted(type, option));
}

function isAccepted(type: string, option: string): boolean {
  const context = call('fsopen', type, FSOPEN_CLOEXEC);
  if (context < 0) return true;
  try {
    const [key = '', value] = option.replaceAll('"', '').split(/=(.*)/s);
    if (/^(fs|def|root)?context$/.test(key) && Buffer.byteLength(value ?? '') > FSCONFIG_VALUE_BYTES) return true;
    const command = value === undefined ? FSCONFIG_SET_FLAG : FSCONFIG_SET_STRING;
    return call('fsconfig', context, command, key, value ?? 0, 0) !== -EINVAL;
  } finally {
    closeSync(context);
  }
}

/** struct mount_attr. It only adds restrictions: a bind is never more permissive than its source. */
function mountAttributes(flags: number): Int32Array {
  const set = MOUNT_ATTRIBUTES.reduce((all, [flag, attribute]) => (flags & flag ? all | attribute : all), 0);
  return Int32Array.of(set, 0, flags & ATIME_FLAGS ? MOUNT_ATTR_ATIME : 0, 0, 0, 0, 0, 0);
}

/**
 * Binds a directory or file onto `target`. Options of the file system as a whole were settled when it was mounted, and
 * are passed over. "ro" on a device node does not stop writes to the device: use a read-only loop device for that.
 *
 * The mount appears with its flags already set. Binding and then remounting would leave it writable after a crash
 * between the two, and always in the namespaces to which it propagates.
 */
export async function bindMount(
  source: string,
  target: string,
  { options = [], signal }: CallOptions & Pick<MountRequest, 'options'> = {},
): Promise<void> {
  const attributes = mountAttributes(parseMountOptions(options).flags);
  const action = `bind ${source} to ${target}`;
  await abandonable(`${source} to be bound to ${target}`, signal, async () => {
    const tree = check(await callInThread('open_tree', AT_FDCWD, source, OPEN_TREE_CLONE | O_CLOEXEC), action);
    try {
      const result = await callInThread('mount_setattr', tree, '', AT_EMPTY_PATH, attributes, attributes.byteLength);
      if (result < 0) throw systemError(result, action, result === -ENOSYS ? 'this needs Linux 5.12' : undefined);
      const how = MOVE_MOUNT_F_EMPTY_PATH | MOVE_MOUNT_T_SYMLINKS;
      check(await callInThread('move_mount', tree, '', AT_FDCWD, target, how), action);
    } finally {
      await callInThread('close', tree);
    }
  });
}

export interface UnmountOptions extends CallOptions {
  /** Cuts a FUSE or network file system off from its server. All I/O on it and its binds fails, and dirty data is lost. */
  force?: boolean;
  /** Takes the mount out of the tree even if it is in use. The file system lives on until its last user goes. */
  lazy?: boolean;
}

/** Unmounts all that is mounted on `target`, dead FUSE mounts too. Nothing there, or no such path, is fine. */
export function unmount(target: string, options: UnmountOptions = {}): Promise<void> {
  return abandonable(`${target} to be unmounted`, options.signal, async () => {
    while (await removeMount(target, options));
  });
}

/** Unmounts only the mount that shows on `target`, and so uncovers any that lies beneath it. */
export async function unmountTop(target: string, options: UnmountOptions = {}): Promise<void> {
  await abandonable(`${target} to be unmounted`, options.signal, () => removeMount(target, options));
}

/** Returns whether there was a mount. */
async function removeMount(target: string, { force, lazy }: UnmountOptions): Promise<boolean> {
  const result = await callInThread('umount2', target, (force ? MNT_FORCE : 0) | (lazy ? MNT_DETACH : 0));
  if (result === 0) return true;
  // EINVAL is also the answer for a mount that is locked in place.
  if ((result === -EINVAL || result === -ENOENT) && !(await findMount(target))) return false;
  throw systemError(result, `unmount ${target}`);
}

/** Fails all I/O on a FUSE mount and its binds, and leaves them in place: it is forced while we keep it busy. */
export function abortFuse(target: string): Promise<void> {
  return withOpen(target, O_PATH, async () => {
    const result = await callInThread('umount2', target, MNT_FORCE);
    if (result !== -EBUSY) check(result, `abort the FUSE mount on ${target}`);
  });
}
