import assert from 'node:assert/strict';
import { Socket } from 'node:net';
import { test, type TestContext } from 'node:test';
import { CephError, type ErrorCode } from '../../../src/ceph/support/errors.js';
import { silentLog } from '../../../src/ceph/support/log.js';
import { deferred } from '../../../src/ceph/support/wait.js';
import { duplicate, socketPair } from '../../../src/linux/index.js';
import type { BlockDevice } from '../../../src/nbd/block-device.js';
import { NbdConnection, type ConnectionOptions } from '../../../src/nbd/connection.js';
import { NbdCommand, nbdOption, NbdPeer, nbdRequest, type NbdRequest } from '../../harness/nbd-wire.js';
import { eventually } from '../../harness/process.js';

const MiB = 2 ** 20;
const { read, write, flush, trim, writeZeroes, disconnect } = NbdCommand;

/** Records its calls, and finishes them when `gate` does. */
function recordingDevice(overrides: Partial<BlockDevice> = {}) {
  const calls: string[] = [];
  const record = (...words: unknown[]) => (calls.push(words.join(' ')), device.gate);
  const device = {
    calls,
    gate: Promise.resolve(),
    size: 64 * MiB,
    readOnly: false,
    needsFlush: false,
    read: (offset: number, length: number) => record('read', offset).then(() => [Buffer.alloc(length, 'r')]),
    write: (offset: number, data: Buffer) => record('write', offset, data.toString('latin1', 0, 8)),
    discard: (offset: number, length: number) => record('discard', offset, length),
    writeZeroes: (offset: number, _: number, options?: object) => record('zero', offset, JSON.stringify(options)),
    flush: () => record('flush'),
    onResize: () => () => {},
    ...overrides,
  };
  return device;
}

function serve(t: TestContext, device: BlockDevice, options: Partial<ConnectionOptions> = {}) {
  const [ours, theirs] = socketPair();
  const connection = new NbdConnection(ours, device, { log: silentLog, ...options });
  const peer = new NbdPeer(new Socket({ fd: theirs }));
  t.after(() => void (peer.socket.destroy(), connection.destroy()));
  const send = (...requests: NbdRequest[]) => peer.socket.write(Buffer.concat(requests.map(nbdRequest)));
  return { connection, peer, send, descriptor: ours };
}

test('replies leave as requests finish, not in the order they came', async (t) => {
  const slow = deferred();
  const { peer, send } = serve(t, recordingDevice({ flush: () => slow.promise }));
  send({ command: flush, cookie: 1 }, { command: read, cookie: 2, length: 3 });
  assert.deepEqual(await peer.reply(), { cookie: 2, error: 0 });
  assert.equal((await peer.take(3)).toString(), 'rrr');
  slow.resolve();
  assert.deepEqual(await peer.reply(), { cookie: 1, error: 0 });
});

test('FUA flushes a device that needs it, and NO_HOLE keeps the space', async (t) => {
  const device = recordingDevice({ needsFlush: true });
  const { peer, send } = serve(t, device);
  for (const request of [
    { command: write, data: Buffer.from('a') },
    { command: write, data: Buffer.from('b'), flags: 1 },
    { command: writeZeroes, offset: 8, length: 1, flags: 2 },
    { command: trim, offset: 4, length: 5 },
  ]) {
    send(request);
    assert.equal((await peer.reply()).error, 0);
  }
  assert.deepEqual(device.calls, ['write 0 a', 'write 0 b', 'flush', 'zero 8 {"keepAllocated":true}', 'discard 4 5']);
});

test('a bad request gets its error, never reaches the device, and leaves the connection usable', async (t) => {
  const device = recordingDevice();
  const { peer, send } = serve(t, device);
  const cases: [NbdRequest, number][] = [
    [{ command: read, offset: 64 * MiB, length: 1 }, 22],
    [{ command: read, offset: 2n ** 64n - 1n, length: 2 }, 22],
    [{ command: read, length: 33 * MiB }, 22],
    [{ command: write, offset: 64 * MiB - 1, data: Buffer.from('ab') }, 28],
    [{ command: trim, length: 2 ** 32 - 1 }, 22],
    [{ command: writeZeroes, length: 1, flags: 16 }, 22],
    [{ command: 99 }, 22],
  ];
  for (const [request, error] of cases) {
    send(request);
    assert.equal((await peer.reply()).error, error);
  }
  device.readOnly = true;
  send({ command: write, data: Buffer.from('a') });
  assert.equal((await peer.reply()).error, 1);
  assert.deepEqual(device.calls, []);
});

