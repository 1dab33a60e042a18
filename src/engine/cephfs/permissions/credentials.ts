/**
 * What Linux knows of a caller and FUSE does not pass on: its supplementary groups and its capabilities. This module
 * takes them from the text of the caller's /proc files, and compares them with the ids that CephFS stores.
 */
export interface Owner {
  readonly uid: number;
  readonly gid: number;
}

/** The numbers of <linux/capability.h>. */
export const Capability = { chown: 1 << 0, fowner: 1 << 3, fsetid: 1 << 4 } as const;

/** A line of a uid_map or gid_map. */
interface Extent {
  readonly inside: number;
  readonly outside: number;
  readonly count: number;
}

type IdMap = readonly Extent[];

export interface Credentials {
  /** The file system uid, as CephFS would store it. Undefined if it is not known. */
  readonly uid: number | undefined;
  /** The file system gid and then the supplementary groups, as CephFS would store them. */
  readonly groups: readonly number[];
  readonly capabilities: number;
  /** In a user namespace, the stored ids of the files for which the capabilities count. */
  readonly scope?: { readonly uids: IdMap; readonly gids: IdMap };
  /** If false, the caller may have more groups and capabilities than these, or another uid. */
  readonly complete: boolean;
}

export const NO_CREDENTIALS: Credentials = { uid: undefined, groups: [], capabilities: 0, complete: false };

const ALL_CAPABILITIES = Capability.chown | Capability.fowner | Capability.fsetid;
const ALL_IDS = 2 ** 32 - 1;
/** Container runtimes map at least this many ids. */
const POD_IDS = 65_536;

/** For a caller of whom only the ids of the request are known. */
export const credentialsOfIds = ({ uid, gid }: Owner): Credentials => ({
  uid,
  groups: [gid],
  capabilities: uid === 0 ? ALL_CAPABILITIES : 0,
  complete: false,
});

const numbersIn = (text: string): number[] => (text.match(/\d+/g) ?? []).map(Number);

function parseIdMap(text: string): IdMap {
  return text.split('\n').flatMap((line) => {
    const [inside, outside, count] = numbersIn(line);
    return count === undefined ? [] : [{ inside: inside!, outside: outside!, count }];
  });
}

const covers = (map: IdMap, id: number): boolean =>
  map.some(({ outside, count }) => id >= outside && id < outside + count);

export const isInitialNamespace = (uidMap: string): boolean => parseIdMap(uidMap)[0]?.count === ALL_IDS;

/** Whether a mount table has an id-mapped mount of this type. The options are the sixth field of a line. */
export const hasIdMappedMount = (mountinfo: string, type: RegExp): boolean =>
  mountinfo.split('\n').some((line) => {
    const fields = line.split(' ');
    return fields[5]?.split(',').includes('idmapped') && type.test(fields[fields.indexOf('-') + 1] ?? '');
  });

export interface ProcessFiles {
  status: string;
  /** Absent for a caller in the initial user namespace. */
  namespace?: { uidMap: string; gidMap: string; hasIdMappedMount: boolean } | undefined;
}

/** Undefined if the status is not that of a live thread. */
export function parseCredentials({ status, namespace }: ProcessFiles): Credentials | undefined {
  // A thread chooses its own name, in which the kernel escapes no line break but the line feed.
  const lines = status.split('\n');
  const field = (name: string): string => lines.find((line) => line.startsWith(`${name}:`)) ?? '';
  const [uid, gid] = [numbersIn(field('Uid'))[3], numbersIn(field('Gid'))[3]];
  const capabilities = Number.parseInt(field('CapEff').slice(-2), 16);
  if (uid === undefined || gid === undefined || Number.isNaN(capabilities)) return undefined;
  const credentials = { uid, groups: [gid, ...numbersIn(field('Groups'))], capabilities, complete: true };
  if (!namespace) return credentials;
  const scope = { uids: parseIdMap(namespace.uidMap), gids: parseIdMap(namespace.gidMap) };
  return namespace.hasIdMappedMount ? throughPodMount(credentials, scope.uids, scope.gids) : { ...credentials, scope };
}

/**
 * No file shows a mount's id mapping, but a pod's volumes have that of the pod's user namespace. Any user can make a
 * further namespace in which it is root, so a map counts only if it has the shape that takes a runtime to write.
 */
function throughPodMount(credentials: Credentials & { uid: number }, uidMap: IdMap, gidMap: IdMap): Credentials {
  const ofPod = ([first, second]: IdMap): Extent | undefined =>
    !second && first?.inside === 0 && first.count >= POD_IDS ? first : undefined;
  const [uids, gids] = [ofPod(uidMap), ofPod(gidMap)];
  if (!uids || !gids) return NO_CREDENTIALS;
  return {
    ...credentials,
    uid: credentials.uid - uids.outside,
    groups: credentials.groups.map((gid) => gid - gids.outside),
    scope: { uids: [{ ...uids, outside: 0 }], gids: [{ ...gids, outside: 0 }] },
  };
}

/** Linux's `capable`: a capability in the initial user namespace. */
export const isCapable = ({ capabilities, scope }: Credentials, capability: number): boolean =>
  !scope && (capabilities & capability) !== 0;

/** Linux's `inode_owner_or_capable`. */
export const mayChangeMode = ({ uid, capabilities, scope }: Credentials, file: Owner): boolean =>
  uid === file.uid || ((capabilities & Capability.fowner) !== 0 && (!scope || covers(scope.uids, file.uid)));

/** Linux's `in_group_or_capable`. */
export function mayKeepSetGid({ groups, capabilities, scope }: Credentials, file: Owner, gid = file.gid): boolean {
  const inScope = !scope || (covers(scope.uids, file.uid) && covers(scope.gids, file.gid));
  return groups.includes(gid) || ((capabilities & Capability.fsetid) !== 0 && inScope);
}
