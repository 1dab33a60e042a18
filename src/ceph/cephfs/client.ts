/**
 * The parts of one mount, and the RADOS client beneath them, which is replaced when the MDS evicts it. No part imports
 * this class. Each declares what it needs of the others, and the folders are layers: `wire`, `mds`, `cache`, `caps`,
 * `requests`, `ops` and `data`, of which each imports only those before it.
 */
import { randomUUID } from 'node:crypto';
import type { RadosClient } from '../rados/index.js';
import { Backoff } from '../support/backoff.js';
import { CephError, toError } from '../support/errors.js';
import type { Log } from '../support/log.js';
import { sleep, type CallOptions } from '../support/wait.js';
import { InodeTable } from './cache/inode-table.js';
import type { Inode } from './cache/inode.js';
import { Losses } from './cache/losses.js';
import { Capabilities } from './caps/capabilities.js';
import { CapFlusher } from './caps/flusher.js';
import { Realms } from './caps/realms.js';
import type { MemoryBudget } from './data/memory-budget.js';
import { listenToSessions } from './dispatch.js';
import { MdsCluster } from './mds/cluster.js';
import { findFileSystem, watchMdsMap } from './mds/map-watch.js';
import { reclaim } from './mds/reclaim.js';
import type { CacheObserver, StateObserver } from './observers.js';
import { reopen } from './requests/reopen.js';
import { Requests } from './requests/requests.js';
import type { Caller } from './wire/request.js';

/** A RADOS client that nothing else uses for CephFS: an MDS keeps one session for each. */
export interface RadosLease {
  readonly client: RadosClient;
  release(): void | Promise<void>;
}

export interface ClientOptions {
  connect(options: CallOptions): Promise<RadosLease>;
  fsName: string | undefined;
  fsId: number | undefined;
  path: string;
  budget: MemoryBudget;
  inodeLimit: number;
  metadata: Record<string, string>;
  /** In whose name the client asks when no caller does. */
  caller: Caller;
  log: Log;
  stateObserver: StateObserver | undefined;
}

type State = { name: 'connecting'; problem?: string } | { name: 'connected'; stop: () => void } | { name: 'closed' };

const TICK_MS = 1000;

export class Client {
  readonly mds: MdsCluster = new MdsCluster(this, listenToSessions(this));
  readonly requests: Requests = new Requests(this);
  readonly caps: Capabilities = new Capabilities(this);
  readonly flusher: CapFlusher = new CapFlusher(this);
  readonly realms: Realms = new Realms(this);
  readonly losses: Losses = new Losses(this);
  readonly inodes: InodeTable;
  readonly log: Log;
  cacheObserver: CacheObserver | undefined;
  /** Names our sessions, so that a successor can end them. */
  uuid = '';
  /** No client may touch the OSDs with a map older than this, in which some other client is not yet fenced. */
  epochBarrier = 0;
  /** The latest client, even after it has been evicted. */
  rados!: RadosClient;
  /** Resolves once no request of an evicted client can still reach an object after one of the latest client's. */
  predecessorFenced: Promise<void> = Promise.resolve();
  fileSystemId: number | undefined;
  #state: State = { name: 'connecting' };
  readonly #closed = new AbortController();
  readonly #timer = setInterval(() => this.#tick(), TICK_MS).unref();

  constructor(readonly options: ClientOptions) {
    this.log = options.log;
    this.inodes = new InodeTable(this, options.inodeLimit);
  }

  get closed(): boolean {
    return this.#state.name === 'closed';
  }

  /** Why the client is without a cluster, if it is. */
  get outage(): string | undefined {
    return this.#state.name === 'connecting' ? (this.#state.problem ?? 'connecting') : undefined;
  }

  assertOpen(): void {
    if (this.closed) throw new CephError('ENOTCONN', 'the file system is not mounted');
  }

  async connect({ signal }: CallOptions): Promise<void> {
    const lease = await this.options.connect({ signal });
    const release = (): void =>
      void Promise.resolve(lease.release()).catch((err) => this.log.warn({ err }, 'cannot close a client'));
    const rados = lease.client;
    try {
      // By id after the first time: another file system of the same name has other files under our inode numbers.
      this.fileSystemId ??= this.options.fsId ?? (await findFileSystem(rados, this.options.fsName, { signal }));
      this.assertOpen();
    } catch (error) {
      release();
      throw error;
    }
    this.rados = rados;
    this.uuid = randomUUID();
    this.options.stateObserver?.sessionNamed(this.uuid);
    rados.setEpochBarrier(this.epochBarrier);
    const stops = [
      watchMdsMap(rados, this.fileSystemId, (map) => this.mds.applyMap(map)),
      rados.onBlocklisted((error) => this.evicted(error)),
      release,
    ];
    this.#state = { name: 'connected', stop: () => stops.forEach((stop) => stop()) };
  }

  /** Drops everything that the old identity held, and comes back as a new client. */
  evicted(reason: Error): void {
    if (this.#state.name !== 'connected') return;
    this.log.warn({}, `reconnecting as a new client: ${reason.message}`);
    const { stop } = this.#state;
    this.#state = { name: 'connecting', problem: reason.message };
    this.mds.loseAll(reason);
    stop();
    const earlier = this.predecessorFenced;
    this.predecessorFenced = this.#reconnect().then(() => earlier);
  }

  async #reconnect(): Promise<void> {
    const { signal } = this.#closed;
    const { uuid, rados } = this;
    for (const backoff = new Backoff(100, 10_000); this.#state.name === 'connecting';) {
      try {
        await sleep(backoff.next(), 'the next attempt to connect', signal);
        await this.connect({ signal });
      } catch (error) {
        if (this.#state.name === 'connecting') this.#state.problem = toError(error).message;
      }
    }
    if (rados.blocklisted || this.closed) return;
    // It was we who left, so the old sessions would hold their capabilities until they timed out.
    await reclaim(this, uuid, { signal }).catch((err) => this.log.debug({ err }, 'cannot end the earlier sessions'));
  }

  /** Stops at once. Sessions that are still open stay with the MDS until they time out or are reclaimed. */
  close(): void {
    const state = this.#state;
    if (state.name === 'closed') return;
    this.#state = { name: 'closed' };
    this.cacheObserver = this.options.stateObserver = undefined;
    clearInterval(this.#timer);
    this.#closed.abort();
    const reason = new CephError('ENOTCONN', 'the file system is not mounted');
    for (const session of this.mds.sessions.values()) session.state = 'closing';
    this.requests.failAll(reason);
    this.mds.loseAll(reason);
    for (const inode of this.inodes.all()) inode.file?.cache.dropAll();
    this.wakeAll();
    if (state.name === 'connected') state.stop();
  }

  #tick(): void {
    this.flusher.tick();
    this.mds.tick();
  }

  wakeAll(): void {
    for (const inode of this.inodes.all()) inode.file?.wake();
  }

  raiseEpochBarrier(epoch: number): void {
    if (epoch <= this.epochBarrier) return;
    this.epochBarrier = epoch;
    this.rados.setEpochBarrier(epoch);
  }

  reopen(inode: Inode, newWriter?: Caller): Promise<void> {
    return reopen(this, inode, newWriter);
  }
}
