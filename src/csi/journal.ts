import { randomUUID } from 'node:crypto';
import { Operation, type Pool } from '../ceph/rados/index.js';
import { tolerate } from '../ceph/support/errors.js';
import type { Session } from './connections.js';
import { CsiError } from './errors.js';
import { encodeHandle, uuidOfName } from './handle.js';

export type Kind = 'volume' | 'snapshot';

/** An entry's optional omap keys. ceph-csi does not know those that begin with `cephlet.`, and passes over them. */
const KEYS = {
  owner: 'csi.volume.owner',
  imageId: 'csi.imageid',
  /** The backing name of the volume that a snapshot was taken of. */
  sourceName: 'csi.source',
  encryptKms: 'csi.volume.encryptKMS',
  encryptionType: 'csi.volume.encryptionType',
  /** In hex, the pool that has the directory, if that is not the entry's own. Only ceph-csi before 3.11 wrote it. */
  directoryPool: 'csi.journalpool',
  /** The handle of the CephFS snapshot that a volume is served from. */
  backingSnapshot: 'csi.volume.backingsnapshotid',
  /** Set until we have completed the creation. ceph-csi leaves it in place when it completes one, and hands it out. */
  unfinished: 'cephlet.unfinished',
  /** `snapshot:HANDLE` or `volume:HANDLE`. */
  contentSource: 'cephlet.contentsource',
  /** The backing name of the volume that a clone has taken a temporary snapshot of. */
  clonedFrom: 'cephlet.clonedfrom',
  /** A CephFS snapshot's quota and directory, which the mgr cannot tell once the subvolume is grown or deleted. */
  size: 'cephlet.size',
  path: 'cephlet.path',
} as const;
const BACKING_NAME_KEY = 'csi.imagename';

const LAYOUTS = {
  volume: { directory: 'csi.volumes.', item: 'csi.volume.', nameKey: 'csi.volname', prefix: 'csi-vol-' },
  snapshot: { directory: 'csi.snaps.', item: 'csi.snap.', nameKey: 'csi.snapname', prefix: 'csi-snap-' },
};

type FieldName = keyof typeof KEYS;
export type EntryFields = Partial<Record<FieldName, string>>;

export interface Entry extends EntryFields {
  uuid: string;
  /** The volume or snapshot ID. */
  id: string;
  /** The name in the CSI request. An entry that ceph-csi left empty has none. */
  requestName: string | undefined;
  /** The name of the image, subvolume or snapshot. */
  backingName: string;
  /** It has no keys, or is missing, so the backing name is a guess. */
  blank?: boolean;
}

/**
 * ceph-csi's record of volumes or of snapshots in one pool. A directory object maps each request name to a UUID, and
 * an object named by the UUID holds the entry. provisioning.ts gives the order of the writes.
 */
export class Journal {
  readonly #layout: (typeof LAYOUTS)[Kind];
  readonly #directory: string;

  constructor(
    private readonly kind: Kind,
    private readonly pool: Pool,
    private readonly location: number,
    private readonly instanceId: string,
    private readonly session: Session,
    /** The other pools in which ceph-csi may have put an entry's keys. */
    private readonly neighbours?: () => Promise<number[]>,
  ) {
    this.#layout = LAYOUTS[kind];
    this.#directory = this.#layout.directory + instanceId;
  }

  handleOf(uuid: string): string {
    return encodeHandle({ clusterId: this.session.cluster.clusterId, location: this.location, uuid });
  }

  async read(uuid: string): Promise<Entry | undefined> {
    const values = await this.#readKeys(uuid);
    if (!values) return undefined;
    const { nameKey } = this.#layout;
    return this.#entryOf(uuid, values.has(nameKey) ? values : new Map([...values, ...(await this.#strayKeys(uuid))]));
  }

  /** What ceph-csi takes a missing entry to say. Mirroring copies images without their journal. */
  assume(uuid: string): Entry {
    return this.#entryOf(uuid, new Map());
  }

  async find(requestName: string): Promise<Entry | undefined> {
    const value = await this.#listed(requestName);
    const entry = this.#poolIn(value) === this.location ? await this.#readListed(requestName, value) : undefined;
    if (!entry || entry.requestName === requestName) return entry;
    const item = this.#layout.item + entry.uuid;
    throw new CsiError('INTERNAL', `${this.#directory} lists ${item} as ${requestName}, not ${entry.requestName}`);
  }

