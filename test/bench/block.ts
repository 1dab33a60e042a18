import { readFileSync, writeFileSync } from 'node:fs';
import type { Cluster } from '../harness/cluster.js';
import { run } from '../harness/process.js';
import { serveNbd, type ServerName } from './nbd-servers.js';
import { cpuMicroseconds, fio, fioCommand, parseFio, timed, type FioJob } from './probes.js';
import { compare, type Metric, type Settings } from './report.js';

const FIGURES = {
  iops: { suffix: '', unit: 'IOPS', better: 'higher' },
  mibPerSecond: { suffix: '', unit: 'MiB/s', better: 'higher' },
  cpu: { suffix: ': CPU', unit: 'µs/op', better: 'lower' },
  medianMicroseconds: { suffix: ': median', unit: 'µs', better: 'lower' },
  p99Microseconds: { suffix: ': p99', unit: 'µs', better: 'lower' },
} as const;

interface Work {
  title: string;
  job: FioJob;
  figures: (keyof typeof FIGURES)[];
}

const both = (make: (direction: string) => Work) => ['read', 'write'].map(make);

const randomWorks = [
  ...both((direction) => ({
    title: `RBD 4 KiB random ${direction}, depth 32`,
    job: { rw: `rand${direction}`, bs: '4k', iodepth: 32 },
    figures: ['iops', 'cpu'],
  })),
  ...both((direction) => ({
    title: `RBD 4 KiB random ${direction}, depth 1`,
    job: { rw: `rand${direction}`, bs: '4k', iodepth: 1 },
    figures: ['medianMicroseconds', 'p99Microseconds'],
  })),
];

const sequentialWorks = (mode: string) =>
  both((direction) => ({
    title: `RBD 1 MiB sequential ${direction}, ${mode}`,
    job: { rw: direction, bs: '1m', iodepth: 8 },
    figures: ['mibPerSecond'],
  }));

async function compareOn(cluster: Cluster, mode: string, works: Work[], { rounds, seconds }: Settings) {
  const conf = `${cluster.conf}.${mode}`;
  writeFileSync(conf, `${readFileSync(cluster.conf, 'utf8')}ms client mode = ${mode}\nrbd cache = false\n`);

  for (const work of works) {
    const sampleOf = (result: Record<string, number>) =>
      Object.fromEntries(work.figures.map((figure) => [work.title + FIGURES[figure].suffix, result[figure]]));
    const throughNbd = (name: ServerName) => async () => {
      const server = await serveNbd(name, cluster, 'rbd/bench', conf);
      try {
        // Connections, the lock and compiled code are all there before the clock starts.
        await fio({ ...server.job, ...work.job, ...timed(seconds / 2) });
        const before = cpuMicroseconds(server.pid);
        const result = await fio({ ...server.job, ...work.job, ...timed(seconds) });
        return sampleOf({ ...result, cpu: (cpuMicroseconds(server.pid) - before) / result.operations });
      } finally {
        await server.stop();
      }
    };
    const inProcess = async () => {
      const job = {
        ioengine: 'rbd',
        pool: 'rbd',
        rbdname: 'bench',
        ramp_time: '500ms',
        ...work.job,
        ...timed(seconds),
      };
      return sampleOf(parseFio(await run(fioCommand(job), { env: { CEPH_CONF: conf } })));
    };
    const metrics: Record<string, Metric> = Object.fromEntries(
      work.figures.map((figure) => [work.title + FIGURES[figure].suffix, FIGURES[figure]]),
    );
    const contestants = {
      cephlet: throughNbd('cephlet'),
      'qemu-nbd': throughNbd('qemu-nbd'),
      'librbd in fio': inProcess,
    };
    await compare(metrics, contestants, rounds);
  }
}

/** Every object exists, so that no read is answered from the object map. */
async function withFullImage(cluster: Cluster, use: () => Promise<void>) {
  await cluster.rbd('create', '--size=256M', 'bench');
  await cluster.rbd(...'bench --io-type=write --io-size=4M --io-total=256M bench'.split(' '));
  await use();
  await cluster.rbd('rm', '--no-progress', 'bench');
}

export const randomBlocks = (cluster: Cluster, settings: Settings) =>
  withFullImage(cluster, () => compareOn(cluster, 'crc', randomWorks, settings));

export const sequentialBlocks = (cluster: Cluster, settings: Settings) =>
  withFullImage(cluster, async () => {
    for (const mode of ['crc', 'secure']) await compareOn(cluster, mode, sequentialWorks(mode), settings);
  });
