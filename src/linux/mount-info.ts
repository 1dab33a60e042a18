import { readFile } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';
import { DecodeError } from '../ceph/encoding/decoder.js';
import { CephError, tolerate } from '../ceph/support/errors.js';
import { AT_FDCWD, callInThread, check } from './system-call.js';

const MOST_LINKS = 40;
const PATH_MAX = 4096;

/** A line of /proc/self/mountinfo. */
export interface Mount {
  id: number;
  parentId: number;
  /** The file system's "major:minor". Bind mounts of one file system share it. */
  device: string;
  /** The path within the file system that is mounted: "/" unless this is a bind mount of a part. */
  root: string;
  mountPoint: string;
  /** This mount's own options, such as "ro" and "noatime". */
  options: string[];
  /** Whether what is mounted below it propagates to its peers, which may be in other namespaces. */
  shared: boolean;
  /** Such as "ext4" or "fuse.cephlet". */
  type: string;
  source: string;
  /** The file system's options. "ro" here and "rw" in `options` means that it went read-only after an error. */
  superOptions: string[];
}

const LINE = /^(\d+) (\d+) (\d+:\d+) ([^ ]+) ([^ ]+) ([^ ]+)((?: [^ ]+)*?) - ([^ ]+) ([^ ]*) (.*)$/s;

function unescape(field: string): string {
  return field.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8)));
}

function parseLine(line: string): Mount {
  const match = LINE.exec(line);
  if (!match) throw new DecodeError(`not a line of mountinfo: ${JSON.stringify(line)}`);
  const text = (index: number): string => unescape(match[index]!);
  const list = (index: number): string[] => match[index]!.split(',').map(unescape);
  return {
    id: Number(text(1)),
    parentId: Number(text(2)),
    device: text(3),
    root: text(4),
    mountPoint: text(5),
    options: list(6),
    shared: text(7).includes(' shared:'),
    type: text(8),
    source: text(9),
    superOptions: list(10),
  };
}

export function parseMountInfo(text: string): Mount[] {
  return text.split('\n').filter(Boolean).map(parseLine);
}

/** The mounts that this process sees, or another. */
export async function readMounts(pid?: number): Promise<Mount[]> {
  return parseMountInfo(await readFile(`/proc/${pid ?? 'self'}/mountinfo`, 'utf8'));
}

async function readLink(path: string): Promise<string> {
  const target = Buffer.allocUnsafe(PATH_MAX);
  const length = check(await callInThread('readlinkat', AT_FDCWD, path, target, target.length), `resolve ${path}`);
  return target.toString('utf8', 0, length);
}

/**
 * Like realpath, but the path need not exist, and a stuck or dead mount at its end is never asked anything. With `pid`,
 * links are followed as that process would.
 */
export async function canonicalPath(path: string, pid?: number, linksLeft = MOST_LINKS): Promise<string> {
  const root = pid === undefined ? '' : `/proc/${pid}/root`;
  let current = '/';
  for (const name of resolve(path).split('/').filter(Boolean)) {
    current = join(current, name);
    const target = await tolerate(readLink(root + current), 'EINVAL', 'ENOENT', 'ENOTDIR');
    if (target === undefined) continue;
    if (linksLeft-- === 0) throw new CephError('ELOOP', `too many symbolic links in ${path}`);
    current = await canonicalPath(resolve(dirname(current), target), pid, linksLeft);
  }
  return current;
}

/**
 * The mount that a lookup of a canonical path ends in. The table also lists mounts that a later one hides, on the same
 * path or on a directory above it. Undefined in a chroot, for a path on the mount that holds the root.
 */
export function mountHolding(mounts: readonly Mount[], path: string): Mount | undefined {
  const ids = new Set(mounts.map(({ id }) => id));
  const isChild = ({ id, parentId }: Mount, parent: Mount | undefined): boolean =>
    parent ? parentId === parent.id && id !== parent.id : parentId === id || !ids.has(parentId);
  const childOn = (parent: Mount | undefined, point: string): Mount | undefined =>
    mounts.findLast((mount) => mount.mountPoint === point && isChild(mount, parent));
  let holder = childOn(undefined, '/');
  let point = '/';
  for (const name of path.split('/').filter(Boolean)) {
    point = join(point, name);
    for (let child = childOn(holder, point); child; child = childOn(holder, point)) holder = child;
  }
  return holder;
}

/** The mount that shows on exactly this path, for this process or another. */
export async function findMount(path: string, pid?: number): Promise<Mount | undefined> {
  const mountPoint = await canonicalPath(path, pid);
  const holder = mountHolding(await readMounts(pid), mountPoint);
  return holder?.mountPoint === mountPoint ? holder : undefined;
}
