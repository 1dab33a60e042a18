import { spawn, type ChildProcess } from 'node:child_process';
import { closeSync, readFileSync } from 'node:fs';
import { Backoff } from '../../ceph/support/backoff.js';
import { CephError, toError } from '../../ceph/support/errors.js';
import type { Log } from '../../ceph/support/log.js';
import { Condition } from '../../ceph/support/wait.js';
import { socketPair } from '../../linux/index.js';
import type { Caller, ParamsOf, WORKER_CALLS } from '../control/calls.js';
import { descriptorLink } from '../control/descriptor-link.js';
import { Rpc, type Handlers, type RpcOptions } from '../control/rpc.js';

export interface SupervisorOptions {
  /** The program that calls `runWorker`, and its arguments. */
  command: readonly [string, ...string[]];
  log: Log;
  /** What the worker may call. */
  handlers: Handlers;
  /** Runs for each new worker. What it sends reaches the worker before any other call. */
  onStart: () => void;
}

type Teller = <M extends keyof typeof WORKER_CALLS>(
  method: M,
  params: ParamsOf<(typeof WORKER_CALLS)[M]>,
  descriptors?: readonly number[],
) => Promise<void>;

const PING_INTERVAL_MS = 2000;
/** Counted in pings rather than time, so that a pause of the whole machine kills nothing. */
const MOST_MISSED_PINGS = 30;
/** A worker that lived this long did not die of its start, and is replaced at once. */
const STABLE_MS = 10_000;

/** Keeps one worker running. */
export class Supervisor {
  readonly #started = new Condition();
  readonly #backoff = new Backoff(50, 2000);
  #worker: Rpc | undefined;
  #child: ChildProcess | undefined;
  #restart: NodeJS.Timeout | undefined;
  #stopped = false;
  #deaths = 0;

  constructor(private readonly options: SupervisorOptions) {}

  get running(): boolean {
    return this.#worker !== undefined;
  }

  get restarts(): number {
    return this.#deaths;
  }

  /** Between workers, waits for the next. */
  readonly call: Caller<typeof WORKER_CALLS> = (method, params, options) => this.forward(method, params, options);

  /** A call to the present worker, if there is one, whose failure only merits a log line. */
  readonly tell: Teller = async (method, params, descriptors) => {
    await this.#worker?.call(method, params, { descriptors }).catch((error: Error) => {
      this.options.log.warn({ method, error: error.message }, 'a call to the worker failed');
    });
  };

  /** `call`, for parameters that only the worker checks. */
  async forward<T = void>(method: string, params?: unknown, options?: RpcOptions): Promise<T> {
    while (!this.#worker) {
      await this.#started.until(() => !!this.#worker, "the engine's worker to start", options?.signal);
    }
    return this.#worker.call<T>(method, params, options);
  }

  start(): void {
    const { command, log, handlers, onStart } = this.options;
    const [ours, theirs] = socketPair();
    let child;
    try {
      child = spawn(command[0], command.slice(1), { stdio: ['ignore', 'inherit', 'inherit', theirs] });
    } catch (error) {
      closeSync(ours);
      throw error;
    } finally {
      closeSync(theirs);
    }
    const worker = new Rpc(descriptorLink(ours), "the engine's worker", handlers);
    const startedAt = Date.now();
    const watchdog = watch(worker, child.pid);
    child.on('error', (error) => worker.close(error));
    child.on('exit', () => worker.close());
    // The replacement does not wait for the exit, which a thread that is stuck in the kernel can hold up.
    void worker.closed.then(({ message }) => {
      clearInterval(watchdog);
      child.kill('SIGKILL');
      child.unref();
      this.#worker = undefined;
      if (this.#stopped) return;
      this.#deaths++;
      log.error({ workerPid: child.pid, error: message }, 'the worker died; starting another');
      if (Date.now() - startedAt > STABLE_MS) this.#backoff.reset();
      this.#startSoon();
    });
    log.info({ workerPid: child.pid }, 'started a worker');
    this.#worker = worker;
    this.#child = child;
    onStart();
    this.#started.notify();
  }

  stop(): void {
    this.#stopped = true;
    clearTimeout(this.#restart);
    this.#child?.kill('SIGKILL');
    this.#worker?.close();
  }

  /** Starting can fail for want of memory, which may be just what killed the last worker. */
  #startSoon(): void {
    this.#restart = setTimeout(() => {
      try {
        this.start();
      } catch (error) {
        this.options.log.error({ error: toError(error).message }, 'cannot start a worker');
        if (!this.#worker) this.#startSoon();
      }
    }, this.#backoff.next());
  }
}

function watch(worker: Rpc, pid: number | undefined): NodeJS.Timeout {
  let missed = 0;
  return setInterval(() => {
    if (missed > 0 && isZombie(pid)) worker.close(new CephError('ESRCH', 'its main thread has ended'));
    if (++missed > MOST_MISSED_PINGS) worker.close(new CephError('ETIMEDOUT', 'it stopped answering'));
    worker.call('ping').then(
      () => (missed = 0),
      () => {},
    );
  }, PING_INTERVAL_MS);
}

/** A killed worker keeps its socket open while one of its threads waits for a device that only a worker can serve. */
function isZombie(pid: number | undefined): boolean {
  try {
    return /^State:\tZ/m.test(readFileSync(`/proc/${pid}/status`, 'utf8'));
  } catch {
    return false;
  }
}
