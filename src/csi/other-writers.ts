import { VolumeInUseError, type VolumeStatus } from '../engine/client.js';
import type { Staging } from './backend.js';

/**
 * Attaches a volume, and has the engine fence its other writers on nodes that are tainted out-of-service. Those are the
 * holder that the engine refuses us for, or any of the nodes that it says we share the volume with.
 */
export async function attachFencing<Status extends VolumeStatus | undefined>(
  staging: Pick<Staging, 'isOutOfService' | 'warn'>,
  attach: (outOfService: string[] | undefined) => Promise<Status>,
): Promise<Status> {
  const outOfService: string[] = [];
  const findMore = async (nodes: (string | undefined)[]): Promise<boolean> => {
    const known = outOfService.length;
    for (const node of nodes) {
      if (!node || outOfService.includes(node) || !(await staging.isOutOfService(node))) continue;
      staging.warn('FencingNode', `taking the volume from node ${node}, which is tainted out-of-service`);
      outOfService.push(node);
    }
    return outOfService.length > known;
  };
  for (;;) {
    try {
      const status = await attach(outOfService.length > 0 ? [...outOfService] : undefined);
      if (!(await findMore(status?.otherWriters ?? []))) return status;
    } catch (error) {
      if (!(error instanceof VolumeInUseError)) throw error;
      if (await findMore([error.holder.node])) continue;
      staging.warn('VolumeInUse', error.message);
      throw error;
    }
  }
}
