import assert from 'node:assert/strict';
import { after, before, describe, it } from 'node:test';
import { CephFs } from '../../../src/ceph/cephfs/index.js';
import { Fragments } from '../../../src/ceph/cephfs/cache/fragments.js';
import { reclaim } from '../../../src/ceph/cephfs/mds/reclaim.js';
import { decodeCaps } from '../../../src/ceph/cephfs/wire/caps.js';
import { MessageType } from '../../../src/ceph/cephfs/wire/constants.js';
import { decodeConflict } from '../../../src/ceph/cephfs/wire/fields.js';
import { decodeFileSystemList, decodeMdsMap } from '../../../src/ceph/cephfs/wire/mds-map.js';
import { decodeListing, decodeReply } from '../../../src/ceph/cephfs/wire/reply.js';
import {
  decodeLeaseRevocation,
  decodeQuotaMessage,
  decodeReclaimReply,
  decodeSession,
} from '../../../src/ceph/cephfs/wire/session.js';
import { decodeSnapMessage } from '../../../src/ceph/cephfs/wire/snap.js';
import { DecodeError } from '../../../src/ceph/encoding/decoder.js';
import type { IncomingMessage } from '../../../src/ceph/messenger/message.js';
import { RadosClient } from '../../../src/ceph/rados/index.js';
import { Scratch, seeded } from '../../harness/cephfs.js';
import { eventually } from '../../harness/process.js';
import { sharedCluster } from '../../harness/test-cluster.js';

const cluster = await sharedCluster();

function decodeWholeReply({ front }: IncomingMessage) {
  const { extra, target, result } = decodeReply(front);
  const fragments = new Fragments();
  fragments.update(0, target?.splits);
  fragments.containing(0xabcdef);
  const operation = result === 0 && front.readUInt32LE(0);
  if (operation === 0x305) decodeListing(extra);
  if (operation === 0x110) decodeConflict(extra);
}

const DECODERS: Record<number, (message: IncomingMessage) => unknown> = {
  [MessageType.mdsMap]: ({ front }) => decodeMdsMap(front),
  [MessageType.fileSystemList]: ({ front }) => decodeFileSystemList(front),
  [MessageType.session]: ({ front, version }) => decodeSession(front, version),
  [MessageType.reply]: decodeWholeReply,
  [MessageType.caps]: ({ front, middle, version }) => decodeCaps(front, middle, version),
  [MessageType.snap]: ({ front }) => decodeSnapMessage(front),
  [MessageType.quota]: ({ front }) => decodeQuotaMessage(front),
  [MessageType.lease]: ({ front }) => decodeLeaseRevocation(front),
  [MessageType.reclaimReply]: ({ front }) => decodeReclaimReply(front),
};

describe('damaged messages from an MDS', { timeout: 900_000 }, () => {
  let scratch: Scratch;
  before(async () => void (scratch = await Scratch.create(cluster)));
  after(() => scratch.remove());

  /** A client whose incoming messages pass through `filter`. */
  function tapped(filter: (message: IncomingMessage) => IncomingMessage) {
    const connect = async () => {
      const client = await RadosClient.connect(cluster.admin);
      for (const type of [MessageType.mdsMap, MessageType.fileSystemList]) client.monitors.onMessage(type, filter);
      const open = client.messenger.connect.bind(client.messenger);
      client.messenger.connect = (options) =>
        open(
          options.peer.type === 'mds'
            ? { ...options, onMessage: (message) => options.onMessage(filter(message)) }
            : options,
        );
      return { client, release: () => client.close() };
    };
    return CephFs.mount({ connect, path: scratch.path });
  }

  it('are decoded or refused, and nothing else', async () => {
    const samples = new Map<number, IncomingMessage[]>();
    const fs = await tapped((message) => {
      const copy = { ...message, front: Buffer.from(message.front), middle: Buffer.from(message.middle) };
      if (DECODERS[message.type]) samples.set(message.type, [...(samples.get(message.type) ?? []), copy]);
      return message;
    });
    const peer = await scratch.library();
    const directory = await peer.mkdir(peer.root, 'directory');
    await peer.symlink(directory, 'link', 'target');
    const seen = await fs.resolve('directory');
    for await (const _ of fs.list(seen));
    const file = await fs.create(seen, 'file');
    await file.testLock({ rule: 'fcntl', type: 'shared', owner: 1n, pid: 1, start: 0n, end: 9n });
    await peer.setXattr(await peer.resolve('directory/file'), 'user.name', 'value');
    await peer.setXattr(directory, 'ceph.quota.max_files', '1000');
    await peer.mkdir(await peer.resolve('directory/.snap'), 'snapshot');
    await reclaim(fs.client, 'unknown', {});
    let round = 0;
    await eventually('a message of every type', async () => {
      await fs.symlink(seen, `leased${++round}`, 'target');
      await peer.unlink(directory, `leased${round}`);
      assert.deepEqual(new Set(samples.keys()), new Set(Object.keys(DECODERS).map(Number)));
      return true;
    });
    await fs.unmount();

    const random = seeded(Number(process.env.CEPHLET_TEST_SEED ?? 1));
    const damage = (bytes: Buffer) => {
      const copy = Buffer.from(bytes.subarray(0, random(4) === 0 ? random(bytes.length) : undefined));
      for (let count = random(4); count > 0 && copy.length > 0; count--) {
        const at = random(copy.length);
        copy.fill([0, 0xff, 0x7f, random(256)][random(4)], at, Math.min(copy.length, at + 1 + random(8)));
      }
      return copy;
    };
    for (const [type, messages] of samples) {
      let refused = 0;
      for (let count = 0; count < 4000; count++) {
        const message = messages[random(messages.length)];
        const damaged = { ...message, front: damage(message.front), middle: damage(message.middle) };
        try {
          DECODERS[type](damaged);
        } catch (error) {
          assert.ok(
            error instanceof DecodeError,
            `type ${type}, ${damaged.front.toString('hex')}: ${(error as Error).stack}`,
          );
          refused++;
        }
      }
      assert.ok(refused > 0, `no message of type ${type} was refused`);
    }
  });

  it('end the session, and the client goes on as a new one that holds nobody up', async (t) => {
    let damaging = false;
    const fs = await tapped((message) => {
      if (!damaging || message.type !== MessageType.caps) return message;
      damaging = false;
      return { ...message, front: message.front.subarray(0, 30) };
    });
    t.after(() => fs.unmount());
    const file = await fs.create(fs.root, 'survivor');
    await file.write(0, Buffer.from('synced'));
    await file.sync();
    const { globalId } = fs.client.rados;
    damaging = true;
    const peer = await scratch.library();
    assert.equal((await peer.stat(await peer.resolve('survivor'))).size, 6);
    assert.equal(String(await file.read(0, 99)), 'synced');
    assert.notEqual(fs.client.rados.globalId, globalId);
  });
});
