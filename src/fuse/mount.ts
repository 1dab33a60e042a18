import { closeSync, constants, openSync, readlinkSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { Decoder } from '../ceph/encoding/decoder.js';
import { CephError, hasCode, tolerate } from '../ceph/support/errors.js';
import { throwIfCancelled, type CallOptions } from '../ceph/support/wait.js';
import { findMount, mount, readNow, systemError, unmount, writeNow } from '../linux/index.js';
import { withBlockDevice, type BlockDeviceChoice } from './block-mount.js';
import {
  IN_HEADER_BYTES,
  LARGEST_IO,
  newMessage,
  Opcode,
  READ_BUFFER_BYTES,
  sealMessage,
  SMALLEST_PAGE,
} from './protocol.js';

const MAJOR = 7;
const MINOR = 41;
/** Linux 5.11, the first with HANDLE_KILLPRIV_V2. */
const OLDEST_MINOR = 33;
const BACKGROUND_REQUESTS = 256;
/** With 64 KiB pages the kernel would otherwise ask for more than `LARGEST_IO` at once. */
const READ_LIMIT = `max_read=${LARGEST_IO}`;

const FLAG = {
  asyncRead: 1n << 0n,
  posixLocks: 1n << 1n,
  exportSupport: 1n << 4n,
  bigWrites: 1n << 5n,
  dontMask: 1n << 6n,
  flockLocks: 1n << 10n,
  autoInvalidateData: 1n << 12n,
  readdirPlus: 1n << 13n,
  asyncDirectIo: 1n << 15n,
  parallelDirOps: 1n << 18n,
  posixAcl: 1n << 20n,
  maxPages: 1n << 22n,
  cacheSymlinks: 1n << 23n,
  killPrivilegesV2: 1n << 28n,
  extended: 1n << 30n,
  hasExpireOnly: 1n << 35n,
  directIoMmap: 1n << 36n,
  hasResend: 1n << 39n,
  allowIdmap: 1n << 40n,
  hasSyncfs: 1n << 44n,
};

const ALWAYS_WANTED =
  FLAG.asyncRead |
  FLAG.bigWrites |
  FLAG.readdirPlus |
  FLAG.asyncDirectIo |
  FLAG.parallelDirOps |
  FLAG.maxPages |
  FLAG.cacheSymlinks |
  FLAG.killPrivilegesV2 |
  FLAG.extended |
  FLAG.directIoMmap;

export interface FuseMountOptions extends CallOptions {
  /** What the mount table shows as the source. */
  source: string;
  /** The mount's type is "fuse." and this. */
  subtype: string;
  /** As mount(8) takes them. `allow_other` and `default_permissions` are always on. */
  options?: readonly string[] | undefined;
  /** Send locks to the file system. Otherwise the kernel keeps them, and they hold on this node only. */
  locks?: boolean;
  /** Have each read refresh attributes that have expired, and drop the file's pages if its mtime has changed. */
  autoInvalidateData?: boolean;
  /** `lookup` takes "." and "..", also in a node that the kernel has forgotten, so file handles outlive its cache. */
  fileHandles?: boolean;
  /** The kernel enforces POSIX ACLs. The file system stores them, keeps them in step with modes, and applies the umask. */
  acls?: boolean;
  /** From Linux 6.12, allow id-mapped mounts of this one. The kernel then names no caller but one who makes an inode. */
  idMapping?: boolean;
  /** Have syncfs(2) reach the file system, if the kernel offers that (FUSE 7.47). */
  syncfs?: boolean;
  /** Whether to mount as `fuseblk`. The last unmount then waits for the server. */
  blockDevice?: BlockDeviceChoice;
}

/** What a server must know of a mount's INIT exchange, which happens only once. Plain JSON. */
export interface FuseConnection {
  /** Linux 6.9 and later can give a new server the requests that a dead one had read. */
  canResend: boolean;
  canExpireEntries: boolean;
  /** Absent from what the first release saved, whose mounts enforce none. */
  enforcesAcls?: boolean | undefined;
  /** The PID namespace in which the kernel numbers callers, as `pidNamespace` names it. */
  pidNamespace?: string | undefined;
}

/** A mount stays alive, with its callers waiting, for as long as some process holds `descriptor`. */
export interface FuseMount {
  descriptor: number;
  connection: FuseConnection;
}

export const pidNamespace = (): string => readlinkSync('/proc/self/ns/pid');

export function openFuseDevice(): number {
  try {
    return openSync('/dev/fuse', constants.O_RDWR | constants.O_NONBLOCK);
  } catch (cause) {
    if (!hasCode(cause, 'ENOENT', 'ENODEV')) throw cause;
    throw new CephError('ENODEV', 'cannot open /dev/fuse: load the fuse module, and expose the device', { cause });
  }
}

/** Mounts and answers INIT, so that no server can die half-way through that. Nothing is served yet. */
export async function mountFuse(target: string, options: FuseMountOptions): Promise<FuseMount> {
  throwIfCancelled(options.signal, `${target} to be mounted`);
  const descriptor = openFuseDevice();
  let mounted = false;
  try {
    const own = `fd=${descriptor},rootmode=40000,user_id=0,group_id=0,allow_other,default_permissions,${READ_LIMIT}`;
    // Not abandoned on an abort: it waits for no server, and the descriptor must outlive it.
    const mountFrom = (source: string, type: 'fuse' | 'fuseblk'): Promise<void> =>
      mount({ source, target, type: `${type}.${options.subtype}`, options: [...(options.options ?? []), own] });
    await withBlockDevice(options.blockDevice ?? 'none', options.source, mountFrom);
    mounted = true;
    const connection = initialise(descriptor, options);
    await widenReadAhead(target);
    return { descriptor, connection };
  } catch (error) {
    closeSync(descriptor);
    if (mounted) await unmount(target, { lazy: true });
    throw error;
  }
}

/** INIT can only lower it from 128 KiB, which caps every cached read. A container's /sys may be read-only. */
async function widenReadAhead(target: string): Promise<void> {
  const found = await findMount(target);
  const setting = `/sys/class/bdi/${found?.device}${found?.type.startsWith('fuseblk') ? '-fuseblk' : ''}/read_ahead_kb`;
  await tolerate(writeFile(setting, String(LARGEST_IO / 1024), { flag: 'r+' }), 'ENOENT', 'EROFS', 'EACCES');
}

/** The kernel queues INIT during the mount, and nothing else until it is answered. */
function initialise(descriptor: number, options: FuseMountOptions): FuseConnection {
  const buffer = Buffer.allocUnsafe(READ_BUFFER_BYTES);
  const length = readNow(descriptor, buffer);
  if (length < 0) throw systemError(length, 'read FUSE_INIT');
  const input = new Decoder(buffer.subarray(0, length));
  input.skip(4);
  const [opcode, idLow, idHigh] = [input.u32(), input.u32(), input.u32()];
  input.skip(IN_HEADER_BYTES - input.offset);
  if (opcode !== Opcode.init) throw new CephError('EPROTO', `the first FUSE request has opcode ${opcode}, not INIT`);

  // struct fuse_init_in
  const [major, minor, readAhead] = [input.u32(), input.u32(), input.u32()];
  if (major !== MAJOR || minor < OLDEST_MINOR) {
    throw new CephError(
      'EPROTO',
      `the kernel speaks FUSE ${major}.${minor}; cephlet needs 7.${OLDEST_MINOR} (Linux 5.11)`,
    );
  }
  let offered = BigInt(input.u32());
  if (offered & FLAG.extended) offered |= BigInt(input.u32()) << 32n;

  let wanted = ALWAYS_WANTED;
  if (options.locks) wanted |= FLAG.posixLocks | FLAG.flockLocks;
  if (options.autoInvalidateData) wanted |= FLAG.autoInvalidateData;
  if (options.fileHandles) wanted |= FLAG.exportSupport;
  if (options.acls) wanted |= FLAG.posixAcl | FLAG.dontMask;
  if (options.idMapping) wanted |= FLAG.allowIdmap;
  if (options.syncfs) wanted |= FLAG.hasSyncfs;
  const agreed = offered & wanted;

  // struct fuse_init_out
  const out = newMessage(64)
    .u32(MAJOR)
    .u32(Math.min(minor, MINOR))
    .u32(readAhead)
    .u32(Number(BigInt.asUintN(32, agreed)));
  out.u16(BACKGROUND_REQUESTS).u16((BACKGROUND_REQUESTS * 3) / 4); // the second is the congestion threshold
  out.u32(LARGEST_IO).u32(1); // times are kept to the nanosecond
  out
    .u16(LARGEST_IO / SMALLEST_PAGE)
    .u16(0)
    .u32(Number(agreed >> 32n))
    .zeros(28);
  const result = writeNow(descriptor, [sealMessage(out.finish(), out.length, 0, idLow, idHigh)]);
  if (result < 0) throw systemError(result, 'answer FUSE_INIT');
  return {
    canResend: (offered & FLAG.hasResend) !== 0n,
    canExpireEntries: (offered & FLAG.hasExpireOnly) !== 0n,
    enforcesAcls: (agreed & FLAG.posixAcl) !== 0n,
    pidNamespace: pidNamespace(),
  };
}
