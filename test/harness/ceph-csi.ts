/** What ceph-csi does to a cluster, step by step, with `rados`, `rbd` and `ceph` alone. It uses nothing of cephlet's. */
import { randomUUID } from 'node:crypto';
import { uniqueName, type Cluster } from './cluster.js';
import { omapOf } from './csi-checks.js';

type Kind = 'volume' | 'snapshot';

const JOURNALS = {
  volume: { directory: 'csi.volumes.default', item: 'csi.volume.', nameKey: 'csi.volname', prefix: 'csi-vol-' },
  snapshot: { directory: 'csi.snaps.default', item: 'csi.snap.', nameKey: 'csi.snapname', prefix: 'csi-snap-' },
};

export const hex16 = (value: number) => value.toString(16).padStart(16, '0');

export const handleOf = (clusterId: string, location: number, uuid: string) =>
  `0001-${clusterId.length.toString(16).padStart(4, '0')}-${clusterId}-${hex16(location)}-${uuid}`;

export async function poolIdOf(cluster: Cluster, pool: string): Promise<number> {
  return (await cluster.json('ceph', 'osd', 'lspools')).find(({ poolname }) => poolname === pool).poolnum;
}

export interface Item {
  kind: Kind;
  uuid: string;
  /** The name in the request. */
  request: string;
  /** The name of the image, subvolume or snapshot. */
  name: string;
  handle: string;
}

interface Place {
  clusterId: string;
  pool: string;
  namespace: string;
  /** The ID of the pool, or of the file system. */
  location: number;
}

export class CephCsiJournal {
  constructor(
    readonly cluster: Cluster,
    readonly place: Place,
  ) {}

  rados(...args: string[]) {
    return this.cluster.rados('-p', this.place.pool, '-N', this.place.namespace, ...args);
  }

  /** Names for an item, of which nothing is written. */
  draft(kind: Kind, prefix = JOURNALS[kind].prefix): Item {
    const uuid = randomUUID();
    const handle = handleOf(this.place.clusterId, this.place.location, uuid);
    return { kind, uuid, request: uniqueName(kind), name: prefix + uuid, handle };
  }

  async setKeys({ kind, uuid }: Item, keys: Record<string, string>) {
    const object = JOURNALS[kind].item + uuid;
    await Promise.all(Object.entries(keys).map(([key, value]) => this.rados('setomapval', object, key, value)));
  }

  async reserve(item: Item, keys: Record<string, string> = {}, listedAs = item.uuid) {
    const { directory, item: prefix, nameKey } = JOURNALS[item.kind];
    await Promise.all([
      this.rados('setomapval', directory, prefix + item.request, listedAs),
      this.setKeys(item, { [nameKey]: item.request, 'csi.imagename': item.name, ...keys }),
    ]);
    return item;
  }

  /** Follows a handle to its entry, and the entry's request name back to it. */
  async lookUp(kind: Kind, handle: string): Promise<Item> {
    const { directory, item, nameKey } = JOURNALS[kind];
    const uuid = handle.slice(-36);
    const [entry, listing] = await Promise.all(
      [item + uuid, directory].map((object) => omapOf(this.cluster, this.place, object)),
    );
    const [request, name] = [entry[nameKey], entry['csi.imagename']];
    if (listing[item + request] !== uuid) throw new Error(`${directory} does not list ${uuid}`);
    return { kind, uuid, request, name, handle };
  }

  async undo({ kind, name, request }: Item) {
    const { directory, item } = JOURNALS[kind];
    await this.rados('rm', item + name.slice(-36));
    await this.rados('rmomapkey', directory, item + request);
  }
}

export class CephCsiRbd extends CephCsiJournal {
  spec(name: string) {
    return [this.place.pool, this.place.namespace, name].filter(Boolean).join('/');
  }

  info(name: string) {
    return this.cluster.json('rbd', 'info', this.spec(name));
  }

  snap(action: 'create' | 'rm', image: string, snapshot: string) {
    return this.cluster.rbd('snap', action, `${this.spec(image)}@${snapshot}`);
  }

  clone(image: string, snapshot: string, child: string, features = 'layering') {
    const options = ['--rbd-default-clone-format=2', `--image-feature=${features}`];
    return this.cluster.rbd('clone', ...options, `${this.spec(image)}@${snapshot}`, this.spec(child));
  }

  /** Makes the image of a snapshot, or the `-temp` of a clone. */
  async link(source: string, name: string) {
    await this.snap('create', source, name);
    await this.clone(source, name, name, 'layering,deep-flatten');
    await this.snap('rm', source, name);
  }

  import(name: string, content: Buffer) {
    return this.cluster.run(['rbd', 'import', '--image-feature=layering', '-', this.spec(name)], { input: content });
  }

  async createVolume(content: Buffer, prefix?: string) {
    const volume = await this.reserve(this.draft('volume', prefix), { 'csi.volume.owner': 'shop' });
    await this.import(volume.name, content);
    return this.#storeId(volume);
  }

  async createSnapshot(source: Item) {
    const snapshot = await this.reserve(this.draft('snapshot'), { 'csi.source': source.name });
    await this.link(source.name, snapshot.name);
    await this.snap('create', snapshot.name, snapshot.name);
    return this.#storeId(snapshot);
  }

  async restore({ name }: Item) {
    const volume = await this.reserve(this.draft('volume'));
    await this.clone(name, name, volume.name);
    return this.#storeId(volume);
  }

  /** Releases after 3.12 keep the snapshot of the `-temp` image. */
  async cloneVolume(source: Item, tempSnapshot: 'kept' | 'removed') {
    const volume = await this.reserve(this.draft('volume'));
    const temp = `${volume.name}-temp`;
    await this.link(source.name, temp);
    await this.snap('create', temp, volume.name);
    await this.clone(temp, volume.name, volume.name);
    if (tempSnapshot === 'removed') await this.snap('rm', temp, volume.name);
    return this.#storeId(volume);
  }

  /** Moves an image to the trash, and returns the step that the mgr repeats until it succeeds. */
  async trash(name: string) {
    const { id } = await this.info(name);
    await this.cluster.rbd('trash', 'mv', this.spec(name));
    return () => this.cluster.rbd('trash', 'rm', this.spec(id));
  }

  async #storeId(item: Item) {
    await this.setKeys(item, { 'csi.imageid': (await this.info(item.name)).id });
    return item;
  }
}
