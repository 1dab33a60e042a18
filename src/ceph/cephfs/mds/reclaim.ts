import { CephError } from '../../support/errors.js';
import type { CallOptions } from '../../support/wait.js';
import type { Client } from '../client.js';
import { MessageType } from '../wire/constants.js';
import { encodeReclaim, type ReclaimReply } from '../wire/session.js';

/** Has each rank evict and blocklist a session, and says whether any still had it. */
export async function reclaim(client: Client, uuid: string, options: CallOptions): Promise<boolean> {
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
  client: Client,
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
