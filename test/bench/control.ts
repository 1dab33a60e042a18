import { join } from 'node:path';
import type { Cluster } from '../harness/cluster.js';
import { Driver, rbdStorage } from '../harness/driver.js';
import { projectRoot } from '../harness/process.js';
import { compare, median, type Settings } from './report.js';

const CALLS = ['CreateVolume', 'CreateSnapshot', 'DeleteVolume'];
const CALLS_PER_ROUND = 12;

const metricsWith = (suffix: string) =>
  Object.fromEntries(CALLS.map((call) => [call + suffix, { unit: 'ms', better: 'lower' } as const]));
const medians = (times: Record<string, number[]>, suffix = '') =>
  Object.fromEntries(CALLS.map((call) => [call + suffix, median(times[call])]));

async function timeCalls(driver: Driver) {
  const times = Object.fromEntries(CALLS.map((call) => [call, [] as number[]]));
  const timed = async <T>(call: string, step: () => Promise<T>) => {
    const started = performance.now();
    return step().finally(() => times[call].push(performance.now() - started));
  };
  for (let index = 0; index < CALLS_PER_ROUND; index++) {
    const volume = await timed('CreateVolume', () => driver.createVolume());
    await timed('DeleteVolume', () => driver.deleteVolume(volume));
    const source = await driver.createVolume();
    await timed('CreateSnapshot', () => driver.createSnapshot(source));
  }
  return times;
}

async function withVolumes<T>(cluster: Cluster, count: number, use: (driver: Driver) => Promise<T>) {
  const driver = await Driver.start(await rbdStorage(cluster), { node: false });
  try {
    for (let made = 0; made < count; made += 20)
      await Promise.all(Array.from({ length: 20 }, () => driver.createVolume()));
    return await use(driver);
  } finally {
    await driver.stop();
  }
}

/** Our times include gRPC, and the peer's do not. */
export async function control(cluster: Cluster, { rounds }: Settings) {
  await cluster.rbd('namespace', 'create', 'rbd/peer');
  const steps = ['/usr/bin/python3', join(projectRoot, 'test/bench/librbd-steps.py'), 'peer', `${CALLS_PER_ROUND}`];
  await withVolumes(cluster, 200, async (small) => {
    const againstPeer = {
      cephlet: async () => medians(await timeCalls(small)),
      'librbd in Python': async () => medians(JSON.parse(await cluster.run(steps))),
    };
    await compare(metricsWith(''), againstPeer, rounds);

    await withVolumes(cluster, 2000, (large) => {
      const suffix = ' among 2,000 volumes';
      const bySize = {
        cephlet: async () => medians(await timeCalls(large), suffix),
        'cephlet among 200': async () => medians(await timeCalls(small), suffix),
      };
      return compare(metricsWith(suffix), bySize, rounds);
    });
  });
}
