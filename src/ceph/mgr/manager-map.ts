import { decodeAddressVector, type EntityAddress } from '../encoding/address.js';
import { Decoder } from '../encoding/decoder.js';
import type { MonitorClient } from '../mon/monitor-client.js';

const MAP_MESSAGE = 0x704;

export interface ActiveManager {
  /** Such as `mgr.x`. */
  name: string;
  globalId: number;
  addresses: EntityAddress[];
}

/** Calls `listener` for the current mgr map and each later one. Returns a function that stops the calls. */
export function watchActiveManager(
  monitors: MonitorClient,
  listener: (manager: ActiveManager | undefined) => void,
): () => void {
  const stop = monitors.onMessage(MAP_MESSAGE, ({ front }) => listener(decodeActiveManager(front)));
  monitors.subscribe('mgrmap');
  return stop;
}

/** MMgrMap */
function decodeActiveManager(front: Buffer): ActiveManager | undefined {
  const decoder = new Decoder(front);
  return decoder.struct('MgrMap', 14, () => {
    decoder.skip(4); // epoch
    const addresses = decodeAddressVector(decoder);
    const globalId = decoder.u64();
    return decoder.bool() ? { name: `mgr.${decoder.string()}`, globalId, addresses } : undefined;
  });
}
