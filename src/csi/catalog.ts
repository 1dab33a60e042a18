import { hasCode, toError } from '../ceph/support/errors.js';
import type { Backend, Store, StoredSnapshot } from './backend.js';
import type { Call } from './call.js';
import type { Authority, Connections, Session } from './connections.js';
import { CsiError, invalid, statusOf } from './errors.js';
import { decodeHandle, uuidOfName, type Handle } from './handle.js';
import { decodeInTreeHandle, isInTree } from './in-tree.js';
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
    if (kind === 'volume' && isInTree(id)) return this.#findInTree(id, authority, call);
    const handle = decodeHandle(id);
    if (!handle) return undefined;
    const mapped = kind === 'volume' ? await this.backend.mapping?.handles(handle) : undefined;
    const known = mapped?.length ? await this.connections.config.clusterIds() : [];
    const places = [handle, ...(mapped ?? [])].filter(({ clusterId }) => known.includes(clusterId));
    return places.length > 1
      ? this.#findAmong(places, authority, call)
      : this.#findAt(kind, places[0] ?? handle, authority, call);
  }

  /** As in ceph-csi, a static volume's cluster gives way to one that it is mapped to. */
  async openStatic(clusterId: string, authority: Authority, call: Call): Promise<Session> {
    const mapped = (await this.backend.mapping?.clusterIds(clusterId)) ?? [];
    const known = mapped.length > 0 ? await this.connections.config.clusterIds() : [];
    return this.connections.open(mapped.find((other) => known.includes(other)) ?? clusterId, authority, call);
  }

  async get(kind: Kind, id: string, authority: Authority, call: Call): Promise<Found> {
    return (await this.find(kind, id, authority, call)) ?? notFound(kind, id);
  }

  /** A page of whatever `describe` makes of the entries whose creation is over. `within` is a handle whose store alone is listed. */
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
        const described = await Promise.all(
          batch.entries.map(async (entry) => {
            const home = decodeHandle(entry.id)?.location ?? location;
            const holder = home === location ? store : await this.backend.openStore(session, home);
            return holder && (await isMade(kind, holder, entry))
              ? describe({ session, store: holder, entry })
              : undefined;
          }),
        );
        for (const [index, item] of described.entries()) {
          if (item === undefined) continue;
          if (last && entries.length === maxEntries) return { entries, nextToken: encodeToken(last) };
          entries.push(item);
          last = [clusterId, location, batch.entries[index]?.requestName ?? ''];
        }
        more = batch.next !== undefined;
        after = batch.next ?? after;
      }
    }
    return { entries, nextToken: '' };
  }

  async #findAt(
    kind: Kind,
    { clusterId, location, uuid }: Handle,
    authority: Authority,
    call: Call,
  ): Promise<Found | undefined> {
    const session = await this.connections.open(clusterId, authority, call);
    const store = await this.backend.openStore(session, location);
    if (!store) return undefined;
    const entry = await store[`${kind}s`].read(uuid);
    if (entry || kind === 'snapshot') return entry && { session, store, entry };
    const assumed = store.volumes.assume(uuid);
    return (await store.inspectVolume(assumed)) && { session, store, entry: assumed };
  }

  /** The first place that has the volume's image, or else its entry. It is not absent while a place refuses the key. */
  async #findAmong(places: Handle[], authority: Authority, call: Call): Promise<Found | undefined> {
    let bare: Found | undefined;
    let refusal: Error | undefined;
    for (const place of places) {
      try {
        const found = await this.#findAt('volume', place, authority, call);
        if (found && (await found.store.inspectVolume(found.entry))) return found;
        bare ??= found;
      } catch (error) {
        if (!['PERMISSION_DENIED', 'INVALID_ARGUMENT'].includes(statusOf(error))) throw error;
        refusal ??= toError(error);
      }
    }
    if (refusal && !bare) throw refusal;
    return bare;
  }

  async #findInTree(id: string, authority: Authority, call: Call): Promise<Found | undefined> {
    if (!this.backend.openPool) throw invalid('volume_id', 'is an in-tree handle (mig_), which only RBD has');
    const { clusterId, pool, image } = decodeInTreeHandle(id);
    const session = await this.connections.open(clusterId, authority, call);
    const store = await this.backend.openPool(session, pool);
    return (
      store && { session, store, entry: { id, uuid: '', requestName: undefined, backingName: image, blank: true } }
    );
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

/** An entry that is marked as unfinished may have been completed by ceph-csi. */
async function isMade(kind: Kind, store: Store, entry: Entry): Promise<boolean> {
  if (!entry.unfinished) return true;
  if (!(await (kind === 'volume' ? store.inspectVolume(entry) : store.inspectSnapshot(entry)))) return false;
  const isCopy = kind === 'snapshot' || entry.contentSource !== undefined;
  return !isCopy || (await store.assessCopy?.(kind, entry)) !== 'half-made';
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
