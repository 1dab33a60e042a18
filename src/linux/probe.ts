import { constants } from 'node:fs';
import { CephError } from '../ceph/support/errors.js';
import { throwIfCancelled, type CallOptions } from '../ceph/support/wait.js';
import { describeDevice, flushDevice } from './block-device.js';
import { hasFormatMark } from './format-mark.js';
import { runProgram } from './program.js';
import { readExactly } from './raw-io.js';
import { abandonable, withOpen } from './system-call.js';

const MIB = 2 ** 20;
const HEAD_BYTES = 4 * MIB;
const TAIL_BYTES = 2 * MIB;
const SAMPLES = 64;
const SAMPLE_BYTES = 16 * 1024;
/** Where ext4 keeps its first spare superblock, with 1 KiB and with 4 KiB blocks. */
const SPARE_SUPERBLOCKS = [8 * MIB, 128 * MIB];
const XFS_IN_PROGRESS_OFFSET = 126;
const BLKID_FOUND_NOTHING = 2;

export interface Extent {
  offset: number;
  length: number;
}

export type DeviceContent =
  | { kind: 'blank' }
  /** `type` is blkid's name for it, such as "ext4". */
  | { kind: 'file-system'; type: string }
  /** What an interrupted `formatIfBlank` left on a device that was blank. */
  | { kind: 'unfinished' }
  /** Anything else, in words that follow "it holds". */
  | { kind: 'other'; description: string };

export interface ProbeOptions extends CallOptions {
  /**
   * Every part of the device that may ever have been written, if the storage can tell. All of it is then read, which
   * makes "blank" certain. Without it, both ends of the device are read, and samples from between them.
   */
  written?: readonly Extent[] | undefined;
}

/** Says what a device holds. A device that cannot be read, or that holds several signatures, is an error. */
export async function probeDevice(path: string, { written, signal }: ProbeOptions = {}): Promise<DeviceContent> {
  const { size } = await describeDevice(path);
  if (size === 0) throw new CephError('ENXIO', `cannot probe ${path}: it has no size, so nothing is attached to it`);
  await flushDevice(path, { signal });
  const signature = await readSignature(path, signal);
  return abandonable(`${path} to be read`, signal, () =>
    withOpen(path, constants.O_RDONLY, async (descriptor): Promise<DeviceContent> => {
      const device = { path, descriptor, size };
      // mkfs.xfs writes its superblock first, with a flag that it clears last.
      const halfMade =
        signature?.kind === 'file-system' &&
        signature.type === 'xfs' &&
        (await readExactly(device, XFS_IN_PROGRESS_OFFSET, 1))[0] !== 0;
      if (signature && !halfMade) return signature;
      if (await hasFormatMark(device)) return { kind: 'unfinished' };
      if (halfMade)
        return { kind: 'other', description: "an XFS file system that somebody else's mkfs did not finish" };

      const zeros = Buffer.alloc(MIB);
      for (const { offset, length } of piecesOf([...likelyPlaces(size, !written), ...(written ?? [])], size)) {
        throwIfCancelled(signal, `${path} to be read`);
        const bytes = await readExactly(device, offset, length);
        if (bytes.equals(zeros.subarray(0, length))) continue;
        return { kind: 'other', description: `unrecognised data at byte ${offset + bytes.findIndex(Boolean)}` };
      }
      return { kind: 'blank' };
    }),
  );
}

/** blkid also finds nothing on a device that it cannot read, so undefined proves nothing. */
async function readSignature(path: string, signal: AbortSignal | undefined): Promise<DeviceContent | undefined> {
  const accept = [0, BLKID_FOUND_NOTHING];
  const { status, stdout, stderr } = await runProgram(['blkid', '--probe', '--output', 'export', path], {
    accept,
    signal,
  });
  if (status === BLKID_FOUND_NOTHING) {
    if (stderr.trim()) throw new CephError('EIO', `cannot probe ${path}: ${stderr.trim()}`);
    return undefined;
  }
  const field = (name: string): string | undefined => new RegExp(`^${name}=(.*)$`, 'm').exec(stdout)?.[1];
  const [type, table] = [field('TYPE'), field('PTTYPE')];
  if (type && field('USAGE') === 'filesystem') return { kind: 'file-system', type };
  return { kind: 'other', description: table ? `a ${table} partition table` : `a ${type ?? 'nameless'} signature` };
}

function likelyPlaces(size: number, withSamples: boolean): Extent[] {
  const ends = [
    { offset: 0, length: HEAD_BYTES },
    { offset: Math.max(size - TAIL_BYTES, 0), length: TAIL_BYTES },
  ];
  if (!withSamples) return ends;
  const spread = Array.from({ length: SAMPLES }, (_, index) => Math.floor((size / SAMPLES / 4096) * index) * 4096);
  return [...ends, ...[...SPARE_SUPERBLOCKS, ...spread].map((offset) => ({ offset, length: SAMPLE_BYTES }))];
}

/** The parts of the extents that lie within the device, a MiB at most at a time. */
function* piecesOf(extents: readonly Extent[], size: number): Generator<Extent> {
  for (const extent of extents) {
    const end = Math.min(extent.offset + extent.length, size);
    for (let offset = extent.offset; offset < end; offset += MIB) yield { offset, length: Math.min(MIB, end - offset) };
  }
}
