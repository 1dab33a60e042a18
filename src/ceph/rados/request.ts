import type { Timestamp } from '../encoding/decoder.js';
import type { Receipt } from '../messenger/link.js';
import type { CallOptions } from '../support/wait.js';
import type { Operation } from './operation.js';
import type { Routing, SnapContext, Target } from './target.js';

export interface OperateOptions extends CallOptions {
  /** Reads this snapshot of the object. */
  snapId?: bigint | undefined;
  snapContext?: SnapContext | undefined;
  /** Sends a write even to a full pool, where it fails with ENOSPC or EDQUOT if it needs space. For deletions. */
  fullTry?: boolean | undefined;
  /** Writes even to a full pool. Only for the few bytes without which nobody could make room. */
  fullForce?: boolean | undefined;
  /** The object's new modification time; by default, now. */
  modifiedAt?: Timestamp | undefined;
}

export interface OperateResult {
  /** The object's version, for `Operation.assertVersion`. */
  version: number;
}

/** How the OSD client treats an operation. Only watches and notifications depart from the defaults. */
export interface Delivery {
  /** Fails with Displaced rather than go out twice, because the OSD would skip the second as a duplicate. */
  readonly once: boolean;
  /** It need not be recalled when it is given up. By default that holds for what does not write. */
  readonly harmless: boolean;
}

/** An operation on its way to an OSD. */
export interface Request extends Routing, Delivery {
  tid: number;
  operation: Operation;
  readonly options: OperateOptions;
  target: Target;
  /** How often it has been sent. Only a reply to the last sending counts. */
  attempts: number;
  /** Whether the OSD that it belongs to now has it. */
  sent: boolean;
  /**
   * For its latest sending. An earlier one is ahead of that on the same link, or went with a link that broke, or is for
   * an OSD that has since ceased to be the primary and drops requests from before that change.
   */
  receipt: Receipt | undefined;
  readonly resolve: (result: OperateResult) => void;
  readonly reject: (error: Error) => void;
  releaseSignal: (() => void) | undefined;
}

/** Ends a request that may be sent only once, when its OSD may have lost it. */
export class Displaced extends Error {}

/** Such as "write on rbd/rbd_data.1f.0000000000000003". */
export function describeRequest({ operation, location, target }: Request, step = operation.steps.at(-1)): string {
  const path = [target.pool.name, location.namespace, location.name].filter(Boolean).join('/');
  return `${step?.name} on ${path}`;
}
