import { closeSync } from 'node:fs';
import { mkdir } from 'node:fs/promises';
import { Socket } from 'node:net';
import { join } from 'node:path';
import { Backoff } from '../../ceph/support/backoff.js';
import { CephError, hasCode, toError } from '../../ceph/support/errors.js';
import type { Log } from '../../ceph/support/log.js';
import { deferred, sleep } from '../../ceph/support/wait.js';
import {
  connectUnix,
  listenUnix,
  peerCredentials,
  rootOnly,
  tryLockFile,
  type UnixListener,
} from '../../linux/index.js';
import { loadNbdDriver } from '../../nbd/kernel-device.js';
import type { WorkerPoolOptions } from './worker-pool.js';
import { VolumeRegistry } from './volume-registry.js';
import { descriptorLink } from '../control/descriptor-link.js';
import { checkHandoverRequest, OutgoingHandover, takeOver } from './handover.js';
import { lineLink } from '../control/line-link.js';
import { controlSocketPath } from '../control/protocol.js';
import { CLIENT_CALLS } from '../control/calls.js';
import { Rpc, type Handlers } from '../control/rpc.js';
import { lockPath } from '../state-directory.js';
import { Predecessors } from './predecessors.js';
import { StoreLinks } from './store-links.js';

const FLUSH_LIMIT_MS = 20_000;
/** How long a stopping engine expects a successor. It is below the 30 s that Kubernetes gives a pod by default. */
const SUCCESSOR_WAIT_MS = 25_000;
const STOPPING_TICK_MS = 1000;

export interface KeeperOptions {
  stateDirectory: string;
  workers: Pick<WorkerPoolOptions, 'command' | 'size'>;
  log: Log;
}

type State = 'starting' | 'serving' | 'leaving' | 'gone';

/** Holds the volumes' descriptors and keys, and passes its clients' calls to the workers. */
export class Keeper {
  readonly #registry: VolumeRegistry;
  readonly #stores: StoreLinks;
  readonly #predecessors: Predecessors;
  readonly #log: Log;
  readonly #directory: string;
  readonly #clients = new Set<Rpc>();
  readonly #handedOver = deferred();
  #listeners: UnixListener[] = [];
  #lock: number | undefined;
  #state: State = 'starting';
  /** Clients' calls that have not been answered. */
  #calls = 0;

  constructor({ stateDirectory, workers, log }: KeeperOptions) {
    this.#registry = new VolumeRegistry(stateDirectory, workers, log);
    this.#stores = new StoreLinks(stateDirectory, this.#registry.volumes, log);
    this.#predecessors = new Predecessors(stateDirectory);
    this.#directory = stateDirectory;
    this.#log = log;
  }

  /** Resolves when a successor has every volume. This keeper has closed by then. */
  get handedOver(): Promise<void> {
    return this.#handedOver.promise;
  }

