/** The quick faults of `npm run faults`. Nothing here judges how long anything takes. */
import assert from 'node:assert/strict';
import { readFile, truncate, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { after, before, describe, it } from 'node:test';
import { schedule, strike } from '../../faults/campaign.js';
import { describeStrike } from '../../faults/report.js';
import { COUNTERS, RECORD_BYTES, SHARED_LOG } from '../../faults/shared-model.js';
import { settled, Site } from '../../faults/site.js';
import { imageOf, verify } from '../../faults/verify.js';

const QUICK = {
  guest: ['worker-kill', 'handover'],
  host: ['plugin-restart', 'worker-kill', 'handover', 'engine-kill', 'engine-and-plugin-kill'],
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

  it('would have been told of a lost object, a false object map, a broken file system, and lost writes of each lane', async () => {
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
    await truncate(join(site.pathOf(workload('cephfs-host')), 'mapped'));
    const shared = site.pathOf(workload('shared-host'));
    // The second half of the log takes the place of the first, as if its writers had seen an old size.
    const log = await readFile(join(shared, SHARED_LOG));
    log.copy(log, 0, Math.floor(log.length / RECORD_BYTES / 2) * RECORD_BYTES);
    await writeFile(join(shared, SHARED_LOG), log);
    await truncate(join(shared, COUNTERS));

    const findings = (await verify(site)).join('\n');
    assert.match(findings, /nbd-raw: block \d+ of direct holds nothing/);
    assert.match(findings, /object map invalid/);
    assert.match(findings, /nbd-ext4 is not clean/);
    assert.match(findings, /loop-xfs is not clean/);
    assert.match(findings, /cephfs-host: block 0 of log holds nothing/);
    assert.match(findings, /cephfs-host: block \d+ of mapped holds nothing/);
    assert.match(findings, /record \d+ of shared-log has lost write/);
    for (const node of ['guest', 'host'])
      assert.match(findings, new RegExp(`shared-${node}: record \\d of counters has lost write`));
    assert.doesNotMatch(findings, /cephfs-guest/);
  });
});
