import assert from 'node:assert/strict';
import { once } from 'node:events';
import { mkdtemp, rm } from 'node:fs/promises';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { test, type TestContext } from 'node:test';
import { silentLog } from '../../../src/ceph/support/log.js';
import { VolumeCollector } from '../../../src/csi/metrics/volumes.js';
import { HealthDebouncer } from '../../../src/csi/node-health.js';
import { StagedVolumes, type StagedVolume } from '../../../src/csi/staged-volumes.js';
import { EngineClient } from '../../../src/engine/client.js';
import { IoMeter } from '../../../src/engine/io-meter.js';
import { lineLink } from '../../../src/engine/control/line-link.js';
import { controlSocketPath } from '../../../src/engine/control/protocol.js';
import { Rpc, type Handlers } from '../../../src/engine/control/rpc.js';
import { attempt, cephletCommand } from '../../harness/process.js';
import { Scrape } from '../../harness/prometheus.js';

/** A scrape of a node with these staged volumes, whose engine has only these calls, or is not running. */
async function scrape(t: TestContext, volumeIds: string[], handlers?: Handlers) {
  const directory = await mkdtemp(join(tmpdir(), 'cephlet-metrics-'));
  t.after(() => rm(directory, { recursive: true }));
  if (handlers) {
    const server = createServer((socket) => new Rpc(lineLink(socket), 'a client', handlers));
    await once(server.listen(controlSocketPath(directory)), 'listening');
    t.after(() => void server.close());
  }
  const records = new StagedVolumes(join(directory, 'csi'));
  for (const volumeId of volumeIds) records.save({ volumeId, context: {}, state: 'staged' } as StagedVolume);
  const registry = await new VolumeCollector(new EngineClient(directory), records, silentLog).collect();
  registry.setDefaultLabels({ node: 'n' });
  return new Scrape(await registry.metrics());
}

test('an engine without the metrics call still gives states, and no made-up counts', async (t) => {
  const status = () => [{ volumeId: 'served', health: 'recovering', labels: { namespace: 'shop', pvc: 'db' } }];
  const result = await scrape(t, ['served', 'forgotten'], { status });
  assert.equal(result.value('cephlet_engine_up'), 1);
  assert.equal(result.value('cephlet_volume_state', { volume_id: 'served', pvc: 'db', state: 'recovering' }), 1);
  assert.equal(result.value('cephlet_volume_state', { volume_id: 'forgotten', state: 'dead' }), 1);
  assert.deepEqual([...new Set(result.samples.map(({ name }) => name))], ['cephlet_engine_up', 'cephlet_volume_state']);
});

test("without an engine a volume's state is unknown, and any text may be its id", async (t) => {
  const result = await scrape(t, ['a "static"\nvolume']);
  assert.equal(result.value('cephlet_engine_up'), 0);
  assert.equal(result.value('cephlet_volume_state', { volume_id: 'a \\"static\\"\\nvolume', state: 'unknown' }), 1);
});

test('a latency falls in the first bucket that holds it, and a failure moves no bytes', () => {
  const meter = new IoMeter('write');
  meter.count(1, 4096, false);
  meter.count(2, 512, false);
  meter.count(59_997, 4096, true);
  const { buckets, ...totals } = meter.counts;
  assert.deepEqual(totals, { operation: 'write', requests: 3, errors: 1, bytes: 4608, seconds: 60 });
  assert.deepEqual(
    [0.0005, 0.001, 0.0025, 30].map((bound) => new Map(buckets).get(bound)),
    [0, 1, 2, 2],
  );
});

test('recovering is worth an Event once it has lasted 30 s without a break, and a loss at once', () => {
  const [troubles, volume] = [new HealthDebouncer(), {}];
  const seen = (seconds: number, reason?: string) => troubles.note(volume, reason, seconds * 1000);
  assert.deepEqual(
    [0, 3, 27].map((at) => seen(at, 'VolumeRecovering')),
    [false, false, false],
  );
  assert.equal(seen(30), false);
  assert.deepEqual(
    [33, 60, 63].map((at) => seen(at, 'VolumeRecovering')),
    [false, false, true],
  );
  assert.deepEqual(
    [66, 69].map((at) => seen(at, 'SlowRequests')),
    [false, true],
  );
  assert.equal(seen(72, 'DataLost'), true);
});

for (const [flags, message] of [
  ['--metricspath=metrics', /--metricspath must be a URL path/],
  ['--metricsaddress=loopback', /--metricsaddress must be an IP address/],
  ['--metricsport=9818 --health-port=9818', /--metricsport must differ from --health-port/],
] as const) {
  test(`${flags} is refused`, async () => {
    const command = [...cephletCommand, 'csi', '--type=rbd', '--controllerserver', ...flags.split(' ')];
    assert.match((await attempt(command)).stderr, message);
  });
}
