import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import type { Image, ImageOptions } from '../../../src/ceph/rbd/index.js';
import { Dice } from '../../harness/crush-maps.js';
import { assertSameBytes, KiB, OBJECT, RbdFixture, readAll, SMALL } from '../../harness/rbd.js';
import { sharedCluster } from '../../harness/test-cluster.js';

const cluster = await sharedCluster();

const SEED = Number(process.env.CEPHLET_SEED ?? 1);
const LARGEST = 24 * OBJECT;
const MOST_IMAGES = 4;

interface Model {
  name: string;
  image: Image;
  content: Buffer;
  snapshots: Map<string, Buffer>;
}

function dice(seed: number) {
  const source = new Dice(seed);
  const below = (limit: number) => source.between(0, limit - 1);
  const pick = <T>(items: readonly T[]) => source.pick(items);
  /** Often on the edge of an object or a stripe unit, or just beside it. */
  const position = (limit: number) => {
    const step = pick([1, 512, 16 * KiB, OBJECT, OBJECT, 3 * OBJECT]);
    return Math.min(limit, Math.max(0, below(Math.ceil(limit / step) + 1) * step + pick([0, 0, 0, 0, -1, 1])));
  };
  return { below, pick, position };
}

class Mix {
  readonly models: Model[] = [];
  readonly done = new Set<string>();
  readonly #dice;
  #counter = 0;

  constructor(
    readonly fixture: RbdFixture,
    readonly layouts: ImageOptions[],
    seed: number,
  ) {
    this.#dice = dice(seed);
  }

  async start() {
    await this.fixture.rbd.create('root', { ...this.layouts[0], size: LARGEST / 2 });
    await this.#add('root', Buffer.alloc(LARGEST / 2));
  }

