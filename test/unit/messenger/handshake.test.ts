import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer, type AddressInfo } from 'node:net';
import { test } from 'node:test';
import fc from 'fast-check';
import { Decoder } from '../../../src/ceph/encoding/decoder.js';
import { Encoder } from '../../../src/ceph/encoding/encoder.js';
import { handshake } from '../../../src/ceph/messenger/handshake.js';
import { Link } from '../../../src/ceph/messenger/link.js';
import { Session } from '../../../src/ceph/messenger/session.js';
import { Tag } from '../../../src/ceph/messenger/v2/frame.js';
import { startSession } from '../../../src/ceph/messenger/v2/handshake.js';

const address = { protocol: 'v2', host: '127.0.0.1', port: 1, nonce: 0 } as const;
const context: any = {
  peerType: 1,
  modes: ['crc'],
  session: new Session(false, () => {}),
  clientId: () => 1,
  nextGlobalSequence: () => 1,
};
const banner = (supported: bigint, required: bigint) =>
  new Encoder().raw(Buffer.from('ceph v2\n')).u16(16).u64(supported).u64(required).finish();

/** Greets a socket that sends these bytes one by one and hangs up. */
async function greetBytes(bytes: Buffer) {
  const server = createServer({ noDelay: true }, async (socket) => {
    socket.on('error', () => {}).resume();
    for (const byte of bytes)
      await new Promise((resolve) => socket.write(Buffer.of(byte), () => setImmediate(resolve)));
    socket.end();
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const target = { ...address, port: (server.address() as AddressInfo).port };
  const link = new Link(target);
  try {
    return await handshake(link, { ...context, target });
  } finally {
    link.close();
    server.close();
  }
}

test('a banner that asks for what we lack names it', async () => {
  await assert.rejects(greetBytes(banner(3n, 2n)), /requires messenger features that cephlet lacks: COMPRESSION/);
  await assert.rejects(greetBytes(banner(0n, 0n)), /lacks the messenger feature REVISION_1/);
  await assert.rejects(greetBytes(Buffer.from('HTTP/1.1 400 Bad Request\r\n')), /this is not a Ceph daemon/);
});

test('noise after a banner ends that connection with an error', async () => {
  const property = fc.asyncProperty(fc.uint8Array({ maxLength: 80, size: 'max' }), (noise) =>
    assert.rejects(greetBytes(Buffer.concat([banner(1n, 0n), noise])), { code: /^(EBADMSG|ECONNRESET|EPIPE)$/ }),
  );
  await fc.assert(property, { seed: 3, numRuns: 20 });
});

test('missing features are named', async () => {
  const mask = new Encoder().u64((1n << 49n) | (1n << 53n)).finish();
  const channel = {
    sendControl() {},
    nextControl: async () => ({ tag: Tag.identMissingFeatures, payload: new Decoder(mask) }),
  };
  await assert.rejects(startSession(channel as any, { ...context, target: address }, address), {
    message: 'the daemon requires features that cephlet lacks: SERVER_SQUID, bit 53',
  });
});
