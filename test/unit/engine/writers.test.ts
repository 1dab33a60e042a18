import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { attachFencing } from '../../../src/csi/other-writers.js';
import { checkOwnership } from '../../../src/engine/block/ownership.js';
import { VolumeInUseError, type VolumeStatus } from '../../../src/engine/control/protocol.js';
import { parseRecord, type StoredRecord, type Writer } from '../../../src/engine/writers/format.js';
import { admit, withoutWriter, withWriter, type Presence } from '../../../src/engine/writers/succession.js';

const writer = (node: string, nonce: number, more: Partial<Writer> = {}): Writer => ({
  node,
  engineId: node,
  volumeId: 'v',
  shared: false,
  address: { protocol: 'any', host: '10.0.0.1', port: 0, nonce },
  token: `${nonce}`,
  stopped: false,
  ...more,
});

test('every client that can still write is a writer or is to be fenced, and a single writer is alone', () => {
  const node = fc.constantFrom('a', 'b', 'c');
  const step = fc.record({
    action: fc.constantFrom('acquire', 'acquire', 'release', 'fence', 'silence'),
    node,
    shared: fc.boolean(),
    outOfService: fc.uniqueArray(node, { maxLength: 2 }),
  });
  const property = fc.property(fc.array(step, { maxLength: 30 }), (steps) => {
    let record: StoredRecord = { version: 1, writers: [], unfenced: [] };
    const able = new Map<number, Presence>();
    const presenceOf = ({ address }: Writer) => able.get(address.nonce) ?? 'blocklisted';
    for (const [nonce, { action, node, shared, outOfService }] of steps.entries()) {
      const own = record.writers.find((each) => each.node === node);
      if (action === 'acquire') {
        const us = writer(node, nonce, { shared });
        const admission = admit(record, presenceOf, { identity: us, outOfService, waitedMs: Infinity });
        const inTheWay = record.writers.filter((each) => each !== own && !(each.shared && shared));
        const live = inTheWay.some((each) => presenceOf(each) === 'watching' && !outOfService.includes(each.node));
        assert.equal(admission.name, live ? 'refuse' : 'admit');
        if (admission.name !== 'admit') continue;
        record = withWriter(record, us, admission.displaced);
        able.set(nonce, 'watching');
        for (const other of record.writers.filter((each) => each !== us)) {
          assert.ok(presenceOf(other) === 'watching' && !outOfService.includes(other.node));
        }
      } else if (action === 'release' && own) {
        record = withoutWriter(record, own, presenceOf);
        able.delete(own.address.nonce);
      } else if (action === 'fence') {
        for (const { address } of record.unfenced) able.delete(address.nonce);
        record = { ...record, unfenced: [] };
      } else if (own) {
        able.set(own.address.nonce, 'silent');
      }
      const named = [...record.writers, ...record.unfenced].map(({ address }) => address.nonce);
      assert.deepEqual(new Set(named), new Set(able.keys()));
      assert.ok(record.writers.length <= 1 || record.writers.every((each) => each.shared));
    }
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});

test('a newcomer waits a while for a holder that is changing engines or clients', () => {
  const decide = (holder: Writer, presence: Presence, waitedMs: number) =>
    admit({ version: 1, writers: [holder], unfenced: [] }, () => presence, {
      identity: writer('b', 2),
      outOfService: [],
      waitedMs,
    }).name;
  const [running, stopped] = [writer('a', 1), writer('a', 1, { stopped: true })];
  assert.deepEqual([decide(stopped, 'silent', 29_000), decide(stopped, 'silent', 31_000)], ['wait', 'admit']);
  assert.deepEqual([decide(running, 'blocklisted', 4000), decide(running, 'blocklisted', 6000)], ['wait', 'admit']);
  assert.equal(decide(running, 'silent', 0), 'admit');
});

test('what a new client must prove follows from what became of the old one', () => {
  const check = (more: Partial<Writer>, presence: Presence, known = {}, others: Writer[] = []) => {
    const previous = { entry: writer('a', 1, more), presence, clients: [], others };
    const outcome = checkOwnership(previous, {
      blocklisted: undefined,
      justHandedOver: false,
      fencedByUs: false,
      watchedBeforeHandover: false,
      ...known,
    });
    return outcome.name === 'fenced' ? 'fenced' : `lock ${outcome.lock}, watchers ${outcome.watchers}`;
  };
  const peers = [writer('b', 2, { shared: true })];
  // An entry of the first release says nothing of the lock.
  assert.equal(check({}, 'blocklisted'), 'lock true, watchers always');
  assert.equal(check({}, 'silent'), 'lock true, watchers without-lock');
  assert.equal(check({}, 'watching'), 'lock false, watchers never');
  assert.equal(check({}, 'silent', { blocklisted: { heldLock: false } }), 'lock false, watchers always');
  assert.equal(check({}, 'silent', { watchedBeforeHandover: true }), 'lock false, watchers never');
  assert.equal(
    check({ heldLock: false }, 'silent', { watchedBeforeHandover: true }),
    'lock false, watchers without-lock',
  );
  assert.equal(check({ heldLock: false }, 'silent', { justHandedOver: true }), 'lock false, watchers never');
  assert.equal(check({ heldLock: true }, 'silent', { justHandedOver: true }), 'lock true, watchers never');
  assert.equal(check({ heldLock: true }, 'watching'), 'lock true, watchers never');
  assert.equal(check({ heldLock: true, stopped: true }, 'silent'), 'lock false, watchers without-lock');
  assert.equal(check({ shared: true }, 'blocklisted', { fencedByUs: true }, peers), 'lock false, watchers never');
  assert.equal(check({ shared: true }, 'silent'), 'lock false, watchers always');
  assert.equal(check({ shared: true }, 'silent', {}, peers), 'fenced');
  assert.equal(check({ shared: true }, 'silent', { justHandedOver: true }, peers), 'fenced');
  assert.equal(check({ shared: true }, 'blocklisted', { watchedBeforeHandover: true }), 'fenced');
  assert.equal(check({ shared: true, stopped: true }, 'silent', {}, peers), 'fenced');
  assert.equal(check({ shared: true, stopped: true }, 'blocklisted', { justHandedOver: true }), 'fenced');
});

test('a damaged record is refused by name', () => {
  const property = fc.property(fc.oneof(fc.json(), fc.string({ minLength: 1 })), (stored) => {
    assert.throws(() => parseRecord(stored, 'the object'), {
      code: 'EINVAL',
      message: /cephlet\.writers of the object/,
    });
  });
  fc.assert(property, { seed: 1 });
});

test('staging has the engine fence the holders and fellow writers that are out of service, and no others', async () => {
  const stage = async (answers: (string | string[])[]) => {
    const [calls, events]: [unknown[], string[]] = [[], []];
    const staging = {
      isOutOfService: async (node: string) => node.startsWith('down'),
      warn: (reason: string) => void events.push(reason),
    };
    const outcome = await attachFencing(staging, async (outOfService) => {
      const answer = answers[calls.push(outOfService) - 1];
      if (typeof answer === 'string') throw new VolumeInUseError('in use', { node: answer, address: '' });
      return { otherWriters: answer } as VolumeStatus;
    }).then(
      () => 'staged',
      (error) => error.code,
    );
    return { outcome, calls, events };
  };
  assert.deepEqual(await stage([['up', 'down'], ['up']]), {
    outcome: 'staged',
    calls: [undefined, ['down']],
    events: ['FencingNode'],
  });
  assert.deepEqual(await stage(['down', 'down2', 'up']), {
    outcome: 'EBUSY',
    calls: [undefined, ['down'], ['down', 'down2']],
    events: ['FencingNode', 'FencingNode', 'VolumeInUse'],
  });
});
