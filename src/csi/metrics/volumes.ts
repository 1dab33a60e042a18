import { AggregatorRegistry, type Registry } from 'prom-client';
import { toError } from '../../ceph/support/errors.js';
import type { Log } from '../../ceph/support/log.js';
import type { EngineClient, EngineMetrics, Health, IoCounts, Labels, VolumeMetrics } from '../../engine/client.js';
import type { StagedVolumes } from '../staged-volumes.js';

/** Longer than the keeper waits for a worker, and shorter than Prometheus's default of 10 s. */
const ENGINE_LIMIT_MS = 4000;

/** `unknown`: the engine, or the volume's worker, did not answer. */
type State = Health | 'unknown';
const STATES: readonly State[] = ['attaching', 'healthy', 'recovering', 'fenced', 'dead', 'unknown'];

const FAMILIES = {
  cephlet_engine_up: ['gauge', "Whether the node's engine answered this scrape."],
  cephlet_engine_workers_unresponsive: ['gauge', "The engine's workers that did not answer this scrape."],
  cephlet_engine_worker_restarts_total: ['counter', 'Workers that died or hung, and were replaced.'],
  cephlet_volume_state: ['gauge', '1 for the state that the volume is in, and 0 for the others.'],
  cephlet_volume_slow_requests: ['gauge', 'Requests that have been waiting for 10 s (RBD) or 30 s (CephFS).'],
  cephlet_volume_data_lost: ['gauge', 'Whether a CephFS volume has files that lost unsynced data or locks.'],
  cephlet_volume_operations_total: ['counter', 'Requests from the kernel that have been answered.'],
  cephlet_volume_errors_total: ['counter', 'Requests from the kernel that failed.'],
  cephlet_volume_bytes_total: ['counter', 'Bytes of the requests that succeeded.'],
  cephlet_volume_latency_seconds: ['histogram', 'How long the engine took to answer requests.'],
} as const;

type Family = keyof typeof FAMILIES;
type SampleLabels = Record<string, string | number>;

interface Sample {
  family: Family;
  metricName: string;
  labels: SampleLabels;
  value: number;
}

/** Nothing, if the engine is too old to know the value. */
function sample(family: Family, labels: SampleLabels, value: number | boolean | undefined, suffix = ''): Sample[] {
  return value === undefined ? [] : [{ family, metricName: family + suffix, labels, value: Number(value) }];
}

/** The engine's counts for the volumes that this driver has staged. The other driver's are the other's to serve. */
export class VolumeCollector {
  /** As last heard, so that a volume keeps its claim's name while the engine is silent. */
  readonly #labels = new Map<string, Labels>();

  constructor(
    private readonly engine: EngineClient,
    private readonly records: StagedVolumes,
    private readonly log: Log,
  ) {}

  async collect(): Promise<Registry> {
    const report = await this.engine.metrics({ signal: AbortSignal.timeout(ENGINE_LIMIT_MS) }).catch((error) => {
      this.log.warn({ error: toError(error).message }, 'the engine gave no metrics');
      return undefined;
    });
    const samples = [
      ...sample('cephlet_engine_up', {}, report !== undefined),
      ...sample('cephlet_engine_workers_unresponsive', {}, report?.unresponsiveWorkers),
      ...sample('cephlet_engine_worker_restarts_total', {}, report?.workerRestarts),
      ...this.#volumeSamples(report),
    ];
    const families = Object.entries(FAMILIES).map(([name, [type, help]]) => {
      return { name, type, help, aggregator: 'first', values: samples.filter(({ family }) => family === name) };
    });
    // This is prom-client's way in for what another process has counted: its histograms take only observations.
    return AggregatorRegistry.aggregate([families]);
  }

  #volumeSamples(report: EngineMetrics | undefined): Sample[] {
    const served = new Map(report?.volumes.map((volume) => [volume.volumeId, volume]));
    const ifMissing = report && !report.unresponsiveWorkers ? 'dead' : 'unknown';
    for (const volumeId of this.#labels.keys()) if (!this.records.get(volumeId)) this.#labels.delete(volumeId);
    return this.records.all().flatMap(({ volumeId, state }) => {
      const volume = served.get(volumeId);
      if (volume) this.#labels.set(volumeId, volume.labels);
      else if (state !== 'staged') return [];
      const { namespace = '', pvc = '' } = this.#labels.get(volumeId) ?? {};
      return volumeSamples({ volume_id: volumeId, pvc_namespace: namespace, pvc }, volume?.health ?? ifMissing, volume);
    });
  }
}

function volumeSamples(labels: SampleLabels, current: State, volume: VolumeMetrics | undefined): Sample[] {
  return [
    ...STATES.flatMap((state) => sample('cephlet_volume_state', { ...labels, state }, state === current)),
    ...sample('cephlet_volume_slow_requests', labels, volume?.slowRequests),
    ...sample('cephlet_volume_data_lost', labels, volume?.dataLost),
    ...(volume?.io ?? []).flatMap((counts) => ioSamples({ ...labels, operation: counts.operation }, counts)),
  ];
}

function ioSamples(labels: SampleLabels, { requests, errors, bytes, seconds, buckets }: IoCounts): Sample[] {
  const latency = 'cephlet_volume_latency_seconds';
  return [
    ...sample('cephlet_volume_operations_total', labels, requests),
    ...sample('cephlet_volume_errors_total', labels, errors),
    ...sample('cephlet_volume_bytes_total', labels, bytes),
    ...buckets.flatMap(([le, count]) => sample(latency, { ...labels, le }, count, '_bucket')),
    ...sample(latency, { ...labels, le: '+Inf' }, requests, '_bucket'),
    ...sample(latency, labels, seconds, '_sum'),
    ...sample(latency, labels, requests, '_count'),
  ];
}
