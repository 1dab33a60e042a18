import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Decoder } from '../../../src/ceph/encoding/decoder.js';
import { Encoder } from '../../../src/ceph/encoding/encoder.js';
import { EntityType } from '../../../src/ceph/encoding/entity.js';
import type { ConnectionOptions } from '../../../src/ceph/messenger/connection.js';
import { RadosClient } from '../../../src/ceph/rados/index.js';
import { deferred } from '../../../src/ceph/support/wait.js';
import { eventually } from '../../harness/process.js';
import { connectClient } from '../../harness/rados.js';
import { privateCluster } from '../../harness/test-cluster.js';

const cluster = await privateCluster({ osds: 1, mgr: false, store: 'memstore' });

async function connectToOsd(client: RadosClient, options: Partial<ConnectionOptions> = {}) {
  const ready = deferred();
  const connection = client.messenger.connect({
    peer: { type: 'osd', name: 'osd.0' },
    addresses: client.osdMap.addressesOf(0),
    onMessage() {},
    onReady: ready.resolve,
    onAttemptFailed: ready.reject,
    ...options,
  });
  connection.open();
  await ready.promise;
  return connection;
}

for (const protocol of ['v2', 'v1'] as const) {
  test(`a lossless ${protocol} session delivers each message once and in order over sockets that keep failing`, async (t) => {
    const client = await connectClient(t, cluster.admin);
    const mds = await eventually('an active MDS', async () => {
      const { mdsmap } = await cluster.json('ceph', 'fs', 'get', 'cephfs');
      return Object.values<any>(mdsmap.info).find(({ state }) => state === 'up:active');
    });
    const { addr, nonce } = mds.addrs.addrvec.find(({ type }) => type === protocol);
    const [host, port] = addr.split(':');

    // MClientSession: an MDS echoes the sequence number of each renewal.
    const [CLIENT_SESSION, REQUEST_OPEN, OPEN, REQUEST_RENEWAL, RENEWAL] = [22, 0, 1, 4, 5];
    const echoed: number[] = [];
    const opened = deferred();
    let handshakes = 0;
    let resets = 0;
    const connection = client.messenger.connect({
      peer: { type: 'mds', name: 'mds.0' },
      addresses: [{ protocol, host, port: Number(port), nonce }],
      lossless: true,
      onReady: () => handshakes++,
      onReset: () => resets++,
      onMessage({ type, front }) {
        if (type !== CLIENT_SESSION) return;
        const decoder = new Decoder(front);
        const operation = decoder.u32();
        if (operation === OPEN) opened.resolve();
        if (operation === RENEWAL) echoed.push(decoder.u64());
      },
    });
    const send = (operation: number, sequence: number) =>
      connection.send({
        type: CLIENT_SESSION,
        version: 1,
        front: new Encoder().u32(operation).u64(sequence).zeros(16).finish(),
      });
    send(REQUEST_OPEN, 0);
    await opened.promise;

    await cluster.ceph('config', 'set', 'mds', 'ms_inject_socket_failures', '60');
    let sent = 0;
    await eventually('several reconnects', () => {
      for (let burst = 0; burst < 40; burst++) send(REQUEST_RENEWAL, sent++);
      return handshakes > 5;
    });
    await cluster.ceph('config', 'rm', 'mds', 'ms_inject_socket_failures');
    await eventually('every echo', () => echoed.length >= sent);
    assert.deepEqual(
      echoed,
      Array.from({ length: sent }, (_, index) => index),
    );
    assert.equal(resets, 0);
  });
}

test('a ticket that a daemon refuses is replaced, each time that it happens', async (t) => {
  const client = await connectClient(t, cluster.admin);
  const { tickets } = client.messenger;
  const adoptions = t.mock.method(tickets, 'adopt');
  client.monitors.renewTickets();
  const [login] = (await eventually('a renewal', () => adoptions.mock.calls[0])).arguments;
  const useWrongTicket = () => {
    const wrong = tickets.newLogin();
    wrong.granted.set(EntityType.osd, login.granted.get(EntityType.mds)!);
    tickets.adopt(wrong);
  };

  const refusals: string[] = [];
  useWrongTicket();
  const connection = await connectToOsd(client, {
    onReset: () => connection.open(),
    onAttemptFailed: (error) => refusals.push(error.message),
  });
  useWrongTicket();
  // A message that the OSD cannot decode makes it hang up.
  connection.send({ type: 42, version: 8, compatVersion: 3, front: Buffer.from('x') });
  await eventually('a second session', () => refusals.length > 1 && connection.ready);
  assert.equal(refusals.length, 2);
  assert.match(refusals[0], /authentication failed/);
});

test("the wire mode follows the cluster's settings for clients", async (t) => {
  assert.equal((await connectToOsd(await connectClient(t, cluster.admin))).mode, 'crc');
  await cluster.ceph('config', 'set', 'client', 'ms_client_mode', 'secure');
  assert.equal((await connectToOsd(await connectClient(t, cluster.admin))).mode, 'secure');
  await cluster.ceph('config', 'rm', 'client', 'ms_client_mode');
});

test('a daemon that insists on secure mode gets it, or is named if the client refuses', async (t) => {
  await cluster.ceph('config', 'set', 'osd', 'ms_service_mode', 'secure');
  const client = await connectClient(t, cluster.admin);
  await eventually('secure mode', async () => (await connectToOsd(client)).mode === 'secure');
  const crcOnly = await connectClient(t, { ...cluster.admin, modes: ['crc'] });
  await assert.rejects(connectToOsd(crcOnly), /allows wire mode secure, and this client only crc/);
});
