/**
 * How a new keeper takes the volumes from the one that runs. The successor asks with `handOver`, and is then called:
 *
 * 1. `begin`, with the directory's lock.
 * 2. `expect` for each volume, with its key and descriptors. From here on it could go on alone, as after a crash.
 * 3. `listen`: it puts its own sockets in place of the predecessor's, and answers once its workers have connected to Ceph.
 * 4. `take` for each volume once that has stopped. It answers when the volume is served again, or its turn is over.
 *
 * The predecessor keeps its copies until the end, and serves again if the successor dies before that.
 */
import { z } from 'zod';
import { CephError } from '../../ceph/support/errors.js';
import type { Log } from '../../ceph/support/log.js';
import { waitFor } from '../../ceph/support/wait.js';
import type { VolumeRegistry } from './volume-registry.js';
import { transferSchema, volumeIdSchema, type VolumeTransfer } from '../control/calls.js';
import { parse } from '../control/protocol.js';
import { LinkClosedError, Rpc, type Link } from '../control/rpc.js';

const VERSION = 1;
/**
 * Volumes move in turn: moved all at once they would share one thread, and each would pause for the work of all. One
 * that needs longer than this is waiting for Ceph, and the next goes ahead.
 */
const TURN_MS = 2000;

/** Ends with the work, or with its turn. */
async function forOneTurn(work: Promise<void>): Promise<void> {
  const signal = AbortSignal.timeout(TURN_MS);
  await waitFor(work, 'a volume to move', signal).catch((error: unknown) => {
    if (!signal.aborted) throw error;
  });
}

export function checkHandoverRequest(params: unknown): void {
  const { versions } = parse(z.object({ versions: z.array(z.int()) }), params, 'bad handover request');
  if (!versions.includes(VERSION)) {
    throw new CephError('ENOTSUP', `the running engine hands over by protocol ${VERSION} only`);
  }
}

/** The predecessor's half. */
export class OutgoingHandover {
  readonly #moves = new Map<string, Promise<void>>();
  #undone = false;

  constructor(
    private readonly successor: Rpc,
    private readonly registry: VolumeRegistry,
  ) {}

  async run(lock: number): Promise<void> {
    const { successor, registry } = this;
    await registry.workers.catchUp();
    await successor.call('begin', {}, { descriptors: [lock] });
    const volumes = [...registry.volumes.all];
    await Promise.all(
      volumes.map(([, { transfer, descriptors }]) =>
        successor.call('expect', { ...transfer, cause: 'expected' }, { descriptors }),
      ),
    );
    await successor.call('listen');
    for (const [volumeId] of volumes) {
      if (this.#undone) throw new LinkClosedError('the new engine');
      const move = this.#move(volumeId);
      this.#moves.set(volumeId, move);
      await forOneTurn(move);
    }
    await Promise.all(this.#moves.values());
  }

  /** Serves the volumes whose turn had come again, each as soon as it has stopped. The successor must be gone. */
  async undo(): Promise<void> {
    this.#undone = true;
    const { registry } = this;
    const known = new Set(registry.volumes.all.keys());
    await registry.recover((volumeId) => !known.has(volumeId));
    await Promise.all(
      Array.from(this.#moves, async ([volumeId, moved]) => {
        await moved.catch(() => {});
        await registry.recover((other) => other === volumeId);
      }),
    );
  }

  async #move(volumeId: string): Promise<void> {
    const volume = await this.registry.recall(volumeId);
    if (volume) await this.successor.call('take', volume.transfer, { descriptors: volume.descriptors });
    else await this.successor.call('abandon', { volumeId });
  }
}

export interface Successor {
  registry: VolumeRegistry;
  log: Log;
  /** Takes the lock's descriptor. */
  onLock(lock: number): void;
  listen(): void;
}

/** The successor's half. If it fails after `onLock`, this engine must stop, and the predecessor goes on. */
export async function takeOver(link: Link, successor: Successor): Promise<void> {
  const { registry, log } = successor;
  let listening = false;
  const preparations: Promise<void>[] = [];
  const transferIn = (params: unknown): VolumeTransfer => parse(transferSchema, params, 'bad volume');
  const predecessor = new Rpc(link, 'the running engine', {
    begin: (_, { descriptors: [lock] }) => {
      if (lock === undefined) throw new CephError('EPROTO', 'the running engine sent no lock');
      successor.onLock(lock);
      return registry.open();
    },
    expect: (params, { descriptors }) => void preparations.push(registry.receive(transferIn(params), descriptors)),
    listen: async () => {
      successor.listen();
      listening = true;
      await Promise.all(preparations);
    },
    take: (params, { descriptors }) => {
      const transfer = transferIn(params);
      return forOneTurn(registry.receive(transfer, descriptors).then(() => registry.settled(transfer.record.volumeId)));
    },
    abandon: (params) => registry.abandon(parse(volumeIdSchema, params, 'bad volume').volumeId),
  });
  try {
    await predecessor.call('handOver', { versions: [VERSION] });
  } catch (error) {
    // The closing of the link tells the predecessor that it may serve again, so our workers have to go first.
    if (listening && !(error instanceof LinkClosedError)) registry.workers.stop();
    if (!listening || !(error instanceof LinkClosedError)) throw error;
    log.warn({ error: error.message }, 'the previous engine died during the handover');
    await registry.recover((volumeId) => registry.volumes.all.get(volumeId)?.transfer.cause === 'expected');
  } finally {
    predecessor.close();
  }
}