  async #add(name: string, content: Buffer) {
    this.models.push({ name, content, image: await this.fixture.open(name), snapshots: new Map() });
  }

  async step() {
    const { pick } = this.#dice;
    const model = pick([...this.models, this.models.at(-1)!]);
    const action = pick([
      ...(['io', 'io', 'io', 'io', 'io', 'io', 'io', 'resize', 'resize'] as const),
      ...(['snapshot', 'snapshot', 'removeSnapshot', 'clone', 'flatten'] as const),
    ]);
    if ((await this[action](model)) !== false) this.done.add(action);
    const offset = this.#dice.position(model.content.length);
    assertSameBytes(
      await readAll(model.image, offset),
      model.content.subarray(offset),
      `${model.name} after ${action}`,
    );
  }

  /** Changes ranges that do not overlap but often share objects, all at once. */
  async io({ image, content }: Model) {
    const { below, pick, position } = this.#dice;
    const cuts = Array.from({ length: 2 + below(10) }, () => position(content.length)).sort((a, b) => a - b);
    const calls = cuts.slice(1).map((end, index) => {
      const offset = cuts[index];
      const length = pick([end - offset, end - offset, Math.min(end - offset, 1 + below(5000))]);
      const kind = pick(['write', 'write', 'discard', 'zeroes', 'allocatedZeroes', 'read', 'read']);
      const range = content.subarray(offset, offset + length);
      if (kind === 'read') return readAll(image, offset, length).then((data) => assertSameBytes(data, range));
      // A pattern of odd length shows data that lands in the wrong place.
      range.fill(kind === 'write' ? `<${++this.#counter}:${'x'.repeat(below(4) * 2)}>.` : 0);
      if (kind === 'write') return image.write(offset, Buffer.from(range));
      if (kind === 'discard') return image.discard(offset, length);
      return image.writeZeroes(offset, length, { keepAllocated: kind === 'allocatedZeroes' });
    });
    await Promise.all(calls);
  }

  async resize(model: Model) {
    const size = OBJECT + this.#dice.position(LARGEST - OBJECT);
    await model.image.resize(size, { allowShrink: true });
    model.content = Buffer.concat([model.content], size);
  }

  async snapshot({ image, content, snapshots }: Model) {
    if (snapshots.size === 3) return false;
    const name = `snap${++this.#counter}`;
    await image.createSnapshot(name);
    return snapshots.set(name, Buffer.from(content));
  }

  async removeSnapshot({ image, snapshots }: Model) {
    if (snapshots.size < 2) return false;
    const name = this.#dice.pick([...snapshots.keys()]);
    await image.removeSnapshot(name);
    return snapshots.delete(name);
  }

  async clone({ name: parent, snapshots }: Model) {
    if (snapshots.size === 0 || this.models.length === MOST_IMAGES) return false;
    const [snapshot, content] = this.#dice.pick([...snapshots]);
    const name = `clone${++this.#counter}`;
    const layout = this.layouts[this.models.length % this.layouts.length];
    await this.fixture.rbd.clone(name, { ...layout, parent: { image: parent, snapshot } });
    return this.#add(name, Buffer.from(content));
  }

  async flatten(model: Model) {
    if (model.image.info.overlap === undefined || this.#dice.below(2) === 0) return false;
    await Promise.all([model.image.flatten(), this.io(model)]);
    return true;
  }

  async verify({ name, image, content, snapshots }: Model) {
    const { fixture } = this;
    const { features, layout } = image.info;
    await image.close();
    let previous: [string, Buffer] | undefined;
    for (const [snapshot, expected] of [...snapshots, [undefined, content] as const]) {
      const spec = snapshot ? `${name}@${snapshot}` : name;
      assertSameBytes(await fixture.rbd.withImage(name, (opened) => readAll(opened), { snapshot }), expected, spec);
      assertSameBytes(await fixture.export(spec), expected, `rbd export of ${spec}`);
      if (features.includes('object-map')) await fixture.checkObjectMap(spec);
      if (features.includes('fast-diff') && layout.stripeCount === 1 && previous?.[1].length === expected.length) {
        await this.#verifyDiff(spec, previous[0], layout.objectSize);
      }
      if (snapshot) previous = [snapshot, expected];
    }
  }

  /** With `--whole-object`, rbd goes by the object maps alone. Without, it asks the OSDs. */
  async #verifyDiff(spec: string, from: string, objectSize: number) {
    const objectsIn = async (...args: string[]) => {
      const objects = new Set<number>();
      for (const { offset, length } of await this.fixture.json('diff', spec, '--from-snap', from, ...args)) {
        for (let at = offset - (offset % objectSize); at < offset + length; at += objectSize) objects.add(at);
      }
      return objects;
    };
    const [fast, exact] = await Promise.all([objectsIn('--whole-object'), objectsIn()]);
    assert.deepEqual(
      [...exact].filter((at) => !fast.has(at)),
      [],
      `objects that the fast diff of ${spec} misses`,
    );
  }
}

const STRIPED = { ...SMALL, stripeUnit: 16 * KiB, stripeCount: 3 };

const MIXES: Record<string, ImageOptions[]> = {
  'the default features': [SMALL],
  'layering only': [{ ...SMALL, features: ['layering'] }],
  'clones striped unlike their parents': [STRIPED, { order: 15 }, { order: 17, stripeUnit: 4 * KiB, stripeCount: 2 }],
  'an erasure-coded data pool': [SMALL, STRIPED],
};

describe('a random mix of I/O, resizes, snapshots, clones and flattens matches a model', { concurrency: true }, () => {
  for (const [index, [title, layouts]] of Object.entries(MIXES).entries()) {
    test(`with ${title}`, async (t) => {
      const fixture = await RbdFixture.create(t, cluster);
      const dataPool = title.includes('erasure') ? await cluster.createPool({ erasure: true, pgs: 4 }) : undefined;
      if (dataPool) t.after(() => cluster.removePool(dataPool));
      const mix = new Mix(
        fixture,
        layouts.map((layout) => ({ ...layout, dataPool })),
        SEED * 10 + index,
      );

      await mix.start();
      for (let step = 0; step < 100 || mix.done.size < 6; step++) await mix.step();
      await Promise.all(mix.models.map((model) => mix.verify(model)));

      // Parents first, so that each waits in the trash for its clones.
      for (const { name, snapshots } of mix.models) {
        await fixture.rbd.withImage(name, async (image) => {
          for (const snapshot of snapshots.keys()) await image.removeSnapshot(snapshot);
        });
        await fixture.rbd.remove(name);
      }
      await fixture.assertEmpty();
    });
  }
});
