// The structures of <linux/fuse.h>, in the host's byte order, which is little-endian wherever the addon builds.
import { constants } from 'node:os';
import { DecodeError, Decoder, type Timestamp } from '../ceph/encoding/decoder.js';
import { Encoder } from '../ceph/encoding/encoder.js';
import { CephError } from '../ceph/support/errors.js';
import type { Attributes, Entry, MissingEntry, OpenFile } from './file-system.js';

/** The members of enum fuse_opcode that we answer. */
export const Opcode = {
  lookup: 1,
  forget: 2,
  getattr: 3,
  setattr: 4,
  readlink: 5,
  symlink: 6,
  mknod: 8,
  mkdir: 9,
  unlink: 10,
  rmdir: 11,
  rename: 12,
  link: 13,
  open: 14,
  read: 15,
  write: 16,
  statfs: 17,
  release: 18,
  fsync: 20,
  setxattr: 21,
  getxattr: 22,
  listxattr: 23,
  removexattr: 24,
  flush: 25,
  init: 26,
  opendir: 27,
  releasedir: 29,
  fsyncdir: 30,
  getlk: 31,
  setlk: 32,
  setlkw: 33,
  create: 35,
  interrupt: 36,
  batchForget: 42,
  fallocate: 43,
  readdirplus: 44,
  rename2: 45,
  lseek: 46,
  syncfs: 50,
} as const;

export const IN_HEADER_BYTES = 40;
export const OUT_HEADER_BYTES = 16;
export const ENTRY_BYTES = 128;
export const SMALLEST_PAGE = 4096;
export const LARGEST_IO = 2 ** 20;
/** The kernel refuses to fill a buffer that could not hold the largest write. */
export const READ_BUFFER_BYTES = LARGEST_IO + SMALLEST_PAGE;

/** A year: for ever in effect, and far from any overflow in the kernel. */
const LONGEST_VALIDITY_SECONDS = 365 * 24 * 3600;
const ATTRIBUTE_BYTES = 88;

const FOPEN_FLAGS: readonly [option: Exclude<keyof OpenFile, 'handle'>, flag: number][] = [
  ['directIo', 1 << 0],
  ['keepCache', 1 << 1],
  ['cacheListing', 1 << 3],
  ['noFlush', 1 << 5],
  ['parallelWrites', 1 << 6],
];

/** Reads a request's arguments. The bytes are reused for the next request, so whatever is kept is copied out. */
export class Arguments extends Decoder {
  readonly #bytes: Buffer;
  readonly #keep: (view: Buffer) => Buffer;

  constructor(bytes: Buffer, keep: (view: Buffer) => Buffer) {
    super(bytes);
    this.#bytes = bytes;
    this.#keep = keep;
  }

  /** A NUL-terminated name. */
  name(): Buffer {
    const end = this.#bytes.indexOf(0, this.offset);
    if (end <= this.offset) throw new DecodeError('a name is empty or has no end');
    const name = Buffer.from(this.raw(end - this.offset));
    this.skip(1);
    return name;
  }

  /** Bytes for the file system to keep. */
  data(length: number): Buffer {
    return this.#keep(this.raw(length));
  }

  /** An offset or size that changes the file, and so must be exact. */
  position(): number {
    const position = this.roughPosition();
    if (!Number.isSafeInteger(position)) throw new CephError('EFBIG', 'a file cannot reach 2^53 bytes');
    return position;
  }

  /** An offset to read from. Beyond 2^53 it is past the end of any file, however it is rounded. */
  roughPosition(): number {
    return this.u32() + this.u32() * 2 ** 32;
  }

  /** Linux clamps a time that a file system cannot hold. */
  seconds(): number {
    const seconds = this.u32() + this.i32() * 2 ** 32;
    return Math.max(Math.min(seconds, 2 ** 52), -(2 ** 52));
  }
}

/** Starts a reply or notification, leaving room for the header that `sealMessage` fills in. */
export function newMessage(bodyBytes = 0): Encoder {
  return new Encoder(OUT_HEADER_BYTES + bodyBytes).u32(0).u32(0).u32(0).u32(0);
}

/** struct fuse_out_header. `status` is 0, a negative errno, or for a notification its code. */
export function sealMessage(head: Buffer, length: number, status: number, uniqueLow = 0, uniqueHigh = 0): Buffer {
  head.writeUInt32LE(length, 0);
  head.writeInt32LE(status, 4);
  head.writeUInt32LE(uniqueLow, 8);
  head.writeUInt32LE(uniqueHigh, 12);
  return head;
}

function validity(seconds: number): Timestamp {
  const bounded = seconds > 0 ? Math.min(seconds, LONGEST_VALIDITY_SECONDS) : 0;
  return { seconds: Math.floor(bounded), nanoseconds: Math.floor((bounded % 1) * 1e9) };
}

/** struct fuse_attr. */
function putAttributes(out: Encoder, attributes: Attributes): Encoder {
  const { atime, mtime, ctime } = attributes;
  out.u64(attributes.inode).u64(attributes.size).u64(attributes.blocks);
  out.i64(atime.seconds).i64(mtime.seconds).i64(ctime.seconds);
  out.u32(atime.nanoseconds).u32(mtime.nanoseconds).u32(ctime.nanoseconds);
  out.u32(attributes.mode).u32(attributes.links).u32(attributes.uid).u32(attributes.gid);
  return out.u32(attributes.rdev).u32(attributes.blockSize).u32(0);
}

/** struct fuse_attr_out. */
export function attributesReply(attributes: Attributes): Encoder {
  const { seconds, nanoseconds } = validity(attributes.validSeconds);
  const out = newMessage(16 + ATTRIBUTE_BYTES).u64(seconds);
  return putAttributes(out.u32(nanoseconds).u32(0), attributes);
}

/** struct fuse_entry_out. Node ids are never reused while the kernel knows them, so the generation is always 0. */
export function putEntry(out: Encoder, entry: Entry | MissingEntry): Encoder {
  const name = validity(entry.validSeconds);
  const attributes = validity(entry.node === undefined ? 0 : entry.attributes.validSeconds);
  out.u64(entry.node ?? 0).u64(0);
  out.u64(name.seconds).u64(attributes.seconds).u32(name.nanoseconds).u32(attributes.nanoseconds);
  return entry.node === undefined ? out.zeros(ATTRIBUTE_BYTES) : putAttributes(out, entry.attributes);
}

export function entryReply(entry: Entry | MissingEntry): Encoder {
  return putEntry(newMessage(ENTRY_BYTES), entry);
}

/** struct fuse_open_out. */
export function putOpenFile(out: Encoder, file: OpenFile): Encoder {
  const flags = FOPEN_FLAGS.reduce((all, [option, flag]) => (file[option] ? all | flag : all), 0);
  return out.u64(file.handle).u32(flags).u32(0);
}

/**
 * The errno for what a file system threw, or undefined if it names none. ENOSYS does not count: the kernel would stop
 * sending that operation, and from then on report every fsync, say, as a success.
 */
export function errnoOf(error: unknown): number | undefined {
  const code = error instanceof Error && 'code' in error ? String(error.code) : '';
  if (code === 'ENOSYS') return undefined;
  if (error instanceof CephError) return error.errno;
  return Object.hasOwn(constants.errno, code) ? constants.errno[code as keyof typeof constants.errno] : undefined;
}
