import { run, runForBytes } from '../../harness/process.js';

const USER = 'cephlet-e2e';
const GROUP = 'csi';

const json = async (...command: string[]) => JSON.parse(await run([...command, '--format=json']));
const lines = async (...command: string[]) => (await run(command)).split('\n').filter(Boolean);

/** The cluster that CEPH_CONF names, through Ceph's own tools and as its administrator. */
export class Ceph {
  constructor(
    readonly pool: string,
    readonly fileSystem: string,
  ) {}

  /** The chart's `ceph` values, for a user with no more caps than the two drivers need. */
  async createUser() {
    const { pool, fileSystem: fs } = this;
    const caps = {
      mon: `profile rbd, allow r fsname=${fs}`,
      mgr: 'allow rw',
      osd: `profile rbd pool=${pool}, allow rw tag cephfs metadata=${fs}, allow rw tag cephfs data=${fs}`,
      mds: `allow r fsname=${fs} path=/volumes, allow rws fsname=${fs} path=/volumes/${GROUP}`,
    };
    const key = await run(['ceph', 'auth', 'get-or-create-key', `client.${USER}`, ...Object.entries(caps).flat()]);
    const { mons } = await json('ceph', 'mon', 'dump');
    const monitors = mons.map(
      (mon: { public_addrs: { addrvec: { addr: string }[] } }) => mon.public_addrs.addrvec[0].addr,
    );
    return { monitors, userID: USER, userKey: key.trim() };
  }

  removeUser() {
    return run(['ceph', 'auth', 'rm', `client.${USER}`]);
  }

  /** The first bytes of an RBD image, which must lie in its first object. */
  async readImage(image: string, length: number) {
    const { block_name_prefix: prefix } = await json('rbd', 'info', `${this.pool}/${image}`);
    return (await runForBytes(['rados', '-p', this.pool, 'get', `${prefix}.${'0'.repeat(16)}`, '-'])).subarray(
      0,
      length,
    );
  }

  /** The first object of a CephFS file. */
  async readInode(inode: bigint) {
    const [pool] = (await this.#pools()).data_pools;
    return runForBytes(['rados', '-p', pool, 'get', `${inode.toString(16)}.00000000`, '-']);
  }

  async blocklist() {
    return Object.keys((await json('ceph', 'osd', 'dump')).blocklist);
  }

  /** One line for each thing that a volume or snapshot may consist of. */
  async inventory() {
    const subvolumes: { name: string }[] = await json('ceph', 'fs', 'subvolume', 'ls', this.fileSystem, GROUP);
    return [
      ...(await lines('rbd', 'ls', this.pool)).map((name) => `image ${name}`),
      ...(await lines('rbd', 'trash', 'ls', '--all', this.pool)).map((name) => `trashed image ${name}`),
      ...subvolumes.map(({ name }) => `subvolume ${name}`),
      ...(await objects('-p', this.pool)),
      ...(await objects('-p', (await this.#pools()).metadata_pool, '--namespace', 'csi')),
    ];
  }

  async #pools() {
    return (await json('ceph', 'fs', 'ls')).find(({ name }: { name: string }) => name === this.fileSystem);
  }
}

/** A pool's objects. RBD's indexes and the journal's directories stay for good, so the latter count by their keys. */
async function objects(...where: string[]) {
  const found = [];
  for (const name of await lines('rados', ...where, 'ls')) {
    if (/^csi\.(volumes|snaps)\./.test(name)) {
      found.push(...(await lines('rados', ...where, 'listomapkeys', name)).map((key) => `journal key ${key}`));
    } else if (!/^rbd_(directory|info|trash|children|task)$/.test(name)) {
      found.push(`object ${name}`);
    }
  }
  return found;
}
