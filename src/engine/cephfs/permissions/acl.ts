/**
 * POSIX ACLs, in the format of the `system.posix_acl_*` attributes, and how they and a file's mode follow each other.
 * The kernel enforces them. The counterpart of this module is Linux's fs/posix_acl.c.
 */
import { Decoder } from '../../../ceph/encoding/decoder.js';
import { Encoder } from '../../../ceph/encoding/encoder.js';
import { CephError } from '../../../ceph/support/errors.js';

export const Tag = { owner: 1, user: 2, owningGroup: 4, group: 8, mask: 16, other: 32 } as const;

export interface AclEntry {
  readonly tag: number;
  /** Read, write and execute, as in one digit of a mode. */
  readonly rights: number;
  /** Means something for `user` and `group` only. */
  readonly id: number;
}

export type Acl = readonly AclEntry[];

const VERSION = 2;
const HEADER_BYTES = 4;
const ENTRY_BYTES = 8;
const RIGHTS = 0o777;
const LETTERS = new Map<number, string>([
  [Tag.owner, 'U'],
  [Tag.user, 'u'],
  [Tag.owningGroup, 'G'],
  [Tag.group, 'g'],
  [Tag.mask, 'M'],
  [Tag.other, 'O'],
]);
/** Entries come in the order of their tags, and only an ACL that names nobody may lack a mask. */
const VALID_ORDER = /^U(G|u*Gg*M)O$/;

/** Undefined for a value with no entries, which Linux takes for no ACL. */
export function decodeAcl(value: Buffer): Acl | undefined {
  const invalid = (why: string): CephError => new CephError('EINVAL', `the POSIX ACL ${why}`);
  if (value.length === 0) return undefined;
  if (value.length % ENTRY_BYTES !== HEADER_BYTES) throw invalid(`cannot have ${value.length} bytes`);
  const decoder = new Decoder(value);
  const version = decoder.u32();
  if (version !== VERSION) throw invalid(`has version ${version}, not ${VERSION}`);
  const acl = Array.from({ length: (value.length - HEADER_BYTES) / ENTRY_BYTES }, () => ({
    tag: decoder.u16(),
    rights: decoder.u16(),
    id: decoder.u32(),
  }));
  if (acl.length === 0) return undefined;
  if (acl.some(({ rights }) => rights > 7)) throw invalid('gives a right other than read, write and execute');
  if (!VALID_ORDER.test(acl.map(({ tag }) => LETTERS.get(tag) ?? '?').join('')))
    throw invalid('has an entry that is missing, unknown or out of order');
  return acl;
}

export function encodeAcl(acl: Acl): Buffer {
  const encoder = new Encoder(HEADER_BYTES + acl.length * ENTRY_BYTES).u32(VERSION);
  for (const { tag, rights, id } of acl) encoder.u16(tag).u16(rights).u32(id);
  return encoder.finish();
}

/** Whether the ACL says more than a mode can. Only such an access ACL is stored. */
export const isExtended = (acl: Acl): boolean => acl.length > 3;

/** Where in a mode an entry's rights stand, if they do. The group's digit shows the mask, if there is one. */
function shiftOf(acl: Acl, { tag }: AclEntry): number | undefined {
  if (tag === Tag.owner) return 6;
  if (tag === (isExtended(acl) ? Tag.mask : Tag.owningGroup)) return 3;
  return tag === Tag.other ? 0 : undefined;
}

/** The mode of a file after it has been given this access ACL. */
export function modeWithAcl(mode: number, acl: Acl): number {
  return acl.reduce((result, entry) => {
    const shift = shiftOf(acl, entry);
    return shift === undefined ? result : result | (entry.rights << shift);
  }, mode & ~RIGHTS);
}

/** The access ACL of a file after it has been given this mode. */
export function aclWithMode(acl: Acl, mode: number): Acl {
  return acl.map((entry) => {
    const shift = shiftOf(acl, entry);
    return shift === undefined ? entry : { ...entry, rights: (mode >> shift) & 7 };
  });
}

/** The mode and access ACL of a new inode. A directory's default ACL takes the place of the umask. */
export function inherit(defaultAcl: Acl | undefined, requested: number, umask: number): { mode: number; acl?: Acl } {
  if (!defaultAcl) return { mode: requested & ~(umask & RIGHTS) };
  const mode = requested & modeWithAcl(requested, defaultAcl);
  return isExtended(defaultAcl) ? { mode, acl: aclWithMode(defaultAcl, mode) } : { mode };
}
