import { constants } from 'node:fs';
import { AT_FDCWD, call, callInThread, check } from './system-call.js';

const STATX_BYTES = 256;
const STATX_BASIC_STATS = 0x7ff;
const AT_STATX_FORCE_SYNC = 0x2000;
const AT_STATX_DONT_SYNC = 0x4000;

export interface FileStatus {
  inode: bigint;
  /** The "major:minor" of the file system that holds the file. */
  fileSystem: string;
  /** The "major:minor" that the file stands for, if it is a block device. */
  blockDevice: string | undefined;
}

function decodeStatx(statx: Buffer): FileStatus {
  const numberAt = (offset: number): string => `${statx.readUInt32LE(offset)}:${statx.readUInt32LE(offset + 4)}`;
  const isBlockDevice = (statx.readUInt16LE(28) & constants.S_IFMT) === constants.S_IFBLK;
  return {
    inode: statx.readBigUInt64LE(32),
    fileSystem: numberAt(136),
    blockDevice: isBlockDevice ? numberAt(128) : undefined,
  };
}

/** Asks the file's server, if it has one, which also refreshes what the kernel knows. */
export async function freshStatus(path: string): Promise<FileStatus> {
  const statx = Buffer.alloc(STATX_BYTES);
  check(await callInThread('statx', AT_FDCWD, path, AT_STATX_FORCE_SYNC, STATX_BASIC_STATS, statx), `stat ${path}`);
  return decodeStatx(statx);
}

/** What the kernel has cached, for a path whose lookup cannot block. Undefined if it is out of reach. */
export function cachedStatus(path: string): FileStatus | undefined {
  const statx = Buffer.alloc(STATX_BYTES);
  const result = call('statx', AT_FDCWD, path, AT_STATX_DONT_SYNC, STATX_BASIC_STATS, statx);
  return result < 0 ? undefined : decodeStatx(statx);
}

/** The kernel's 32-bit dev_t, from "major:minor". */
export function encodeDeviceNumber(text: string): number {
  const [major = 0, minor = 0] = text.split(':').map(Number);
  return ((minor & 0xff) | (major << 8) | ((minor & ~0xff) << 12)) >>> 0;
}
