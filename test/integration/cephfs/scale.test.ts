import assert from 'node:assert/strict';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { it } from 'node:test';
import { askMds, complaints, Scratch } from '../../harness/cephfs.js';
import { eventually } from '../../harness/process.js';
import { privateCluster } from '../../harness/test-cluster.js';

const FILES = 100_000;

const cluster = await privateCluster({
  osds: 1,
  mgr: false,
  store: 'memstore',
  config: {
    'mds beacon interval': 1,
    'mds beacon grace': 600,
    'mds log max segments': 1000,
    'debug mds': '0/0',
    'debug ms': '0/0',
  },
});

it(
  'lists 100,000 files and gives capabilities back when asked, with no warning from Ceph',
  { timeout: 1_800_000 },
  async (t) => {
    const scratch = await Scratch.during(t, cluster);
    const maker = await scratch.library({ inodeLimit: 2000 });
    const directory = await maker.mkdir(maker.root, 'many');
    let next = 0;
    const make = async () => {
      while (next < FILES) await maker.mknod(directory, `file${next++}`, 0o100644);
    };
    await Promise.all(Array.from({ length: 64 }, make));
    await maker.unmount();

    const ours = await scratch.mount();
    const app = ours.program();
    const list = `entries = [entry.name for entry in os.scandir('many') if entry.stat().st_size == 0]\n[len(entries), len(set(entries))]`;
    assert.deepEqual(await app.run(list), [FILES, FILES]);
    await app.run(`pinned = [os.open('many/' + name, os.O_PATH) for name in entries[:500]]`);
    const held = async () => (await askMds(cluster, 'a', 'session', 'ls'))[0].num_caps;
    await eventually('the cache to keep within its limit', async () => (await held()) <= 36_000);
    assert.ok((await held()) > 20_000);

    await askMds(cluster, 'a', 'config', 'set', 'mds_max_caps_per_client', '200');
    await eventually('the recall to be answered', async () => (await held()) <= 200);
    assert.equal(await app.run(`sum(os.fstat(fd).st_nlink for fd in pinned)`), 500);

    const { checks } = await cluster.json('ceph', 'health', 'detail');
    assert.deepEqual(
      Object.keys(checks).filter((check) => /^(MDS|FS)_/.test(check) && check !== 'MDS_INSUFFICIENT_STANDBY'),
      [],
    );
    assert.equal(await ours.unmount(), 0);
    assert.deepEqual(await askMds(cluster, 'a', 'session', 'ls'), []);
    assert.doesNotMatch(
      await readFile(join(cluster.layout.directory, 'log/cluster.log'), 'utf8'),
      /\[(WRN|ERR)\].*(client\.|MDS_CLIENT)/,
    );
    assert.deepEqual(complaints(ours), []);
  },
);
