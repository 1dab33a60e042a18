/** Numbers from include/ceph_fs.h. */

export const MessageType = {
  mdsMap: 21,
  session: 22,
  reconnect: 23,
  request: 24,
  forward: 25,
  reply: 26,
  reclaim: 27,
  reclaimReply: 28,
  metrics: 29,
  fileSystemList: 103,
  caps: 0x310,
  lease: 0x311,
  snap: 0x312,
  capRelease: 0x313,
  quota: 0x314,
} as const;

/** Capability bits, under the names that Ceph prints: the lock (Auth, Link, Xattr, File), then the right. */
export const Cap = {
  pin: 1,
  /** Owner and mode: cache them (s), change them (x). */
  As: 1 << 2,
  Ax: 1 << 3,
  /** The link count. */
  Ls: 1 << 4,
  Lx: 1 << 5,
  /** Extended attributes. */
  Xs: 1 << 6,
  Xx: 1 << 7,
  /** Size and times, and a directory's entries. */
  Fs: 1 << 8,
  Fx: 1 << 9,
  /** File data: cache, read, write, buffer writes. */
  Fc: 1 << 10,
  Fr: 1 << 11,
  Fw: 1 << 12,
  Fb: 1 << 13,
  /** Never issued. In a getattr it asks for recursive statistics. */
  Fa: 1 << 14,
} as const;

export const ANY_SHARED = Cap.As | Cap.Ls | Cap.Xs | Cap.Fs;
export const ANY_FILE_READ = Cap.Fs | Cap.Fc | Cap.Fr;
export const ANY_FILE_WRITE = Cap.Fx | Cap.Fw | Cap.Fb;

/** As Ceph prints them, but with the lock repeated: `pAsFsFr`. */
export function formatCaps(caps: number): string {
  const names = Object.entries(Cap).filter(([, bit]) => caps & bit);
  return names.map(([name]) => (name === 'pin' ? 'p' : name)).join('') || '-';
}

export const Op = {
  lookup: 0x100,
  getattr: 0x101,
  lookupParent: 0x103,
  lookupInode: 0x104,
  getVirtualXattr: 0x106,
  getLock: 0x110,
  open: 0x302,
  readdir: 0x305,
  lookupSnapshot: 0x400,
  listSnapshots: 0x402,
  setXattr: 0x1105,
  removeXattr: 0x1106,
  setattr: 0x1108,
  setLock: 0x1109,
  mknod: 0x1201,
  link: 0x1202,
  unlink: 0x1203,
  rename: 0x1204,
  mkdir: 0x1220,
  rmdir: 0x1221,
  symlink: 0x1222,
  create: 0x1301,
  makeSnapshot: 0x1400,
  removeSnapshot: 0x1401,
  renameSnapshot: 0x1403,
} as const;
export type OpName = keyof typeof Op;

export const changesSomething = (op: OpName): boolean => (Op[op] & 0x1000) !== 0;

export const ROOT_INODE = 1n;

/** The snapshot id of the live file system. */
export const HEAD = 2n ** 64n - 2n;
/** The snapshot id of a directory's `.snap`. */
export const SNAPSHOT_DIRECTORY = 2n ** 64n - 1n;

/** The inline version of a file whose data is in RADOS. */
export const NOT_INLINE = Infinity;
