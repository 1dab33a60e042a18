/** Faults of cephlet's own processes, and of the nodes that they run on. */
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { loadProcessors } from '../harness/cpu-load.js';
import { attempt, eventually } from '../harness/process.js';
import type { Fault } from './fault.js';
import type { Node } from './node.js';
import { settled, type Site } from './site.js';
import type { Workload } from './workload.js';

/** For each processor. */
const STARVING_PROCESSES = 8;
const STARVED_MS = 30_000;
const STORE_FILLED_MS = 1000;

/** The writers that have a volume to themselves hold their logs locked throughout, and ceph-fuse must find them so. */
export async function assertLocksHeld(site: Site, workloads: Workload[]) {
  const holders = workloads.filter(({ isBlock, isShared }) => !isBlock && !isShared);
  await site.progress(holders);
  for (const workload of holders) {
    const log = join(site.pathOf(workload), 'log');
    const { status, stderr } = await attempt(['flock', '--nonblock', '--conflict-exit-code=9', log, 'true']);
    assert.equal(status, 9, `${workload.name} has lost its lock ${stderr}`);
  }
}

/**
 * An MDS evicts a client that keeps another waiting for 60 s, as a writer on the shared volume does if its node is cut
 * off for that long. The returned function says which of these writers have lost their session since this call.
 */
export async function watchEvictions(site: Site, workloads: Workload[]) {
  const sharing = workloads.filter(({ isShared }) => isShared);
  const clients = () => Promise.all(sharing.map(async (workload) => (await workload.status()).client));
  const before = await clients();
  return async () => {
    await site.progress(sharing);
    const now = await clients();
    return sharing.filter((_, index) => now[index] !== before[index]);
  };
}

async function blocklist({ cluster }: Site) {
  return Object.keys((await cluster.json('ceph', 'osd', 'dump')).blocklist);
}

async function assertTroubles(workloads: Workload[], reason: string) {
  for (const workload of workloads) assert.deepEqual(await workload.troubles(), [reason], workload.name);
}

/** The node is cut off rather than stopped, so that its writer is still there to try when the network returns. */
async function loseNode(site: Site, lost: Node, format: string) {
  const next = site.nodes.find((node) => node !== lost)!;
  const workload = site.on(lost).find((each) => each.format === format)!;
  const { client } = await workload.status();
  const stageOnNext = () => workload.call('NodeStageVolume', { node: next });
  const before = await blocklist(site);
  const fenced = async () => (await blocklist(site)).filter((address) => !before.includes(address));
  await assert.rejects(stageOnNext(), (error: any) => {
    assert.equal(error.code, 'FAILED_PRECONDITION');
    return error.message.includes(`node ${lost.name} (${client})`);
  });
  await workload.progress();
  assert.deepEqual(await fenced(), [], 'a live holder was fenced');

  const evictions = await watchEvictions(site, site.on(lost));
  const { client: sharer } = await site
    .on(lost)
    .find(({ isShared }) => isShared)!
    .status();
  await lost.cutOff(async () => {
    await eventually('the other node to take the volume', stageOnNext);
    // If the MDS evicts the node's client of the shared volume meanwhile, it blocklists that one by itself.
    assert.deepEqual(
      (await fenced()).filter((address) => address !== sharer),
      [client],
    );
    workload.node = next;
    await workload.start();
    await workload.progress();
  });
  await eventually('the old node to know that it is fenced', async () =>
    (await workload.troubles(lost)).includes('VolumeFenced'),
  );
  // The model objects if one of these writes lands after all.
  const events: string[] = [];
  const noted = () => (events.push(...Array.from(workload.afterlife(), ({ event }) => event)), events);
  await eventually("the old writer's I/O to fail", () => noted().includes('fail'));
  await workload.stop({ node: lost, kill: true });
  assert.ok(!noted().includes('ack'), 'the old node acknowledged a write');

  await workload.stop();
  workload.node = lost;
  await workload.start();
  const evicted = await evictions();
  return {
    target: lost.name,
    struck: site.on(lost).filter((each) => each !== workload),
    mayFail: (each: Workload) => evicted.includes(each),
  };
}

export const NODE_FAULTS: Record<string, Fault> = {
  'plugin-restart': {
    share: 42,
    ends: 'plugin',
    async strike(site, node) {
      const { controller } = site.pick(site.on(node));
      const { type } = controller.storage;
      const signal = site.pick(['SIGKILL', 'SIGTERM'] as const);
      await node.order('startPlugin', type, signal);
      const struck = site.on(node).filter((workload) => workload.controller === controller);
      for (const workload of struck) await workload.call('NodeGetVolumeStats');
      return { target: `${node.name} ${type} ${signal}`, struck };
    },
  },

  handover: {
    share: 40,
    ends: 'keeper',
    async strike(site, node) {
      assert.equal(await node.order('startEngine'), 0, 'the old engine did not end cleanly');
      await assertLocksHeld(site, site.on(node));
      return { target: node.name, struck: site.on(node) };
    },
  },

  'worker-kill': {
    share: 42,
    ends: 'worker',
    async strike(site, node) {
      await node.order('killWorker');
      return { target: node.name, struck: site.on(node), mayFail: (each) => each.node === node && !each.isBlock };
    },
  },

  'engine-kill': {
    share: 8,
    ends: 'keeper',
    async strike(site, node) {
      // A plugin that has just started has no copies yet.
      await delay(STORE_FILLED_MS);
      await node.order('killEngine');
      await node.order('startEngine');
      return { target: node.name, struck: site.on(node), mayFail: (each) => each.node === node && !each.isBlock };
    },
  },

  'engine-and-plugin-kill': {
    share: 2,
    ends: 'keeper',
    async strike(site, node) {
      const struck = site.on(node);
      await node.order('killEngine');
      for (const type of ['rbd', 'cephfs']) await node.order('startPlugin', type);
      await assertTroubles(struck, 'EngineNotRunning');
      await node.order('startEngine');
      await assertTroubles(struck, 'VolumeDead');
      await settled(struck.map((workload) => workload.stop({ kill: true }).then(() => workload.start())));
      return { target: node.name, struck: [], mayFail: (each) => each.node === node };
    },
  },

  reboot: {
    share: 1,
    ends: 'keeper',
    async strike(site) {
      await site.guest.reboot();
      const recover = async (workload: Workload) => {
        await assert.rejects(workload.troubles(), { code: 'NOT_FOUND', message: /not staged on this node/ });
        await workload.stop();
        await workload.start();
      };
      await settled(site.on(site.guest).map(recover));
      return { struck: [] };
    },
  },

  'cpu-starved': {
    share: 3,
    async strike(site) {
      // The guest and Ceph's daemons are processes of this machine too.
      const relieve = loadProcessors(STARVING_PROCESSES);
      await settled([delay(STARVED_MS), site.progress()]).finally(relieve);
      await assertLocksHeld(site, site.workloads);
      return {};
    },
  },

  'nbd-node-lost': { share: 1, strike: (site) => loseNode(site, site.guest, 'ext4') },
  'loop-node-lost': { share: 1, strike: (site) => loseNode(site, site.host, 'xfs') },
};
