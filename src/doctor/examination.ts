import type { RadosClient } from '../ceph/rados/index.js';
import { toError } from '../ceph/support/errors.js';
import type { Finding, Verdicts } from './finding.js';
import type { Inputs } from './inputs.js';

/** Starts the clock of one step. */
export type Deadline = () => { signal: AbortSignal };

/** What the checks share once the monitors have let us in. */
export interface Examination extends Inputs {
  client: RadosClient;
  deadline: Deadline;
}

/** Turns what a check did not foresee into its failure, so that the other checks go on. The errors name the daemon. */
export async function guarded(verdicts: Verdicts, check: () => Promise<Finding[]>): Promise<Finding[]> {
  try {
    return await check();
  } catch (error) {
    const fix =
      'Mend what the cause names; `ceph health detail` may say more. If the cluster is only slow, raise --timeout.';
    return [verdicts.failed(toError(error).message, { fix })];
  }
}
