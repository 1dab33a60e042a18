// The real state machines, between a model of the kernel and a file that another client changes.
import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { silentLog } from '../../../src/ceph/support/log.js';
import { Coherence } from '../../../src/engine/cephfs/coherence/index.js';
import { seeded } from '../../harness/cephfs.js';
import { END_OF_FILE, KernelModel, PAGE } from '../../harness/fuse-kernel-model.js';
import { Interleaving, Mutex } from '../../harness/interleaving.js';

const PAGES = 4;
const FIRST_SEED = Number(process.env.CEPHLET_TEST_SEED ?? 1);
const RUNS = Number(process.env.CEPHLET_MODEL_RUNS ?? 400);

interface Contents {
  size: number;
  mode: number;
  pages: number[];
}

const valueOf = ({ size, pages }: Contents, index: number) => (index < size ? pages[index] : END_OF_FILE);

/** Every state that the file has had, each with the moment at which the call that made it returned. */
class History {
  readonly #states = [{ contents: { size: 2, mode: 0, pages: [1, 2, 0, 0] }, returned: 0, call: {} }];
  /** Writes that the kernel has begun, which it may show before the server has them. */
  readonly underWay = new Map<number, { index: number; returned: number }>();

  get now(): Contents {
    return this.#states.at(-1)!.contents;
  }

  get version() {
    return this.#states.length;
  }

  change(call: object, { size = this.now.size, mode = this.now.mode }: Partial<Contents>, page?: [number, number]) {
    const pages = this.now.pages.map((value, index) => (index === page?.[0] ? page[1] : index < size ? value : 0));
    this.#states.push({ contents: { size, mode, pages }, returned: Infinity, call });
  }

