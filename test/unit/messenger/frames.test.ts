import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import fc from 'fast-check';
import { ReceiveBuffer } from '../../../src/ceph/messenger/receive-buffer.js';
import { CrcCodec } from '../../../src/ceph/messenger/v2/crc-codec.js';
import { FrameReader } from '../../../src/ceph/messenger/v2/frame-reader.js';
import { PREAMBLE_LENGTH, writePreamble, type Frame } from '../../../src/ceph/messenger/v2/frame.js';
import { SecureCodec } from '../../../src/ceph/messenger/v2/secure-codec.js';

// The nonces are about to carry, and the two ends have them the other way round.
const [key, one, other] = [Buffer.alloc(16, 1), Buffer.alloc(12, 0xfe), Buffer.alloc(12, 0xff)];
const ends = {
  crc: () => [new CrcCodec(), new CrcCodec()],
  secure: () => [new SecureCodec(Buffer.concat([key, one, other])), new SecureCodec(Buffer.concat([key, other, one]))],
};

const segment = (longest: number) =>
  fc
    .tuple(fc.oneof(fc.nat(70), fc.nat(longest)), fc.uint8Array({ minLength: 1, maxLength: 9 }))
    .map(([length, fill]) => Buffer.alloc(length, fill));
const frames = (longest: number) =>
  fc.array(fc.record({ tag: fc.nat(255), segments: fc.array(segment(longest), { minLength: 1, maxLength: 4 }) }), {
    minLength: 1,
    maxLength: 5,
  });

function withoutEmptyTail({ tag, segments }: Frame) {
  return {
    tag,
    segments: segments.slice(
      0,
      Math.max(
        0,
        segments.findLastIndex(({ length }) => length > 0),
      ) + 1,
    ),
  };
}

function encode(codec, list: Frame[]) {
  const wire: Buffer[] = [];
  for (const { tag, segments } of list) {
    codec.encode(
      tag,
      segments.map((bytes) => [bytes.subarray(0, 3), bytes.subarray(3)]),
      wire,
    );
  }
  return Buffer.concat(wire);
}

function read(codec, wire: Buffer, chunkLengths: number[]) {
  const input = new ReceiveBuffer();
  const reader = Object.assign(new FrameReader(input), { codec, limit: 2 ** 21 });
  const found: Frame[] = [];
  for (let offset = 0, turn = 0; offset < wire.length; turn++) {
    const end = Math.min(wire.length, offset + chunkLengths[turn % chunkLengths.length]);
    const length = wire.copy(input.space(), 0, offset, end);
    input.received(length);
    offset += length;
    for (let frame; (frame = reader.next());) found.push(frame);
  }
  return found;
}

for (const [mode, newEnds] of Object.entries(ends)) {
  describe(`frames in ${mode} mode`, () => {
    const roundTrip = (list: Frame[], chunkLengths: number[]) => {
      const [sender, receiver] = newEnds();
      assert.deepEqual(read(receiver, encode(sender, list), chunkLengths), list.map(withoutEmptyTail));
    };

    test('survive reads that end anywhere', () => {
      const chunks = fc.array(fc.integer({ min: 1, max: 200_000 }), { minLength: 1 }).map((list) => [...list, 5000]);
      fc.assert(fc.property(frames(300_000), chunks, roundTrip), { seed: 1, numRuns: 60 });
    });

    test('survive arriving a byte at a time', () => {
      fc.assert(fc.property(frames(200), fc.constant([1]), roundTrip), { seed: 2, numRuns: 40 });
    });

    test('are not delivered while a byte is missing', () => {
      const [sender, receiver] = newEnds();
      const wire = encode(sender, [{ tag: 17, segments: [Buffer.alloc(41), Buffer.alloc(9)] }]);
      assert.deepEqual(read(receiver, wire.subarray(0, -1), [7]), []);
    });

    test('are refused if any byte is changed', () => {
      const frame = { tag: 17, segments: [60, 20, 5, 130].map((length) => Buffer.alloc(length, length)) };
      const { length } = encode(newEnds()[0], [frame]);
      for (let offset = 0; offset < length; offset++) {
        const [sender, receiver] = newEnds();
        const wire = encode(sender, [frame]);
        wire[offset] ^= 0x04;
        assert.throws(() => read(receiver, wire, [length]), { code: 'EBADMSG' }, `offset ${offset}`);
      }
    });
  });
}

test('a declared length beyond the limit is refused before anything is allocated for it', () => {
  const preamble = Buffer.alloc(PREAMBLE_LENGTH);
  writePreamble(preamble, 17, [41, 2 ** 32 - 1]);
  assert.throws(() => read(new CrcCodec(), preamble, [PREAMBLE_LENGTH]), /exceeds the limit/);
});

test('a frame that its sender aborted is skipped', () => {
  const aborted = encode(new CrcCodec(), [{ tag: 17, segments: [Buffer.from('head'), Buffer.from('body')] }]);
  aborted[aborted.length - 13] = 0x1;
  const next = { tag: 18, segments: [Buffer.from('next')] };
  assert.deepEqual(read(new CrcCodec(), Buffer.concat([aborted, encode(new CrcCodec(), [next])]), [1000]), [next]);
});

test("a daemon's first frame decides whether its segments have CRCs", () => {
  const frame = { tag: 18, segments: [Buffer.from('payload')] };
  const withCrc = encode(new CrcCodec(), [frame]);
  const without = Buffer.from(withCrc).fill(0, withCrc.length - 4);
  const readAll = (...wire: Buffer[]) => read(new CrcCodec(), Buffer.concat(wire), [1000]);
  assert.deepEqual(readAll(without, without), [frame, frame]);
  assert.throws(() => readAll(withCrc, without), /bad CRC/);
});

test('the space that an idle socket holds keeps no large message alive', () => {
  for (const behind of [0, 1, 100]) {
    const input = new ReceiveBuffer();
    const length = 4 << 20;
    assert.equal(input.take(length), undefined);
    input.space().fill(7, 0, length + behind);
    input.received(length + behind);
    const message = input.take(length)!;
    assert.notEqual(input.space().buffer, message.buffer);
    assert.deepEqual(input.take(behind), Buffer.alloc(behind, 7));
  }
});