test("a device's failures become the protocol's errors, and anything else EIO", async (t) => {
  const codes: ErrorCode[] = ['EACCES', 'EDQUOT', 'ESHUTDOWN', 'ENOENT'];
  const { peer, send } = serve(t, recordingDevice({ read: (at) => Promise.reject(new CephError(codes[at], 'no')) }));
  send(...codes.map((_, offset) => ({ command: read, offset, length: 10 })));
  for (const error of [1, 28, 108, 5]) assert.equal((await peer.reply()).error, error);
});

test('a writer that outruns the device is held to the budget, and loses nothing', async (t) => {
  const device = recordingDevice();
  const gate = deferred();
  device.gate = gate.promise;
  const { peer, send } = serve(t, device, { budget: 3.5 * MiB });
  for (let cookie = 0; cookie < 20; cookie++) send({ command: write, cookie, data: Buffer.alloc(MiB) });
  await eventually('the budget to be spent', () => device.calls.length >= 3);
  for (let turn = 0; turn < 500; turn++) await new Promise(setImmediate);
  assert.equal(device.calls.length, 3);
  assert.ok(peer.socket.writableLength > 10 * MiB);
  gate.resolve();
  for (let cookie = 0; cookie < 20; cookie++) assert.deepEqual(await peer.reply(), { cookie, error: 0 });
});

test('a client that does not read its replies is held to the budget', async (t) => {
  const device = recordingDevice();
  const { peer, send } = serve(t, device, { budget: 4 * MiB });
  peer.socket.pause();
  send(...Array.from({ length: 1000 }, () => ({ command: read, length: MiB })));
  await eventually('the first reads', () => device.calls.length > 0);
  for (let turn = 0; turn < 500; turn++) await new Promise(setImmediate);
  assert.ok(device.calls.length <= 8, `${device.calls.length} reads were started`);
});

test('requests before a goodbye are finished and answered', async (t) => {
  const { peer, send, connection } = serve(t, recordingDevice());
  send({ command: write, cookie: 5, data: Buffer.from('last') }, { command: disconnect });
  assert.deepEqual(await peer.reply(), { cookie: 5, error: 0 });
  await connection.closed;
});

test('a connection that breaks is closed only once its writes have left the device', async (t) => {
  const device = recordingDevice();
  const gate = deferred();
  device.gate = gate.promise;
  const { peer, send, connection } = serve(t, device);
  let closed = false;
  void connection.closed.then(() => (closed = true));
  send({ command: write, data: Buffer.from('a') });
  await eventually('the write', () => device.calls.length === 1);
  peer.socket.write(Buffer.alloc(28));
  await eventually('the hang-up', () => peer.socket.destroyed);
  assert.ok(!closed);
  gate.resolve();
  await connection.closed;
});

test('a drain in mid-request finishes that request, and a successor goes on with the next', async (t) => {
  const [first, second] = [recordingDevice(), recordingDevice()];
  const { peer, connection, descriptor } = serve(t, first);
  const copy = duplicate(descriptor);
  const requests = [0, 1, 2].map((at) =>
    nbdRequest({ command: write, cookie: at, offset: at, data: Buffer.alloc(MiB, 'x') }),
  );
  const stream = Buffer.concat(requests);
  const cut = requests[0].length + 100;
  peer.socket.write(stream.subarray(0, cut));
  assert.equal((await peer.reply()).cookie, 0);
  const drained = connection.drain();
  peer.socket.write(stream.subarray(cut));
  await drained;
  const successor = new NbdConnection(copy, second, { log: silentLog });
  t.after(() => successor.destroy());
  for (const cookie of [1, 2]) assert.deepEqual(await peer.reply(), { cookie, error: 0 });
  assert.deepEqual(first.calls, ['write 0 xxxxxxxx', 'write 1 xxxxxxxx']);
  assert.deepEqual(second.calls, ['write 2 xxxxxxxx']);
});

test('negotiation refuses what it does not know and goes on, and the old way to choose an export works', async (t) => {
  const { peer, send } = serve(t, recordingDevice(), { names: ['disk'] });
  assert.equal((await peer.take(18)).toString('latin1'), 'NBDMAGICIHAVEOPT\0\x03');
  peer.socket.write(Buffer.of(0, 0, 0, 1));
  const refusals: [Buffer, number][] = [
    [nbdOption(8), 1],
    [nbdOption(7, Buffer.of(255, 255, 255, 255, 0, 0)), 3],
    [nbdOption(7, Buffer.of(0, 0, 0, 1, 120, 0, 0)), 6],
  ];
  for (const [option, error] of refusals) {
    peer.socket.write(option);
    assert.equal((await peer.optionReply()).type, 2 ** 31 + error);
  }
  peer.socket.write(nbdOption(1, Buffer.from('disk')));
  assert.equal((await peer.take(134)).readBigUInt64BE(0), BigInt(64 * MiB));
  send({ command: flush, cookie: 9 });
  assert.deepEqual(await peer.reply(), { cookie: 9, error: 0 });
});
