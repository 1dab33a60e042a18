import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { DecodeError } from '../../../src/ceph/encoding/decoder.js';
import { netlinkAttribute, NetlinkFamily } from '../../../src/linux/index.js';
import { decodeMessages, encodeRequest, NetlinkAttributes } from '../../../src/linux/netlink-message.js';

const GET_FAMILY = 3;
const ATTRIBUTE = { id: 1, name: 2, operations: 6 };

test("the kernel's controller describes itself, with a nested list", async () => {
  const controller = (await NetlinkFamily.find('nlctrl'))!;
  const [reply] = await controller.request(GET_FAMILY, [netlinkAttribute.string(ATTRIBUTE.name, 'nlctrl')]);
  assert.deepEqual([reply.u16(ATTRIBUTE.id), reply.string(ATTRIBUTE.name)], [16, 'nlctrl']);
  assert.equal(reply.nested(ATTRIBUTE.operations)[0].nested(1)[0].u32(1), GET_FAMILY);
});

test('a family that the kernel lacks is undefined', async () => {
  assert.equal(await NetlinkFamily.find('cephlet-none'), undefined);
});

test("a refusal carries the kernel's explanation", async () => {
  const controller = (await NetlinkFamily.find('nlctrl'))!;
  await assert.rejects(controller.request(GET_FAMILY, [netlinkAttribute.string(ATTRIBUTE.name, 'n'.repeat(41))]), {
    code: 'EINVAL',
    message: /nlctrl netlink command 3: Attribute failed policy validation/,
  });
});

test('attributes are padded, and survive a round trip', () => {
  assert.equal(netlinkAttribute.string(2, 'ab').toString('hex'), '0700020061620000');
  assert.equal(
    netlinkAttribute.nested(7, [netlinkAttribute.u64(1, 2 ** 32)]).toString('hex'),
    '100007800c0001000000000001000000',
  );
  const items = fc.array(fc.tuple(fc.string(), fc.nat()));
  const property = fc.property(items, (list) => {
    const encoded = list.map(([text, value]) =>
      netlinkAttribute.nested(1, [netlinkAttribute.string(1, text), netlinkAttribute.u32(2, value)]),
    );
    const decoded = new NetlinkAttributes(Buffer.concat(encoded)).nested(1);
    assert.deepEqual(
      decoded.map((item) => [item.string(1), item.u32(2)]),
      list,
    );
  });
  fc.assert(property, { seed: 1 });
});

test('damaged messages decode or fail with a DecodeError, and never hang', () => {
  const reply = encodeRequest(20, 1, 1, [netlinkAttribute.nested(1, [netlinkAttribute.u32(1, 5)])]);
  const refusal = Buffer.concat([
    Buffer.from('00000000020000020000000000000000eaffffff', 'hex'),
    reply,
    netlinkAttribute.string(1, 'why'),
  ]);
  refusal.writeUInt32LE(refusal.length);
  const valid = Buffer.concat([reply, refusal]);
  assert.deepEqual(decodeMessages(valid)[1], { kind: 'acknowledgement', result: -22, reason: 'why' });

  const damage = fc.array(fc.tuple(fc.nat(valid.length - 1), fc.nat(255)), { maxLength: 4 });
  const property = fc.property(damage, fc.nat(valid.length * 2), (changes, length) => {
    const bytes = Buffer.from(valid.subarray(0, length));
    for (const [offset, value] of changes) bytes[offset] = value;
    try {
      for (const message of decodeMessages(bytes))
        if (message.kind === 'reply') message.attributes.nested(1)[0]?.u32(1);
    } catch (error) {
      assert.ok(error instanceof DecodeError);
    }
  });
  fc.assert(property, { seed: 2, numRuns: 5000 });
});
