/** The feature bits that this client implements, from include/ceph_features.h. */
const IMPLEMENTED = {
  UID: 0,
  NOSRCADDR: 1,
  SERVER_NAUTILUS: 2,
  FLOCK: 3,
  SUBSCRIBE2: 4,
  MONNAMES: 5,
  RECONNECT_SEQ: 6,
  DIRLAYOUTHASH: 7,
  OBJECTLOCATOR: 8,
  PGID64: 9,
  INCSUBOSDMAP: 10,
  PGPOOL3: 11,
  OSDREPLYMUX: 12,
  OSDENC: 13,
  SERVER_KRAKEN: 14,
  MONENC: 15,
  SERVER_OCTOPUS: 16,
  CRUSH_TUNABLES: 18,
  SERVER_PACIFIC: 20,
  SERVER_LUMINOUS: 21,
  MSG_AUTH: 23,
  CRUSH_TUNABLES2: 25,
  CREATEPOOLID: 26,
  REPLY_CREATE_INODE: 27,
  SERVER_MIMIC: 28,
  MDSENC: 29,
  OSDHASHPSPOOL: 30,
  SERVER_REEF: 31,
  STRETCH_MODE: 32,
  RANGE_BLOCKLIST: 34,
  OSD_CACHEPOOL: 35,
  CRUSH_V2: 36,
  EXPORT_PEER: 37,
  CRUSH_MSR: 38,
  OSDMAP_ENC: 39,
  MDS_INLINE_DATA: 40,
  CRUSH_TUNABLES3: 41,
  MSGR_KEEPALIVE2: 42,
  OSD_POOLRESEND: 43,
  OSD_FADVISE_FLAGS: 46,
  MDS_QUOTA: 47,
  CRUSH_V4: 48,
  NEW_OSDOP_ENCODING: 56,
  SERVER_JEWEL: 57,
  CRUSH_TUNABLES5: 58,
  MSG_ADDR2: 59,
  CEPHX_V2: 61,
} as const;

/** Bits that a daemon may ask for and that this client lacks. They are here so that the error can name them. */
const NOT_IMPLEMENTED = {
  SERVER_QUINCY: 33,
  SERVER_SQUID: 49,
  SERVER_TENTACLE: 50,
  OSD_RECOVERY_DELETES: 60,
} as const;

const NAMES = new Map<number, string>(
  Object.entries({ ...IMPLEMENTED, ...NOT_IMPLEMENTED }).map(([name, bit]) => [bit, name]),
);

const maskOf = (bits: readonly number[]): bigint => bits.reduce((mask, bit) => mask | (1n << BigInt(bit)), 0n);

/** What we advertise. Daemons choose the encoding of maps and messages by it. */
export const SUPPORTED_FEATURES: bigint = maskOf(Object.values(IMPLEMENTED));

/** What we need of a daemon: our encoders write only the forms that these bits stand for. */
export const REQUIRED_FEATURES: bigint = maskOf([
  IMPLEMENTED.SERVER_NAUTILUS,
  IMPLEMENTED.SERVER_LUMINOUS,
  IMPLEMENTED.SERVER_MIMIC,
  IMPLEMENTED.SERVER_JEWEL,
  IMPLEMENTED.MSG_ADDR2,
]);

export function featureNames(mask: bigint): string[] {
  const names: string[] = [];
  for (let bit = 0; bit < 64; bit++) {
    if ((mask >> BigInt(bit)) & 1n) names.push(NAMES.get(bit) ?? `bit ${bit}`);
  }
  return names;
}
