import { closeSync } from 'node:fs';
import { mkdir } from 'node:fs/promises';
import { Socket } from 'node:net';
import { join } from 'node:path';
import { Backoff } from '../../ceph/support/backoff.js';
import { CephError, hasCode, toError } from '../../ceph/support/errors.js';
import type { Log } from '../../ceph/support/log.js';
import { deferred, sleep } from '../../ceph/support/wait.js';
import { connectUnix, listenUnix, peerCredentials, tryLockFile, type UnixListener } from '../../linux/index.js';
import { loadNbdDriver } from '../../nbd/kernel-device.js';
import type { WorkerPoolOptions } from './worker-pool.js';
import { VolumeRegistry } from './volume-registry.js';
import { descriptorLink } from '../control/descriptor-link.js';
import { checkHandoverRequest, OutgoingHandover, takeOver } from './handover.js';
import { lineLink } from '../control/line-link.js';
import { controlSocketPath } from '../control/protocol.js';
import { Rpc, type Handlers } from '../control/rpc.js';

const CLIENT_CALLS = ['attach', 'detach', 'status', 'waitForSize', 'replaceKey', 'fenceWriters', 'metrics'];
const FLUSH_LIMIT_MS = 20_000;

export interface KeeperOptions {
  stateDirectory: string;
  workers: Pick<WorkerPoolOptions, 'command' | 'size'>;
  log: Log;
}

type State = 'starting' | 'serving' | 'leaving' | 'gone';

/** Holds the volumes' descriptors and keys, and passes its clients' calls to the workers. */
export class Keeper {
  readonly #registry: VolumeRegistry;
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
    this.#state = 'serving';
  }

  /** Resolves once no volume depends on this process. Dead ones do not. */
  async idle(): Promise<void> {
    const { volumes, changed } = this.#registry;
    const count = (): number => [...volumes.all.values()].filter(({ transfer }) => transfer.credentials).length;
    if (count() > 0) {
      const advice = 'serving until another engine takes over or all are detached; signal again to stop anyway';
      this.#log.warn({ volumes: count() }, `volumes are attached: ${advice}`);
    }
    await changed.until(() => count() === 0 && this.#calls === 0, 'the volumes to be detached');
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
    this.#lock = tryLockFile(join(this.#directory, 'engine.lock'));
    if (this.#lock !== undefined) {
      await registry.open();
      await registry.recover(() => true);
      this.#listen();
      return true;
    }
    try {
      const link = descriptorLink(connectUnix(this.#handoverPath));
      const onLock = (lock: number): void => void (this.#lock = lock);
      await takeOver(link, { registry, log: this.#log, onLock, listen: () => this.#listen() });
      this.#log.info({ volumes: registry.volumes.all.size }, 'took over from the previous engine');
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
    const handlers = Object.fromEntries(CLIENT_CALLS.map((method) => [method, forward(method)]));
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

/** A socket's mode is not enough, since whatever shares the directory may widen it. */
function rootOnly(serve: (socket: number) => void): (socket: number) => void {
  return (socket) => (peerCredentials(socket).uid === 0 ? serve(socket) : closeSync(socket));
}
