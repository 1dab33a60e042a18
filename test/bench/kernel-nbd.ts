import { GuestNetwork } from '../harness/guest.js';
import { cephletCommand, projectRoot } from '../harness/process.js';
import { startCluster } from '../harness/start-cluster.js';
import { fioCommand, parseFio, timed } from './probes.js';
import { compare, type Settings } from './report.js';

const STATE = '/run/engine';
const JOBS = {
  '/dev/nbdN in a guest, 4 KiB random read': { rw: 'randread', bs: '4k', iodepth: 32 },
  '/dev/nbdN in a guest, 4 KiB random write': { rw: 'randwrite', bs: '4k', iodepth: 32 },
  '/dev/nbdN in a guest, 1 MiB sequential read': { rw: 'read', bs: '1m', iodepth: 4 },
};

const callEngine = (call: string) => [
  process.execPath,
  '--input-type=module',
  '-e',
  `import { loadCredentials } from '${projectRoot}/dist/ceph/rados/index.js';
   import { EngineClient } from '${projectRoot}/dist/engine/client.js';
   const [engine, credentials] = [new EngineClient('${STATE}'), await loadCredentials()];
   console.log((await engine.${call})?.device);`,
];

/** On a cluster of its own, since the guest reaches only its network namespace. System calls are very dear there. */
export async function kernelNbd({ rounds, seconds }: Settings) {
  const network = await GuestNetwork.create();
  const cluster = await startCluster({ netns: network.netns, host: network.host, osds: 1, mds: 0, mgr: false });
  try {
    const guest = await network.boot({ memory: '2G' });
    const inGuest = async (...command: string[]) =>
      (await guest.run(['env', `CEPH_CONF=${cluster.conf}`, ...command])).trim().split('\n').at(-1)!;
    await cluster.rbd('create', '--size=128M', 'bench');
    await cluster.rbd(...'bench --io-type=write --io-size=4M --io-total=128M bench'.split(' '));
    await guest.start([...cephletCommand, 'engine', '--state-dir', STATE]);
    await guest.run(`until [[ -S ${STATE}/engine.sock ]]; do sleep 0.2; done`);

    const measure = async (filename: string) => {
      const sample = {};
      for (const [title, job] of Object.entries(JOBS)) {
        const common = { filename, direct: 1, ioengine: 'libaio', ramp_time: 2, ...timed(seconds) };
        sample[title] = parseFio(await guest.run(fioCommand({ ...common, ...job }))).iops;
      }
      return sample;
    };
    const contestants = {
      async cephlet() {
        const spec = "volumeId: 'v', pool: 'rbd', image: 'bench', access: 'single-writer', node: 'guest'";
        const device = await inGuest(...callEngine(`attachBlock({ ${spec}, credentials })`));
        return measure(device).finally(() => inGuest(...callEngine("detach('v')")));
      },
      async 'rbd-nbd'() {
        const device = await inGuest('rbd-nbd', '--try-netlink', '--rbd-cache=false', 'map', 'rbd/bench');
        return measure(device).finally(() => inGuest('rbd-nbd', 'unmap', device));
      },
    };
    const metrics = Object.fromEntries(
      Object.keys(JOBS).map((title) => [title, { unit: 'IOPS', better: 'higher' } as const]),
    );
    await compare(metrics, contestants, rounds);
  } finally {
    await cluster.stop();
    await network.remove();
  }
}
