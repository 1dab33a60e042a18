import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import type { TestContext } from 'node:test';
import { RadosClient, type ConnectOptions } from '../../src/ceph/rados/index.js';
import { RbdPool, type Image, type ImageRef, type OpenOptions } from '../../src/ceph/rbd/index.js';
import type { BlockDevice } from '../../src/nbd/block-device.js';
import { uniqueName, type Cluster } from './cluster.js';
import { attempt, projectRoot, runForBytes, start, stop } from './process.js';

export const KiB = 1024;
export const MiB = 1024 * KiB;

/** Objects of 64 KiB, so that little data spans many. */
export const SMALL = { order: 16 };
export const OBJECT = 64 * KiB;

export const readAll = async (image: Image, offset = 0, length = image.size - offset) =>
  Buffer.concat(await image.read(offset, length));

/** Writes the same random bytes to a device and to its model. */
export function patch(device: BlockDevice, content: Buffer, offset: number, length = 99) {
  const data = randomBytes(length);
  data.copy(content, offset);
  return device.write(offset, data);
}

/** Unlike deepEqual, it does not print megabytes. */
export function assertSameBytes(actual: Buffer, expected: Buffer, what = 'the data') {
  if (actual.equals(expected)) return;
  assert.equal(actual.length, expected.length, `the length of ${what}`);
  const at = actual.findIndex((byte, index) => byte !== expected[index]);
  assert.fail(`${what} has ${actual[at]} at offset ${at}, not ${expected[at]}`);
}

/** An RBD namespace of one test's own, with our client and Ceph's tools pointed at it. */
export class RbdFixture {
  rbd!: RbdPool;
  readonly namespace = uniqueName('ns');
  readonly #cleanups: (() => unknown)[] = [];

  private constructor(
    readonly cluster: Cluster,
    readonly pool: string,
  ) {}

  static async create(t: TestContext, cluster: Cluster, pool = 'rbd') {
    const fixture = new RbdFixture(cluster, pool);
    t.after(async () => {
      for (const cleanup of fixture.#cleanups.reverse()) await cleanup();
    });
    await cluster.rbd('namespace', 'create', `${pool}/${fixture.namespace}`);
    fixture.rbd = await fixture.connect();
    return fixture;
  }

  /** The namespace as another client sees it. */
  async connect(credentials: ConnectOptions = this.cluster.admin) {
    const client = await RadosClient.connect(credentials);
    this.#cleanups.push(() => client.close());
    return RbdPool.open(client, this.pool, { namespace: this.namespace });
  }

  async open(name: ImageRef, options?: OpenOptions, rbd = this.rbd) {
    const image = await rbd.openImage(name, options);
    this.#cleanups.push(() => image.close());
    return image;
  }

  spec(image: string) {
    return `${this.pool}/${this.namespace}/${image}`;
  }

  /** Runs `rbd COMMAND IMAGE ...`. */
  tool(command: string, image: string, ...args: string[]) {
    return this.cluster.rbd(...command.split(' '), this.spec(image), ...args);
  }

  async json(command: string, image: string, ...args: string[]) {
    return JSON.parse(await this.tool(command, image, ...args, '--format', 'json'));
  }

  export(image: string) {
    return runForBytes(this.cluster.command('rbd', 'export', '--no-progress', this.spec(image), '-'));
  }

  async import(image: string, content: Buffer, ...args: string[]) {
    await this.cluster.run(['rbd', 'import', '--no-progress', '-', this.spec(image), ...args], { input: content });
  }

  /** The check exits with 0 whatever it finds. It logs each difference, and flags the map for the harmful ones. */
  async checkObjectMap(image: string) {
    const logging = ['--no-progress', '--debug-rbd', '1', '--log-to-stderr', 'true'];
    const command = this.cluster.command('rbd', 'object-map', 'check', this.spec(image), ...logging);
    const { status, stderr } = await attempt(command);
    assert.equal(status, 0, stderr);
    assert.doesNotMatch(stderr, /object map|ObjectMap|object_map/, `${image}: ${stderr}`);
    assert.deepEqual((await this.json('info', image)).flags, [], image);
  }

  /** The namespace's objects, but for the directory and the trash. A removed one stays while it has snapshots. */
  async objects() {
    const names = (await this.cluster.rados('-p', this.pool, '-N', this.namespace, 'ls')).split('\n');
    return names.filter((name) => name !== '' && name !== 'rbd_directory' && name !== 'rbd_trash').sort();
  }

  async assertEmpty() {
    assert.deepEqual(await this.rbd.list(), []);
    assert.deepEqual(await this.rbd.listTrash(), []);
    // The OSDs drop removed snapshots in their own time.
    for (const name of await this.objects()) await assert.rejects(this.rbd.pool.stat(name), { code: 'ENOENT' }, name);
  }

  /** Opens an image in librbd, in another process. `call` evaluates Python, in which it is `image`. */
  async librbd(name: string) {
    const script = join(projectRoot, 'test/harness/librbd-peer.py');
    const python = process.env.CEPHLET_TEST_CEPH_PYTHON ?? '/usr/bin/python3';
    const command = this.cluster.command(python, script, this.pool, this.namespace, name);
    const child = start(command, { stdio: ['pipe', 'pipe', 'inherit'] });
    this.#cleanups.push(() => stop(child, 'SIGKILL'));
    const lines = createInterface({ input: child.stdout! })[Symbol.asyncIterator]();
    const call = async (expression: string) => {
      child.stdin!.write(`${expression}\n`);
      const line = await lines.next();
      if (line.done) throw new Error(`librbd ended during ${expression}`);
      const { value, error } = JSON.parse(line.value);
      if (error) throw new Error(error);
      return value;
    };
    return {
      child,
      call,
      globalId: await call('cluster.get_instance_id()'),
      fill: (offset: number, length: number, byte: number) =>
        call(`image.write(bytes([${byte}]) * ${length}, ${offset})`),
      read: async (offset: number, length: number) =>
        Buffer.from(await call(`image.read(${offset}, ${length}).hex()`), 'hex'),
      ownsLock: () => call('image.is_exclusive_lock_owner()'),
      close: () => (child.stdin!.end(), once(child, 'exit')),
    };
  }
}
