/** What any pool must offer, be it RBD's or CephFS's. */
import { NO_OSD, objectHash, pgSeedOf } from '../ceph/osdmap/index.js';
import type { Operation, Pool } from '../ceph/rados/index.js';
import { hasCode, toError, tolerate } from '../ceph/support/errors.js';
import { absentName, tryCap } from './caps.js';
import type { Examination } from './examination.js';
import { about, commandLine, type Finding } from './finding.js';

const NAMES_TO_TRY = 200;

/** Whether I/O to the pool would go on, as far as the OSD map tells. */
export function checkPoolState({ client: { osdMap }, info }: Pool): Finding {
  const { id, name, pgCount, minSize } = info;
  const verdicts = about('pool', name);
  if (osdMap.pausedReads || osdMap.pausedWrites) {
    const fix = 'Clear it, once whoever set it has finished.';
    return verdicts.failed("the cluster's pause flag is set, so I/O waits", { fix, commands: ['ceph osd unpause'] });
  }
  if (info.fullQuota) {
    const quota = commandLine('ceph', 'osd', 'pool', 'set-quota', name);
    const fix = `Delete data, or raise the quota with \`${quota} max_bytes N\` or \`max_objects N\`.`;
    return verdicts.failed('it has reached its quota, so writes wait', { fix });
  }
  if (info.full || osdMap.full) {
    return verdicts.failed('it is full, so writes wait', { fix: 'Delete data or add OSDs; see `ceph osd df`.' });
  }
  let stuck = 0;
  try {
    for (let seed = 0; seed < pgCount; seed++) {
      if (osdMap.placement(id, seed).acting.filter((osd) => osd !== NO_OSD).length < minSize) stuck++;
    }
  } catch (error) {
    if (!hasCode(error, 'EOPNOTSUPP', 'ENOTSUP')) throw error;
    return verdicts.failed(toError(error).message, { fix: 'Use a pool with another CRUSH rule.' });
  }
  if (stuck === 0) return verdicts.ok(`${pgCount} PGs, each with enough OSDs`);
  const fix = 'Start the OSDs that are down; `ceph pg dump_stuck inactive` lists the PGs.';
  return verdicts.failed(`${stuck} of ${pgCount} PGs have fewer OSDs than min_size ${minSize}, so their I/O waits`, {
    fix,
  });
}

/** `operation` must begin by asserting that its object exists, which it does not. */
export async function tryPoolCap(
  examination: Examination,
  pool: Pool,
  operation: Operation,
  reachable: ReadonlySet<string>,
): Promise<Finding> {
  const action = `read and write pool ${pool.name}${pool.namespace && `, namespace ${pool.namespace}`}`;
  const name = nameOnReachableOsd(pool, reachable);
  if (!name) return about('caps', 'osd').skipped(`no OSD can tell whether the user may ${action}`);
  const attempt = pool.operate(name, operation, { fullTry: true, ...examination.deadline() });
  return tryCap(examination, 'osd', action, tolerate(attempt, 'ENOENT', 'ENOSPC', 'EDQUOT'));
}

/** So that an OSD which is known to be out of reach costs no second timeout, and hides nothing about the caps. */
function nameOnReachableOsd(pool: Pool, reachable: ReadonlySet<string>): string | undefined {
  return Array.from({ length: NAMES_TO_TRY }, absentName).find((name) => isServed(pool, name, reachable));
}

function isServed({ client, info, namespace }: Pool, object: string, reachable: ReadonlySet<string>): boolean {
  const { primary } = client.osdMap.placement(info.id, pgSeedOf(info, objectHash(info, object, namespace)));
  return reachable.has(`osd.${primary}`);
}
