/**
 * Ending the sessions of an earlier client, by the UUID that it gave them. Each rank evicts and blocklists that client,
 * and names an OSD map in which it is fenced. No request of ours goes out with an older map. The counterpart is
 * `ceph_start_reclaim` with `CEPH_RECLAIM_RESET` in libcephfs.
 */
import { CephError } from '../../support/errors.js';
import type { CallOptions } from '../../support/wait.js';
import { MessageType } from '../wire/constants.js';
import { encodeReclaim, type ReclaimReply } from '../wire/session.js';
import type { MdsCluster } from './cluster.js';

export interface ReclaimHost {
  readonly mds: Pick<MdsCluster, 'map' | 'changed' | 'ready'>;
  raiseEpochBarrier(epoch: number): void;
}

/** Has each rank evict and blocklist a session, and says whether any still had it. */
export async function reclaim(client: ReclaimHost, uuid: string, options: CallOptions): Promise<boolean> {
  const { mds } = client;
  await mds.changed.until(() => mds.map.ranksIn.length > 0, 'the MDS map', options.signal);
  let found = false;
  for (const rank of mds.map.ranksIn) {
    const reply = await askToReclaim(client, rank, uuid, options);
    if (!reply) continue;
    if (reply.result < 0) throw CephError.fromResult(reply.result, `reclaim the earlier session at MDS rank ${rank}`);
    client.raiseEpochBarrier(reply.epoch);
    found ||= reply.found;
  }
  return found;
}

async function askToReclaim(
  client: ReclaimHost,
  rank: number,
  uuid: string,
  options: CallOptions,
): Promise<ReclaimReply | undefined> {
  for (let session; (session = await client.mds.ready(rank, options));) {
    const asked = session;
    const { connection } = asked;
    let reply: ReclaimReply | undefined;
    asked.onReclaimReply = (answer) => {
      reply = answer;
      client.mds.changed.notify();
    };
    asked.send(MessageType.reclaim, encodeReclaim(uuid));
    const over = (): boolean => reply !== undefined || !asked.connected || asked.connection !== connection;
    await client.mds.changed.until(over, () => `${asked.toString()} to end the earlier session`, options.signal);
    if (reply) return reply;
  }
  return undefined;
}
