/** The NBD protocol's numbers. All fields are big-endian. */
import { hasCode } from '../ceph/support/errors.js';
import type { BlockDevice } from './block-device.js';

export const Magic = {
  greeting: 0x4e42444d41474943n,
  option: 0x49484156454f5054n,
  optionReply: 0x0003e889045565a9n,
  request: 0x25609513,
  reply: 0x67446698,
} as const;

export const Command = { read: 0, write: 1, disconnect: 2, flush: 3, trim: 4, writeZeroes: 6 } as const;
export const CommandFlag = { fua: 1 << 0, noHole: 1 << 1 } as const;

/** The longest read or write, which is also the most that Linux sends. */
export const LONGEST_PAYLOAD = 32 * 2 ** 20;

const ExportFlag = {
  hasFlags: 1 << 0,
  readOnly: 1 << 1,
  flush: 1 << 2,
  fua: 1 << 3,
  trim: 1 << 5,
  writeZeroes: 1 << 6,
  multiConnection: 1 << 8,
} as const;

export function exportFlags({ readOnly }: Pick<BlockDevice, 'readOnly'>): number {
  const { hasFlags, flush, fua, trim, writeZeroes, multiConnection } = ExportFlag;
  return hasFlags | multiConnection | flush | (readOnly ? ExportFlag.readOnly : fua | trim | writeZeroes);
}

/** The `error` field of a reply. */
export function wireError(error: unknown): number {
  if (hasCode(error, 'EPERM', 'EACCES', 'EROFS')) return 1;
  if (hasCode(error, 'ENOMEM')) return 12;
  if (hasCode(error, 'EINVAL')) return 22;
  if (hasCode(error, 'ENOSPC', 'EDQUOT', 'EFBIG')) return 28;
  if (hasCode(error, 'ESHUTDOWN')) return 108;
  return 5;
}