  /** Entries in the order of their request names. `next` is where to go on, if there are more. */
  async list(afterName: string, limit: number): Promise<{ entries: Entry[]; next?: string | undefined }> {
    const { item } = this.#layout;
    const range = { after: item + afterName, prefix: item, limit };
    const reading = this.pool.query(this.#directory, (operation) => operation.omapList(range), this.#options);
    const page = await tolerate(reading, 'ENOENT');
    const listed = Array.from(
      page?.entries ?? [],
      ([key, value]) => [key.slice(item.length), value.toString()] as const,
    );
    const entries = await Promise.all(listed.map(([name, value]) => this.#readListed(name, value)));
    return {
      entries: entries.filter((entry) => entry !== undefined),
      next: page?.more ? listed.at(-1)?.[0] : undefined,
    };
  }

  /** A new, unfinished entry that is not yet written. */
  draft(requestName: string, prefix: string | undefined, fields: EntryFields): Entry {
    const uuid = randomUUID();
    const backingName = (prefix ?? this.#layout.prefix) + uuid;
    return { ...fields, unfinished: 'true', uuid, id: this.handleOf(uuid), requestName, backingName };
  }

  /** ceph-csi writes these two in the other order, and so leaks an object when it is killed between them. */
  async reserve(entry: Entry): Promise<void> {
    const { item, nameKey } = this.#layout;
    const { uuid, requestName = '', backingName } = entry;
    await this.pool.operate(this.#directory, new Operation().omapSet([[item + requestName, uuid]]), this.#options);
    const pairs = [[nameKey, requestName] as const, [BACKING_NAME_KEY, backingName] as const, ...pairsOf(entry)];
    await this.pool.operate(item + uuid, new Operation().create({ exclusive: true }).omapSet(pairs), this.#options);
  }

  async finish(entry: Entry, fields: EntryFields): Promise<Entry> {
    const operation = new Operation().assertExists().omapSet(pairsOf(fields));
    operation.omapRemove([KEYS.unfinished, KEYS.clonedFrom]);
    await this.pool.operate(this.#layout.item + entry.uuid, operation, this.#options);
    return { ...entry, ...fields, unfinished: undefined, clonedFrom: undefined };
  }

  /** Frees the entry's request name, unless another entry has it by now. Works in a full pool. */
  async unlist(entry: Entry): Promise<void> {
    const { uuid, requestName } = entry;
    const journal = await this.#withDirectoryOf(entry);
    if (!journal || requestName === undefined || !(await journal.#listed(requestName))?.endsWith(uuid)) return;
    const operation = new Operation().omapRemove([this.#layout.item + requestName]);
    await journal.pool.operate(this.#directory, operation, { ...this.#options, fullTry: true });
  }

  async remove(entry: Entry): Promise<void> {
    for (const journal of new Set([await this.#withDirectoryOf(entry), this])) {
      if (journal) await tolerate(journal.pool.remove(this.#layout.item + entry.uuid, this.#options), 'ENOENT');
    }
  }

  get #options(): { signal: AbortSignal } {
    return { signal: this.session.call.signal };
  }

  #get(object: string, keys: string[]): Promise<Map<string, Buffer> | undefined> {
    const reading = this.pool.query(object, (operation) => operation.omapGet(keys), this.#options);
    return tolerate(reading, 'ENOENT');
  }

  #readKeys(uuid: string): Promise<Map<string, Buffer> | undefined> {
    const { item, nameKey } = this.#layout;
    return this.#get(item + uuid, [nameKey, BACKING_NAME_KEY, ...Object.values(KEYS)]);
  }

  #entryOf(uuid: string, values: Map<string, Buffer>): Entry {
    const { nameKey, prefix } = this.#layout;
    const text = (key: string): string | undefined => values.get(key)?.toString();
    return {
      ...Object.fromEntries(Object.entries(KEYS).map(([field, key]) => [field, text(key)])),
      uuid,
      id: this.handleOf(uuid),
      requestName: text(nameKey),
      backingName: text(BACKING_NAME_KEY) ?? prefix + uuid,
      blank: !values.has(nameKey),
    };
  }

  /**
   * For a topology volume, ceph-csi before 3.11 kept the directory in the class's pool. Some releases wrote the entry's
   * keys there too, and left an empty object in the image's pool with nothing to say where they are.
   */
  async #strayKeys(uuid: string): Promise<Map<string, Buffer>> {
    for (const poolId of (await this.neighbours?.()) ?? []) {
      const journal = poolId === this.location ? undefined : await this.#inPool(poolId);
      const values = journal && (await tolerate(journal.#readKeys(uuid), 'EPERM', 'EACCES'));
      if (values?.has(KEYS.directoryPool)) return values;
    }
    return new Map();
  }

  /** Undefined if that pool is gone. */
  async #inPool(poolId: number): Promise<Journal | undefined> {
    if (poolId === this.location) return this;
    const { kind, instanceId, session, neighbours } = this;
    const opening = session.rados.pool(poolId, { namespace: this.pool.namespace, ...this.#options });
    const pool = await tolerate(opening, 'ENOENT');
    return pool && new Journal(kind, pool, poolId, instanceId, session, neighbours);
  }

  #withDirectoryOf({ directoryPool }: Entry): Promise<Journal | undefined> {
    return this.#inPool(directoryPool ? parseInt(directoryPool, 16) : this.location);
  }

  /** A directory's value is a UUID, after the ID of the entry's pool if that is another. */
  #poolIn(value: string | undefined): number {
    const hex = /^([0-9a-f]{16})\//.exec(value ?? '')?.[1];
    return hex ? parseInt(hex, 16) : this.location;
  }

  async #listed(requestName: string): Promise<string | undefined> {
    const key = this.#layout.item + requestName;
    return (await this.#get(this.#directory, [key]))?.get(key)?.toString();
  }

  async #readListed(requestName: string, value: string | undefined): Promise<Entry | undefined> {
    const uuid = uuidOfName(value ?? '');
    const entry = uuid === undefined ? undefined : await (await this.#inPool(this.#poolIn(value)))?.read(uuid);
    return entry && { ...entry, requestName: entry.requestName ?? requestName };
  }
}

function pairsOf(fields: EntryFields): [string, string][] {
  return Object.entries(KEYS).flatMap(([field, key]) => {
    const value = fields[field as FieldName];
    return value === undefined ? [] : [[key, value]];
  });
}
