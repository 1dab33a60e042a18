import type { Log } from '../../ceph/support/log.js';
import { setIoFlusher, tuneMemoryForData } from '../../linux/index.js';
import { ClientPool } from './client-pool.js';
import { descriptorLink } from '../control/descriptor-link.js';
import { serve, WORKER_CALLS, type HandlersOf } from '../control/calls.js';
import { Rpc } from '../control/rpc.js';
import { Volume, type VolumeHost } from './volume.js';

/** Where the worker finds its link to the keeper. */
const KEEPER_DESCRIPTOR = 3;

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
    this.keeper = new Rpc(descriptorLink(KEEPER_DESCRIPTOR), 'the keeper', serve(WORKER_CALLS, this.#handlers()));
  }

  #handlers(): HandlersOf<typeof WORKER_CALLS> {
    const all = (): Volume[] => Array.from(this.#volumes.values(), ({ volume }) => volume);
    return {
      ping: () => {},
      setup: (params) => void Object.assign(this.#host, params),
      adopt: (transfer, { descriptors }) =>
        this.#with(transfer.record, (volume) => volume.adopt(transfer, descriptors)),
      abandon: (params) => this.#with(params, (volume) => volume.abandon()),
      settled: (params, { signal }) => this.#with(params, (volume) => volume.settled(signal)),
      suspend: (params) => this.#with(params, (volume) => volume.suspend()),
      prepareToStop: (params) => all().forEach((volume) => volume.prepareToStop(params)),
      attach: (request, { signal }) => this.#with(request, (volume) => volume.attach(request, signal)),
      detach: (params, { signal }) => this.#with(params, (volume) => volume.detach(signal)),
      waitForSize: (params, { signal }) => this.#with(params, (volume) => volume.waitForSize(params.size, signal)),
      fenceWriters: (params, { signal }) =>
        this.#with(params, (volume) => volume.fenceWriters(params.outOfService, signal)),
      replaceKey: ({ user, key, ...params }, { signal }) =>
        this.#with(params, (volume) => volume.replaceKey({ user, key }, signal)),
      addMonitors: (params) => this.#with(params, (volume) => volume.addMonitors(params.monitors)),
      status: ({ volumeId }) => {
        const volumes = volumeId === undefined ? all() : [this.#volumes.get(volumeId)?.volume];
        return volumes.flatMap((volume) => volume?.status ?? []);
      },
      metrics: () => all().flatMap(({ metrics }) => metrics ?? []),
    };
  }

  /** An id has an entry while it is attached or a call is about it. */
  async #with<T>({ volumeId }: { volumeId: string }, use: (volume: Volume) => Promise<T> | T): Promise<T> {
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
