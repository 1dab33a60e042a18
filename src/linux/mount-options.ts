import { CephError } from '../ceph/support/errors.js';
import { optionName } from '../ceph/support/redact.js';

/** The flags of mount(2). */
export const MS = {
  readOnly: 1,
  noSuid: 2,
  noDev: 4,
  noExec: 8,
  synchronous: 16,
  dirSync: 128,
  noSymfollow: 256,
  noAtime: 1024,
  noDirAtime: 2048,
  silent: 1 << 15,
  relAtime: 1 << 21,
  iVersion: 1 << 23,
  strictAtime: 1 << 24,
  lazyTime: 1 << 25,
};

export const ATIME_FLAGS = MS.noAtime | MS.relAtime | MS.strictAtime;

/** A flag, the option that sets it, and the one that clears it. */
const FLAG_OPTIONS: readonly [flag: number, set: string, clear?: string][] = [
  [MS.readOnly, 'ro', 'rw'],
  [MS.noSuid, 'nosuid', 'suid'],
  [MS.noDev, 'nodev', 'dev'],
  [MS.noExec, 'noexec', 'exec'],
  [MS.synchronous, 'sync', 'async'],
  [MS.dirSync, 'dirsync'],
  [MS.noSymfollow, 'nosymfollow', 'symfollow'],
  [MS.noAtime, 'noatime', 'atime'],
  [MS.noDirAtime, 'nodiratime', 'diratime'],
  [MS.silent, 'silent', 'loud'],
  [MS.relAtime, 'relatime', 'norelatime'],
  [MS.iVersion, 'iversion', 'noiversion'],
  [MS.strictAtime, 'strictatime', 'nostrictatime'],
  [MS.lazyTime, 'lazytime', 'nolazytime'],
];

/** Options that speak to fstab's readers, not to the kernel. */
const FOR_FSTAB = /^(defaults|_netdev|auto|noauto|nofail|nouser|comment=.*|x-.*)$/;
/** Options that would make mount(8) do something other than mount the volume. */
const OTHER_OPERATIONS = /^(remount|move|loop(=.*)?|r?(bind|shared|slave|private|unbindable)|X-.*)$/;

export interface MountOptions {
  /** Bits of `MS`. */
  flags: number;
  /** The options that are left for the file system. */
  data: string[];
}

function refusal(option: string, problem: string): CephError {
  return new CephError('EINVAL', `mount option ${optionName(option)} ${problem}`);
}

/** An SELinux context has commas, inside quotes. */
export function splitMountOptions(options: string): string[] {
  if (options.split('"').length % 2 === 0) throw refusal(options, 'has an open quote');
  if (options.includes('\0')) throw refusal(options, 'has a NUL character');
  return (options.match(/(?:"[^"]*"|[^,"])+/g) ?? []).map((option) => option.trim()).filter(Boolean);
}

/** Reads options as mount(8) does: each element may hold several, and a later one overrides an earlier one. */
export function parseMountOptions(options: readonly string[]): MountOptions {
  let flags = 0;
  const data: string[] = [];
  for (const option of options.flatMap(splitMountOptions)) {
    if (OTHER_OPERATIONS.test(option)) throw refusal(option, 'is not supported');
    const [flag, set] = FLAG_OPTIONS.find((names) => names.includes(option)) ?? [];
    if (flag === undefined) {
      if (!FOR_FSTAB.test(option)) data.push(option);
    } else if (option === set) {
      flags = (flag & ATIME_FLAGS ? flags & ~ATIME_FLAGS : flags) | flag;
    } else {
      flags &= ~flag;
    }
  }
  return { flags, data };
}
