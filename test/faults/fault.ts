import type { Node } from './node.js';
import type { Site } from './site.js';
import type { Workload } from './workload.js';

/** What a fault does to the run, beyond what it checks by itself. */
export interface Outcome {
  /** Such as the daemon that it struck. */
  target?: string;
  /** The volumes whose pause is measured. All of them, if absent. */
  struck?: Workload[];
  /** Whether a lane may have met an error. By default none may. */
  mayFail?(this: void, workload: Workload, lane: string): boolean;
}

/** `strike` returns once the cause is gone. The campaign then requires that every writer goes on. */
export interface Fault {
  /** How often it strikes in a run of 200. */
  share: number;
  /** The longest-lived process that it may replace, if any. */
  ends?: 'keeper' | 'plugin' | 'worker';
  /** `node` is for the faults that strike one. */
  strike(site: Site, node: Node): Promise<Outcome>;
}
