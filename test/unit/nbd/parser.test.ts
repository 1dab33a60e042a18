import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { negotiate } from '../../../src/nbd/negotiation.js';
import { requestStep, type Request } from '../../../src/nbd/requests.js';
import { StreamParser } from '../../../src/nbd/stream-parser.js';
import { NbdCommand, nbdOption, nbdRequest } from '../../harness/nbd-wire.js';

/** Feeds the bytes as a socket would, in reads of at most the given lengths. Returns the largest space offered. */
function feed(parser: StreamParser, bytes: Buffer, lengths = [Infinity], exact = false) {
  let largest = 0;
  for (let offset = 0, turn = 0; offset < bytes.length && !parser.finished; turn++) {
    const space = parser.space(exact);
    assert.ok(space.length > 0);
    largest = Math.max(largest, space.length);
    const count = bytes.copy(space, 0, offset, Math.min(bytes.length, offset + lengths[turn % lengths.length]));
    offset += count;
    parser.advance(count);
  }
  return largest;
}

function transmission() {
  const requests: Request[] = [];
  const step = requestStep((request) => requests.push(request));
  return { requests, step, parser: new StreamParser(step) };
}

test('requests come out whole however the stream is cut, and payloads are never overwritten', () => {
  const length = fc.oneof(fc.nat(5000), fc.nat(300_000), fc.constantFrom(32_767, 32_768, 32_769, 131_072));
  const request = fc.record({ write: fc.boolean(), offset: fc.maxSafeNat(), length });
  const cuts = fc.array(fc.oneof(fc.integer({ min: 1, max: 60 }), fc.integer({ min: 1, max: 200_000 })));
  const property = fc.property(
    fc.array(request, { maxLength: 60, size: 'max' }),
    cuts,
    fc.boolean(),
    (shapes, lengths, exact) => {
      const sent = shapes.map(({ write, offset, length }, cookie) => ({
        command: write ? NbdCommand.write : NbdCommand.read,
        cookie,
        offset,
        length,
        data: write ? Buffer.alloc(length, `${cookie}-abcde`) : Buffer.alloc(0),
      }));
      const { requests, parser, step } = transmission();
      feed(parser, Buffer.concat(sent.map(nbdRequest)), [...lengths, 70_000], exact);
      const received = requests.map(({ command, reply, offset, length, data }) => {
        return { command, cookie: reply.readUInt32BE(12), offset, length, data };
      });
      assert.deepEqual(received, sent);
      assert.ok(parser.isBefore(step));
    },
  );
  fc.assert(property, { seed: 1, numRuns: 150 });
});

test('a request that arrives a byte at a time is not seen before its last byte', () => {
  const { requests, parser, step } = transmission();
  const bytes = nbdRequest({ command: NbdCommand.write, data: Buffer.from('hello') });
  feed(parser, bytes.subarray(0, -1), [1]);
  assert.equal(requests.length, 0);
  assert.ok(!parser.isBefore(step));
  feed(parser, bytes.subarray(-1));
  assert.equal(requests[0].data.toString(), 'hello');
});

test('a long payload is the very memory that the socket read into', () => {
  const { requests, parser } = transmission();
  feed(parser, nbdRequest({ command: NbdCommand.write, length: 2 ** 20 }));
  const space = parser.space();
  parser.advance(space.length);
  assert.equal(requests[0].data.buffer, space.buffer);
});

test('an oversized write or option, and a bad magic, are refused before anything is allocated', () => {
  const oversized = nbdRequest({ command: NbdCommand.write, length: 2 ** 32 - 1 });
  assert.throws(() => feed(transmission().parser, oversized), /write of 4294967295 bytes/);
  assert.throws(() => feed(transmission().parser, Buffer.alloc(28)), /bad magic/);
  assert.throws(() => feed(handshake(), Buffer.concat([CLIENT_FLAGS, nbdOption(7, undefined, 2 ** 31)])), /claims/);
  const endless = Buffer.concat([CLIENT_FLAGS, ...Array.from({ length: 300 }, () => nbdOption(3))]);
  assert.throws(() => feed(handshake(), endless), /more than 256/);
});

const CLIENT_FLAGS = Buffer.of(0, 0, 0, 3);

function handshake() {
  const device = { size: 2 ** 20, readOnly: false };
  return new StreamParser(negotiate({ device, names: ['a'], send: () => {}, transmission: requestStep(() => {}) }));
}

test('a damaged conversation ends with a protocol error or not at all, within bounded memory', () => {
  const go = Buffer.of(0, 0, 0, 1, 97, 0, 1, 0, 3);
  const valid = Buffer.concat([
    CLIENT_FLAGS,
    nbdOption(3),
    nbdOption(6, go),
    nbdOption(7, go),
    nbdRequest({ command: NbdCommand.write, data: Buffer.alloc(9) }),
    nbdRequest({ command: NbdCommand.read, length: 9 }),
  ]);
  const damage = fc.array(fc.tuple(fc.nat(valid.length - 1), fc.nat(255)), { minLength: 1, maxLength: 3 });
  let refused = 0;
  const property = fc.property(damage, fc.integer({ min: 1, max: 200 }), (changes, cut) => {
    const bytes = Buffer.from(valid);
    for (const [offset, value] of changes) bytes[offset] = value;
    try {
      assert.ok(feed(handshake(), bytes, [cut]) <= 32 * 2 ** 20);
    } catch (error) {
      assert.match((error as { code: string }).code, /^(EPROTO|ENOENT)$/);
      refused++;
    }
  });
  fc.assert(property, { seed: 2, numRuns: 3000 });
  assert.ok(refused > 1000);
});
