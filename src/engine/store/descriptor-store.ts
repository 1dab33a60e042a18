/**
 * A second copy of the volumes' descriptors and keys, in memory, for a process outside the engine's container. While it
 * holds them, the kernel takes the death of the whole engine for a slow server, and the next engine goes on as after a
 * worker's crash. It never uses the descriptors itself.
 */
import { closeSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { CephError } from '../../ceph/support/errors.js';
import type { Log } from '../../ceph/support/log.js';
import { listenUnix, rootOnly, type UnixListener } from '../../linux/index.js';
import { EngineClient } from '../client.js';
import { serve, STORE_CALLS, type VolumeCopy } from '../control/calls.js';
import { descriptorLink } from '../control/descriptor-link.js';
import { Rpc } from '../control/rpc.js';
import { storesDirectory } from '../state-directory.js';

export interface StoreOptions {
  stateDirectory: string;
  /** Names the socket. */
  name: string;
  /** Whether a volume is this process's to look after. */
  isOwn(volumeId: string): boolean;
  log: Log;
  /** How long calls on the volumes wait for an engine. After that they fail, so that their pods can end. */
  absenceLimitMs?: number;
}

/**
 * - `linked`: a keeper fills the store.
 * - `unlinked`: an engine runs that does not, or not yet. The first release never does.
 * - `absent`: no engine runs.
 * - `given up`: none has run for too long.
 */
type EngineState = { name: 'linked' | 'unlinked' | 'absent' | 'given up'; since: number };

const CHECK_MS = 1000;
const UNLINKED_LIMIT_MS = 3000;
/** Twice the kubelet's longest pause between restarts of a container. */
const ABSENCE_LIMIT_MS = 600_000;
/** An unstaging waits this long for a new engine, which would save what the kernel has not written yet. */
const RESTART_WAIT_MS = 30_000;

export class DescriptorStore {
  readonly #copies = new Map<string, { copy: VolumeCopy; descriptors: number[] }>();
  readonly #keepers = new Set<Rpc>();
  readonly #listener: UnixListener;
  readonly #timer = setInterval(() => this.#check(), CHECK_MS).unref();
  #engine: EngineState = { name: 'absent', since: performance.now() };

  constructor(private readonly options: StoreOptions) {
    const directory = storesDirectory(options.stateDirectory);
    mkdirSync(directory, { recursive: true, mode: 0o700 });
    this.#listener = listenUnix(
      join(directory, `${options.name}.sock`),
      rootOnly((socket) => this.#serve(socket)),
      (error) => options.log.error({ error: error.message }, 'cannot accept a connection from the engine'),
    );
  }

  has(volumeId: string): boolean {
    return this.#copies.has(volumeId);
  }

  /** Lets go of a volume that no engine serves, which fails the calls on it. ENOTCONN while an engine is still likely. */
  giveUp(volumeId: string): void {
    if (!this.has(volumeId)) return;
    if (this.#engine.name === 'linked') {
      throw new CephError(
        'ENOTCONN',
        `volume ${volumeId} is still served, by an engine that does not answer on its socket`,
      );
    }
    if (performance.now() - this.#engine.since < RESTART_WAIT_MS) {
      throw new CephError('ENOTCONN', `waiting for the engine to start again, so that volume ${volumeId} can be saved`);
    }
    this.#drop(volumeId);
  }

  close(): void {
    clearInterval(this.#timer);
    this.#listener.close();
    for (const keeper of this.#keepers) keeper.close();
    this.#dropAllBut([]);
  }

  #serve(socket: number): void {
    const handlers = serve(STORE_CALLS, {
      recall: async () => {
        const held = [...this.#copies.values()];
        await Promise.all(held.map(({ copy, descriptors }) => keeper.call('restore', copy, { descriptors })));
      },
      keep: (copy, { descriptors }) => {
        this.#drop(copy.volumeId);
        this.#copies.set(copy.volumeId, { copy, descriptors });
        if (!this.options.isOwn(copy.volumeId)) this.#drop(copy.volumeId);
      },
      drop: ({ volumeId }) => this.#drop(volumeId),
      dropAllBut: ({ volumeIds }) => this.#dropAllBut(volumeIds),
    });
    const keeper: Rpc = new Rpc(descriptorLink(socket), 'the engine', handlers);
    this.#keepers.add(keeper);
    this.#enter('linked');
    void keeper.closed.then(() => {
      this.#keepers.delete(keeper);
      if (this.#keepers.size === 0) this.#enter('absent');
    });
  }

  #enter(name: EngineState['name']): void {
    if (name !== this.#engine.name) this.#engine = { name, since: performance.now() };
  }

  #check(): void {
    if (this.#engine.name === 'linked') return;
    const { stateDirectory, absenceLimitMs = ABSENCE_LIMIT_MS, log } = this.options;
    if (new EngineClient(stateDirectory).isListening) this.#enter('unlinked');
    else if (this.#engine.name === 'unlinked') this.#enter('absent');
    const { name, since } = this.#engine;
    if (name === 'unlinked' && performance.now() - since >= UNLINKED_LIMIT_MS) this.#dropAllBut([]);
    if (name !== 'absent' || performance.now() - since < absenceLimitMs) return;

    this.#enter('given up');
    if (this.#copies.size > 0) log.error({ volumes: this.#copies.size }, 'no engine has come, so its volumes now fail');
    this.#dropAllBut([]);
    import('./orphaned-devices.js')
      .then(({ disconnectOrphans }) => disconnectOrphans(this.options))
      .catch((error: Error) => log.error({ error: error.message }, 'I/O on NBD devices may hang until an engine runs'));
  }

  #drop(volumeId: string): void {
    this.#copies.get(volumeId)?.descriptors.forEach((descriptor) => closeSync(descriptor));
    this.#copies.delete(volumeId);
  }

  #dropAllBut(volumeIds: readonly string[]): void {
    const kept = new Set(volumeIds);
    for (const volumeId of this.#copies.keys()) if (!kept.has(volumeId)) this.#drop(volumeId);
  }
}
