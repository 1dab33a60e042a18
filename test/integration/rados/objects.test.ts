import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { after, describe, test } from 'node:test';
import fc from 'fast-check';
import { Operation, RadosClient } from '../../../src/ceph/rados/index.js';
import { uniqueName } from '../../harness/cluster.js';
import { eventually, runForBytes } from '../../harness/process.js';
import { sharedCluster } from '../../harness/test-cluster.js';

const cluster = await sharedCluster();
const [replicated, erasureCoded] = await Promise.all([cluster.createPool(), cluster.createPool({ erasure: true })]);
const radosGet = (pool: string, name: string, ...flags: string[]) =>
  runForBytes(cluster.command('rados', '-p', pool, ...flags, 'get', name, '-'));

for (const mode of ['crc', 'secure'] as const) {
  describe(`object data in ${mode} mode`, async () => {
    const client = await RadosClient.connect({ ...cluster.admin, modes: [mode] });
    after(() => client.close());

    for (const [kind, poolName] of Object.entries({ replicated, erasureCoded })) {
      test(`overlapping writes to a ${kind} pool land in the order of the calls`, async () => {
        const pool = await client.pool(poolName);
        const size = fc.oneof(fc.integer({ min: 1, max: 100 }), fc.integer({ min: 1, max: 1_500_000 }));
        const writes = fc.array(fc.record({ offset: fc.nat(300_000), size }), { minLength: 1, maxLength: 12 });
        const property = fc.asyncProperty(writes, async (list) => {
          const name = uniqueName('object');
          const model = Buffer.alloc(Math.max(...list.map(({ offset, size }) => offset + size)));
          await Promise.all(
            list.map(({ offset, size }) => {
              const data = randomBytes(size);
              data.copy(model, offset);
              return pool.operate(name, new Operation().write(offset, [data.subarray(0, 7), data.subarray(7)]));
            }),
          );
          assert.ok(model.equals(await pool.read(name, 0, model.length + 100)));
          assert.ok(model.equals(await radosGet(poolName, name)));
        });
        await fc.assert(property, { seed: 1, numRuns: 6 });
      });
    }
  });
}