  /** Resolves once this is the directory's only engine. If another one runs, its volumes are taken over. */
  async start(): Promise<void> {
    await mkdir(this.#directory, { recursive: true, mode: 0o700 });
    // No volume is paused for an engine whose worker cannot even start.
    this.#registry.workers.start();
    // Here rather than in the worker, which must not fork while it serves FUSE.
    const [hasNbd] = await Promise.all([loadNbdDriver(), this.#registry.workers.catchUp()]);
    if (!hasNbd) this.#log.warn({}, 'the kernel has no nbd module, so block volumes will use loop devices over FUSE');
    const backoff = new Backoff(50, 2000);
    while (!(await this.#tryToStart())) await sleep(backoff.next(), 'the running engine');
    this.#stores.start();
    this.#state = 'serving';
  }

  /** Resolves once no volume depends on this process. Dead ones do not. */
  async idle(): Promise<void> {
    const { volumes, changed } = this.#registry;
    const count = (): number => [...volumes.all.values()].filter(({ transfer }) => transfer.phase === 'live').length;
    if (count() > 0) {
      const advice = 'serving until another engine takes over or all are detached; signal again to stop anyway';
      this.#log.warn({ volumes: count() }, `volumes are attached: ${advice}`);
    }
    const timer = this.#prepareToStop();
    await changed.until(() => count() === 0 && this.#calls === 0, 'the volumes to be detached');
    clearInterval(timer);
  }

  /** The signal may mean a rollback, which needs a predecessor back, or a shutdown, which no volume may hold up. */
  #prepareToStop(): NodeJS.Timeout {
    let servingSince: number | undefined;
    const tick = (): void => {
      if (this.#state !== 'serving') return void (servingSince = undefined);
      if (servingSince === undefined) void this.#endPredecessors();
      servingSince ??= performance.now();
      const failStalled = performance.now() - servingSince >= SUCCESSOR_WAIT_MS;
      for (const worker of this.#registry.workers.all) void worker.tell('prepareToStop', { failStalled });
    };
    if (this.#registry.volumes.all.size > 0) tick();
    return setInterval(tick, STOPPING_TICK_MS).unref();
  }

  async #endPredecessors(): Promise<void> {
    try {
      const engines = await this.#predecessors.end();
      if (engines > 0) this.#log.info({ engines }, 'ended the engines that lingered, so that they start again');
    } catch (error) {
      this.#log.warn({ error: toError(error).message }, 'cannot end the engines that linger');
    }
  }

  /** Has the workers flush and let go of every volume, for a limited time. They are dead once this keeper closes. */
  async flush(): Promise<void> {
    this.#state = 'leaving';
    this.#dropClients();
    const recalls = Array.from(this.#registry.volumes.all.keys(), (volumeId) => this.#registry.recall(volumeId));
    await Promise.race([Promise.all(recalls), sleep(FLUSH_LIMIT_MS, 'the volumes to be flushed')]);
  }

  close(): void {
    this.#state = 'gone';
    this.#stores.close();
    this.#dropClients();
    for (const listener of this.#listeners) listener.close();
    this.#registry.workers.stop();
    for (const volumeId of this.#registry.volumes.all.keys()) this.#registry.volumes.drop(volumeId);
    if (this.#lock !== undefined) closeSync(this.#lock);
    this.#lock = undefined;
  }

  get #handoverPath(): string {
    return join(this.#directory, 'handover.sock');
  }

  async #tryToStart(): Promise<boolean> {
    const registry = this.#registry;
    this.#lock = tryLockFile(lockPath(this.#directory));
    if (this.#lock !== undefined) {
      await registry.open();
      await registry.recover(() => true, await this.#stores.recall());
      this.#listen();
      return true;
    }
    try {
      const socket = connectUnix(this.#handoverPath);
      const { pid } = peerCredentials(socket);
      const link = descriptorLink(socket);
      const onLock = (lock: number): void => void (this.#lock = lock);
      await takeOver(link, { registry, log: this.#log, onLock, listen: () => this.#listen() });
      this.#log.info({ volumes: registry.volumes.all.size }, 'took over from the previous engine');
      await this.#predecessors.add(pid).catch((error: Error) => {
        this.#log.warn({ error: error.message }, 'cannot note the previous engine, which a rollback would need');
      });
      return true;
    } catch (error) {
      // The other engine is itself starting, leaving or dying.
      if (this.#lock !== undefined || !hasCode(error, 'ENOENT', 'ECONNREFUSED', 'EAGAIN')) throw error;
      this.#log.info({ reason: toError(error).message }, 'waiting for the engine that has the state directory');
      return false;
    }
  }

  #listen(): void {
    const onError = (error: Error): void => this.#log.error({ error: error.message }, 'cannot accept a connection');
    const previous = this.#listeners;
    this.#listeners = [
      listenUnix(
        controlSocketPath(this.#directory),
        rootOnly((socket) => this.#serveClient(socket)),
        onError,
      ),
      listenUnix(
        this.#handoverPath,
        rootOnly((socket) => this.#serveSuccessor(socket)),
        onError,
      ),
    ];
    for (const listener of previous) listener.close();
  }

  #serveClient(socket: number): void {
    const answered = (): void => {
      this.#calls--;
      this.#registry.changed.notify();
    };
    const forward =
      (method: string): Handlers[string] =>
      (params, { signal }) => {
        if (this.#state === 'leaving') throw new CephError('EAGAIN', 'the engine is being replaced');
        this.#calls++;
        const { workers } = this.#registry;
        const answer = method === 'metrics' ? workers.metrics() : workers.forward(method, params, signal);
        return answer.finally(() => setImmediate(answered));
      };
    const handlers = Object.fromEntries(Object.keys(CLIENT_CALLS).map((method) => [method, forward(method)]));
    const client = new Rpc(lineLink(new Socket({ fd: socket })), 'a client', handlers);
    this.#clients.add(client);
    void client.closed.then(() => this.#clients.delete(client));
  }

  /** Their calls are cancelled, and they make them again to whoever listens then. */
  #dropClients(): void {
    for (const client of this.#clients) client.close();
  }

  #serveSuccessor(socket: number): void {
    const successor: Rpc = new Rpc(descriptorLink(socket), 'the new engine', {
      handOver: (params) => {
        checkHandoverRequest(params);
        if (this.#state !== 'serving' || this.#lock === undefined) {
          throw new CephError('EAGAIN', 'another handover is under way');
        }
        return this.#leaveTo(successor, this.#lock);
      },
    });
  }

  async #leaveTo(successor: Rpc, lock: number): Promise<void> {
    this.#log.info({ volumes: this.#registry.volumes.all.size }, 'handing over to a new engine');
    this.#state = 'leaving';
    this.#dropClients();
    const handover = new OutgoingHandover(successor, this.#registry);
    let complete = false;
    void successor.closed.then(() => (complete ? this.#leave() : this.#stay(handover)));
    await handover.run(lock);
    complete = true;
  }

  #leave(): void {
    this.close();
    this.#log.info({}, 'handed over');
    this.#handedOver.resolve();
  }

  async #stay(handover: OutgoingHandover): Promise<void> {
    this.#log.error({}, 'the new engine went away during the handover; serving again');
    await handover.undo();
    this.#listen();
    this.#state = 'serving';
  }
}
