import { hasCode } from '../ceph/support/errors.js';
import type { Backend, Store, StoredSnapshot } from './backend.js';
import type { Call } from './call.js';
import type { Authority, Connections, Session } from './connections.js';
import { CsiError, invalid } from './errors.js';
import { decodeHandle, uuidOfName } from './handle.js';
import type { Entry, Kind } from './journal.js';
import type { Page, PageRequest, Snapshot } from './messages.js';

export interface Found {
  session: Session;
  store: Store;
  entry: Entry;
}

/** A place in a listing, which is ordered by cluster ID, then location, then request name. */
type Position = [clusterId: string, location: number, requestName: string];

const BATCH = 64;

/** Finds the journal's entries, by handle or all in turn. */
export class Catalog {
  constructor(
    readonly backend: Backend,
    readonly connections: Connections,
  ) {}

  /** Undefined if the ID is not a handle, or its pool, file system or entry is gone. */
  async find(kind: Kind, id: string, authority: Authority, call: Call): Promise<Found | undefined> {
    const handle = decodeHandle(id);
    if (!handle) return undefined;
    const session = await this.connections.open(handle.clusterId, authority, call);
    const store = await this.backend.openStore(session, handle.location);
    const entry = await store?.[`${kind}s`].read(handle.uuid);
    return store && entry && { session, store, entry };
  }

  async get(kind: Kind, id: string, authority: Authority, call: Call): Promise<Found> {
    return (await this.find(kind, id, authority, call)) ?? notFound(kind, id);
  }

  /** A page of whatever `describe` makes of the finished entries. `within` is a handle whose store alone is listed. */
  async list<T>(
    kind: Kind,
    { maxEntries, startingToken, within, ...authority }: PageRequest & Authority & { within?: string },
    call: Call,
    describe: (found: Found) => Promise<T | undefined>,
  ): Promise<Page<T>> {
    if (maxEntries < 0) throw invalid('max_entries', 'must not be negative');
    const start = startingToken ? decodeToken(startingToken) : undefined;
    const entries: T[] = [];
    let last: Position | undefined;
    for await (const { session, store, location } of this.#stores(authority, call, start, within)) {
      const { clusterId } = session.cluster;
      let after = start?.[0] === clusterId && start[1] === location ? start[2] : '';
      for (let more = true; more;) {
        const batch = await store[`${kind}s`].list(after, BATCH).catch(skipIfForbidden);
        const finished = batch.entries.filter((entry) => !entry.unfinished);
        const described = await Promise.all(finished.map((entry) => describe({ session, store, entry })));
        for (const [index, item] of described.entries()) {
          if (item === undefined) continue;
          if (last && entries.length === maxEntries) return { entries, nextToken: encodeToken(last) };
          entries.push(item);
          last = [clusterId, location, finished[index]?.requestName ?? ''];
        }
        more = batch.next !== undefined;
        after = batch.next ?? after;
      }
    }
    return { entries, nextToken: '' };
  }

  async *#stores(
    authority: Authority,
    call: Call,
    start: Position | undefined,
    within: string | undefined,
  ): AsyncGenerator<{ session: Session; store: Store; location: number }> {
    const only = within ? decodeHandle(within) : undefined;
    if (within && !only) return;
    for (const clusterId of only ? [only.clusterId] : await this.connections.config.clusterIds()) {
      if (start && clusterId < start[0]) continue;
      const session = await this.connections.open(clusterId, authority, call);
      const locations = only ? [only.location] : await this.backend.locations(session);
      for (const location of locations.toSorted((a, b) => a - b)) {
        if (start?.[0] === clusterId && location < start[1]) continue;
        const store = await this.backend.openStore(session, location);
        if (store) yield { session, store, location };
      }
    }
  }
}

/** A key with ceph-csi's caps may read its own pools only. */
function skipIfForbidden(error: unknown): { entries: Entry[]; next?: undefined } {
  if (hasCode(error, 'EPERM', 'EACCES')) return { entries: [] };
  throw error;
}

export function notFound(kind: Kind, id: string): never {
  throw new CsiError('NOT_FOUND', `${kind} ${id} does not exist`);
}

/** The journal names a snapshot's source by its backing name, which ends in the UUID of its handle. */
export function sourceVolumeId(store: Store, entry: Entry): string | undefined {
  const uuid = uuidOfName(entry.sourceName ?? '');
  return uuid && store.volumes.handleOf(uuid);
}

export function describeSnapshot(store: Store, entry: Entry, { size, createdAt }: StoredSnapshot): Snapshot {
  const time = createdAt.getTime();
  return {
    snapshotId: entry.id,
    sourceVolumeId: sourceVolumeId(store, entry) ?? '',
    sizeBytes: size,
    creationTime: { seconds: Math.floor(time / 1000), nanos: (time % 1000) * 1e6 },
    readyToUse: true,
  };
}

function encodeToken(position: Position): string {
  return Buffer.from(JSON.stringify(position)).toString('base64url');
}

function decodeToken(token: string): Position {
  try {
    const [clusterId, location, name] = JSON.parse(Buffer.from(token, 'base64url').toString()) as unknown[];
    if (typeof clusterId === 'string' && typeof location === 'number' && typeof name === 'string') {
      return [clusterId, location, name];
    }
  } catch {
    // Text that is not JSON is as wrong as JSON of another shape.
  }
  throw new CsiError('ABORTED', 'starting_token did not come from this driver; list again without one');
}
