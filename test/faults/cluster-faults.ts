/** Faults of Ceph's daemons and pools. */
import assert from 'node:assert/strict';
import { askMds } from '../harness/cephfs.js';
import { eventually } from '../harness/process.js';
import type { Fault, Outcome } from './fault.js';
import { assertLocksHeld } from './node-faults.js';
import { RENAMED_POOL, settled, type Site } from './site.js';
import type { Workload } from './workload.js';

/** Grows volumes while `fault` runs, and requires their nodes to see that afterwards. */
export async function whileGrowing(workloads: Workload[], fault: () => Promise<unknown>) {
  await settled([fault(), ...workloads.map((workload) => workload.grow())]);
  await settled(workloads.map((workload) => workload.seeSize()));
}

export function activeMds({ cluster }: Site): Promise<{ name: string; addrs: any }> {
  return eventually('an active MDS', async () => {
    const { info } = (await cluster.json('ceph', 'fs', 'get', 'cephfs')).mdsmap;
    return Object.values<any>(info).find(({ state }) => state === 'up:active');
  });
}

function pgsClean({ cluster }: Site) {
  return eventually('the PGs to be clean', async () => {
    const { pg_stats: pgs } = await cluster.json('ceph', 'pg', 'dump', 'pgs_brief');
    return pgs.every(({ state }) => state.startsWith('active+clean'));
  });
}

/** A fault that breaks something, and mends it while a volume is being grown. */
function outage(share: number, breakIt: (site: Site) => Promise<{ target: string; mend(): Promise<unknown> }>): Fault {
  return {
    share,
    async strike(site): Promise<Outcome> {
      const growing = site.pick(site.workloads);
      const broken = await breakIt(site);
      await whileGrowing([growing], () => broken.mend());
      return { target: broken.target };
    },
  };
}

const stopOsd = (signal: NodeJS.Signals) => async (site: Site) => {
  const { cluster } = site;
  const id = site.random(site.options.osds);
  const osd = async () => (await cluster.json('ceph', 'osd', 'dump')).osds[id];
  const before = (await osd()).up_from;
  await cluster.stopDaemon(`osd.${id}`, signal);
  async function mend() {
    await site.progress().finally(() => cluster.startDaemon(`osd.${id}`));
    await eventually(`osd.${id} to be up`, async () => (await osd()).up_from > before);
    await pgsClean(site);
  }
  return { target: `osd.${id}`, mend };
};

const changePgs = (step: number) => async (site: Site) => {
  const { cluster } = site;
  const count = async (pool: string) => (await cluster.json('ceph', 'osd', 'pool', 'get', pool, 'pg_num')).pg_num;
  const goals = await Promise.all(['rbd', 'cephfs_data'].map(async (pool) => [pool, (await count(pool)) + step]));
  for (const [pool, goal] of goals) await cluster.ceph('osd', 'pool', 'set', pool, 'pg_num', `${goal}`);
  async function mend() {
    for (const [pool, goal] of goals) await eventually(`${goal} PGs`, async () => (await count(pool)) === goal);
    await pgsClean(site);
  }
  return { target: goals.flat().join(' '), mend };
};

export const CLUSTER_FAULTS: Record<string, Fault> = {
  'osd-kill': outage(4, stopOsd('SIGKILL')),
  'osd-restart': outage(1, stopOsd('SIGTERM')),
  'pg-split': outage(1, changePgs(3)),
  'pg-merge': outage(1, changePgs(-1)),

  'pool-rename': {
    share: 1,
    ends: 'worker',
    async strike(site, node) {
      const { cluster } = site;
      await cluster.ceph('osd', 'pool', 'rename', 'rbd', RENAMED_POOL);
      try {
        await node.order('killWorker');
        await site.progress(site.on(node));
      } finally {
        await cluster.ceph('osd', 'pool', 'rename', RENAMED_POOL, 'rbd');
      }
      return { target: node.name, struck: site.on(node), mayFail: (each) => each.node === node && !each.isBlock };
    },
  },

  'osd-out': outage(1, async (site) => {
    const id = `${site.random(site.options.osds)}`;
    await site.cluster.ceph('osd', 'out', id);
    async function mend() {
      await site.progress();
      await site.cluster.ceph('osd', 'in', id);
      await site.progress();
      await pgsClean(site);
    }
    return { target: `osd.${id}`, mend };
  }),

  'monitor-leader-kill': outage(2, async ({ cluster, options }) => {
    const quorum = () => cluster.json('ceph', 'quorum_status');
    const target = `mon.${(await quorum()).quorum_leader_name}`;
    await cluster.stopDaemon(target);
    async function mend() {
      await eventually('a new leader', async () => (await quorum()).quorum.length === options.monitors - 1);
      cluster.startDaemon(target);
      await eventually('a full quorum', async () => (await quorum()).quorum.length === options.monitors);
    }
    return { target, mend };
  }),

  'mds-failover': outage(3, async (site) => {
    const { name } = await activeMds(site);
    await site.cluster.stopDaemon(`mds.${name}`);
    async function mend() {
      await site.cluster.ceph('mds', 'fail', name);
      site.cluster.startDaemon(`mds.${name}`);
      await activeMds(site);
      await assertLocksHeld(site, site.workloads);
    }
    return { target: `mds.${name}`, mend };
  }),

  'mgr-restart': {
    share: 1,
    async strike({ cluster, workloads }) {
      await cluster.stopDaemon('mgr.x');
      // A CephFS volume is grown by the mgr.
      await whileGrowing([workloads.find(({ isBlock }) => !isBlock)!], async () => cluster.startDaemon('mgr.x'));
      return {};
    },
  },

  eviction: {
    share: 34,
    async strike(site) {
      const evicted = site.pick(site.workloads.filter(({ isBlock }) => !isBlock));
      const { client } = await evicted.status();
      const filter = `client_metadata.volume_id=${evicted.volume.volumeId}`;
      const { name } = await activeMds(site);
      // The shared volume has two sessions, and the other node's must not notice.
      const { id } = (await askMds(site.cluster, name, 'client', 'ls', filter)).find(({ inst }) =>
        inst.endsWith(client),
      );
      await askMds(site.cluster, name, 'client', 'evict', `id=${id}`);
      await eventually('a new client', async () => ![client, undefined].includes((await evicted.status()).client));
      // The direct lane has neither locks nor unsaved data.
      return {
        target: evicted.name,
        struck: [evicted],
        mayFail: (each, lane) => each === evicted && lane !== 'direct',
      };
    },
  },

  'pool-full': {
    share: 1,
    async strike(site) {
      const { cluster } = site;
      const spare = await site.newWorkload('spare', 'raw', site.host);
      await spare.start();
      await spare.progress();
      await spare.stop();
      const blocks = site.workloads.filter(({ isBlock }) => isBlock);
      await cluster.ceph('osd', 'pool', 'set-quota', 'rbd', 'max_bytes', '1');
      try {
        for (const workload of blocks) {
          await eventually(`${workload.name} to wait`, async () =>
            (await workload.troubles()).includes('SlowRequests'),
          );
        }
        await site.rbd.deleteVolume(spare.volume);
        await site.progress(site.workloads.filter(({ isBlock }) => !isBlock));
      } finally {
        await cluster.ceph('osd', 'pool', 'set-quota', 'rbd', 'max_bytes', '0');
      }
      // Not before, since `rbd ls` itself waits for a full pool.
      const { imageName, radosNamespace } = spare.volume.volumeContext;
      assert.ok(!(await cluster.json('rbd', 'ls', '--namespace', radosNamespace)).includes(imageName));
      return { struck: blocks };
    },
  },
};
