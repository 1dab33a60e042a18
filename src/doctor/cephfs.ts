/** What the CephFS driver needs of a file system. */
import { SubvolumeGroup } from '../ceph/cephfs/admin/index.js';
import { CephFs } from '../ceph/cephfs/index.js';
import { Operation } from '../ceph/rados/index.js';
import { hasCode, tolerate } from '../ceph/support/errors.js';
import { absentName, isDenial, lacksCap, tryCap } from './caps.js';
import { guarded, type Examination } from './examination.js';
import { about, commandLine, softened, type Finding } from './finding.js';
import type { FileSystemTarget } from './inputs.js';
import { checkManagerModule } from './manager-module.js';
import { checkMetadataServers, dumpFileSystems, type FileSystemMap } from './mds.js';
import { checkPoolState, tryPoolCap } from './pool.js';
import { allRefuse } from './reach.js';

/** `reachable` names the OSDs and the mgr that have answered. */
export async function checkCephfs(
  examination: Examination,
  target: FileSystemTarget,
  reachable: ReadonlySet<string>,
): Promise<Finding[]> {
  const dump = await tolerate(dumpFileSystems(examination), 'EACCES', 'EPERM');
  if (!dump) return [lacksCap(examination, 'mon', 'list the file systems')];
  const maps = dump.filesystems.map(({ mdsmap }) => mdsmap);
  const map = maps.find(({ fs_name }) => fs_name === target.name);
  if (!map) return [explainAbsence(examination, target, maps)];

  const [servers, pools] = await Promise.all([
    checkMetadataServers(examination, map, dump.standbys),
    checkPools(examination, target, map, reachable),
  ]);
  const exists = about('fs', target.name).ok('it exists');
  if (allRefuse(servers)) {
    const action = `use ${groupPath(target)}: every MDS refuses it, as they also would with wrong clocks`;
    return [exists, ...pools, lacksCap(examination, 'mds', action)];
  }
  const findings = [exists, ...servers, ...pools];
  // The mgr runs its commands one by one, so one that waits for the file system would hold up everybody's.
  if (findings.some(({ check, status }) => status === 'failed' && check !== 'caps')) {
    return [...findings, about('fs', groupPath(target)).skipped('it needs the MDSs and the pools')];
  }
  const group = await checkManagerModule('volumes', reachable, () => checkGroup(examination, target));
  const managerAnswers = group.some(({ check }) => check === 'caps');
  const mount = await guarded(about('caps', 'mds'), async () => [
    await tryMounting(examination, target, managerAnswers),
  ]);
  return [...findings, ...group, ...mount];
}

const groupPath = ({ group }: FileSystemTarget): string => `/volumes/${group}`;

/** Caps can hide a file system, but not the tag on its metadata pool. */
function explainAbsence(examination: Examination, { name }: FileSystemTarget, visible: FileSystemMap[]): Finding {
  const pools = Array.from(examination.client.osdMap.pools.values());
  if (pools.some(({ applications }) => applications.get('cephfs')?.get('metadata') === name)) {
    return lacksCap(examination, 'mon', `see the file system ${name}`);
  }
  const known = visible.map(({ fs_name }) => fs_name).join(', ') || 'none';
  return about('fs', name).failed(`it does not exist; this key sees: ${known}`, {
    fix: `Correct fsName in the StorageClass, or create it with \`${commandLine('ceph', 'fs', 'volume', 'create', name)}\`.`,
  });
}

/** The controller keeps its journal in the metadata pool. Further data pools matter only to classes that name them. */
async function checkPools(
  examination: Examination,
  { namespace }: FileSystemTarget,
  { metadata_pool: metadataPool, data_pools: dataPools }: FileSystemMap,
  reachable: ReadonlySet<string>,
): Promise<Finding[]> {
  const { client, deadline } = examination;
  const check = (id: number, namespace: string): Promise<Finding[]> =>
    guarded(about('pool', client.osdMap.pools.get(id)?.name ?? `${id}`), async () => {
      const pool = await client.pool(id, { namespace, ...deadline() });
      const state = checkPoolState(pool);
      if (state.status !== 'ok') return [state];
      return [state, await tryPoolCap(examination, pool, new Operation().assertExists().remove(), reachable)];
    });
  const findings = await Promise.all([check(metadataPool, namespace), ...dataPools.map((id) => check(id, ''))]);
  return [...findings.slice(0, 2).flat(), ...findings.slice(2).flat().map(softened)];
}

async function checkGroup(examination: Examination, target: FileSystemTarget): Promise<Finding[]> {
  const action = 'manage subvolumes';
  const verdicts = about('fs', groupPath(target));
  const group = new SubvolumeGroup(examination.client, target.name, target.group, examination.deadline());
  const exists = await tolerate(group.exists(), 'EACCES', 'EPERM');
  if (exists === undefined) return [lacksCap(examination, 'mgr', action)];
  const access = await tryCap(examination, 'mgr', action, tolerate(group.setQuota(absentName(), 1), 'ENOENT'));
  if (exists) return [access, verdicts.ok('the subvolume group exists')];
  const missing = verdicts.failed('the subvolume group does not exist', {
    fix: 'Correct cephFS.subvolumeGroup in config.json, or create the group.',
    commands: [commandLine('ceph', 'fs', 'subvolumegroup', 'create', target.name, target.group)],
  });
  return [access, missing];
}

/**
 * Opens a session as a node would, and asks to replace an xattr that is not there. For that the MDS recalls the mgr's
 * capabilities on the directory, so with a mgr that has just died it would wait until the mgr is evicted.
 */
async function tryMounting(
  examination: Examination,
  target: FileSystemTarget,
  managerAnswers: boolean,
): Promise<Finding> {
  const { credentials, deadline } = examination;
  const path = groupPath(target);
  const action = `read and write ${path}`;
  let fs: CephFs;
  try {
    fs = await CephFs.mount({ ...credentials, fsName: target.name, path, ...deadline() });
  } catch (error) {
    if (isDenial(error)) return lacksCap(examination, 'mds', action);
    if (hasCode(error, 'ENOENT')) return about('caps', 'mds').skipped(`${path} does not exist`);
    throw error;
  }
  try {
    if (!managerAnswers) return about('caps', 'mds').skipped(`may read ${path}; writing is tried once a mgr answers`);
    const attempt = fs.setXattr(fs.root, `user.${absentName()}`, '', { mode: 'replace', ...deadline() });
    return await tryCap(examination, 'mds', action, tolerate(attempt, 'ENODATA'));
  } finally {
    await fs.unmount(deadline()).finally(() => fs.abort());
  }
}
