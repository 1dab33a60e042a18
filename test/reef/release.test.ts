import assert from 'node:assert/strict';
import { test } from 'node:test';
import { eventually, run } from '../harness/process.js';
import { sharedCluster } from '../harness/test-cluster.js';

const cluster = await sharedCluster();
const REEF = /^ceph version 18\.2\.\d+ /;

test('every daemon of the cluster is of Ceph 18.2', async () => {
  await eventually('every daemon to be listed', async () => {
    const versions = await cluster.json('ceph', 'versions');
    return ['mon', 'mgr', 'osd', 'mds'].every((type) => Object.keys(versions[type] ?? {}).length > 0);
  });
  for (const version of Object.keys((await cluster.json('ceph', 'versions')).overall)) assert.match(version, REEF);
  assert.equal((await cluster.json('ceph', 'osd', 'dump')).require_osd_release, 'reef');
});

test('so are the tools that judge us', async () => {
  for (const tool of ['ceph', 'rados', 'rbd', 'ceph-fuse']) {
    assert.match(await run([tool, '--version']), REEF, tool);
  }
});
