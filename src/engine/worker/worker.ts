import { z } from 'zod';
import type { Log } from '../../ceph/support/log.js';
import { setIoFlusher, tuneMemoryForData } from '../../linux/index.js';
import { ClientPool } from './client-pool.js';
import { descriptorLink } from '../control/descriptor-link.js';
import { transferSchema } from '../keeper/kept-volumes.js';
import {
  attachSchema,
  detachSchema,
  fenceWritersSchema,
  parse,
  replaceKeySchema,
  statusSchema,
  waitForSizeSchema,
} from '../control/protocol.js';
import { Rpc, type Handlers } from '../control/rpc.js';
import { Volume, type VolumeHost } from './volume.js';

/** Where the worker finds its link to the keeper. */
const KEEPER_DESCRIPTOR = 3;

const setupSchema = z.object({ engineId: z.string() });

/** Serves volumes for the keeper that started this process, and ends the process when that is gone. */
export async function runWorker(stateDirectory: string, log: Log): Promise<void> {
  // These reach the whole process group. The keeper decides what they mean.
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => {});
  // A normal exit waits for Node's threads, and one of them may be waiting for a device that this thread serves.
  const die = (): boolean => process.kill(process.pid, 'SIGKILL');
  process.on('uncaughtException', (error) => {
    log.error({ error: error.stack }, 'the worker failed');
    die();
  });
  tuneMemoryForData();
  if (!setIoFlusher()) log.warn({}, 'PR_SET_IO_FLUSHER needs CAP_SYS_RESOURCE; memory pressure may stall volumes');
  await new Worker(stateDirectory, log).keeper.closed;
  die();
}

class Worker {
  readonly #volumes = new Map<string, { volume: Volume; calls: number }>();
  readonly #host: VolumeHost;
  readonly keeper: Rpc;

  constructor(stateDirectory: string, log: Log) {
    this.#host = {
      engineId: '',
      stateDirectory,
      log,
      clients: new ClientPool(log),
      save: (transfer, descriptors) => this.keeper.call(descriptors ? 'save' : 'update', transfer, { descriptors }),
      forget: (volumeId) => this.keeper.call('forget', { volumeId }),
    };
    this.keeper = new Rpc(descriptorLink(KEEPER_DESCRIPTOR), 'the keeper', this.#handlers());
  }

  #handlers(): Handlers {
    const idIn = (params: unknown): string => parse(detachSchema, params, 'bad request').volumeId;
    return {
      ping: () => {},
      setup: (params) => void Object.assign(this.#host, parse(setupSchema, params, 'bad setup')),
      adopt: (params, { descriptors }) => {
        const transfer = parse(transferSchema, params, 'bad volume');
        return this.#with(transfer.record.volumeId, (volume) => volume.adopt(transfer, descriptors));
      },
      abandon: (params) => this.#with(idIn(params), (volume) => volume.abandon()),
      settled: (params, { signal }) => this.#with(idIn(params), (volume) => volume.settled(signal)),
      suspend: (params) => this.#with(idIn(params), (volume) => volume.suspend()),
      attach: (params, { signal }) => {
        const request = parse(attachSchema, params, 'bad request');
        return this.#with(request.volumeId, (volume) => volume.attach(request, signal));
      },
      detach: (params, { signal }) => this.#with(idIn(params), (volume) => volume.detach(signal)),
      waitForSize: (params, { signal }) => {
        const { volumeId, size } = parse(waitForSizeSchema, params, 'bad request');
        return this.#with(volumeId, (volume) => volume.waitForSize(size, signal));
      },
      fenceWriters: (params, { signal }) => {
        const { volumeId, outOfService } = parse(fenceWritersSchema, params, 'bad request');
        return this.#with(volumeId, (volume) => volume.fenceWriters(outOfService, signal));
      },
      replaceKey: (params, { signal }) => {
        const { volumeId, ...login } = parse(replaceKeySchema, params, 'bad request');
        return this.#with(volumeId, (volume) => volume.replaceKey(login, signal));
      },
      status: (params) => {
        const { volumeId } = parse(statusSchema, params, 'bad request');
        const entries = volumeId === undefined ? [...this.#volumes.values()] : [this.#volumes.get(volumeId)];
        return entries.flatMap((entry) => entry?.volume.status ?? []);
      },
      metrics: () => [...this.#volumes.values()].flatMap(({ volume }) => volume.metrics ?? []),
    };
  }

  /** An id has an entry while it is attached or a call is about it. */
  async #with<T>(volumeId: string, use: (volume: Volume) => Promise<T> | T): Promise<T> {
    const entry = this.#volumes.get(volumeId) ?? { volume: new Volume(volumeId, this.#host), calls: 0 };
    this.#volumes.set(volumeId, entry);
    entry.calls++;
    try {
      return await use(entry.volume);
    } finally {
      if (--entry.calls === 0 && !entry.volume.status) this.#volumes.delete(volumeId);
    }
  }
}
