import assert from 'node:assert/strict';
import { join } from 'node:path';
import { RadosClient } from '../../src/ceph/rados/index.js';
import { range } from './crush-maps.js';
import { cephRelease } from './ceph-release.js';
import { attempt, eventually, run } from './process.js';
import { startCluster, type OwnedCluster } from './start-cluster.js';

const SURE = '--yes-i-really-mean-it';

/** Drives a new cluster through every kind of change to its OSD map, and returns the maps that its monitor stored. */
export async function recordMapHistory() {
  const config = { 'paxos min wait': 0.01, 'paxos propose interval': 0.02 };
  const cluster = await startCluster({ store: 'memstore', mds: 0, mgr: false, config });
  let rados;
  try {
    rados = await RadosClient.connect(cluster.admin);
    const observed = await changeEverything(cluster, rados);
    await cluster.stopDaemon('mon.a', 'SIGTERM');
    return { ...observed, store: await readStore(cluster) };
  } finally {
    rados?.close();
    await cluster.stop();
  }
}

async function changeEverything(cluster: OwnedCluster, rados: RadosClient) {
  const ceph = (script: string) => runScript(cluster, script);
  const received = [rados.osdMap];
  rados.onMap(() => received.push(rados.osdMap));

  // On a new cluster, `rbd` is pool 1 and these are 2, 3 and 4.
  await ceph(`
    osd set-require-min-compat-client luminous
    osd pool create data 12 12
    osd erasure-code-profile set narrow technique=reed_sol_van k=2 m=1 crush-failure-domain=osd
    osd pool create shards 8 8 erasure narrow
    osd pool create cache 4 4
  `);

  const objects = ['data', 'shards'].flatMap((pool) =>
    range(26).map((length) => ({
      pool,
      name: `é${'x'.repeat(length)}`,
      namespace: ['', 'n', 'a-namespace'][length % 3],
    })),
  );
  const ask = async (command: { prefix: string; [argument: string]: string }) =>
    JSON.parse((await rados.monCommand({ ...command, format: 'json' })).output.toString());
  const located = await Promise.all(
    objects.map(({ pool, name, namespace }) => ask({ prefix: 'osd map', pool, object: name, nspace: namespace })),
  );

  const upOf = async (pgid: string): Promise<number[]> => (await ask({ prefix: 'pg map', pgid })).up;
  const [first, second] = await upOf('2.1');
  const spare = 3 - first - second;
  await ceph(`
    osd pg-upmap-items 2.1 ${first} ${spare}
    osd rm-pg-upmap-items 2.1
    osd pg-upmap 2.1 ${spare} ${first}
    osd rm-pg-upmap 2.1
    osd pg-temp 2.1 ${second} ${spare}
    osd primary-temp 2.2 ${(await upOf('2.2'))[1]}
    osd primary-affinity osd.0 0.25
    osd reweight 1 0.5
    osd crush reweight osd.2 0.001
    osd crush weight-set create-compat
    osd crush weight-set reweight-compat osd.0 0.009
    osd crush weight-set create data positional
    osd crush weight-set reweight data osd.1 0.001 0.02
    osd pool rename data renamed
    osd pool set renamed size 3
    osd pool set renamed hashpspool false ${SURE}
    osd pool set-quota renamed max_bytes 123456789012
    osd pool application enable renamed cephfs
    osd pool application set renamed cephfs data files
    osd pool mksnap renamed one
    osd pool mksnap renamed two
    osd pool rmsnap renamed one
    osd pool set renamed compression_mode passive
    osd tier add shards cache
    osd tier cache-mode cache writeback
    osd tier set-overlay shards cache
    osd pool set cache hit_set_type bloom
    osd tier remove-overlay shards
    osd pause
    osd unpause
    osd blocklist add 192.0.2.1:0/77
    osd blocklist add 192.0.2.2
    osd blocklist add [2001:db8::1]:6800/5
    osd blocklist range add 198.51.100.64/26
    osd blocklist range add [2001:db8:8000::]:0/33
    osd set-group noout osd.1
    osd blocklist rm 192.0.2.1:0/77
    osd blocklist range rm 198.51.100.64/26
  `);
  if ((await cephRelease()) >= 18) {
    await ceph(`
      osd set-require-min-compat-client reef
      osd primary-affinity osd.0 1
    `);
    await ceph(`
      osd pg-upmap-primary 2.3 ${(await upOf('2.3'))[2]}
      osd rm-pg-upmap-primary 2.3
    `);
  }

  // These are the steps that a manager would take towards a new pg_num. The `ceph` tool does not offer them.
  const resize = (setting: string, count: number) =>
    rados.monCommand({ prefix: 'osd pool set', pool: 'rbd', var: setting, val: `${count}` });
  await eventually('a split', () => resize('pg_num_actual', 11));
  await resize('pgp_num_actual', 9);
  await resize('pg_num_actual', 10);
  await eventually('a merge', async () => {
    await rados.waitForLatestMap();
    return rados.osdMap.pools.get(1)!.pgCount === 10;
  });

  await cluster.stopDaemon('osd.2');
  await ceph(`
    osd down 2
    osd out 2
    osd destroy-actual 2 ${SURE}
    osd purge-actual 2 ${SURE}
    osd setmaxosd 9
    osd setmaxosd 2
    osd pool rm renamed renamed --yes-i-really-really-mean-it
  `);
  await rados.waitForLatestMap();

  return { received, objects, located, pg21: { first, second, spare } };
}

/** Runs commands in one `ceph` process, which takes longer to start than they take to run. */
async function runScript(cluster: OwnedCluster, script: string) {
  const input = `${script.trim().replace(/^ +/gm, '')}\n`;
  const { status, stdout, stderr } = await attempt(cluster.command('ceph'), { input });
  assert.ok(status === 0 && !/Error|Invalid command/.test(stdout.toString() + stderr), stdout.toString() + stderr);
}

/** The monitor's `osdmap` table. Incrementals are under their epoch, and full maps under `full_` and theirs. */
async function readStore(cluster: OwnedCluster) {
  const dump = await run([
    'ceph-kvstore-tool',
    'rocksdb',
    join(cluster.layout.directory, 'mon.a/store.db'),
    'dump',
    'osdmap',
  ]);
  const entries = dump.split(/^osdmap\t/m).slice(1);
  return new Map(entries.map((entry) => [entry.slice(0, entry.indexOf('\n')), parseHexDump(entry)]));
}

/** Lines that `*` stands for repeat the one before them. */
function parseHexDump(dump: string) {
  const lines = Array.from(dump.matchAll(/^([0-9a-f]{8})((?: +[0-9a-f]{2})*)(?: +\|.*)?$/gm), ([, offset, hex]) => ({
    offset: parseInt(offset, 16),
    bytes: Buffer.from(hex.replaceAll(' ', ''), 'hex'),
  }));
  return Buffer.concat(
    lines.slice(0, -1).map(({ offset, bytes }, index) => Buffer.alloc(lines[index + 1].offset - offset, bytes)),
  );
}
