/** The quick faults of `npm run faults`. Nothing here judges how long anything takes. */
import assert from 'node:assert/strict';
import { truncate } from 'node:fs/promises';
import { join } from 'node:path';
import { after, before, describe, it } from 'node:test';
import { schedule, strike } from '../../faults/campaign.js';
import { describeStrike } from '../../faults/report.js';
import { settled, Site } from '../../faults/site.js';
import { imageOf, verify } from '../../faults/verify.js';

const QUICK = {
  guest: ['worker-kill', 'handover'],
  host: ['plugin-restart', 'worker-kill', 'handover', 'engine-kill'],
  cluster: ['osd-kill', 'mds-failover', 'eviction'],
};
const seed = Number(process.env.CEPHLET_TEST_SEED ?? 1);

describe(`writers on NBD, loop devices and CephFS, with seed ${seed}`, () => {
  const site = new Site({ seed, monitors: 1, osds: 2 });
  const workload = (name: string) => site.workloads.find((each) => each.name === name)!;
  before(() => site.start());
  after(() => site.remove());

  for (const [place, faults] of Object.entries(QUICK)) {
    for (const fault of schedule(faults, faults.length, site.random)) {
      it(`go on after ${fault} in the ${place}`, async (t) => {
        t.diagnostic(describeStrike(await strike(site, fault, place === 'guest' ? site.guest : site.host)));
      });
    }
  }

  it("have lost no acknowledged write, by Ceph's own tools, and the file systems are clean", async () => {
    await settled(site.workloads.map((each) => each.stop()));
    assert.deepEqual(await verify(site), []);
  });

  it('would have been told of a lost object, a false object map, a broken file system and a lost append', async () => {
    const { cluster } = site;
    async function onObject(name: string, index: number, verb: string, ...args: string[]) {
      const { block_name_prefix: prefix } = await cluster.json('rbd', 'info', imageOf(workload(name)));
      const { radosNamespace } = workload(name).volume.volumeContext;
      const object = `${prefix}.${index.toString(16).padStart(16, '0')}`;
      await cluster.rados('-p', 'rbd', '-N', radosNamespace, verb, object, ...args);
    }
    await onObject('nbd-raw', 2, 'rm');
    await onObject('nbd-raw', 100, 'create');
    await onObject('nbd-ext4', 0, 'truncate', '8192');
    await onObject('loop-xfs', 0, 'truncate', '512');
    await truncate(join(site.pathOf(workload('cephfs-host')), 'log'));

    const findings = (await verify(site)).join('\n');
    assert.match(findings, /nbd-raw: block \d+ of direct holds nothing/);
    assert.match(findings, /object map invalid/);
    assert.match(findings, /nbd-ext4 is not clean/);
    assert.match(findings, /loop-xfs is not clean/);
    assert.match(findings, /cephfs-host: block 0 of log holds nothing/);
    assert.doesNotMatch(findings, /cephfs-guest/);
  });
});
