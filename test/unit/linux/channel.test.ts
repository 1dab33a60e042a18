import assert from 'node:assert/strict';
import { closeSync, fstatSync, openSync, readdirSync, readSync, statSync, writeSync } from 'node:fs';
import { mkdir, mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterEach, beforeEach, test } from 'node:test';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { Encoder } from '../../../src/ceph/encoding/encoder.js';
import { deferred } from '../../../src/ceph/support/wait.js';
import { Channel, connectUnix, duplicate, listenUnix, shutdownSocket, socketPair } from '../../../src/linux/index.js';

function record(socket: number) {
  const messages: { message: any; descriptors: number[] }[] = [];
  const closed = deferred<Error | undefined>();
  const channel = new Channel(socket, {
    onMessage: (message, descriptors) => messages.push({ message, descriptors }),
    onClose: closed.resolve,
  });
  return { channel, messages, closed: closed.promise };
}

const frame = (json: string, descriptors = 0) =>
  new Encoder().u32(json.length).u32(descriptors).raw(Buffer.from(json)).finish();
const openSockets = () =>
  readdirSync('/proc/self/fd').flatMap((name) => {
    const status = statSync(`/proc/self/fd/${name}`, { throwIfNoEntry: false });
    return status?.isSocket() ? [`${name} ${status.ino}`] : [];
  });

// Not a count, since Node 26's loader closes sockets of its own during the first test.
let socketsBefore: string[];
beforeEach(() => void (socketsBefore = openSockets()));
afterEach(() =>
  assert.deepEqual(
    openSockets().filter((socket) => !socketsBefore.includes(socket)),
    [],
  ),
);

test('messages of any size arrive in order, each with its own descriptors, before the close', async () => {
  const [sender, receiver] = socketPair().map(record);
  const sent = [1, 3_000_000, 0, 70_000].map((length, index) => {
    const [kept, passed] = socketPair();
    const message = { text: 'é'.repeat(length) };
    const copies = [1, 253, 0, 2][index];
    sender.channel.send(message, Array(copies).fill(passed));
    const { ino } = fstatSync(passed);
    [kept, passed].forEach((socket) => closeSync(socket));
    return { message, inodes: Array(copies).fill(ino) };
  });
  await sender.channel.close();
  assert.equal(await receiver.closed, undefined);
  const arrived = receiver.messages.map(({ message, descriptors }) => ({
    message,
    inodes: descriptors.map((descriptor) => fstatSync(descriptor).ino),
  }));
  assert.deepEqual(arrived, sent);
  for (const { descriptors } of receiver.messages) descriptors.forEach((descriptor) => closeSync(descriptor));
});

test('a frame may arrive a byte at a time', async () => {
  const [raw, socket] = socketPair();
  const { messages, closed } = record(socket);
  for (const byte of frame('{"a":1}')) {
    writeSync(raw, Buffer.of(byte));
    await nextTurn();
  }
  closeSync(raw);
  await closed;
  assert.deepEqual(messages, [{ message: { a: 1 }, descriptors: [] }]);
});

test('bad bytes close the channel with an error that does not quote them', async () => {
  for (const [bytes, expected] of [
    [Buffer.alloc(8, 0xff), /has 4294967295 bytes/],
    [frame(''), /has 0 bytes/],
    [frame('{"key":secret}'), /^a message is not JSON$/],
    [frame('{}', 1), /declares 1 descriptors and has 0/],
    [frame('{"a":1}').subarray(0, 10), /in the middle of a message/],
  ] as const) {
    const [raw, socket] = socketPair();
    const { messages, closed } = record(socket);
    writeSync(raw, bytes);
    closeSync(raw);
    assert.match((await closed)!.message, expected);
    assert.deepEqual(messages, []);
  }
});

test('last words are delivered though sending to their author has failed', async () => {
  const [leaving, staying] = socketPair().map(record);
  leaving.channel.send('goodbye');
  leaving.channel.destroy();
  const [first, second] = socketPair();
  staying.channel.send('too late', [first, second]);
  [first, second].forEach((socket) => closeSync(socket));
  assert.equal(await staying.closed, undefined);
  assert.deepEqual(
    staying.messages.map(({ message }) => message),
    ['goodbye'],
  );
});

test('too many descriptors are refused, and the channel goes on', async () => {
  const [sender, receiver] = socketPair().map(record);
  const file = openSync('/dev/null', 'r');
  assert.throws(() => sender.channel.send({}, Array(254).fill(file)), { code: 'EMSGSIZE' });
  closeSync(file);
  sender.channel.send('next');
  await Promise.all([sender.channel.close(), receiver.closed]);
  assert.equal(receiver.messages[0].message, 'next');
});

test('a shutdown ends the stream although a copy of the socket is open', () => {
  const [near, far] = socketPair();
  const copy = duplicate(near);
  shutdownSocket(near);
  assert.equal(readSync(far, Buffer.alloc(1)), 0);
  [near, far, copy].forEach((socket) => closeSync(socket));
});

test('a listener is private, takes a long path, replaces its predecessor and knows its peer', async (t) => {
  const root = await mkdtemp(join(tmpdir(), 'cephlet-socket-'));
  t.after(() => rm(root, { recursive: true }));
  const path = join(root, 'd'.repeat(200), 'engine.sock');
  await mkdir(join(path, '..'));
  assert.throws(() => connectUnix(path), { code: 'ENOENT' });

  const accepted = deferred<number>();
  const old = listenUnix(path, () => assert.fail('the old listener was reached'), assert.ifError);
  const listener = listenUnix(path, accepted.resolve, assert.ifError);
  old.close();
  assert.equal(statSync(path).mode & 0o777, 0o600);
  const client = connectUnix(path);
  const { channel, closed } = record(await accepted.promise);
  assert.deepEqual(channel.peer, { pid: process.pid, uid: process.getuid!(), gid: process.getgid!() });
  closeSync(client);
  await closed;
  listener.close();
  assert.throws(() => connectUnix(path), { code: 'ECONNREFUSED' });
});
