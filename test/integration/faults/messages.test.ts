/** Fuzzes the decoders of the monitors' and OSDs' messages, starting from what real daemons sent. */
import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import fc from 'fast-check';
import { decodeAuthReply } from '../../../src/ceph/messenger/auth-messages.js';
import type { IncomingMessage } from '../../../src/ceph/messenger/message.js';
import { Session } from '../../../src/ceph/messenger/session.js';
import * as monitor from '../../../src/ceph/mon/monitor-messages.js';
import { decodeBackoff } from '../../../src/ceph/rados/backoffs.js';
import { RadosClient } from '../../../src/ceph/rados/index.js';
import * as osd from '../../../src/ceph/rados/osd-messages.js';
import { CephError } from '../../../src/ceph/support/errors.js';
import { uniqueName } from '../../harness/cluster.js';
import { damage } from '../../harness/damage.js';
import { sharedCluster } from '../../harness/test-cluster.js';

const cluster = await sharedCluster();
const Mon = monitor.MonitorMessageType;
const Osd = osd.OsdMessageType;

/** Everything that a little work makes the daemons say. */
async function recordTraffic() {
  const messages: IncomingMessage[] = [];
  const { accept } = Object.getOwnPropertyDescriptors(Session.prototype);
  Session.prototype.accept = function (message) {
    const { front, middle, data } = message;
    messages.push({ ...message, front: Buffer.from(front), middle: Buffer.from(middle), data: Buffer.from(data) });
    return accept.value!.call(this, message);
  };
  const name = uniqueName('fuzz');
  const client = await RadosClient.connect(cluster.admin);
  const pool = await client.pool('rbd');
  await pool.write(name, 0, Buffer.from('data'));
  await pool.watch(name, { onNotify: () => Buffer.from('answer') });
  await pool.notify(name, Buffer.from('question'));
  await pool.releaseSnapshotId(await pool.allocateSnapshotId());
  await Promise.all([client.statfs(), client.waitForLatestMap(), client.monCommand({ prefix: 'osd stat' })]);
  await pool.remove(name);
  client.close();
  Object.defineProperty(Session.prototype, 'accept', accept);
  return messages;
}

const traffic = await recordTraffic();
const ofType = (type: number) => traffic.filter((message) => message.type === type);

/** The decoder, and its starting points. Those that a healthy cluster seldom sends start from all the others. */
const DECODERS: Record<string, [(message: IncomingMessage) => unknown, IncomingMessage[]]> = {
  'OSD reply': [osd.decodeOpReply, ofType(Osd.opReply)],
  'watch event': [osd.decodeWatchEvent, ofType(Osd.watchNotify)],
  'batch of OSD maps': [osd.decodeMapUpdate, ofType(Osd.map)],
  backoff: [decodeBackoff, traffic],
  'monitor map': [monitor.decodeMonitorMap, ofType(Mon.monitorMap)],
  'cluster configuration': [monitor.decodeConfig, ofType(Mon.config)],
  'version reply': [monitor.decodeVersionReply, ofType(Mon.getVersionReply)],
  'statfs reply': [monitor.decodeStatfsReply, ofType(Mon.statfsReply)],
  'command reply': [(reply) => monitor.decodeMonitorCommandReply({ prefix: 'any' }, reply), ofType(Mon.commandReply)],
  'ticket reply': [decodeAuthReply, traffic],
};

describe('a damaged message is decoded or refused with a CephError', () => {
  for (const [name, [decode, samples]] of Object.entries(DECODERS)) {
    it(name, () => {
      assert.notEqual(samples.length, 0, 'the daemons sent none');
      if (samples !== traffic) for (const sample of samples) decode(sample);
      let refused = 0;
      const property = fc.property(fc.noBias(fc.nat()), damage(), (choice, spoil) => {
        const sample = samples[choice % samples.length];
        try {
          decode({ ...sample, front: spoil(sample.front) });
        } catch (error) {
          if (!(error instanceof CephError)) throw error;
          refused++;
        }
      });
      fc.assert(property, { seed: 1, numRuns: 1000 });
      assert.ok(refused > 0);
    });
  }
});
