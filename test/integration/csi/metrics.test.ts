import assert from 'node:assert/strict';
import { randomInt } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { open, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { after, describe, it } from 'node:test';
import { assertStatus } from '../../harness/csi-checks.js';
import { cephfsStorage, Driver, fileSystem, rawBlock, rbdStorage, type Storage } from '../../harness/driver.js';
import { cephletCommand, eventually, run } from '../../harness/process.js';
import { alertRules, dashboardFile, expectResult, Scrape, testRules } from '../../harness/prometheus.js';
import { privateCluster } from '../../harness/test-cluster.js';

const cluster = await privateCluster({ osds: 1, store: 'memstore' });
const KiB = 1024;
const dd = (...operands: string[]) => run(['dd', 'status=none', ...operands]);

/** A driver with one mounted volume. A loopback address of its own keeps its port from other tests'. */
async function startWithVolume(storage: Storage, pvc: string) {
  const address = `127.${randomInt(1, 255)}.${randomInt(256)}.${randomInt(1, 255)}`;
  const flags = [`--metricsaddress=${address}`, '--metricsport=9838', '--metricspath=/stats'];
  const driver = await Driver.start(storage, { flags });
  const capability = storage.type === 'rbd' ? rawBlock() : fileSystem();
  const parameters = { 'csi.storage.k8s.io/pvc/name': pvc, 'csi.storage.k8s.io/pvc/namespace': 'shop' };
  const mounted = await driver.mount(await driver.createVolume({ capability, parameters }), capability);
  const scrape = () => Scrape.of(`http://${address}:9838/stats`);
  return {
    driver,
    mounted,
    address,
    scrape,
    file: storage.type === 'rbd' ? mounted.targetPath : join(mounted.targetPath, 'file'),
    labels: { volume_id: mounted.volumeId, pvc_namespace: 'shop', pvc, node: driver.node.name },
    value: async (name: string, labels = {}) => (await scrape()).value(name, labels),
    reason: async () => (await driver.call('NodeGetVolumeHealth', mounted)).volumeHealth.healthStatuses[0]?.reason,
    /** The volume's line in `cephlet status`, by column. */
    async status() {
      const table = await run([...cephletCommand, 'status', `--state-dir=${driver.node.directory}`]);
      const [titles, ...rows] = table.split('\n').map((line) => line.split(/ {2,}/));
      const row = rows.find(([id]) => id === mounted.volumeId)!;
      return Object.fromEntries(titles.map((title, index) => [title, row[index]]));
    },
  };
}

describe('monitoring', async () => {
  const both = await Promise.all([
    rbdStorage(cluster).then((storage) => startWithVolume(storage, 'db')),
    cephfsStorage(cluster).then((storage) => startWithVolume(storage, 'uploads')),
  ]);
  const [block, files] = both;
  after(() => Promise.all(both.map(({ driver }) => driver.stop())));

  it('counts CSI calls by method and code', async () => {
    await assertStatus(block.driver.call('DeleteVolume', {}), 'INVALID_ARGUMENT');
    const scrape = await block.scrape();
    const calls = (method: string, code: string) =>
      scrape.value('cephlet_csi_calls_total', { driver: 'rbd.csi.cephlet', method, code });
    assert.deepEqual(
      [calls('NodeStageVolume', 'OK'), calls('DeleteVolume', 'INVALID_ARGUMENT'), calls('DeleteVolume', 'OK')],
      [1, 1, undefined],
    );
    assert.equal(scrape.value('cephlet_csi_call_duration_seconds_count'), 4);
    assert.equal(scrape.value('cephlet_csi_calls_in_flight'), 0);
  });

  it('answers only on its address and path', async () => {
    await assert.rejects(Scrape.of(`http://${block.address}:9838/metrics`), /answered 404/);
    const sockets = await run(['ss', '-Hltn', 'sport = :9838']);
    assert.ok(sockets.includes(`${block.address}:9838`));
    assert.doesNotMatch(sockets, /(\*|0\.0\.0\.0|\]):9838/);
  });

  for (const [kind, { file, scrape, labels }] of [
    ['a block volume', block],
    ['CephFS', files],
  ] as const) {
    it(`counts the requests and bytes of ${kind}`, async () => {
      const before = await scrape();
      await dd('if=/dev/urandom', `of=${file}`, 'bs=64K', 'count=8', 'iflag=fullblock', 'oflag=direct', 'conv=fsync');
      await dd(`if=${file}`, 'of=/dev/null', 'bs=32K', 'count=5', 'iflag=direct');
      await assert.rejects(stat(`${file}-absent`), { code: 'ENOENT' });
      const now = await scrape();
      const added = (name: string, operation: string, more = {}) => {
        const series = [`cephlet_volume_${name}`, { ...labels, operation, ...more }] as const;
        return now.value(...series)! - before.value(...series)!;
      };
      assert.deepEqual([added('operations_total', 'write'), added('bytes_total', 'write')], [8, 512 * KiB]);
      assert.deepEqual(
        [added('latency_seconds_count', 'write'), added('latency_seconds_bucket', 'write', { le: '+Inf' })],
        [8, 8],
      );
      assert.ok(added('latency_seconds_sum', 'write') > 0);
      assert.ok(added('operations_total', 'flush') > 0);
      const read = [added('operations_total', 'read'), added('bytes_total', 'read')];
      // Where udev runs, it reads block devices too.
      if (file === block.file) assert.ok(read[0] >= 5 && read[1] >= 160 * KiB, read.join());
      else assert.deepEqual(read, [5, 160 * KiB]);
      assert.equal(now.value('cephlet_volume_errors_total'), 0);
      assert.equal(now.value('cephlet_volume_state', { ...labels, state: 'healthy' }), 1);
      assert.equal(now.value('cephlet_volume_state'), 1);
      await run(['promtool', 'check', 'metrics'], { input: now.text });
    });
  }

  it("leaves out the engine's volumes that its driver did not stage", async () => {
    const { client, name } = block.driver.node;
    await cluster.rbd('create', 'foreign', '--size=8M');
    const image = { volumeId: 'foreign', pool: 'rbd', image: 'foreign', access: 'read-only', node: name } as const;
    await client.attachBlock({ ...image, credentials: cluster.admin });
    assert.equal((await client.metrics()).volumes.length, 2);
    assert.doesNotMatch((await block.scrape()).text, /foreign/);
    await client.detach('foreign');
  });

  it('shows slow requests and a waiting call, in metrics, health and `cephlet status`', async () => {
    await cluster.ceph('osd', 'pause');
    let paused = true;
    const waiting: Promise<unknown>[] = [];
    try {
      await Promise.all(
        both.map(async ({ file, value }) => {
          // Until a client has the new map, its writes still finish.
          const write = async () => {
            while (paused)
              await dd('if=/dev/zero', `of=${file}`, 'bs=4K', 'count=1', 'oflag=direct', 'conv=notrunc,fsync');
          };
          waiting.push(write());
          await eventually('a write to be slow', () => value('cephlet_volume_slow_requests'));
        }),
      );
      waiting.push(block.driver.createVolume());
      await eventually('the call to show', () =>
        block.value('cephlet_csi_calls_in_flight', { method: 'CreateVolume' }),
      );
      for (const { labels, value, reason, status, mounted } of both) {
        assert.equal(await value('cephlet_volume_slow_requests', labels), 1);
        assert.equal(await reason(), 'SlowRequests');
        const { PVC, DEVICE, SLOW, STATE } = await status();
        assert.deepEqual([PVC, SLOW], [`shop/${labels.pvc}`, '1']);
        assert.match(STATE, /^healthy: 1 slow requests, the oldest \d+ s old$/);
        if (labels === block.labels) assert.equal((await stat(DEVICE)).rdev, (await stat(block.file)).rdev);
        else assert.equal(DEVICE, mounted.stagingTargetPath);
      }
    } finally {
      paused = false;
      await cluster.ceph('osd', 'unpause');
      await Promise.all(waiting);
    }
    for (const { scrape, status } of both) {
      const now = await scrape();
      const upTo = (le: string) => now.value('cephlet_volume_latency_seconds_bucket', { le })!;
      assert.ok(upTo('+Inf') > upTo('5'));
      assert.equal(now.value('cephlet_volume_slow_requests'), 0);
      assert.equal((await status()).STATE, 'healthy');
    }
  });

  it('answers while the worker or the whole engine is stuck', async () => {
    await Promise.all(
      both.map(async ({ driver, scrape, labels }, index) => {
        const { workerPid, keeper } = driver.node.engine;
        const pid = index === 0 ? workerPid : keeper.pid!;
        process.kill(pid, 'SIGSTOP');
        const stuck = await scrape().finally(() => process.kill(pid, 'SIGCONT'));
        const engine = [stuck.value('cephlet_engine_up'), stuck.value('cephlet_engine_workers_unresponsive')];
        assert.deepEqual(engine, index === 0 ? [1, 1] : [0, undefined]);
        assert.equal(stuck.value('cephlet_volume_state', { ...labels, state: 'unknown' }), 1);
      }),
    );
  });

  it("counts a worker's death, and reports the CephFS data that died with it", async (t) => {
    const { driver, mounted, value, reason, labels } = files;
    const file = await open(join(mounted.targetPath, 'unsynced'), 'w');
    t.after(() => file.close().catch(() => {}));
    await file.write('never synced');
    assert.deepEqual(
      [await value('cephlet_engine_worker_restarts_total'), await value('cephlet_volume_data_lost')],
      [0, 0],
    );
    process.kill(driver.node.engine.workerPid, 'SIGKILL');
    await eventually('the loss to show', () => value('cephlet_volume_data_lost', labels));
    assert.equal(await value('cephlet_engine_worker_restarts_total'), 1);
    assert.equal(await reason(), 'DataLost');
    await assert.rejects(file.sync(), { code: 'EIO' });
    assert.equal(await value('cephlet_volume_errors_total', { ...labels, operation: 'flush' }), 1);
  });

  it('counts the errors of a fenced block volume', async () => {
    const { driver, mounted, file, value, labels } = block;
    const { spec } = (await driver.node.client.status(mounted.volumeId))!;
    assert.ok(spec.kind === 'block');
    const image = `${spec.pool}/${spec.namespace}/${spec.image}`;
    const [lock] = await cluster.json('rbd', 'lock', 'ls', image);
    const worker = driver.node.engine.workerPid;
    const written = await value('cephlet_volume_bytes_total', { operation: 'write' });
    process.kill(worker, 'SIGSTOP');
    await cluster.rbd('lock', 'rm', image, lock.id, lock.locker).finally(() => process.kill(worker, 'SIGCONT'));
    await assert.rejects(dd('if=/dev/zero', `of=${file}`, 'bs=4K', 'count=1', 'oflag=direct'), /Input\/output error/);
    assert.equal(await value('cephlet_volume_errors_total', { ...labels, operation: 'write' }), 1);
    assert.equal(await value('cephlet_volume_bytes_total', { operation: 'write' }), written);
    assert.equal(await value('cephlet_volume_state', { ...labels, state: 'fenced' }), 1);
  });

  it("has every series that the chart's alerts and dashboard ask for", async () => {
    const samples = (await Promise.all(both.map(({ scrape }) => scrape()))).flatMap(({ samples }) => samples);
    const { panels, templating } = JSON.parse(readFileSync(dashboardFile, 'utf8'));
    const expand = (query: string) => query.replaceAll('$__rate_interval', '5m').replace(/\$\w+/g, '.+');
    const graphs: string[] = panels.flatMap(({ targets }: any) => targets.map(({ expr }: any) => expand(expr)));
    const menus: string[] = templating.list.flatMap(({ query }: any) => {
      const [, selector, label] = /^label_values\((.+), (\w+)\)$/.exec(query) ?? [];
      return selector ? `group by (${label}) (${expand(selector)})` : [];
    });
    // Without its threshold, an alert's query gives something whether or not there is trouble.
    const alerts = alertRules
      .map(({ expr }) => expr.replace(/ (==|>) [\d.]+$/, ''))
      .filter((expr) => !expr.startsWith('up{'));
    const queries = [...graphs, ...menus, ...alerts];
    const named = (pattern: RegExp) => new Set(queries.flatMap((query) => query.match(pattern) ?? []));
    for (const name of named(/cephlet_\w+/g))
      assert.ok(
        samples.some((sample) => sample.name === name),
        name,
      );
    for (const label of [...named(/(?<=by \()[^)]+/g)].flatMap((list) => list.split(', '))) {
      assert.ok(
        samples.some(({ labels }) => label in labels),
        label,
      );
    }
    // As if each minute added what has been counted so far.
    const input_series = samples.map(({ series, name, value }) => {
      const amount = value.toFixed(6);
      return { series, values: /_(total|bucket|sum|count)$/.test(name) ? `0+${amount}x10` : `${amount}x10` };
    });
    await testRules([
      { interval: '1m', input_series, promql_expr_test: queries.map((query) => expectResult(query, '10m')) },
    ]);
  });

  it('forgets a volume that is unstaged', async () => {
    for (const { driver, mounted, scrape } of both) {
      await driver.unmount(mounted);
      assert.doesNotMatch((await scrape()).text, /volume_id/);
    }
  });
});
