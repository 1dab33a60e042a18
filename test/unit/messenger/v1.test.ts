import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { parseKey } from '../../../src/ceph/auth/key.js';
import { Encoder } from '../../../src/ceph/encoding/encoder.js';
import { ReceiveBuffer } from '../../../src/ceph/messenger/receive-buffer.js';
import { ChannelV1 } from '../../../src/ceph/messenger/v1/channel.js';

const keyOf = (fill: number) =>
  parseKey(new Encoder().u16(1).zeros(8).u16(16).raw(Buffer.alloc(16, fill)).finish().toString('base64'));

function newChannel(signingKey = keyOf(1)) {
  const [input, output] = [new ReceiveBuffer(), [] as Buffer[]];
  const channel = Object.assign(new ChannelV1({ input, batch: () => output }, () => 7), { signingKey });
  const feed = (bytes: Uint8Array) =>
    Array.from(bytes).flatMap((byte) => {
      input.space()[0] = byte;
      input.received(1);
      return channel.next() ?? [];
    });
  return { channel, output, feed };
}

const parts = { front: Buffer.from('front'), middle: Buffer.from('middle') };
const sender = newChannel();
sender.channel.sendMessage(
  { type: 42, version: 8, tid: 2 ** 40, ...parts, data: [Buffer.from('da'), Buffer.from('ta')] },
  3,
);
const wire = Buffer.concat(sender.output);

test('a v1 message survives arriving a byte at a time', () => {
  assert.deepEqual(newChannel().feed(wire), [
    { type: 42, version: 8, tid: 2 ** 40, sequence: 3, acknowledged: 0, ...parts, data: Buffer.from('data') },
  ]);
});

test('a v1 message is refused if it was changed, or signed by another key', () => {
  // The last byte holds flags that nothing protects.
  for (let offset = 0; offset < wire.length - 1; offset++) {
    const changed = Buffer.from(wire);
    changed[offset] ^= 0x40;
    assert.throws(() => newChannel().feed(changed), { code: 'EBADMSG' }, `offset ${offset}`);
  }
  assert.throws(() => newChannel(keyOf(2)).feed(wire), /bad signature/);
});

test('noise never passes for a v1 message', () => {
  const property = fc.property(fc.uint8Array({ minLength: 53, maxLength: 200 }), (noise) => {
    assert.throws(() => newChannel().feed(Buffer.concat([Buffer.of(7, 1), noise])), { code: 'EBADMSG' });
  });
  fc.assert(property, { seed: 1 });
});
