import assert from 'node:assert/strict';
import { test } from 'node:test';
import { run } from '../../harness/process.js';
import { alertRules, alertsFile, expectResult, testRules } from '../../harness/prometheus.js';

const volume = (name: string, more = '') =>
  `cephlet_volume_${name}{node="n",volume_id="v",pvc_namespace="shop",pvc="db"${more}}`;
const latency = (le: string) => volume('latency_seconds_bucket', `,operation="write",le="${le}"`);
const calls = (code: string) => `cephlet_csi_calls_total{driver="d",method="CreateVolume",code="${code}"}`;

/** Series with a value a minute for half an hour. */
type Series = Record<string, string>;
const BRIEFLY = '0x28 1 1';

/** For each alert, what fires it and the nearest thing that must not. */
const CASES: Record<string, [firing: Series, quiet: Series]> = {
  CephletEngineDown: [{ 'cephlet_engine_up{node="n"}': '0x30' }, { 'cephlet_engine_up{node="n"}': '1x28 0 0' }],
  CephletWorkerRestarted: [
    { 'cephlet_engine_worker_restarts_total{node="n"}': '0x25 1x4' },
    { 'cephlet_engine_worker_restarts_total{node="n"}': '3x25 0x4' },
  ],
  CephletVolumeUnavailable: [
    { [volume('state', ',state="fenced"')]: '1x30' },
    { [volume('state', ',state="dead"')]: BRIEFLY, [volume('state', ',state="healthy"')]: '1x28 0 0' },
  ],
  CephletVolumeStalled: [
    { [volume('state', ',state="recovering"')]: '1x27 0x2', [volume('state', ',state="unknown"')]: '0x27 1x2' },
    { [volume('state', ',state="recovering"')]: BRIEFLY },
  ],
  CephletVolumeDataLost: [{ [volume('data_lost')]: '0x27 1 0 0' }, { [volume('data_lost')]: '0x30' }],
  CephletVolumeErrors: [{ [volume('errors_total')]: '0x28 1 1' }, { [volume('errors_total')]: '7x30' }],
  CephletVolumeSlowRequests: [{ [volume('slow_requests')]: '4x30' }, { [volume('slow_requests')]: BRIEFLY }],
  CephletVolumeLatencyHigh: [
    { [latency('1')]: '0+900x30', [latency('5')]: '0+1000x30', [latency('+Inf')]: '0+1000x30' },
    { [latency('1')]: '0+995x30', [latency('5')]: '0+1000x30', [latency('+Inf')]: '0+1000x30' },
  ],
  CephletCsiCallsFailing: [
    { [calls('INTERNAL')]: '0+2x30', [calls('OK')]: '0+1x30', [calls('ABORTED')]: '0+9x30' },
    { [calls('INTERNAL')]: '0+1x30', [calls('OK')]: '0+2x30', [calls('ABORTED')]: '0+9x30' },
  ],
  CephletScrapeFailing: [{ 'up{job="cephlet"}': '0x30' }, { 'up{job="other"}': '0x30', 'up{job="cephlet"}': '1x30' }],
};

test('promtool accepts the rules', () =>
  run(['promtool', 'check', 'rules', '--lint-fatal', alertsFile]).then(() => {}));

test('each alert fires for its trouble, and none for what falls short of it', async () => {
  assert.deepEqual(
    Object.keys(CASES),
    alertRules.map(({ alert }) => alert),
  );
  const scenario = (name: string, series: Series, check: object) => ({
    name,
    interval: '1m',
    input_series: Object.entries(series).map(([series, values]) => ({ series, values })),
    promql_expr_test: [check],
  });
  await testRules(
    Object.entries(CASES).flatMap(([alert, [firing, quiet]]) => [
      scenario(alert, firing, expectResult(`ALERTS{alertname="${alert}",alertstate="firing"}`, '30m')),
      scenario(`no ${alert}`, quiet, expectResult('ALERTS{alertstate="firing"}', '30m', false)),
    ]),
  );
});
