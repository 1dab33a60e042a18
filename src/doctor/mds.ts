/** A file system as the monitors describe it, and each MDS that serves it or could. */
import { z } from 'zod';
import { parseReply } from '../ceph/cephfs/admin/reply.js';
import { parseMonitors } from '../ceph/mon/monitor-addresses.js';
import type { Examination } from './examination.js';
import { about, softened, type Finding } from './finding.js';
import { reachDaemon } from './reach.js';

const daemonSchema = z.object({
  name: z.string(),
  rank: z.number(),
  state: z.string(),
  addrs: z.object({ addrvec: z.array(z.object({ type: z.string(), addr: z.string(), nonce: z.number() })) }),
});
const mapSchema = z.object({
  fs_name: z.string(),
  metadata_pool: z.number(),
  data_pools: z.array(z.number()),
  in: z.array(z.number()),
  info: z.record(z.string(), daemonSchema),
});
const dumpSchema = z.object({ standbys: z.array(daemonSchema), filesystems: z.array(z.object({ mdsmap: mapSchema })) });

type Daemon = z.infer<typeof daemonSchema>;
export type FileSystemMap = z.infer<typeof mapSchema>;

/** The file systems that the caps let us see. Unlike the MDS map, this has the standbys. */
export async function dumpFileSystems({ client, deadline }: Examination): Promise<z.infer<typeof dumpSchema>> {
  const prefix = 'fs dump';
  return parseReply(prefix, await client.monCommand({ prefix, format: 'json' }, deadline()), dumpSchema);
}

/** A standby that is out of reach does no harm until it takes over, so that is a warning. */
export async function checkMetadataServers(
  examination: Examination,
  map: FileSystemMap,
  standbys: Daemon[],
): Promise<Finding[]> {
  const daemons = [...Object.values(map.info), ...standbys];
  const isStandby = ({ state }: Daemon): boolean => state.startsWith('up:standby');
  const reached = daemons.map(async (daemon) => {
    const { name, state, addrs } = daemon;
    const addresses = parseMonitors(addrs.addrvec.map(({ type, addr, nonce }) => `${type}:${addr}/${nonce}`));
    const finding = await reachDaemon(examination, { type: 'mds', name: `mds.${name}` }, addresses);
    const described = { ...finding, detail: `${finding.detail} (${state})` };
    return isStandby(daemon) ? softened(described) : described;
  });
  const idle = (map.in.length > 0 ? map.in : [0]).flatMap((rank) => {
    const state = daemons.find((daemon) => daemon.rank === rank && !isStandby(daemon))?.state;
    if (state === 'up:active' || state === 'up:stopping') return [];
    const fix = 'Start a ceph-mds daemon, or wait for it to become active; see `ceph fs status`.';
    return about('mds', `rank ${rank}`).failed(state ? `its daemon is ${state}` : 'no daemon serves it', { fix });
  });
  return [...(await Promise.all(reached)), ...idle];
}
