import type { EngineMetrics } from '../control/protocol.js';
import { Supervisor, type SupervisorOptions } from './supervisor.js';

const METRICS_LIMIT_MS = 2000;

export interface WorkerPoolOptions extends Omit<SupervisorOptions, 'onStart'> {
  size: number;
  onStart: (worker: Supervisor) => void;
  /** Whether the keeper has a record of the volume. */
  isKept: (volumeId: string) => boolean;
}

interface Placement {
  worker: Supervisor;
  /** Calls that may yet lead to a record. */
  calls: number;
}

/** The keeper's workers. A volume goes to the one that has the fewest, and stays there. */
export class WorkerPool {
  readonly all: readonly Supervisor[];
  readonly #placements = new Map<string, Placement>();
  readonly #isKept: WorkerPoolOptions['isKept'];

  constructor({ size, onStart, isKept, ...options }: WorkerPoolOptions) {
    this.#isKept = isKept;
    this.all = Array.from({ length: size }, () => {
      const worker: Supervisor = new Supervisor({ ...options, onStart: () => onStart(worker) });
      return worker;
    });
  }

  start(): void {
    for (const worker of this.all) worker.start();
  }

  stop(): void {
    for (const worker of this.all) worker.stop();
  }

  /** Resolves after every worker has told the keeper all that earlier calls gave it to tell. */
  async catchUp(): Promise<void> {
    await Promise.all(this.all.map((worker) => worker.call('ping', {})));
  }

  workerOf(volumeId: string): Supervisor {
    return this.#place(volumeId).worker;
  }

  /** Passes a client's call to the worker of its volume. The workers check the rest of it. */
  async forward(method: string, params: unknown, signal: AbortSignal): Promise<unknown> {
    const volumeId = (params as { volumeId?: unknown } | null | undefined)?.volumeId;
    if (typeof volumeId !== 'string') {
      return (await Promise.all(this.all.map((worker) => worker.forward<unknown>(method, params, { signal })))).flat();
    }
    const placement = this.#place(volumeId);
    const done = (): number => placement.calls--;
    placement.calls++;
    try {
      return await placement.worker.forward(method, params, { signal });
    } finally {
      // The record of an attach that was cancelled may still be on its way, and a retry must find the same worker.
      if (signal.aborted) placement.worker.call('ping', {}).then(done, done);
      else done();
    }
  }

  /** A worker that is stuck or restarting hides only its own volumes. */
  async metrics(): Promise<EngineMetrics> {
    const signal = AbortSignal.timeout(METRICS_LIMIT_MS);
    const answers = await Promise.allSettled(this.all.map((worker) => worker.call('metrics', {}, { signal })));
    return {
      volumes: answers.flatMap((answer) => (answer.status === 'fulfilled' ? answer.value : [])),
      workerRestarts: this.all.reduce((sum, { restarts }) => sum + restarts, 0),
      unresponsiveWorkers: answers.filter(({ status }) => status === 'rejected').length,
    };
  }

  #place(volumeId: string): Placement {
    const known = this.#placements.get(volumeId);
    if (known) return known;
    const loads = new Map(this.all.map((worker) => [worker, 0]));
    for (const [id, { worker, calls }] of this.#placements) {
      if (calls > 0 || this.#isKept(id)) loads.set(worker, loads.get(worker)! + 1);
      else this.#placements.delete(id);
    }
    const worker = this.all.reduce((best, other) => (loads.get(other)! < loads.get(best)! ? other : best));
    const placement = { worker, calls: 0 };
    this.#placements.set(volumeId, placement);
    return placement;
  }
}