describe('operations', async () => {
  const client = await RadosClient.connect(cluster.admin);
  const pool = await client.pool(replicated);
  after(() => client.close());

  test('zeroing nothing is refused before it can stop an OSD', () => {
    assert.throws(() => new Operation().zero(5, 0), { code: 'EINVAL' });
  });

  test('a compound operation gives each step its own output', async () => {
    const name = uniqueName('compound');
    const create = new Operation().create({ exclusive: true }).writeFull(Buffer.from('hello world'));
    await pool.operate(name, create.append(Buffer.from('!')).zero(0, 1).setXattr('colour', 'red'));

    const operation = new Operation();
    const middle = operation.read(6, 3);
    const missing = operation.getXattr('absent');
    operation.mayFail();
    const nothing = operation.read(0, 0);
    const all = operation.readAll();
    const stat = operation.stat();
    const xattrs = operation.getXattrs();
    await pool.operate(name, operation);

    assert.equal(middle.value.toString(), 'wor');
    assert.throws(() => missing.value, { code: 'ENODATA' });
    assert.equal(nothing.value.length, 0);
    assert.equal(all.value.toString(), '\0ello world!');
    assert.equal(stat.value.size, 12);
    assert.deepEqual(xattrs.value, new Map([['colour', Buffer.from('red')]]));
    assert.equal(await cluster.rados('-p', replicated, 'getxattr', name, 'colour'), 'red');
  });

  test('a failed guard undoes the whole operation, and the error names the step and object', async () => {
    const name = uniqueName('guarded');
    const initial = new Operation()
      .writeFull(Buffer.from('old'))
      .setXattr('n', '5')
      .omapSet([['k', 'v']]);
    const { version } = await pool.operate(name, initial);
    const change = () => new Operation().writeFull(Buffer.from('new'));

    await assert.rejects(pool.operate(name, change().compareXattr('n', 'equal', '6')), {
      code: 'ECANCELED',
      message: `compareXattr on ${replicated}/${name}: ECANCELED`,
    });
    await assert.rejects(pool.operate(name, change().compareXattr('n', 'greater', 5)), { code: 'ECANCELED' });
    await assert.rejects(pool.operate(name, change().omapAssert([['k', 'w']])), { code: 'ECANCELED' });
    await assert.rejects(pool.operate(name, change().assertVersion(version + 1)), { code: 'EOVERFLOW' });
    await assert.rejects(pool.operate(name, change().create({ exclusive: true })), { code: 'EEXIST' });
    assert.equal((await radosGet(replicated, name)).toString(), 'old');

    await pool.operate(
      name,
      change()
        .compareXattr('n', 'greater', 6)
        .omapAssert([['k', 'v']])
        .assertVersion(version),
    );
    assert.equal((await radosGet(replicated, name)).toString(), 'new');
  });

  test('an omap longer than a page is listed whole, as rados lists it', async () => {
    const name = uniqueName('omap');
    const keys = Array.from({ length: 2500 }, (_, index) => `kéy-${`${index}`.padStart(4, '0')}`);
    await pool.operate(name, new Operation().omapSet(keys.map((key) => [key, key])).omapRemove([keys.shift()!]));

    const listed = [];
    for await (const [key] of pool.omapEntries(name)) listed.push(key);
    assert.deepEqual(listed, keys);
    assert.deepEqual((await cluster.rados('-p', replicated, 'listomapkeys', name)).trim().split('\n'), keys);
    const found = await pool.query(name, (operation) => operation.omapGet([keys[7], 'absent']));
    assert.deepEqual(found, new Map([[keys[7], Buffer.from(keys[7])]]));
  });

  test('class methods run on the OSD', async () => {
    const name = uniqueName('class');
    await pool.operate(name, new Operation().callWrite('hello', 'record_hello', Buffer.from('cephlet')));
    const greeting = await pool.query(name, (operation) => operation.call('hello', 'replay'));
    assert.equal(greeting.toString(), 'Hello, cephlet!');
    await assert.rejects(
      pool.query(name, (operation) => operation.call('hello', 'absent')),
      /hello\.absent on/,
    );
  });

  test('a sparse read returns what was written, and a pattern fills a range', async () => {
    const name = uniqueName('sparse');
    await pool.operate(name, new Operation().writeSame(2 ** 20, 8192, Buffer.from('ab')));
    const extents = await pool.query(name, (operation) => operation.sparseRead(0, 2 ** 22));
    assert.deepEqual(extents, [{ offset: 2 ** 20, data: Buffer.alloc(8192, 'ab') }]);
  });

  test('namespaces hold separate objects', async () => {
    const name = uniqueName('spaced');
    await pool.inNamespace('tenant').write(name, 0, Buffer.from('inside'));
    assert.equal((await radosGet(replicated, name, '-N', 'tenant')).toString(), 'inside');
    await assert.rejects(pool.stat(name), { code: 'ENOENT' });
  });

  test('a write with a snapshot context preserves the old data', async () => {
    const name = uniqueName('snapped');
    await pool.write(name, 0, Buffer.from('before'));
    const snapId = await pool.allocateSnapshotId();
    await pool.write(name, 0, Buffer.from('after!'), { snapContext: { sequence: snapId, snapshots: [snapId] } });

    assert.equal((await pool.read(name, 0, 10, { snapId })).toString(), 'before');
    assert.equal((await pool.read(name, 0, 10)).toString(), 'after!');
    const { clones } = await cluster.json('rados', '-p', replicated, 'listsnaps', name);
    assert.equal(`${clones[0].id}`, `${snapId}`);
    await pool.releaseSnapshotId(snapId);
  });

  test('the reply to a cancelled request is skipped', async () => {
    const name = uniqueName('cancelled');
    await pool.write(name, 0, Buffer.from('a'));
    const controller = new AbortController();
    const cancelled = pool.read(name, 0, 1, { signal: controller.signal });
    controller.abort();
    await assert.rejects(cancelled, { code: 'ECANCELED', message: /osd\.\d at 127\.0\.0\.1:\d+ to answer read on/ });
    assert.equal((await pool.read(name, 0, 1)).toString(), 'a');
  });

  test('requests go to the cache tier in front of a pool', async () => {
    const base = await cluster.createPool();
    const cache = uniqueName('cache');
    await cluster.ceph('osd', 'pool', 'create', cache, '4');
    await cluster.ceph('osd', 'tier', 'add-cache', base, cache, `${2 ** 30}`);
    await client.waitForLatestMap();

    const tiered = await client.pool(base);
    await tiered.write('tiered', 0, Buffer.from('hot'));
    // A tier passes the first requests for an object on, and takes the object in by itself once it has seen enough.
    await eventually('the tier to have the object', async () => {
      assert.equal((await tiered.read('tiered', 0, 3)).toString(), 'hot');
      return /^tiered$/m.test(await cluster.rados('-p', cache, 'ls'));
    });
    assert.equal((await radosGet(base, 'tiered')).toString(), 'hot');
  });

  test('a deleted pool is not mistaken for a missing object', async () => {
    const name = await cluster.createPool();
    const doomed = await client.pool(name);
    await cluster.removePool(name);
    await client.waitForLatestMap();
    await assert.rejects(doomed.read('anything', 0, 1), { code: 'ENXIO' });
    await assert.rejects(client.pool(name), { code: 'ENOENT', message: `pool ${name} does not exist` });
  });
});