  returned(call: object, moment: number) {
    for (const state of this.#states) if (state.call === call) state.returned = moment;
  }

  wasCutOff(index: number, moment: number) {
    const sizes = this.since(moment, ({ size }) => size);
    return sizes.some((size, at) => size <= index && sizes[at - 1] > index);
  }

  /** What `view` may give: nothing older than the last change to it that had returned by `moment`. */
  since(moment: number, view: (contents: Contents) => number) {
    const values = this.#states.map(({ contents }) => view(contents));
    const oldest = this.#states.findLastIndex(({ returned }, at) => returned < moment && values[at] !== values[at - 1]);
    return values.slice(Math.max(0, oldest));
  }
}

async function run(seed: number, sabotage?: (kernel: any) => void) {
  const random = seeded(seed);
  const order = new Interleaving(random);
  const history = new History();
  const readOnly = seed % 5 === 0;

  // The client's side: what it has cached, and the rights under which it does.
  const inode: any = { isRegular: true, nlink: 1, uid: 0, gid: 0 };
  const rights = new Set<string>();
  const mds = new Mutex();
  let [mtime, truncated] = [0, false];
  const learn = () => Object.assign(inode, { size: history.now.size * PAGE, mode: history.now.mode });
  const holds = (_: unknown, right: string) =>
    right === 'attributes' ? rights.has('size') && rights.has('owner') : rights.has(right);
  const noteTruncation = () => truncated && ((truncated = false), void coherence.dataLost(inode));
  async function refresh() {
    if (holds(inode, 'attributes')) return;
    await order.pause();
    learn();
    mtime = history.version;
    noteTruncation();
    if (changing) return;
    for (const right of ['owner', 'size', 'data']) if (random(3) > 0) rights.add(right);
    if (!rights.has('size') && random(2) === 0 && rights.delete('data')) void coherence.dataLost(inode);
  }

  const copy = () => coherence.of(inode);
  const attributes = (reply) => ({
    size: inode.size / PAGE,
    mode: inode.mode,
    mtime,
    validSeconds: copy().answering(reply),
  });
  const calls = new Map<unknown, object>();
  const server = {
    async lookup() {
      await refresh();
      await coherence.naming(inode).beforeLookup();
      return attributes('lookup');
    },
    async getattr(use) {
      await refresh();
      await copy().beforeGetattr(use);
      return attributes('getattr');
    },
    async barrier() {
      await refresh();
      await copy().barrier();
    },
    read: (index: number) =>
      copy().readingPages(index * PAGE, PAGE, async () => {
        await order.pause();
        const value = index * PAGE < inode.size ? history.now.pages[index] : END_OF_FILE;
        await order.pause();
        return value;
      }),
    write: (index: number, value: number, direct: boolean) =>
      copy()[direct ? 'writingPastPages' : 'writingPages'](index * PAGE, PAGE, async () => {
        await order.pause();
        history.change(calls.get(value)!, { size: Math.max(history.now.size, index + 1) }, [index, value]);
        inode.size = Math.max(inode.size, (index + 1) * PAGE);
        mtime = history.version;
        return index * PAGE;
      }),
    async setattr(changes) {
      if (changes.reload) return attributes('change');
      await order.pause();
      history.change(changes, changes);
      learn();
      noteTruncation();
      mtime = history.version;
      if (changes.size !== undefined) void coherence.dataLost(inode);
      copy().changed(changes);
      return attributes('change');
    },
  };

  const kernel = new KernelModel(order, server, readOnly);
  sabotage?.(kernel);
  const coherence = new Coherence({
    cache: {
      holds,
      timeLeft: () => 60_000,
      dataVersion: () => `${mtime}`,
      openFiles: () => [{ readable: true, writable: !readOnly }] as any,
      pin() {},
      unpin() {},
    },
    kernel: kernel as any,
    nodeOf: () => 2n,
    removals: { removedInUse() {} },
    log: silentLog,
    // Timers fire at any moment, so nothing that is checked here can rest on one.
    clock(_, callback) {
      let cancelled = false;
      void order.pause(random(400)).then(() => cancelled || callback());
      return () => (cancelled = true);
    },
  });

  let changing = false;
  let lastValue = 2;
  /** Another client's change. The MDS first revokes what stands in its way. */
  const changeElsewhere = () =>
    mds.holding(async () => {
      changing = true;
      const [what, call, index] = [random(4), {}, random(PAGES)];
      const right = what === 0 ? 'owner' : 'size';
      if (rights.delete(right)) coherence.attributesLost(inode, right === 'size');
      if (what > 1 && rights.delete('data')) await coherence.dataLost(inode);
      await order.pause();
      if (what === 0) history.change(call, { mode: ++lastValue });
      else if (what === 1) history.change(call, { size: index });
      else history.change(call, { size: Math.max(history.now.size, index + 1) }, [index, ++lastValue]);
      // A truncation leaves the right to cache data in place, and is announced instead.
      truncated ||= what === 1;
      if (truncated) learn();
      noteTruncation();
      history.returned(call, order.now);
      changing = false;
    });

  function expect(
    what: string,
    found: number,
    moment: number,
    view: (contents: Contents) => number,
    more: number[] = [],
  ) {
    const allowed = [...history.since(moment, view), ...more];
    assert.ok(allowed.includes(found), `seed ${seed}: ${what} gave ${found}, and not one of ${allowed.join()}`);
  }
  function expectPage(what: string, index: number, found: number, moment: number, more: number[] = []) {
    const begun = Array.from(history.underWay).filter(([, write]) => write.index === index && write.returned >= moment);
    expect(`${what} of page ${index}`, found, moment, (contents) => valueOf(contents, index), [
      ...begun.map(([value]) => value),
      ...more,
      // A6: beside a truncation that has no lock to keep it apart, the kernel may show zeros in place of the end.
      ...(history.wasCutOff(index, moment) ? [0] : []),
    ]);
  }
  async function expectStat(what: 'statPath' | 'fstat') {
    const began = order.now;
    const { size, mode } = await kernel[what]();
    expect(`the size in ${what}`, size, began, (contents) => contents.size);
    expect(`the mode in ${what}`, mode, began, (contents) => contents.mode);
  }
  async function write(how: 'write' | 'writeDirectly') {
    const [value, call] = [++lastValue, { index: random(PAGES), returned: Infinity }];
    calls.set(value, call);
    history.underWay.set(value, call);
    await kernel[how](call.index, value);
    history.returned(call, (call.returned = order.now));
  }
  async function change(changes: object) {
    await kernel.setattr(changes);
    history.returned(changes, order.now);
  }

  const looks = [
    () => expectStat('statPath'),
    () => expectStat('fstat'),
    () => kernel.load(random(PAGES)),
    async () => {
      // With no barrier the size may be old, which shows as an early end or as zeros. Old data never does.
      const [index, began] = [random(PAGES), order.now];
      expectPage('a read', index, await kernel.read(index), began, [END_OF_FILE, 0]);
    },
    ...Array.from({ length: 3 }, () => async () => {
      const [index, began] = [random(PAGES), order.now];
      await kernel.lock();
      expect('the mode after a barrier', kernel.mode, began, (contents) => contents.mode);
      await order.pause();
      const how = (['seekEnd', 'read', 'load'] as const)[random(3)];
      if (how !== 'seekEnd') return expectPage(`a ${how} after a barrier`, index, await kernel[how](index), began);
      const end = await kernel.seekEnd();
      // A6 again: a read of a page that has just been cut off makes the kernel take that page for the end.
      expect('a seek after a barrier', end, began, ({ size }) => size, history.wasCutOff(end, began) ? [end] : []);
    }),
  ];
  const changes = [
    () => write('write'),
    () => write('write'),
    () => write('writeDirectly'),
    () => change(random(2) ? { size: random(PAGES) } : { mode: ++lastValue }),
  ];
  const repeat = async (times: number, steps: (() => Promise<unknown>)[]) => {
    for (let round = 0; round < times; round++) await order.pause().then(steps[random(steps.length)]);
  };

  await order.finish(Promise.all([expectStat('statPath'), changeElsewhere(), expectStat('statPath')]));
  await order.finish(kernel.lock());
  const programs = Array.from({ length: 3 }, () => repeat(10, readOnly ? looks : [...looks, ...changes]));
  await order.finish(Promise.all([...programs, repeat(seed % 4 === 0 ? 0 : 12, [changeElsewhere])]));

  // One call at a time, everything is exact with no barrier.
  await order.finish(changeElsewhere());
  for (let index = 0; index < PAGES; index++)
    expectPage('a lone read', index, await order.finish(kernel.read(index)), ++order.now);
  expect('a lone seek', await order.finish(kernel.seekEnd()), ++order.now, (contents) => contents.size);
}

async function runMany(sabotage?: (kernel: any) => void) {
  for (let seed = FIRST_SEED; seed < FIRST_SEED + RUNS; seed++) await run(seed, sabotage);
}

describe('coherence, against a model of the kernel', () => {
  it('shows nothing old after a barrier, in a stat or in a read, and never deadlocks', () => runMany());

  for (const [method, inPlace] of [
    ['reload', async () => 'done'],
    ['invalidateData', async () => {}],
    ['invalidateAttributes', () => true],
  ] as const) {
    it(`is found out by the model without ${method}`, () =>
      assert.rejects(
        runMany((kernel) => (kernel[method] = inPlace)),
        /seed \d+: .* gave/,
      ));
  }
});
