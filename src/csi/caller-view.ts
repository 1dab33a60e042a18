/**
 * Whether the kubelet sees what the plugin mounts. If it does not, it gives the pod the bare directory, on the node's
 * own disk. A caller in our PID namespace has a mount table that we can read. A pod without hostPID cannot see the
 * kubelet, and goes by two signs: the directories that the kubelet made are here, and they are on a shared mount.
 */
import { mkdir, readlink, stat } from 'node:fs/promises';
import { dirname } from 'node:path';
import { tolerate } from '../ceph/support/errors.js';
import { canonicalPath, findMount, mountHolding, readMounts, type Mount } from '../linux/index.js';
import type { Call } from './call.js';
import { CsiError } from './errors.js';

const UNREADABLE = ['ENOENT', 'ESRCH', 'EINVAL', 'EACCES', 'EPERM'] as const;

/** Undefined if the caller is out of sight, or /proc counts processes in another PID namespace than ours. */
async function mountsOfCaller({ callerPid }: Call): Promise<Mount[] | undefined> {
  if (!callerPid || (await tolerate(readlink('/proc/self'), 'ENOENT')) !== `${process.pid}`) return undefined;
  return tolerate(readMounts(callerPid), ...UNREADABLE);
}

function refusal(path: string, problem: string): CsiError {
  const root = /^(.+?)\/(?:plugins\/kubernetes\.io|pods)\//.exec(path)?.[1];
  const remedy =
    `set the chart's kubeletDir to the kubelet's --root-dir${root ? `, ${root}` : ''}, or mount that directory ` +
    'at the same path in the node plugin and the engine, with mountPropagation: Bidirectional';
  return new CsiError('FAILED_PRECONDITION', `${problem}; ${remedy}`);
}

/**
 * Before anything is mounted on `path`. CSI has the caller make `directory`: the staging path, or a target's parent.
 * It is made here only for a caller that shares our mount namespace.
 */
export async function prepareMountPoint(path: string, directory: string, call: Call): Promise<void> {
  const [ours, theirs] = await Promise.all([readMounts(), mountsOfCaller(call)]);
  // To look at a dead mount may hang.
  const exists = (await findMount(directory)) ?? (await tolerate(stat(directory), 'ENOENT'));
  // No two namespaces have a mount ID in common.
  const ids = new Set(ours.map(({ id }) => id));
  if (theirs?.some(({ id }) => ids.has(id))) {
    if (!exists) await mkdir(directory, { recursive: true, mode: 0o750 });
    return;
  }
  if (!exists) throw refusal(path, `the node plugin does not see the kubelet's directory ${directory}`);
  if (call.callerPid === undefined) return;
  const holder = mountHolding(ours, dirname(await canonicalPath(path)));
  if (holder?.shared) return;
  const cause = `the node plugin's mount of ${holder?.mountPoint ?? '/'} is not shared`;
  throw refusal(path, `a mount on ${path} would not reach the kubelet, since ${cause}`);
}

/** False if the caller is known to see something else on `path` than we do. */
export async function isSeenByCaller(path: string, call: Call): Promise<boolean> {
  if (!(await mountsOfCaller(call))) return true;
  const looking = findMount(path, call.callerPid).then((mount) => ({ mount }));
  const [ours, theirs] = await Promise.all([findMount(path), tolerate(looking, ...UNREADABLE)]);
  return !theirs || (theirs.mount?.device === ours?.device && theirs.mount?.root === ours?.root);
}

/** After something was mounted on `path`. */
export async function ensureSeenByCaller(path: string, call: Call): Promise<void> {
  if (!(await isSeenByCaller(path, call))) throw refusal(path, `the mount on ${path} does not reach the kubelet`);
}
