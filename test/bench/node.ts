// Many volumes on one node: what they cost, and how they share it.
import { RadosClient } from '../../src/ceph/rados/index.js';
import { RbdPool } from '../../src/ceph/rbd/index.js';
import { uniqueName, type Cluster } from '../harness/cluster.js';
import { TestNode } from '../harness/engine.js';
import { serveNbd } from './nbd-servers.js';
import { cpuMicroseconds, fio, pssMiB, timed, withChildren, type FioJob } from './probes.js';
import { compare, type Settings } from './report.js';

/** Attached volumes, each as the start of a fio job, and the processes that serve them. */
interface Attached {
  jobs: FioJob[];
  pids: number[];
}

type Attacher = <T>(use: (attached: Attached) => Promise<T>) => Promise<T>;

async function createImages(cluster: Cluster, count: number) {
  const client = await RadosClient.connect(cluster.admin);
  const pool = await RbdPool.open(client, 'rbd');
  const names = Array.from({ length: count }, () => uniqueName('volume'));
  for (const name of names) await pool.create(name, { size: 2 ** 30 });
  client.close();
  return names;
}

function inEngine(cluster: Cluster, images: string[], flags: string[] = []): Attacher {
  return async (use) => {
    const node = await TestNode.start({ flags });
    try {
      const jobs = [];
      for (const image of images) {
        const request = { volumeId: image, credentials: cluster.admin, pool: 'rbd', image, node: node.name };
        const { device } = await node.client.attachBlock({ ...request, access: 'single-writer' });
        jobs.push({ filename: device, direct: 1, ioengine: 'libaio' });
      }
      const result = await use({ jobs, pids: withChildren(node.engine.keeper.pid!) });
      for (const image of images) await node.client.detach(image);
      return result;
    } finally {
      await node.remove();
    }
  };
}

function inQemu(cluster: Cluster, images: string[]): Attacher {
  return async (use) => {
    const servers = [];
    try {
      for (const image of images) servers.push(await serveNbd('qemu-nbd', cluster, `rbd/${image}`));
      return await use({ jobs: servers.map(({ job }) => job), pids: servers.map(({ pid }) => pid) });
    } finally {
      await Promise.all(servers.map((server) => server.stop()));
    }
  };
}

const sum = (values: number[]) => values.reduce((total, value) => total + value, 0);

/** One round: memory varies little, and a hundred processes take long to start. */
export async function memory(cluster: Cluster) {
  const title = '100 attached volumes, after 64 small I/Os each';
  const images = await createImages(cluster, 100);
  const measure = (attach: Attacher) => () =>
    attach(async ({ jobs, pids }) => {
      const light = { rw: 'randrw', bs: '4k', size: '16m', number_ios: 64, thread: 1 };
      for (let next = 0; next < jobs.length; next += 10) {
        await Promise.all(jobs.slice(next, next + 10).map((job) => fio({ ...job, ...light })));
      }
      return { [title]: sum(pids.map(pssMiB)) };
    });
  const contestants = { cephlet: measure(inEngine(cluster, images)), '100 qemu-nbd': measure(inQemu(cluster, images)) };
  await compare({ [title]: { unit: 'MiB PSS', better: 'lower' } }, contestants, 1);
}

const SMALL_AREA = { size: '64m', bs: '4k' };
const fill = (jobs: FioJob[]) =>
  Promise.all(jobs.map((job) => fio({ ...job, size: SMALL_AREA.size, rw: 'write', bs: '1m' })));

export async function fairness(cluster: Cluster, { rounds, seconds }: Settings) {
  const titles = ['median', 'p99'].map((figure) => `4 KiB read at depth 1, beside a volume at depth 128: ${figure}`);
  const busyTitle = 'The same: the busy volume';
  const images = await createImages(cluster, 2);
  const measure = (attach: Attacher) => () =>
    attach(async ({ jobs }) => {
      await fill(jobs);
      const job = { ...SMALL_AREA, rw: 'randread', ramp_time: 1, ...timed(seconds) };
      const [quiet, busy] = await Promise.all([
        fio({ ...jobs[0], ...job, iodepth: 1 }),
        fio({ ...jobs[1], ...job, iodepth: 128 }),
      ]);
      return { [titles[0]]: quiet.medianMicroseconds, [titles[1]]: quiet.p99Microseconds, [busyTitle]: busy.iops };
    });
  const metrics = {
    ...Object.fromEntries(titles.map((title) => [title, { unit: 'µs', better: 'lower' } as const])),
    [busyTitle]: { unit: 'IOPS', better: 'higher' } as const,
  };
  const contestants = { cephlet: measure(inEngine(cluster, images)), '2 qemu-nbd': measure(inQemu(cluster, images)) };
  await compare(metrics, contestants, rounds);
}

/** Reads of unwritten space never reach the OSDs, and large ones cost `fio` little, so the engine can have the cores. */
export async function cores(cluster: Cluster, { rounds, seconds }: Settings) {
  const titles = ['Two busy volumes, 256 KiB reads of holes', 'The same: cores that the engine uses'];
  const images = await createImages(cluster, 2);
  const measure = (workers: number) => () =>
    inEngine(cluster, images, ['--workers', `${workers}`])(async ({ jobs, pids }) => {
      const load = (time: number) =>
        Promise.all(
          jobs.map((job) => fio({ ...job, ...SMALL_AREA, bs: '256k', rw: 'randread', iodepth: 64, ...timed(time) })),
        );
      await load(1);
      const before = sum(pids.map(cpuMicroseconds));
      const results = await load(seconds);
      const used = (sum(pids.map(cpuMicroseconds)) - before) / 1e6 / seconds;
      return { [titles[0]]: sum(results.map(({ iops }) => iops)), [titles[1]]: used };
    });
  const metrics = {
    [titles[0]]: { unit: 'IOPS', better: 'higher' },
    [titles[1]]: { unit: 'cores', better: 'higher' },
  } as const;
  await compare(metrics, { 'two workers': measure(2), 'one worker': measure(1) }, rounds);
}
