import assert from 'node:assert/strict';
import { mkdtemp, readdir, rename, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { test, type TestContext } from 'node:test';
import fc from 'fast-check';
import { silentLog } from '../../../src/ceph/support/log.js';
import { Call, type Locks } from '../../../src/csi/call.js';
import { parseCapability } from '../../../src/csi/capability.js';
import { chooseSize, GiB, inRange, MiB, parseRange } from '../../../src/csi/capacity.js';
import { ConfigFile } from '../../../src/csi/config.js';
import { decodeHandle, encodeHandle } from '../../../src/csi/handle.js';
import { Parameters } from '../../../src/csi/parameters.js';
import { parseNodeSettings } from '../../../src/csi/rbd/settings.js';
import { parseSecrets, readOwnLogin } from '../../../src/csi/secrets.js';
import { StagedVolumes } from '../../../src/csi/staged-volumes.js';
import { nodeTopology } from '../../../src/csi/topology.js';

const KEY = Buffer.concat([Buffer.from('010000000000000000001000', 'hex'), Buffer.alloc(16, 7)]).toString('base64');

async function scratch(t: TestContext) {
  const directory = await mkdtemp(join(tmpdir(), 'cephlet-csi-'));
  t.after(() => rm(directory, { recursive: true }));
  return directory;
}

test("a handle has ceph-csi's format, and anything else is no handle", () => {
  const text = '0001-0009-prod-east-000000000000001a-3f2b8c1e-7a44-4d0b-9c55-0e6d1a2b3c4d';
  const handle = { clusterId: 'prod-east', location: 26, uuid: '3f2b8c1e-7a44-4d0b-9c55-0e6d1a2b3c4d' };
  assert.equal(encodeHandle(handle), text);
  assert.deepEqual(decodeHandle(text), handle);
  for (const other of [
    '',
    'my-image',
    `${text}\n`,
    text.replace('0009', '0008'),
    text.replace('3f2b8c1e', '../../..'),
  ]) {
    assert.equal(decodeHandle(other), undefined);
  }
});

test('a handle survives any cluster ID', () => {
  const handles = fc.record({
    clusterId: fc.string({ unit: 'binary', minLength: 1, maxLength: 16 }),
    location: fc.nat(),
    uuid: fc.uuid(),
  });
  fc.assert(
    fc.property(handles, (handle) => assert.deepEqual(decodeHandle(encodeHandle(handle)), { ...handle })),
    { seed: 1 },
  );
});

test('sizes are rounded as ceph-csi rounds them, but never past the limit', () => {
  const size = (requiredBytes: number, limitBytes = 0) =>
    chooseSize(parseRange({ requiredBytes, limitBytes }), { unit: MiB, fallback: GiB });
  assert.deepEqual(
    [size(0), size(1), size(GiB - 1), size(GiB + 1), size(0, 5 * MiB)],
    [GiB, MiB, GiB, 2 * GiB, 5 * MiB],
  );
  assert.equal(size(1.5 * GiB, 1.5 * GiB), 1.5 * GiB);
  assert.throws(() => size(MiB + 1, MiB + 2), { status: 'OUT_OF_RANGE' });
  assert.throws(() => size(2 ** 62), { status: 'OUT_OF_RANGE' });
  assert.throws(() => size(2, 1), { status: 'INVALID_ARGUMENT' });
  assert.throws(() => size(-1), { status: 'INVALID_ARGUMENT' });
});

test('a chosen size is always within its range', () => {
  const bytes = fc.oneof(fc.constant(0), fc.integer({ min: 1, max: 2 ** 33 }));
  const withinRange = (requiredBytes: number, slack: number, fallback: number) => {
    const range = { requiredBytes, limitBytes: slack && requiredBytes + slack + 4 * MiB };
    const size = chooseSize(range, { unit: 4 * MiB, fallback });
    return inRange(size, range) && size % (4 * MiB) === 0;
  };
  fc.assert(fc.property(bytes, bytes, fc.constantFrom(0, GiB), withinRange), { seed: 2 });
});

test("config.json's keys match in any case, the first entry wins, and only the entry in use is checked", async (t) => {
  const path = join(await scratch(t), 'config.json');
  const entries = [
    { ClusterId: 'a', Monitors: [' one '], rbd: null, CephFs: { SubvolumeGroup: 'g', fuseMountOptions: 'debug, ro' } },
    { clusterID: 'a', monitors: ['two'] },
    { clusterID: 'bare' },
    { clusterID: 'netns', monitors: ['one'], rbd: { netNamespaceFilePath: '/net' } },
  ];
  await writeFile(path, `\uFEFF${JSON.stringify(entries, undefined, 2).replaceAll('\n', '\r\n')}`);
  const [rbd, cephfs] = [new ConfigFile(path, 'rbd'), new ConfigFile(path, 'cephfs')];
  const common = { clusterId: 'a', monitors: ['one'], mirrorDaemonCount: 1 };
  assert.deepEqual(await rbd.cluster('a'), { ...common, namespace: '', subvolumeGroup: 'csi', mountOptions: [] });
  assert.deepEqual(await cephfs.cluster('a'), {
    ...common,
    namespace: 'csi',
    subvolumeGroup: 'g',
    mountOptions: ['debug', 'ro'],
  });
  await assert.rejects(rbd.cluster('bare'), /"bare".*monitors/);
  await assert.rejects(rbd.cluster('netns'), /netNamespaceFilePath is not supported/);
  await cephfs.cluster('netns');
});

test('adminID and adminKey serve when userID and userKey are absent', () => {
  assert.equal(parseSecrets({ adminID: 'old', adminKey: KEY }).user, 'old');
  assert.equal(parseSecrets({ adminID: 'old', adminKey: KEY, userID: 'new', userKey: KEY }).user, 'new');
  assert.throws(() => parseSecrets({ adminID: 'old' }), /secrets.adminKey is required/);
});

test("the driver's own key may differ by cluster", async (t) => {
  const directory = await scratch(t);
  await assert.rejects(readOwnLogin(directory, 'a'), /has no files userID and userKey/);
  const files = { userID: 'any', userKey: KEY, 'b.userID': 'special', 'b.userKey': KEY };
  for (const [name, text] of Object.entries(files)) await writeFile(join(directory, name), text);
  assert.deepEqual(
    [(await readOwnLogin(directory, 'a')).user, (await readOwnLogin(directory, 'b')).user],
    ['any', 'special'],
  );
});

test('map options that only tune another client pass, ms_mode is honoured, and the rest is refused', () => {
  const parse = (mapOptions: string) => parseNodeSettings(new Parameters({ mapOptions }, 'volume_context'));
  assert.deepEqual(parse('krbd:queue_depth=1024,ms_mode=secure;nbd:try-netlink').modes, ['secure']);
  assert.equal(parse('read_from_replica=localize,crush_location=zone:a|host:b').modes, undefined);
  assert.throws(() => parse('ro'), /volume_context.mapOptions: ro is not supported/);
  assert.throws(() => parse('ms_mode=sekure'), /ms_mode must be one of secure, crc/);
});

test('a node that lacks a topology label is told which', () => {
  assert.throws(() => nodeTopology('driver', ['example.com/rack'], {}), /lacks the label example.com\/rack/);
});

test('a lock is shared or exclusive, and lasts until its call ends', () => {
  const locks: Locks = new Map();
  const [first, second] = ['First', 'Second'].map((method) => new Call(method, silentLog, locks));
  first.lock('volume', 'shared');
  second.lock('volume', 'shared');
  assert.throws(() => second.lock('volume'), { status: 'ABORTED', message: /volume is busy: First/ });
  first.end();
  second.lock('volume');
  second.lock('volume', 'shared');
  assert.throws(() => first.lock('volume', 'shared'), { status: 'ABORTED' });
  second.end();
  assert.equal(locks.size, 0);
});

test('records of staged volumes outlive the plugin but not a reboot, whatever the volume ID', async (t) => {
  const directory = await scratch(t);
  const access = parseCapability({ block: {}, accessMode: { mode: 'SINGLE_NODE_WRITER' } });
  const volume = {
    volumeId: '../../x',
    state: 'staged' as const,
    stagingPath: '/s',
    access,
    context: {},
    publications: {},
  };
  new StagedVolumes(directory).save(volume);
  assert.deepEqual(new StagedVolumes(directory).all(), [volume]);
  const [name] = await readdir(directory);
  await rename(join(directory, name), join(directory, name.replace(/\..*/, '.earlier-boot.json')));
  assert.deepEqual([new StagedVolumes(directory).all(), await readdir(directory)], [[], []]);
});
