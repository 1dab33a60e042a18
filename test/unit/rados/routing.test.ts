// Orders of events that a real cluster produces only by chance. The connections here record what is sent.
import assert from 'node:assert/strict';
import { test, type TestContext } from 'node:test';
import { Encoder } from '../../../src/ceph/encoding/encoder.js';
import { Operation } from '../../../src/ceph/rados/operation.js';
import { OsdClient } from '../../../src/ceph/rados/osd-client.js';

const pool = (id: number, overrides = {}) => ({
  id,
  name: `pool${id}`,
  pgCount: 1,
  hashType: 2,
  readTier: -1,
  writeTier: -1,
  ...overrides,
});

function setUp(t: TestContext) {
  const sent: string[] = [];
  const connections = new Map<string, any>();
  const messenger = {
    connect(options) {
      const { name } = options.peer;
      connections.set(name, options);
      return { ready: true, send: ({ tid }) => sent.push(`${tid} to ${name}`), close() {} };
    },
  };
  const mapOf = (epoch: number, primary: number, overrides = {}) => ({
    epoch,
    pools: new Map([pool(1, overrides), pool(2)].map((info) => [info.id, info])),
    placement: (poolId: number) => {
      const osd = poolId === 1 ? primary : 9;
      return { primary: osd, upPrimary: osd, up: [osd], acting: [osd], shard: -1 };
    },
    isUp: () => true,
    upFrom: () => 1,
    addressesOf: () => [],
    isBlocklisted: () => false,
  });
  let listener;
  const maps = { current: mapOf(1, 0), listen: (value) => (listener = value) };
  const client = new OsdClient(messenger as any, maps as any, () => {});
  t.after(() => client.close(new Error('the test is over')));

  return {
    client,
    connections,
    takeSent: () => sent.splice(0),
    write() {
      const done = client.submit({ poolId: 1, namespace: '', name: 'o' }, new Operation().write(0, Buffer.of(1)), {});
      done.catch(() => {});
      return done;
    },
    /** One message of maps. */
    deliver(...changes: { primary: number; skip?: number; pool?: object }[]) {
      for (const { primary, skip = 0, pool } of changes) {
        maps.current = mapOf(maps.current.epoch + 1 + skip, primary, pool);
        listener.onEpoch(maps.current, skip > 0);
      }
      listener.onSettled();
    },
    reply(osd: number, tid: number, attempt: number, { version = 1, redirectTo = 0 } = {}) {
      const front = new Encoder().string('o').zeros(25).i32(0).zeros(16).u32(1).zeros(38).i32(attempt).i32(0);
      front
        .zeros(12)
        .u64(version)
        .bool(redirectTo > 0);
      if (redirectTo)
        front.struct(1, 1, (e) =>
          e.struct(6, 3, () => e.i64(redirectTo).i32(-1).string('').string('').i64(-1)).string(''),
        );
      connections
        .get(`osd.${osd}`)
        .onMessage({ type: 43, version: 8, tid, front: front.finish(), data: Buffer.alloc(0) });
    },
  };
}

test('a map that changes nothing for a request does not resend it', (t) => {
  const { write, deliver, takeSent } = setUp(t);
  write();
  deliver({ primary: 0 });
  assert.deepEqual(takeSent(), ['1 to osd.0']);
});

const reasons = {
  'its PG moves away and back within one message': [{ primary: 1 }, { primary: 0 }],
  'epochs were skipped': [{ primary: 0, skip: 5 }],
  'its PG splits': [{ primary: 0, pool: { pgCount: 2 } }],
  'the pool demands it': [{ primary: 0, pool: { lastForceOpResend: 2 } }],
  'the pool was full for a moment': [{ primary: 0, pool: { full: true } }, { primary: 0 }],
};
for (const [reason, changes] of Object.entries(reasons)) {
  test(`a request is sent again, once, when ${reason}`, (t) => {
    const { write, deliver, takeSent } = setUp(t);
    write();
    takeSent();
    deliver(...changes);
    assert.deepEqual(takeSent(), ['1 to osd.0']);
  });
}

test('resent requests go ahead of those never sent, and of a watch that registers again', (t) => {
  const { client, write, deliver, takeSent } = setUp(t);
  client.linger({ poolId: 1, namespace: '', name: 'o' }, true, { onDisplaced: write, onEvent() {}, onFailed() {} });
  write();
  client.epochBarrier = 2;
  write();
  assert.deepEqual(takeSent(), ['1 to osd.0']);
  deliver({ primary: 1 });
  assert.deepEqual(takeSent(), ['1 to osd.1', '2 to osd.1', '3 to osd.1']);
});

test('only the reply to the last attempt completes a request, and later ones are skipped', async (t) => {
  const { write, connections, reply } = setUp(t);
  const done = write();
  connections.get('osd.0').onReset();
  reply(0, 1, 0, { version: 10 });
  reply(0, 1, 1, { version: 11 });
  reply(0, 1, 1, { version: 12 });
  assert.deepEqual(await done, { version: 11 });
});

test('a redirect sends the request to the other pool under a new tid', async (t) => {
  const { write, reply, takeSent } = setUp(t);
  const done = write();
  reply(0, 1, 0, { redirectTo: 2 });
  assert.deepEqual(takeSent(), ['1 to osd.0', '2 to osd.9']);
  reply(9, 2, 1, { version: 5 });
  assert.deepEqual(await done, { version: 5 });
});
