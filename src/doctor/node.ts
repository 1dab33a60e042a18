/** What the engine and the node plugin need of the kernel and the container that this runs in. */
import { open, readFile } from 'node:fs/promises';
import { release } from 'node:os';
import { hasCode, toError } from '../ceph/support/errors.js';
import { addon } from '../linux/addon.js';
import { runProgram } from '../linux/index.js';
import { findNbdDriver } from '../nbd/kernel-device.js';
import type { Deadline } from './examination.js';
import { about, softened, type Finding } from './finding.js';

const Capability = { CAP_SYS_ADMIN: 21n, CAP_SYS_RESOURCE: 24n } as const;

const TOOLS = [
  { name: 'blkid', from: 'util-linux', programs: ['blkid'], essential: true },
  {
    name: 'ext4 tools',
    from: 'e2fsprogs',
    programs: ['mkfs.ext4', 'e2fsck', 'dumpe2fs', 'resize2fs'],
    essential: true,
  },
  { name: 'XFS tools', from: 'xfsprogs', programs: ['mkfs.xfs', 'xfs_growfs'], essential: false },
];

const PRIVILEGE_FIX =
  "Run as root, in a privileged container. The controller's pod needs none of this: use --only ceph there.";

export async function checkNode(uses: { rbd: boolean; cephfs: boolean }, deadline: Deadline): Promise<Finding[]> {
  const native = checkAddon();
  const hasNbd = uses.rbd && native.status === 'ok' && (await findNbdDriver(deadline())) !== undefined;
  const usesLoop = uses.rbd && !hasNbd;
  const findings = [native, ...(await checkCapabilities())];
  if (uses.rbd && native.status === 'ok') findings.push(checkNbd(hasNbd));
  if (usesLoop) findings.push(await checkDevice('/dev/loop-control', 'loop'));
  if (usesLoop || uses.cephfs) findings.push(await checkDevice('/dev/fuse', 'fuse'), checkFuseVersion(release()));
  if (uses.rbd) findings.push(...(await Promise.all(TOOLS.map((tools) => checkTools(tools, deadline)))));
  return findings;
}

function checkAddon(): Finding {
  const verdicts = about('node', 'native addon');
  try {
    addon();
    return verdicts.ok('it loads');
  } catch (error) {
    return verdicts.failed(toError(error).message, { fix: 'Build it as the cause says, or use the image.' });
  }
}

async function checkCapabilities(): Promise<Finding[]> {
  const effective = BigInt(`0x${/^CapEff:\s*(\w+)$/m.exec(await readFile('/proc/self/status', 'utf8'))?.[1] ?? 0}`);
  const check = (name: keyof typeof Capability, consequence: string): Finding =>
    (effective >> Capability[name]) & 1n
      ? about('node', name).ok('held')
      : about('node', name).failed(`not held, so ${consequence}`, { fix: PRIVILEGE_FIX });
  return [
    check('CAP_SYS_ADMIN', 'nothing can be attached or mounted'),
    softened(check('CAP_SYS_RESOURCE', 'a mounted ext4 cannot grow, and memory pressure may stall volumes')),
  ];
}

function checkNbd(present: boolean): Finding {
  const verdicts = about('node', 'nbd');
  if (present) return verdicts.ok('the kernel has the driver');
  return verdicts.warning('no driver is in reach, so block volumes use loop devices over FUSE, which is slower', {
    fix: "Load the module on the host, and at each boot. It is seen only from the host's network namespace.",
    commands: ['modprobe nbd'],
  });
}

async function checkDevice(path: string, module: string): Promise<Finding> {
  const verdicts = about('node', path);
  try {
    await (await open(path, 'r+')).close();
    return verdicts.ok('it opens');
  } catch (error) {
    const cause = toError(error).message;
    if (hasCode(error, 'EACCES', 'EPERM')) return verdicts.failed(cause, { fix: PRIVILEGE_FIX });
    const fix = "Load the module on the host, and mount the host's /dev in the container.";
    return verdicts.failed(cause, { fix, commands: [`modprobe ${module}`] });
  }
}

/** Only a mount would tell for certain, and a vendor's kernel may be ahead of its number. So these are warnings. */
export function checkFuseVersion(kernel: string): Finding {
  const [major = 0, minor = 0] = kernel.split('.').map((part) => parseInt(part, 10));
  const isBefore = (first: number, second: number): boolean => major < first || (major === first && minor < second);
  const verdicts = about('node', 'FUSE resend');
  if (!isBefore(6, 9)) return verdicts.ok(`Linux ${kernel} has it`);
  const cause = isBefore(5, 11)
    ? `Linux ${kernel} is older than 5.11, which cephlet's FUSE mounts need`
    : `Linux ${kernel} lacks it, so a crash of the engine's worker fails the FUSE requests that were in flight`;
  return verdicts.warning(cause, { fix: 'Move to Linux 6.9 or later.' });
}

async function checkTools(
  { name, from, programs, essential }: (typeof TOOLS)[number],
  deadline: Deadline,
): Promise<Finding> {
  const missing: string[] = [];
  for (const program of programs) {
    // Not all of them know -V, but any answer shows that the program is there.
    await runProgram([program, '-V'], deadline()).catch((error: unknown) => {
      if (hasCode(error, 'ENOEXEC')) missing.push(program);
    });
  }
  const verdicts = about('node', name);
  if (missing.length === 0) return verdicts.ok('installed');
  const fix = `Install ${from} where the node plugin runs.`;
  return verdicts[essential ? 'failed' : 'warning'](`not installed: ${missing.join(', ')}`, { fix });
}
