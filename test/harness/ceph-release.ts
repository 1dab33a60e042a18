import assert from 'node:assert/strict';
import { test } from 'node:test';
import type { Cluster } from './cluster.js';
import { eventually, run } from './process.js';

let release: Promise<number> | undefined;

/** The major version of the Ceph programs on PATH. */
export function cephRelease() {
  return (release ??= run(['ceph-mon', '--version']).then((text) => Number(/version (\d+)/.exec(text)![1])));
}

/** Adds the tests that a run meant for one release, such as `18.2` and `reef`, does meet it. */
export function testRelease(cluster: Cluster, version: string, name: string) {
  const expected = new RegExp(`^ceph version ${version}\\.\\d+ `);

  test(`every daemon of the cluster is of Ceph ${version}`, async () => {
    await eventually('every daemon to be listed', async () => {
      const versions = await cluster.json('ceph', 'versions');
      return ['mon', 'mgr', 'osd', 'mds'].every((type) => Object.keys(versions[type] ?? {}).length > 0);
    });
    for (const each of Object.keys((await cluster.json('ceph', 'versions')).overall)) assert.match(each, expected);
    assert.equal((await cluster.json('ceph', 'osd', 'dump')).require_osd_release, name);
  });

  test('so are the tools that judge us', async () => {
    for (const tool of ['ceph', 'rados', 'rbd', 'ceph-fuse']) {
      assert.match(await run([tool, '--version']), expected, tool);
    }
  });
}
