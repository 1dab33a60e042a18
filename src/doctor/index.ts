// Finds out why volumes would not work here. It changes nothing, and needs no caps beyond the drivers' own.
import { checkCluster } from './cluster.js';
import { guarded, type Deadline } from './examination.js';
import { about, CHECKS, type Finding } from './finding.js';
import type { Sources } from './inputs.js';
import { checkNode } from './node.js';

export type { Finding } from './finding.js';
export { formatReport } from './report.js';

export interface DoctorOptions extends Sources {
  only?: 'ceph' | 'node' | undefined;
  /** The seconds that each step may take. */
  timeout: number;
}

export async function examine(options: DoctorOptions): Promise<Finding[]> {
  const { only, timeout, pool, fs } = options;
  const deadline: Deadline = () => ({ signal: AbortSignal.timeout(Math.ceil(timeout * 1000)) });
  const uses = { rbd: Boolean(pool) || !fs, cephfs: Boolean(fs) || !pool };
  const findings = await Promise.all([
    only === 'node' ? [] : checkCluster(options, deadline),
    only === 'ceph' ? [] : guarded(about('node', 'kernel'), () => checkNode(uses, deadline)),
  ]);
  return findings.flat().toSorted((a, b) => CHECKS.indexOf(a.check) - CHECKS.indexOf(b.check));
}
