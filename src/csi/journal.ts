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
  /** The handle of the CephFS snapshot that a volume is served from. */
  backingSnapshot: 'csi.volume.backingsnapshotid',
  /** Set until the creation is complete, so whatever it marks has never been handed out. */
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
}

/**
 * ceph-csi's record of volumes or of snapshots in one pool. A directory object maps each request name to a UUID, and
 * an object named by the UUID holds the entry. provisioning.ts gives the order of the writes.
 */
export class Journal {
  readonly #layout: (typeof LAYOUTS)[Kind];
  readonly #directory: string;

  constructor(
    kind: Kind,
    private readonly pool: Pool,
    private readonly location: number,
    instanceId: string,
    private readonly session: Session,
  ) {
    this.#layout = LAYOUTS[kind];
    this.#directory = this.#layout.directory + instanceId;
  }

  handleOf(uuid: string): string {
    return encodeHandle({ clusterId: this.session.cluster.clusterId, location: this.location, uuid });
  }

  async read(uuid: string): Promise<Entry | undefined> {
    const { item, nameKey, prefix } = this.#layout;
    const values = await this.#get(item + uuid, [nameKey, BACKING_NAME_KEY, ...Object.values(KEYS)]);
    if (!values) return undefined;
    const text = (key: string): string | undefined => values.get(key)?.toString();
    return {
      ...Object.fromEntries(Object.entries(KEYS).map(([field, key]) => [field, text(key)])),
      uuid,
      id: this.handleOf(uuid),
      requestName: text(nameKey),
      backingName: text(BACKING_NAME_KEY) ?? prefix + uuid,
    };
  }

  async find(requestName: string): Promise<Entry | undefined> {
    const value = await this.#listed(requestName);
    const entry = await this.#readListed(requestName, value);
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
  async unlist({ uuid, requestName }: Entry): Promise<void> {
    if (requestName === undefined || !(await this.#listed(requestName))?.endsWith(uuid)) return;
    const operation = new Operation().omapRemove([this.#layout.item + requestName]);
    await this.pool.operate(this.#directory, operation, { ...this.#options, fullTry: true });
  }

  async remove({ uuid }: Entry): Promise<void> {
    await tolerate(this.pool.remove(this.#layout.item + uuid, this.#options), 'ENOENT');
  }

  get #options(): { signal: AbortSignal } {
    return { signal: this.session.call.signal };
  }

  #get(object: string, keys: string[]): Promise<Map<string, Buffer> | undefined> {
    const reading = this.pool.query(object, (operation) => operation.omapGet(keys), this.#options);
    return tolerate(reading, 'ENOENT');
  }

  async #listed(requestName: string): Promise<string | undefined> {
    const key = this.#layout.item + requestName;
    return (await this.#get(this.#directory, [key]))?.get(key)?.toString();
  }

  async #readListed(requestName: string, value: string | undefined): Promise<Entry | undefined> {
    const uuid = uuidOfName(value ?? '');
    const entry = uuid === undefined ? undefined : await this.read(uuid);
    return entry && { ...entry, requestName: entry.requestName ?? requestName };
  }
}

function pairsOf(fields: EntryFields): [string, string][] {
  return Object.entries(KEYS).flatMap(([field, key]) => {
    const value = fields[field as FieldName];
    return value === undefined ? [] : [[key, value]];
  });
}
