import { join } from 'node:path';
import { Scratch, type Mounted } from '../harness/cephfs.js';
import type { Cluster } from '../harness/cluster.js';
import { run } from '../harness/process.js';
import { fio, timed } from './probes.js';
import { compare, type Metric, type Sample, type Settings } from './report.js';

const SMALL_FILES = 10_000;

/** Each contestant gets a function that runs something on a new mount, whose caches are empty. */
async function compareMounts(
  cluster: Cluster,
  metrics: Record<string, Metric>,
  { rounds, alsoUncached = false }: { rounds: number; alsoUncached?: boolean },
  measure: (onNewMount: <T>(use: (mounted: Mounted) => Promise<T>) => Promise<T>) => Promise<Sample>,
) {
  const scratch = await Scratch.create(cluster);
  const contestant = (mount: () => Promise<Mounted>) => () =>
    measure(async (use) => {
      const mounted = await mount();
      return use(mounted).finally(mounted.unmount);
    });
  try {
    const contestants = {
      cephlet: contestant(() => scratch.mount()),
      'ceph-fuse': contestant(() => scratch.cephFuse({ pageCache: true })),
      ...(alsoUncached && { 'ceph-fuse, no page cache': contestant(() => scratch.cephFuse()) }),
    };
    await compare(metrics, contestants, rounds);
  } finally {
    await scratch.remove();
  }
}

export function fileData(cluster: Cluster, { rounds, seconds }: Settings) {
  const [write, read, randomRead, randomWrite] = [
    'CephFS 1 MiB sequential write, with fsync',
    'CephFS 1 MiB cold read',
    'CephFS 4 KiB random direct read, depth 16',
    'CephFS 4 KiB random direct write, depth 16',
  ];
  const bandwidth = { unit: 'MiB/s', better: 'higher' } as const;
  const iops = { unit: 'IOPS', better: 'higher' } as const;
  const metrics = { [write]: bandwidth, [read]: bandwidth, [randomRead]: iops, [randomWrite]: iops };

  return compareMounts(cluster, metrics, { rounds, alsoUncached: true }, async (onNewMount) => {
    const file = ({ directory }: Mounted) => ({ filename: join(directory, 'large'), size: '512m', fallocate: 'none' });
    const written = await onNewMount((mounted) => fio({ ...file(mounted), rw: 'write', bs: '1m', end_fsync: 1 }));
    return onNewMount(async (mounted) => {
      const direct = {
        ...file(mounted),
        bs: '4k',
        direct: 1,
        ioengine: 'libaio',
        iodepth: 16,
        ramp_time: 1,
        ...timed(seconds),
      };
      const sample = {
        [write]: written.mibPerSecond,
        [read]: (await fio({ ...file(mounted), rw: 'read', bs: '1m' })).mibPerSecond,
        [randomRead]: (await fio({ ...direct, rw: 'randread' })).iops,
        [randomWrite]: (await fio({ ...direct, rw: 'randwrite' })).iops,
      };
      await run(['rm', file(mounted).filename]);
      return sample;
    });
  });
}

export function smallFiles(cluster: Cluster, { rounds }: Settings) {
  const phases = {
    create: `
      for name in names:
          with open(name, 'wb') as file: file.write(b'x' * 1024)
      # Otherwise the data could be written, or never written, outside the clock.
      for name in names:
          fd = os.open(name, os.O_RDONLY); os.fsync(fd); os.close(fd)`,
    stat: 'for name in names: os.stat(name)',
    list: "assert sum(entry.stat().st_size for entry in os.scandir('small')) == 1024 * len(names)",
    delete: 'for name in names: os.unlink(name)',
  };
  const title = (what: string) => `CephFS ${SMALL_FILES.toLocaleString('en')} files of 1 KiB: ${what}`;
  const metrics = Object.fromEntries(
    [...Object.keys(phases), 'all four'].map((phase) => [title(phase), { unit: 's', better: 'lower' } as const]),
  );

  return compareMounts(cluster, metrics, { rounds }, (onNewMount) =>
    onNewMount(async (mounted) => {
      const program = mounted.program();
      await program.run(`os.mkdir('small'); names = [f'small/{index}' for index in range(${SMALL_FILES})]`);
      const sample = { [title('all four')]: 0 };
      for (const [phase, code] of Object.entries(phases)) {
        const started = performance.now();
        await program.run(code);
        sample[title('all four')] += sample[title(phase)] = (performance.now() - started) / 1000;
      }
      await program.run("os.rmdir('small')");
      return sample;
    }),
  );
}
