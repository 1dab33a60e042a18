import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { DecodeError } from '../../../src/ceph/encoding/decoder.js';
import { Encoder } from '../../../src/ceph/encoding/encoder.js';
import { ObjectState, ObjectStates } from '../../../src/ceph/rbd/object-states.js';
import {
  decodePeerMessage,
  encodePeerMessage,
  makeRequestId,
  type PeerMessage,
} from '../../../src/ceph/rbd/peer-messages.js';

const u64 = fc.bigInt({ min: 0n, max: 2n ** 64n - 1n });
const peer = fc.tuple(u64, u64).map(([globalId, cookie]) => ({ globalId, cookie }));
const request = fc.tuple(peer, fc.nat()).map(([sender, counter]) => makeRequestId(sender, counter));
const name = fc.string({ unit: 'grapheme' });
const scope = fc.oneof(
  fc.constant({ kind: 'user' }),
  name.map((originalName) => ({ kind: 'trash', originalName, originalKind: 0 })),
);
const message = (ops: string[], fields: object) => fc.record({ op: fc.constantFrom(...ops), ...fields });

const messages = fc
  .oneof(
    message(['acquiredLock', 'releasedLock', 'requestLock', 'headerUpdate'], { peer }),
    message(['flatten', 'quiesce', 'unquiesce'], { request }),
    message(['progress'], { request, done: fc.maxSafeNat(), total: fc.maxSafeNat() }),
    message(['complete'], { request, result: fc.integer() }),
    message(['resize'], { request, size: fc.maxSafeNat(), allowShrink: fc.boolean() }),
    message(['createSnapshot'], { request, name, scope, flags: fc.nat(7) }),
    message(['removeSnapshot', 'protectSnapshot'], { request, name, scope }),
    message(['renameSnapshot'], { request, name, scope, id: u64 }),
    message(['updateMetadata'], {
      request,
      key: name,
      value: fc.option(
        name.map((text) => Buffer.from(text)),
        { nil: undefined },
      ),
    }),
  )
  .map((fields) => ({ ...fields }) as PeerMessage);

test('every notification decodes to what was encoded', () => {
  const property = fc.property(messages, (sent) => assert.deepEqual(decodePeerMessage(encodePeerMessage(sent)), sent));
  fc.assert(property, { seed: 1, numRuns: 500 });
});

test('a damaged notification is decoded or refused, but raises nothing else', () => {
  const property = fc.property(messages, fc.nat(), fc.nat(255), (sent, position, byte) => {
    const bytes = encodePeerMessage(sent);
    bytes[position % bytes.length] = byte;
    try {
      decodePeerMessage(bytes);
    } catch (error) {
      assert.ok(error instanceof DecodeError, String(error));
    }
  });
  fc.assert(property, { seed: 2, numRuns: 1000 });
});

test('the notifications of older clients are understood', () => {
  assert.deepEqual(decodePeerMessage(Buffer.alloc(0)), { op: 'headerUpdate', peer: undefined });
  const octopus = new Encoder().struct(6, 1, (e) =>
    e
      .u32(8)
      .string('snap')
      .struct(1, 1, () => e.u32(0)),
  );
  assert.deepEqual(decodePeerMessage(octopus.finish()), {
    op: 'createSnapshot',
    name: 'snap',
    scope: { kind: 'user' },
    request: undefined,
    flags: 0,
  });
});

const encodedMap = (count: number, bits: Buffer) =>
  new Encoder()
    .blob(new Encoder().struct(1, 1, (e) => e.u64(count)).finish())
    .raw(bits)
    .u32(0)
    .finish();

test('an object map has the first object in the top bits, and knows nothing beyond its end', () => {
  const states = ObjectStates.decode(encodedMap(5, Buffer.of(0b00_01_10_11, 0b01_000000)));
  states.set(1, ObjectState.clean);
  const { absent, exists, pending, clean } = ObjectState;
  assert.deepEqual(
    [0, 1, 2, 3, 4, 5].map((object) => states.get(object)),
    [absent, clean, pending, clean, exists, pending],
  );
});

test('an object map that claims more than it holds is refused', () => {
  for (const count of [100, 2 ** 40])
    assert.throws(() => ObjectStates.decode(encodedMap(count, Buffer.of(0))), DecodeError);
});
