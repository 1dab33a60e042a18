import assert from 'node:assert/strict';
import { constants } from 'node:os';
import { test } from 'node:test';
import { setImmediate as nextTurn } from 'node:timers/promises';
import fc from 'fast-check';
import { Encoder } from '../../../src/ceph/encoding/encoder.js';
import { CephError } from '../../../src/ceph/support/errors.js';
import { silentLog } from '../../../src/ceph/support/log.js';
import { deferred, sleep } from '../../../src/ceph/support/wait.js';
import { Dispatcher } from '../../../src/fuse/dispatcher.js';
import type { FileSystem } from '../../../src/fuse/index.js';
import { OPERATIONS } from '../../../src/fuse/operations.js';
import { MemoryFileSystem } from '../../harness/memory-file-system.js';

const { EINTR, EIO, ENOSYS } = constants.errno;
const OPCODE = {
  lookup: 1,
  forget: 2,
  getattr: 3,
  mknod: 8,
  mkdir: 9,
  open: 14,
  read: 15,
  setlkw: 33,
  create: 35,
  interrupt: 36,
  batchForget: 42,
  readdirplus: 44,
  syncfs: 50,
};

function request(opcode: number, id: bigint, body: Uint8Array = Buffer.alloc(0), node = 1n) {
  return new Encoder()
    .u32(40 + body.length)
    .u32(opcode)
    .u64(id)
    .u64(node)
    .zeros(16)
    .raw(body)
    .finish();
}

function serve(overrides: Partial<FileSystem> = {}) {
  const replies: { id: bigint; errno: number; body: Buffer }[] = [];
  const memory = new MemoryFileSystem();
  const dispatcher = new Dispatcher({
    fileSystem: Object.assign(memory, overrides),
    log: silentLog,
    keep: (view) => Buffer.from(view),
    onIdle() {},
    send(pieces) {
      const reply = Buffer.concat(pieces);
      const declared = reply.readUInt32LE(0);
      replies.push({
        id: reply.readBigUInt64LE(8),
        errno: declared === reply.length ? 0 - reply.readInt32LE(4) : NaN,
        body: reply.subarray(16),
      });
      return reply.length;
    },
  });
  const errnos = async () => nextTurn().then(() => replies.splice(0).map(({ errno }) => errno));
  return { dispatcher, replies, memory, errnos };
}

test('any request gets exactly one well-formed reply, or none if it expects none', async () => {
  const opcodes = fc.oneof(fc.constantFrom(...Object.keys(OPERATIONS).map(Number), OPCODE.interrupt), fc.nat(60));
  // Mostly zeros and small values, so that many requests get past their first field.
  const bodies = fc.array(fc.oneof({ arbitrary: fc.constant(0), weight: 6 }, fc.nat(3), fc.nat(255)), {
    maxLength: 100,
    size: 'max',
  });
  const outcomes = new Set<number>();
  const property = fc.asyncProperty(opcodes, fc.bigInt(0n, 2n ** 64n - 1n), bodies, async (opcode, id, body) => {
    const { dispatcher, replies } = serve();
    dispatcher.dispatch(request(opcode, id, Buffer.from(body)));
    await nextTurn();
    const silent = [OPCODE.forget, OPCODE.batchForget, OPCODE.interrupt].includes(opcode);
    assert.deepEqual(
      replies.map((reply) => reply.id),
      silent ? [] : [id],
    );
    for (const { errno, body } of replies) {
      assert.ok(errno === 0 || (errno > 0 && errno < 512 && body.length === 0));
      outcomes.add(errno);
    }
    assert.ok(dispatcher.isIdle);
  });
  await fc.assert(property, { seed: 1, numRuns: 5000 });
  assert.ok([0, EIO, ENOSYS].every((errno) => outcomes.has(errno)));
});

test('bytes that are no request at all never throw', () => {
  const { dispatcher, replies } = serve();
  const property = fc.property(fc.uint8Array({ maxLength: 120, size: 'max' }), (bytes) =>
    dispatcher.dispatch(Buffer.from(bytes)),
  );
  fc.assert(property, { seed: 2, numRuns: 2000 });
  assert.ok(replies.length > 0 && replies.every(({ errno }) => errno === EIO));
});

test('an unterminated name, a cut-off structure and an oversized read are EIO', async () => {
  const { dispatcher, errnos } = serve();
  dispatcher.dispatch(request(OPCODE.lookup, 2n, Buffer.from('name')));
  dispatcher.dispatch(request(OPCODE.getattr, 4n, Buffer.alloc(15)));
  dispatcher.dispatch(
    request(
      OPCODE.read,
      6n,
      new Encoder()
        .zeros(16)
        .u32(2 ** 31)
        .zeros(20)
        .finish(),
    ),
  );
  assert.deepEqual(await errnos(), [EIO, EIO, EIO]);
});

