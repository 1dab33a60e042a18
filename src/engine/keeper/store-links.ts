/**
 * The keeper's side of the node plugins' descriptor stores. It finds them by their sockets, and keeps each filled with
 * what a new engine needs if this one dies with all its processes. A store that has restarted is filled again.
 */
import { closeSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { CephError, toError } from '../../ceph/support/errors.js';
import type { Log } from '../../ceph/support/log.js';
import { connectUnix, peerCredentials } from '../../linux/index.js';
import { RESTORE_CALLS, serve, type Caller, type STORE_CALLS } from '../control/calls.js';
import { descriptorLink } from '../control/descriptor-link.js';
import { Rpc } from '../control/rpc.js';
import { storesDirectory } from '../state-directory.js';
import type { KeptVolumes, RestoredCopy } from './kept-volumes.js';

/** Polled, since nodes often run out of inotify instances. */
const SEARCH_MS = 500;
/** A store that accepts the connection is alive, and what it has is worth waiting for on a node that is short of memory. */
const RECALL_LIMIT_MS = 30_000;
/** What has not been sent holds descriptors, so a store that is frozen must not gather it without end. */
const MOST_UNANSWERED = 4096;

interface StoreLink {
  rpc: Rpc;
  unanswered: number;
}

export class StoreLinks {
  readonly #directory: string;
  readonly #links = new Map<string, StoreLink>();
  /** Set while the stores are asked for their copies. */
  #restored: RestoredCopy[] | undefined;
  #timer: NodeJS.Timeout | undefined;
  #closed = false;

  constructor(
    stateDirectory: string,
    private readonly volumes: KeptVolumes,
    private readonly log: Log,
  ) {
    this.#directory = storesDirectory(stateDirectory);
  }

  /** What the stores have of an engine that died. The descriptors are the caller's. */
  async recall(): Promise<RestoredCopy[]> {
    const restored: RestoredCopy[] = (this.#restored = []);
    const signal = AbortSignal.timeout(RECALL_LIMIT_MS);
    const ask = ({ rpc }: StoreLink): Promise<void> =>
      rpc.call('recall', {}, { signal }).catch((error: Error) => {
        this.log.warn({ error: error.message }, "cannot get the node plugin's copies of the volumes");
      });
    await Promise.all(this.#connect().map(ask));
    this.#restored = undefined;
    return restored;
  }

  /** For the keeper that has all the volumes. */
  start(): void {
    if (this.#closed) return;
    this.volumes.onChange = (volumeId) => this.#links.forEach((link) => this.#copy(link, volumeId));
    this.#connect();
    for (const link of this.#links.values()) this.#fill(link);
    this.#timer = setInterval(() => this.#connect().forEach((link) => this.#fill(link)), SEARCH_MS).unref();
  }

  /** The stores keep what they have. */
  close(): void {
    this.#closed = true;
    clearInterval(this.#timer);
    for (const { rpc } of this.#links.values()) rpc.close();
  }

  #fill(link: StoreLink): void {
    const volumeIds = [...this.volumes.all.keys()];
    for (const volumeId of volumeIds) this.#copy(link, volumeId);
    void this.#callerOf(link)('dropAllBut', { volumeIds });
  }

  #copy(link: StoreLink, volumeId: string): void {
    const { transfer, descriptors } = this.volumes.all.get(volumeId) ?? {};
    const [attachmentId, credentials] = [transfer?.record.attachmentId, transfer?.credentials];
    const call = this.#callerOf(link);
    if (attachmentId && credentials) void call('keep', { volumeId, attachmentId, credentials }, { descriptors });
    else void call('drop', { volumeId });
  }

  /** Its calls never fail. A store that has missed one is connected to again, and filled afresh. */
  #callerOf(link: StoreLink): Caller<typeof STORE_CALLS> {
    return async (method, params, options) => {
      try {
        if (++link.unanswered > MOST_UNANSWERED) throw new CephError('ETIMEDOUT', 'it does not answer');
        await link.rpc.call(method, params, options);
      } catch (error) {
        link.rpc.close(toError(error));
      }
      link.unanswered--;
      return undefined as never;
    };
  }

  /** Returns the new links. */
  #connect(): StoreLink[] {
    return this.#socketNames().flatMap((name) => {
      const socket = this.#links.has(name) ? undefined : connectToRoot(join(this.#directory, name));
      if (socket === undefined) return [];
      const handlers = serve(RESTORE_CALLS, {
        restore: (copy, { descriptors }) => {
          if (this.#restored) this.#restored.push({ copy, descriptors });
          else for (const descriptor of descriptors) closeSync(descriptor);
        },
      });
      const link = { rpc: new Rpc(descriptorLink(socket), 'the node plugin', handlers), unanswered: 0 };
      this.#links.set(name, link);
      void link.rpc.closed.then(() => this.#links.delete(name));
      return [link];
    });
  }

  #socketNames(): string[] {
    try {
      return readdirSync(this.#directory).filter((name) => /^[^.].*\.sock$/.test(name));
    } catch {
      return [];
    }
  }
}

/** Undefined if nobody listens, or somebody who must not be given keys. */
function connectToRoot(path: string): number | undefined {
  let socket;
  try {
    socket = connectUnix(path);
  } catch {
    return undefined;
  }
  if (peerCredentials(socket).uid === 0) return socket;
  closeSync(socket);
  return undefined;
}
