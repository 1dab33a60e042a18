/** Faults between cephlet and Ceph. */
import assert from 'node:assert/strict';
import { setTimeout as delay } from 'node:timers/promises';
import { uniqueName } from '../harness/cluster.js';
import { fileSystem } from '../harness/driver.js';
import { eventually } from '../harness/process.js';
import { activeMds, whileGrowing } from './cluster-faults.js';
import type { Fault } from './fault.js';
import { watchEvictions } from './node-faults.js';
import { settled, SPARE_POOLS, type Site } from './site.js';

const CUT_MS = 60_000;
const DEADLINE_MS = 6000;

const endpointOf = (address: string) => /[\d.]+:\d+/.exec(address)![0];
const portOf = (address: string) => Number(endpointOf(address).split(':')[1]);

/** Ceph lists a daemon's v1 address alone in places. Its v2 port is the one that we use. */
const v2Address = ({ addrvec }): string => addrvec.find(({ type }) => type === 'v2').addr;

/** The call must name the daemon by its deadline, and so must the refusal of a retry that comes while it waits. */
async function assertNames(daemon: string, address: string, call: (timeoutMs: number) => Promise<unknown>) {
  const outcome = (timeoutMs: number) =>
    call(timeoutMs).then(
      () => 'OK',
      (error) => `${error.status ?? error.code}: ${error.message}`,
    );
  const naming = (status: string) => new RegExp(`^${status}: .*waiting for .*${daemon}.* ${endpointOf(address)}`);
  const first = outcome(DEADLINE_MS);
  await delay(DEADLINE_MS / 2);
  assert.match(await outcome(DEADLINE_MS), naming('ABORTED'));
  assert.match(await first, naming('DEADLINE_EXCEEDED'));
}

/** Two pools of one PG each, on different OSDs. Returns the OSD of `far`. */
async function createSparePools({ cluster, rbd }: Site) {
  const { namespace } = rbd.storage as { namespace?: string };
  const primaryOf = async (pool: string) => (await cluster.json('ceph', 'osd', 'map', pool, 'any')).acting_primary;
  const [near, far] = SPARE_POOLS;
  await cluster.ceph('osd', 'pool', 'create', near, '1');
  for (;;) {
    await cluster.ceph('osd', 'pool', 'create', far, '1');
    if ((await primaryOf(far)) !== (await primaryOf(near))) break;
    await cluster.removePool(far);
  }
  for (const pool of SPARE_POOLS) {
    await cluster.rbd('pool', 'init', pool);
    await cluster.rbd('namespace', 'create', `${pool}/${namespace}`);
  }
  return (await cluster.json('ceph', 'osd', 'dump')).osds[await primaryOf(far)];
}

export const NETWORK_FAULTS: Record<string, Fault> = {
  'network-cut': {
    share: 1,
    async strike(site) {
      // The mgr needs what the node has cached to grow this one, and an MDS evicts a client that keeps it waiting 60 s.
      const contended = site.pick(site.workloads.filter(({ isBlock, isShared }) => !isBlock && !isShared));
      const evictions = await watchEvictions(site, site.workloads);
      const growing: Promise<void>[] = [];
      async function growMeanwhile() {
        // One before Ceph has dropped the nodes' watches, and the others after.
        const [early, ...late] = site.workloads.filter(({ isBlock }) => isBlock);
        growing.push(early.grow());
        await delay(CUT_MS * 0.7);
        growing.push(...[...late, contended].map((each) => each.grow()));
        await delay(CUT_MS * 0.3);
      }
      await site.guest.cutOff(() => site.host.cutOff(growMeanwhile));
      await settled(growing);
      await site.progress();
      await settled(site.workloads.map((workload) => workload.seeSize()));
      const evicted = await evictions();
      return { mayFail: (each, lane) => (each === contended && lane !== 'direct') || evicted.includes(each) };
    },
  },

  'socket-failures': {
    share: 6,
    async strike(site) {
      const daemons = site.pick(['osd', 'mds', 'mon']);
      // The chance is one in this many for each read or write of a socket.
      const rarity = { osd: '300', mds: '40', mon: '100' }[daemons];
      await site.cluster.ceph('config', 'set', daemons, 'ms_inject_socket_failures', rarity);
      await whileGrowing([site.pick(site.workloads)], async () => {
        await site.progress();
        await site.progress();
        await site.cluster.ceph('config', 'rm', daemons, 'ms_inject_socket_failures');
      });
      return { target: daemons };
    },
  },

  'osd-unreachable': {
    share: 1,
    async strike(site) {
      const { cluster, rbd, controlPlane } = site;
      const osd = await createSparePools(site);
      const address = v2Address(osd.public_addrs);
      const name = uniqueName('pvc');
      const parameters = { ...rbd.storage.parameters, pool: 'far' };
      const create = (timeoutMs?: number) =>
        rbd.call('CreateVolume', { name, parameters, volumeCapabilities: [fileSystem()] }, timeoutMs);
      // A new controller has no connection from before.
      await rbd.restart();
      await controlPlane.without([portOf(address)], async () => {
        const other = rbd.createVolume({ parameters: { pool: 'near' } }).then((volume) => rbd.deleteVolume(volume));
        await settled([assertNames(`osd\\.${osd.osd}`, address, create), other]);
      });
      await rbd.deleteVolume((await eventually('the retry to succeed', () => create())).volume);
      for (const pool of SPARE_POOLS) await cluster.removePool(pool);
      return { target: `osd.${osd.osd}` };
    },
  },

  'mgr-unreachable': {
    share: 1,
    async strike({ cluster, cephfs, controlPlane }) {
      const address = v2Address((await cluster.json('ceph', 'mgr', 'dump')).active_addrs);
      const request = { name: uniqueName('pvc'), parameters: cephfs.storage.parameters };
      const create = (timeoutMs?: number) =>
        cephfs.call('CreateVolume', { ...request, volumeCapabilities: [fileSystem()] }, timeoutMs);
      await cephfs.restart();
      await controlPlane.without([portOf(address)], () => assertNames('mgr', address, create));
      await cephfs.deleteVolume((await eventually('the retry to succeed', () => create())).volume);
      return {};
    },
  },

  'mds-unreachable': {
    share: 1,
    async strike(site) {
      const address = v2Address((await activeMds(site)).addrs);
      const spare = await site.newWorkload('spare', 'cephfs', site.host);
      const stage = (timeoutMs?: number) => spare.call('NodeStageVolume', { timeoutMs });
      await site.host.host.without([portOf(address)], async () => {
        const others = site.progress(site.workloads.filter(({ isBlock }) => isBlock));
        await settled([assertNames('mds', address, stage), others]);
      });
      await eventually('the retry to succeed', () => stage());
      await spare.call('NodeUnstageVolume');
      await site.cephfs.deleteVolume(spare.volume);
      return {};
    },
  },
};
