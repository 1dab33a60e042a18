import assert from 'node:assert/strict';
import { after } from 'node:test';
import type { Cluster } from './cluster.js';
import { StatusError } from './csi-client.js';
import { Driver, type DriverOptions, type Storage } from './driver.js';
import { eventually } from './process.js';

interface Place {
  pool: string;
  namespace: string;
  /** Only for CephFS. */
  group?: string;
}

const lines = (text: string) => text.split('\n').filter(Boolean).toSorted();

export function assertStatus(call: Promise<unknown>, status: string, message: RegExp = /./) {
  return assert.rejects(call, (error) => {
    assert.ok(error instanceof StatusError, error as Error);
    assert.equal(error.status, status, `${error.status}: ${error.message}`);
    assert.match(error.message, message);
    return true;
  });
}

/** A driver for one `describe`, which must leave no mount behind. */
export async function suiteDriver(storage: Storage, options?: DriverOptions) {
  const driver = await Driver.start(storage, options);
  after(async () => assert.deepEqual(await driver.stop(), []));
  return driver;
}

/** An object's omap, as `rados` reads it. */
export async function omapOf(cluster: Cluster, { pool, namespace }: Place, object: string) {
  const dump = await cluster.rados('-p', pool, '-N', namespace, 'listomapvals', object);
  const entries = dump.matchAll(/^(.+)\nvalue \(\d+ bytes\) :\n((?:[0-9a-f]{8}.*\n)*)/gm);
  const bytesOf = (rows: string) => rows.split('\n').map((row) => row.slice(10, 58).replaceAll(' ', ''));
  return Object.fromEntries(
    Array.from(entries, ([, key, rows]) => [key, Buffer.from(bytesOf(rows).join(''), 'hex').toString()]),
  );
}

/** Every object, directory key and subvolume that is left, by Ceph's own tools. Empty directories do not count. */
async function remainsIn(cluster: Cluster, place: Place) {
  const rados = async (...args: string[]) =>
    lines(await cluster.rados('-p', place.pool, '-N', place.namespace, ...args));
  const remains: string[] = [];
  for (const object of await rados('ls')) {
    if (/^(csi\.(volumes|snaps)\..+|rbd_directory|rbd_trash)$/.test(object)) {
      const keys = (await rados('listomapkeys', object)).filter((key) => key !== 'state');
      remains.push(...keys.map((key) => `${object}: ${key}`));
    } else if (object !== 'rbd_task' && object !== 'rbd_info') {
      remains.push(object);
    }
  }
  const subvolumes = place.group ? await cluster.json('ceph', 'fs', 'subvolume', 'ls', 'cephfs', place.group) : [];
  return [...remains, ...subvolumes.map(({ name }) => `subvolume ${name}`)];
}

/** The OSDs trim a snapshot's objects, and the mgr purges a subvolume, some time after the removal. */
export async function assertNothingRemains(cluster: Cluster, place: Place) {
  let remains: string[] = [];
  const empty = async () => (remains = await remainsIn(cluster, place)).length === 0;
  await eventually('Ceph to hold nothing more', empty, 60_000).catch((error) => {
    assert.deepEqual(remains, []);
    throw error;
  });
}
