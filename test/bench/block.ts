import { readFileSync, writeFileSync } from 'node:fs';
import type { Cluster } from '../harness/cluster.js';
import { run } from '../harness/process.js';
import { serveNbd } from './nbd-servers.js';
import { cpuMicroseconds, fio, fioCommand, parseFio, timed, type FioJob } from './probes.js';
import { compare, type Settings } from './report.js';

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

const WARM_UP_SECONDS = 8;
const REFILL = { rw: 'write', bs: '4m', size: '256m', iodepth: 4 };

/** Every object exists, so that no read is answered from the object map. */
async function createFullImage(cluster: Cluster, name: string) {
  await cluster.rbd('create', '--size=256M', name);
  await cluster.rbd(...'bench --io-type=write --io-size=4M --io-total=256M'.split(' '), name);
}

async function compareOn(cluster: Cluster, mode: string, works: Work[], { rounds, seconds }: Settings) {
  const conf = `${cluster.conf}.${mode}`;
  writeFileSync(conf, `${readFileSync(cluster.conf, 'utf8')}ms client mode = ${mode}\nrbd cache = false\n`);
  const images = ['ours', 'qemu', 'fio'];
  for (const image of images) await createFullImage(cluster, image);
  const servers = [
    await serveNbd('cephlet', cluster, 'rbd/ours', conf),
    await serveNbd('qemu-nbd', cluster, 'rbd/qemu', conf),
  ];

  const onLibrbd = async (job: FioJob) => {
    const command = fioCommand({ ioengine: 'rbd', pool: 'rbd', rbdname: 'fio', ...job });
    return parseFio(await run(command, { env: { CEPH_CONF: conf } }));
  };

  for (const { title, job, figures } of works) {
    const titleOf = (figure: Work['figures'][number]) => title + FIGURES[figure].suffix;
    const sampleOf = (result: Record<string, number>) =>
      Object.fromEntries(figures.map((figure) => [titleOf(figure), result[figure]]));
    const throughNbd = (server: (typeof servers)[number]) => async () => {
      const before = cpuMicroseconds(server.pid);
      const result = await fio({ ...server.job, ...job, ...timed(seconds) });
      return sampleOf({ ...result, cpu: (cpuMicroseconds(server.pid) - before) / result.operations });
    };
    const inProcess = async () => sampleOf(await onLibrbd({ ...job, ...timed(seconds), ramp_time: '300ms' }));
    // Small writes fragment an object, which slows the OSD down. So the faster contestant would be handicapped later.
    for (const server of servers) await fio({ ...server.job, ...REFILL });
    await onLibrbd(REFILL);
    // Connections, the lock and compiled code are all there before the clock starts, as on a volume in use.
    for (const server of servers) await fio({ ...server.job, ...job, ...timed(WARM_UP_SECONDS) });
    const [cephlet, qemu] = servers.map(throughNbd);
    const metrics = Object.fromEntries(figures.map((figure) => [titleOf(figure), FIGURES[figure]]));
    await compare(metrics, { cephlet, 'qemu-nbd': qemu, 'librbd in fio': inProcess }, rounds);
  }

  for (const server of servers) await server.stop();
  for (const image of images) await cluster.rbd('rm', '--no-progress', image);
}

export const randomBlocks = (cluster: Cluster, settings: Settings) => compareOn(cluster, 'crc', randomWorks, settings);

export async function sequentialBlocks(cluster: Cluster, settings: Settings) {
  for (const mode of ['crc', 'secure']) await compareOn(cluster, mode, sequentialWorks(mode), settings);
}
