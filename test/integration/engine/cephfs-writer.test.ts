import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { readdir, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { after, before, describe, test, type TestContext } from 'node:test';
import { VolumeInUseError, type CephfsRequest } from '../../../src/engine/client.js';
import { askMds, Scratch, type Mounted, type Program } from '../../harness/cephfs.js';
import { uniqueName } from '../../harness/cluster.js';
import { assertStatus } from '../../harness/csi-checks.js';
import { cephfsStorage, CLUSTER_ID, Driver, fileSystem } from '../../harness/driver.js';
import { TestNode, type EngineOptions } from '../../harness/engine.js';
import { eventually } from '../../harness/process.js';
import { Release } from '../../harness/released.js';
import { privateCluster } from '../../harness/test-cluster.js';
import { upgradeEngine } from '../released/upgrade.js';

// A watch is pinged every 5 s, so this is about the shortest timeout that a live client meets.
const config = { 'osd client watch timeout': 12 };
const [cluster, release] = await Promise.all([
  privateCluster({ osds: 1, mds: 2, store: 'memstore', config }),
  Release.build(),
]);

const blocklist = async (): Promise<Record<string, string>> => (await cluster.json('ceph', 'osd', 'dump')).blocklist;
const records = async (pool: string) =>
  (await cluster.rados('-p', pool, '--all', 'ls')).split('\n').filter((line) => line.includes('cephlet.writers'));
const activeMds = async () =>
  Object.values<any>((await cluster.json('ceph', 'fs', 'get', 'cephfs')).mdsmap.info).find(
    ({ state }) => state === 'up:active',
  )?.name;

async function evict(client: string) {
  const mds = await activeMds();
  const sessions = await askMds(cluster, mds, 'session', 'ls');
  await askMds(cluster, mds, 'session', 'evict', `id=${sessions.find(({ inst }: any) => inst.includes(client)).id}`);
}

describe('a CephFS volume with a single writer', () => {
  let scratch: Scratch;
  let theirs: Mounted;
  let a: TestNode;
  let b: TestNode;

  before(async () => {
    scratch = await Scratch.create(cluster);
    [a, b, theirs] = await Promise.all([TestNode.start(), TestNode.start(), scratch.cephFuse()]);
  });
  after(async () => {
    await Promise.all([a.remove(), b.remove()]);
    await scratch.remove();
  });

  async function newNode(t: TestContext, options?: EngineOptions) {
    const node = await TestNode.start(options);
    t.after(() => node.remove());
    return node;
  }

  /** By default its key is one that `ceph fs authorize` gives: it can neither blocklist nor write the metadata pool. */
  async function newVolume(t: TestContext, caps: Record<string, string> = {}) {
    const volumeId = uniqueName('volume');
    const path = `${scratch.path}/${volumeId}`;
    const judge = theirs.program();
    await judge.run(`os.mkdir('${volumeId}')\nos.chdir('${volumeId}')`);
    const credentials = await cluster.createUser({
      mon: 'allow r fsname=cephfs',
      mds: `allow rw fsname=cephfs path=${path}`,
      osd: 'allow rw tag cephfs data=cephfs',
      ...caps,
    });
    const mountPoints = new Map<TestNode, string>();
    const programs: Program[] = [];
    const detach = (node: TestNode) =>
      eventually('the volume to be detached', () => node.client.detach(volumeId).then(() => true));
    t.after(async () => {
      for (const { child } of programs) child.kill('SIGKILL');
      for (const node of mountPoints.keys()) await detach(node);
    });

    async function mount(node: TestNode, more: Partial<CephfsRequest> = {}) {
      const mountPoint = mountPoints.get(node) ?? (await scratch.newMountPoint());
      mountPoints.set(node, mountPoint);
      const request = { volumeId, credentials, path, mountPoint, readOnly: false, shared: false, node: node.name };
      const { client } = await node.client.mountCephfs({ ...request, ...more });
      const app = scratch.program(mountPoint);
      programs.push(app);
      await app.run(`fd = os.open('file', ${more.readOnly ? 'O_RDONLY' : 'O_RDWR | O_CREAT | os.O_SYNC'})`);
      return {
        app,
        client: client!,
        write: (text: string) => app.outcome(`os.pwrite(fd, b'${text}', 0)`),
        leave: () => (app.child.kill('SIGKILL'), detach(node)),
      };
    }

    async function entry() {
      const digest = createHash('sha256').update(JSON.stringify([volumeId, '', path.split('/').slice(1)]));
      const object = `cephlet.writers.${digest.digest('hex').slice(0, 32)}`;
      const stored = await cluster.rados('-p', 'cephfs_data', '-N', 'cephlet', 'getxattr', object, 'cephlet.writers');
      return JSON.parse(stored).writers[0];
    }
    return { volumeId, judge, mount, entry, stored: () => judge.run(`get('file')`) };
  }

  const refusedFor = (node: TestNode) => (error: unknown) =>
    error instanceof VolumeInUseError && error.holder.node === node.name && error.message.includes(node.name);

  test('is refused to a second node, by name, through kills, handovers, evictions and failovers', async (t) => {
    const { volumeId, judge, mount, stored } = await newVolume(t);
    const holder = await mount(a);
    const faults = [
      async () => {},
      () => a.engine.killWorker(),
      () => a.startEngine(),
      async () => evict((await a.client.status(volumeId))!.client!),
      async () => cluster.ceph('mds', 'fail', await activeMds()),
    ];
    for (const [index, fault] of faults.entries()) {
      await fault();
      await assert.rejects(mount(b), refusedFor(a));
      assert.equal(await holder.write(`${index}`), 'ok');
      assert.equal(await stored(), `${index}`);
    }
    assert.deepEqual(await judge.run(`[os.listdir('.'), os.listxattr('.')]`), [['file'], []]);
    await (await mount(b, { readOnly: true })).leave();

    const { client } = (await a.client.status(volumeId))!;
    await holder.leave();
    await (await mount(b)).leave();
    assert.ok(!(client! in (await blocklist())));
    assert.deepEqual(await records('cephfs_data'), []);
  });

  test('goes to exactly one of two nodes that ask at once', async (t) => {
    const { mount } = await newVolume(t);
    for (let round = 0; round < 3; round++) {
      const outcomes = await Promise.allSettled([mount(a), mount(b)]);
      const refusals = outcomes.filter((outcome) => outcome.status === 'rejected').map(({ reason }) => reason.name);
      assert.deepEqual(refusals, ['VolumeInUseError']);
      for (const outcome of outcomes) if (outcome.status === 'fulfilled') await outcome.value.leave();
    }
  });

  test('passes from a silent node, whose pending write never lands', async (t) => {
    const { volumeId, mount, stored } = await newVolume(t);
    const old = await mount(a);
    await old.write('one');
    const worker = a.engine.workerPid;
    process.kill(worker, 'SIGSTOP');
    const late = old.write('OLD');
    try {
      await old.app.blocked();
      const next = await eventually('the watch to lapse', () => mount(b));
      assert.ok(old.client in (await blocklist()));
      assert.equal(await stored(), 'one');
      assert.equal(await next.write('new'), 'ok');
    } finally {
      process.kill(worker, 'SIGCONT');
    }
    assert.notEqual(await late, 'ok');
    assert.match((await a.becomes(volumeId, 'fenced')).problem!, new RegExp(`node ${b.name} has taken over`));
    assert.notEqual(await old.app.outcome(`os.mkdir('late')`), 'ok');
    assert.equal(await stored(), 'new');
  });

  test('stays lost to an out-of-service node, under any later worker or engine and after the taker left', async (t) => {
    const { volumeId, judge, mount, stored, entry } = await newVolume(t);
    const first = await mount(a);
    // The session that the taker has to end is then one that began with a reconnection.
    await evict(first.client);
    assert.equal(await first.write('one'), 'ok');
    await eventually('the new session to be recorded', async () => (await entry()).session);
    const { client } = (await a.client.status(volumeId))!;
    process.kill(a.engine.workerPid, 'SIGSTOP');
    const late = first.write('OLD');
    await first.app.blocked();
    const next = await mount(b, { outOfService: [a.name] });
    assert.ok(client! in (await blocklist()));
    await next.write('new');
    await next.leave();

    for (const replace of [() => a.engine.killWorker(), () => a.engine.killWorker(), () => a.startEngine()]) {
      await replace();
      await a.becomes(volumeId, 'fenced');
      assert.notEqual(await first.app.outcome(`os.mkdir('late')`), 'ok');
    }
    assert.notEqual(await late, 'ok');
    assert.deepEqual([await stored(), await judge.run(`os.listdir('.')`)], ['new', ['file']]);
    assert.equal(await (await mount(a)).write('own'), 'ok');
  });

  test('is not taken from a client that cannot be fenced, until the operator has blocklisted it', async (t) => {
    const { volumeId, mount, entry } = await newVolume(t);
    const old = await mount(a);
    const mds = cluster.daemons.get(`mds.${await activeMds()}`)!;
    const worker = a.engine.workerPid;
    // The client that follows the blocklisted one is then caught before it has a session.
    mds.kill('SIGSTOP');
    try {
      await cluster.ceph('osd', 'blocklist', 'add', old.client);
      await eventually('the next client to be recorded', async () => (await entry()).session === undefined);
      process.kill(worker, 'SIGSTOP');
    } finally {
      mds.kill('SIGCONT');
    }
    try {
      const { host, port, nonce } = (await entry()).address;
      const message = new RegExp(`ceph osd blocklist add ${host}:${port}/${nonce}`);
      await assert.rejects(mount(b, { outOfService: [a.name] }), { code: 'EBUSY', message });
      await cluster.ceph('osd', 'blocklist', 'add', `${host}:${port}/${nonce}`);
      await mount(b);
    } finally {
      process.kill(worker, 'SIGCONT');
    }
    await a.becomes(volumeId, 'fenced');
  });

  test('is kept by a key that is confined to a namespace, and fenced for years by one that may blocklist', async (t) => {
    const osd = 'allow rw pool=cephfs_data namespace=confined';
    const { volumeId, judge, mount } = await newVolume(t, { mon: 'allow r, profile rbd', osd });
    await assert.rejects(mount(a), { code: 'EACCES', message: /cannot record the single writer/ });
    await judge.run(`os.setxattr('.', 'ceph.dir.layout.pool_namespace', b'confined')`);
    const old = await mount(a);
    await assert.rejects(mount(b), refusedFor(a));
    await mount(b, { outOfService: [a.name] });
    await a.becomes(volumeId, 'fenced');
    const until = (await blocklist())[old.client];
    assert.ok(Date.parse(until) - Date.now() > 4 * 3.15e10, until);
  });

  test('is mounted while its pool is full, so that files can be deleted', async (t) => {
    const { judge, mount } = await newVolume(t);
    await judge.run(`put('file', b'old')\nput('spare', b'old')`);
    await cluster.rados('-p', 'cephfs_data', 'put', 'filler', '/etc/passwd');
    const setQuota = async (bytes: number) => {
      await cluster.ceph('osd', 'pool', 'set-quota', 'cephfs_data', 'max_bytes', `${bytes}`);
      await eventually(
        'the quota to take effect',
        async () => /'cephfs_data'.*full/.test(await cluster.ceph('osd', 'dump')) === bytes > 0,
        60_000,
      );
    };
    await setQuota(1);
    try {
      const { app } = await mount(a);
      await assert.rejects(mount(b), refusedFor(a));
      assert.equal(await app.outcome(`os.unlink('spare')`), 'ok');
    } finally {
      await setQuota(0);
    }
  });

  test('is mounted while a data pool that it does not use is unavailable', { timeout: 60_000 }, async (t) => {
    const { mount, stored } = await newVolume(t);
    await cluster.ceph('osd', 'pool', 'create', 'cold', '1');
    await cluster.ceph('fs', 'add_data_pool', 'cephfs', 'cold');
    await cluster.ceph('osd', 'pool', 'set', 'cold', 'size', '3');
    await cluster.ceph('osd', 'pool', 'set', 'cold', 'min_size', '2');
    assert.equal(await (await mount(a)).write('new'), 'ok');
    assert.equal(await stored(), 'new');
  });

  test('goes on where the released engine mounted it, even on two nodes, and is then refused to others', async (t) => {
    const { volumeId, mount, stored } = await newVolume(t);
    const nodes = await Promise.all([0, 1].map(() => newNode(t, { wrapper: release.wrapper })));
    const mounts = [await mount(nodes[0]), await mount(nodes[1])];
    for (const [index, node] of nodes.entries()) {
      await upgradeEngine(node, release);
      assert.equal(await mounts[index].write(`${index}`), 'ok');
      assert.equal(await stored(), `${index}`);
      await assert.rejects(mount(b), VolumeInUseError);
    }
    await mounts[1].leave();
    const refusal = await mount(b).then(assert.fail, (error) => error);
    await mount(b, { outOfService: [refusal.holder.node] });
    await nodes[0].becomes(volumeId, 'fenced');
    await nodes[0].startEngine({ wrapper: release.wrapper });
    await nodes[0].becomes(volumeId, 'dead');
    assert.notEqual(await mounts[0].write('X'), 'ok');
  });

  test("is refused through CSI with ceph-csi's least caps, unless it is shared, read-only or a snapshot", async (t) => {
    const storage = await cephfsStorage(cluster);
    const [first, second] = await Promise.all([Driver.start(storage), Driver.start(storage)]);
    t.after(async () => assert.deepEqual(await Promise.all([first.stop(), second.stop()]), [[], []]));
    const volume = await first.createVolume();
    const holder = await first.mount(volume);
    await writeFile(join(holder.targetPath, 'file'), 'data', { flush: true });
    for (const mode of ['SINGLE_NODE_WRITER', 'SINGLE_NODE_SINGLE_WRITER', 'SINGLE_NODE_MULTI_WRITER'] as const) {
      await assertStatus(second.mount(volume, fileSystem('', mode)), 'FAILED_PRECONDITION', RegExp(first.node.name));
    }
    await second.unmount(await second.mount(volume, fileSystem('', 'SINGLE_NODE_READER_ONLY')));

    const clone = await eventually('the clone', () =>
      first.createVolume({ name: 'clone', volumeContentSource: { volume } }),
    );
    const copy = await second.mount(clone);
    assert.deepEqual(await readdir(copy.targetPath), ['file']);
    await second.unmount(copy);

    const rootPath = volume.volumeContext.subvolumePath;
    const volumeContext = { clusterID: CLUSTER_ID, fsName: 'cephfs', staticVolume: 'true', rootPath };
    const alias = await second.mount({ volumeId: 'static', volumeContext });
    const refused = first.mount({ volumeId: 'static', volumeContext });
    await assertStatus(refused, 'FAILED_PRECONDITION', RegExp(second.node.name));
    await second.unmount(alias);

    await first.createSnapshot(volume);
    const [name] = await readdir(join(holder.targetPath, '.snap'));
    const frozen = { volumeId: 'frozen', volumeContext: { ...volumeContext, rootPath: `${rootPath}/.snap/${name}` } };
    for (const [driver, mounted] of [
      [first, await first.mount(frozen)] as const,
      [second, await second.mount(frozen)] as const,
    ]) {
      assert.equal(await readFile(join(mounted.targetPath, 'file'), 'utf8'), 'data');
      await driver.unmount(mounted);
    }

    await second.node.client.mountCephfs({
      volumeId: volume.volumeId,
      credentials: { monitors: cluster.layout.monitors, user: storage.secrets.userID, key: storage.secrets.userKey },
      ...{
        fsName: 'cephfs',
        path: rootPath,
        mountPoint: await scratch.newMountPoint(),
        readOnly: false,
        shared: false,
      },
      outOfService: [first.node.name],
    });
    await first.node.becomes(volume.volumeId, 'fenced');
    const { volumeHealth } = await first.call('NodeGetVolumeHealth', holder);
    assert.equal(volumeHealth.healthStatuses[0].reason, 'VolumeFenced');
    await first.unmount(holder);
    await second.node.client.detach(volume.volumeId);
    assert.deepEqual(await records('cephfs_meta'), []);
  });
});
