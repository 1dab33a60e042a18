import { CephError, hasCode, toError } from '../ceph/support/errors.js';
import type { CallOptions } from '../ceph/support/wait.js';
import { describeDevice } from './block-device.js';
import { eraseFormatMark, writeFormatMark } from './format-mark.js';
import { probeDevice, type DeviceContent, type ProbeOptions } from './probe.js';
import { runProgram } from './program.js';
import { abandonable } from './system-call.js';

export const FILE_SYSTEM_TYPES = ['ext4', 'xfs'] as const;
export type FileSystemType = (typeof FILE_SYSTEM_TYPES)[number];

export interface MountedVolume {
  device: string;
  mountPoint: string;
  type: FileSystemType;
}

/** Hiding shorter values, such as the 1 of `-m1`, would only garble the message. */
const SHORTEST_HIDDEN = 4;

type Command = [program: string, ...args: string[]];

interface Tools {
  /** Must not discard: that is slow on a large volume, and would erase the format mark. */
  make(device: string, options: readonly string[] | undefined): Command;
  /** The flag that has mkfs check its arguments and write nothing. */
  dryRun: string;
  check?: { command(device: string): Command; accept: readonly number[] };
  /** Prints the size, for `geometry` to find. */
  describe(volume: MountedVolume): Command;
  geometry: RegExp;
  grow(volume: MountedVolume): Command;
}

const TOOLS: Record<FileSystemType, Tools> = {
  ext4: {
    make: (device, options = ['-m0', '-Elazy_itable_init=1,lazy_journal_init=1']) => [
      'mkfs.ext4',
      '-F',
      '-Enodiscard',
      // Otherwise ext4 goes on taking writes after it has lost some. A later -e, or the mount option `errors`, wins.
      '-eremount-ro',
      ...options.map(keepNoDiscard),
      device,
    ],
    dryRun: '-n',
    // 1 and 2 mean that errors were corrected.
    check: { command: (device) => ['e2fsck', '-p', device], accept: [0, 1, 2, 3] },
    describe: ({ device }) => ['dumpe2fs', '-h', device],
    geometry: /^Block count: +(?<blocks>\d+)$.*?^Block size: +(?<blockSize>\d+)$/ms,
    grow: ({ device }) => ['resize2fs', device],
  },
  // XFS has no check to run: mounting replays its log.
  xfs: {
    make: (device, options = []) => [
      'mkfs.xfs',
      '-f',
      '-K',
      ...(options.some((option) => option.includes('reflink')) ? [] : ['-m', 'reflink=0']),
      ...options,
      device,
    ],
    dryRun: '-N',
    describe: ({ mountPoint }) => ['xfs_growfs', '-n', mountPoint],
    geometry: /^data +=\s+bsize=(?<blockSize>\d+) +blocks=(?<blocks>\d+)/m,
    grow: ({ mountPoint }) => ['xfs_growfs', '-d', mountPoint],
  },
};

/** mke2fs heeds only its last -E. */
function keepNoDiscard(option: string, index: number, options: readonly string[]): string {
  return options[index - 1] === '-E' ? `nodiscard,${option}` : option.replace(/^-E(?=.)/, '-Enodiscard,');
}

/** What the options hold besides flags and the names before `=`. mkfs echoes them, and they may be sensitive. */
function valuesIn(options: readonly string[] = []): string[] {
  const parts = options.flatMap((option) => option.replace(/^-[A-Za-z]/, '').split(','));
  return parts.map((part) => part.replace(/^[a-z_-]+=/, '')).filter((value) => value.length >= SHORTEST_HIDDEN);
}

function describe(content: DeviceContent): string {
  if (content.kind === 'file-system') return `a file system of type ${content.type}`;
  return content.kind === 'other' ? content.description : 'no file system';
}

export interface FormatOptions extends ProbeOptions {
  /** Arguments for mkfs, in place of the defaults. */
  mkfsOptions?: readonly string[] | undefined;
}

/**
 * Leaves a file system of this type on the device, making one only if the device is blank. Safe to repeat after being
 * killed at any point. Fails with EEXIST if the device holds anything else, and with EROFS if it is blank but read-only.
 */
export async function formatIfBlank(
  device: string,
  type: FileSystemType,
  options: FormatOptions = {},
): Promise<'formatted' | 'existing'> {
  const { signal } = options;
  const isWanted = (content: DeviceContent): boolean => content.kind === 'file-system' && content.type === type;
  const { readOnly } = await describeDevice(device);
  const before = await probeDevice(device, options);
  if (before.kind === 'blank' || before.kind === 'unfinished') {
    if (readOnly)
      throw new CephError('EROFS', `${device} holds no file system, and is read-only so cannot be given one`);
    await checkMkfsOptions(device, TOOLS[type], options);
    await abandonable(`${device} to be written`, signal, () => writeFormatMark(device));
    await runProgram(TOOLS[type].make(device, options.mkfsOptions), { hidden: valuesIn(options.mkfsOptions), signal });
    const after = await probeDevice(device, options);
    if (!isWanted(after))
      throw new CephError('EINVAL', `mkfs.${type} left ${describe(after)} on ${device}: check its options`);
  } else if (!isWanted(before)) {
    throw new CephError('EEXIST', `${device} holds ${describe(before)}, not ${type}; it will not be formatted`);
  }
  if (!readOnly) await abandonable(`${device} to be written`, signal, () => eraseFormatMark(device));
  return isWanted(before) ? 'existing' : 'formatted';
}

/** Makes the repairs that are safe without a person, on an unmounted, writable device. Fails if more are needed. */
export async function checkFileSystem(
  device: string,
  type: FileSystemType,
  { signal }: CallOptions = {},
): Promise<void> {
  const { check } = TOOLS[type];
  if (check) await runProgram(check.command(device), { accept: check.accept, signal });
}

/** Whether the device is larger than its file system. Stays true if the rest is too small for the file system to use. */
export async function needsGrowing(volume: MountedVolume, { signal }: CallOptions = {}): Promise<boolean> {
  const tools = TOOLS[volume.type];
  const command = tools.describe(volume);
  const found = tools.geometry.exec((await runProgram(command, { signal })).stdout)?.groups;
  if (!found) throw new CephError('EIO', `${command.join(' ')} did not print the file system's size`);
  return (await describeDevice(volume.device)).size >= (Number(found.blocks) + 1) * Number(found.blockSize);
}

/** Grows a mounted file system to fill its device, if it does not already. For ext4 that takes CAP_SYS_RESOURCE. */
export async function growFileSystem(volume: MountedVolume, { signal }: CallOptions = {}): Promise<void> {
  if (await needsGrowing(volume, { signal })) await runProgram(TOOLS[volume.type].grow(volume), { signal });
}

/** A dry run tells a mistake in the options from a device that fails. */
async function checkMkfsOptions(device: string, tools: Tools, { mkfsOptions, signal }: FormatOptions): Promise<void> {
  if (!mkfsOptions?.length) return;
  if (mkfsOptions.join('').includes('\0')) throw new CephError('EINVAL', 'mkfsOptions: there is a NUL character');
  try {
    await runProgram(tools.make(device, [tools.dryRun, ...mkfsOptions]), { hidden: valuesIn(mkfsOptions), signal });
  } catch (error) {
    throw hasCode(error, 'EIO') ? new CephError('EINVAL', `mkfsOptions: ${toError(error).message}`) : error;
  }
}