test('an answer that cannot be encoded is EIO, whether it came at once or later', async () => {
  const broken = { ...new MemoryFileSystem().getattr(1n), size: 0.5 };
  for (const getattr of [() => broken, async () => broken]) {
    const { dispatcher, errnos } = serve({ getattr });
    dispatcher.dispatch(request(OPCODE.getattr, 2n, Buffer.alloc(16)));
    assert.deepEqual(await errnos(), [EIO]);
  }
});

test('a listing that fails half-way still delivers the lookups that were counted', async () => {
  const { dispatcher, replies, memory } = serve({
    async readdir(_node, _handle, offset, listing) {
      if (offset === 0n)
        listing.add(Buffer.from('a'), 1n, { node: 5n, attributes: memory.getattr(1n), validSeconds: 0 });
      throw new CephError('ESTALE', 'gone');
    },
  });
  for (const offset of [0, 1]) {
    dispatcher.dispatch(request(OPCODE.readdirplus, 2n, new Encoder().u64(0).u64(offset).u32(4096).finish()));
    await nextTurn();
  }
  assert.deepEqual(
    replies.map(({ errno, body }) => [errno, body.length]),
    [
      [0, 160],
      [constants.errno.ESTALE, 0],
    ],
  );
});

test('an interrupt reaches a signal that is made afterwards, and a request that was resent', async () => {
  const { dispatcher, errnos } = serve({
    async setlk(_node, _handle, _lock, _wait, caller) {
      await Promise.resolve();
      await sleep(60_000, 'a lock', caller.signal);
    },
  });
  const id = 2n ** 63n + 2n ** 40n;
  dispatcher.dispatch(request(OPCODE.setlkw, id, Buffer.alloc(48)));
  dispatcher.dispatch(request(OPCODE.interrupt, id + 1n, new Encoder().u64(id).finish()));
  dispatcher.withdrawWaits();
  assert.deepEqual(await errnos(), [EINTR]);
  assert.deepEqual(dispatcher.withdrawn, []);
});

test('a server that is stopping leaves opens and locks to the next, and answers what may hold a lock', async () => {
  const { dispatcher, errnos } = serve({ setlk: () => assert.fail(), open: () => assert.fail() });
  const left = [request(OPCODE.open, 2n, Buffer.alloc(8)), request(OPCODE.setlkw, 4n, Buffer.alloc(48))];
  dispatcher.withdrawWaits();
  for (const bytes of [...left, request(OPCODE.getattr, 6n, Buffer.alloc(16))]) dispatcher.dispatch(bytes);
  assert.deepEqual(await errnos(), [0]);
  assert.deepEqual(dispatcher.withdrawn, left);
});

test('a call that makes an inode is told the umask', async () => {
  const seen: unknown[] = [];
  const { dispatcher, errnos, memory } = serve({
    mknod(parent, name, mode, rdev, caller) {
      seen.push([String(name), mode & 0o777, caller.umask]);
      return MemoryFileSystem.prototype.mknod.call(memory, parent, name, mode, rdev, caller);
    },
  });
  const body = (name: string, ...words: number[]) =>
    words
      .reduce((out, word) => out.u32(word), new Encoder())
      .raw(Buffer.from(`${name}\0`))
      .finish();
  dispatcher.dispatch(request(OPCODE.mknod, 2n, body('node', 0o10666, 0, 0o22, 0)));
  dispatcher.dispatch(request(OPCODE.mkdir, 4n, body('directory', 0o777, 0o27)));
  dispatcher.dispatch(request(OPCODE.create, 6n, body('file', 2, 0o100664, 0o77, 0)));
  assert.deepEqual(await errnos(), [0, 0, 0]);
  assert.deepEqual(seen, [
    ['node', 0o666, 0o22],
    ['directory', 0o777, 0o27],
    ['file', 0o664, 0o77],
  ]);
});

test('syncfs is answered once the file system has finished, with its failure', async () => {
  const saving = deferred();
  const { dispatcher, errnos } = serve({ syncfs: () => saving.promise });
  dispatcher.dispatch(request(OPCODE.syncfs, 2n, Buffer.alloc(8)));
  assert.deepEqual(await errnos(), []);
  saving.reject(new CephError('ENOSPC', 'the pool is full'));
  assert.deepEqual(await errnos(), [constants.errno.ENOSPC]);
});
