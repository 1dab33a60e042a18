/** Each OSD, and the active mgr. */
import { z } from 'zod';
import { parseReply } from '../ceph/cephfs/admin/reply.js';
import { watchActiveManager, type ActiveManager } from '../ceph/mgr/manager-map.js';
import { formatEndpoint } from '../ceph/encoding/address.js';
import { forEachLimited } from '../ceph/support/parallel.js';
import { deferred, waitFor } from '../ceph/support/wait.js';
import { lacksCap } from './caps.js';
import type { Examination } from './examination.js';
import { about, type Finding } from './finding.js';
import { allRefuse, preferredAddress, reachDaemon } from './reach.js';

/** Silent OSDs cost one timeout for each batch of this many. */
const OSDS_AT_ONCE = 256;

export async function checkOsds(examination: Examination): Promise<Finding[]> {
  const { client, deadline } = examination;
  const prefix = 'osd ls';
  const ids = parseReply(prefix, await client.monCommand({ prefix, format: 'json' }, deadline()), z.array(z.int()));
  if (ids.length === 0) return [about('osd', 'all').failed('the cluster has no OSDs', { fix: 'Add OSDs to it.' })];
  const findings: Finding[] = [];
  await forEachLimited(ids.entries(), OSDS_AT_ONCE, async ([index, id]) => {
    findings[index] = await checkOsd(examination, id);
  });
  if (!allRefuse(findings)) return findings;
  const { pool } = examination;
  const action = pool ? `read and write pool ${pool.name}` : 'read and write any pool';
  return [lacksCap(examination, 'osd', `${action}: every OSD refuses it, as they also would with wrong clocks`)];
}

async function checkOsd(examination: Examination, id: number): Promise<Finding> {
  const { osdMap, messenger } = examination.client;
  const name = `osd.${id}`;
  const addresses = osdMap.addressesOf(id);
  if (osdMap.isUp(id)) return reachDaemon(examination, { type: 'osd', name }, addresses);
  const last = preferredAddress(messenger, addresses);
  const fix = 'Start it, or remove it from the cluster. Other OSDs serve its data while they have enough copies.';
  return about('osd', name, last && formatEndpoint(last)).warning('the cluster has marked it down', { fix });
}

/** Standby mgrs do not listen, so they cannot be checked. */
export async function checkManager(examination: Examination): Promise<Finding[]> {
  const { client, deadline } = examination;
  const known = deferred<ActiveManager | undefined>();
  const stop = watchActiveManager(client.monitors, known.resolve);
  const manager = await waitFor(known.promise, 'the mgr map', deadline().signal).finally(stop);
  if (!manager) return [about('mgr', 'mgr').failed('no mgr is active', { fix: 'Start a ceph-mgr daemon.' })];
  return [await reachDaemon(examination, { type: 'mgr', name: manager.name }, manager.addresses)];
}
