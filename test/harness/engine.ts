import assert from 'node:assert/strict';
import type { ChildProcess } from 'node:child_process';
import { randomBytes, randomInt } from 'node:crypto';
import { constants } from 'node:fs';
import { mkdtemp, open, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { EngineClient, type Health } from '../../src/engine/client.js';
import type { Program } from './cephfs.js';
import { uniqueName, type Cluster } from './cluster.js';
import { cephletCommand, eventually, runForBytes, start, stop } from './process.js';

/** One `cephlet engine` process. */
export class EngineProcess {
  readonly keeper: ChildProcess;
  readonly lines: string[] = [];

  constructor(stateDirectory: string, { flags = [], wrapper = [] }: EngineOptions) {
    const command = [...wrapper, ...cephletCommand, 'engine', '--state-dir', stateDirectory, ...flags];
    this.keeper = start(command, { stdio: ['ignore', 'ignore', 'pipe'] });
    createInterface(this.keeper.stderr!).on('line', (line) => {
      this.lines.push(line);
      if (process.env.CEPHLET_TEST_LOG) console.error(line);
    });
  }

  get running() {
    return this.keeper.exitCode === null && this.keeper.signalCode === null;
  }

  /** The newest worker's. */
  get workerPid(): number {
    return JSON.parse(this.lines.findLast((line) => line.includes('started a worker'))!).workerPid;
  }

  async logged(text: string) {
    const found = () => this.lines.find((line) => line.includes(text));
    await eventually(`the engine to log "${text}"`, () => found() ?? this.keeper.stderr!.closed);
    assert.ok(found(), `the engine ended without logging "${text}":\n${this.lines.join('\n')}`);
  }

  /** Keeper and worker both: the worker ends with its keeper. */
  async kill() {
    await stop(this.keeper, 'SIGKILL');
    await eventually('the worker to end', () => this.keeper.stderr!.closed);
  }

  /** Resolves once the keeper has started another. */
  async killWorker() {
    const pid = this.workerPid;
    process.kill(pid, 'SIGKILL');
    await eventually('a new worker', () => this.workerPid !== pid);
  }

  /**
   * Kills the keeper during a call of `app`, and gives that call's outcome after `remedy`. The worker is stopped, and
   * so holds the kernel's connection as a killed one does while a thread of it is in an invalidation.
   */
  async strand(app: Program, remedy: () => Promise<unknown>) {
    const { keeper, workerPid } = this;
    process.kill(workerPid, 'SIGSTOP');
    try {
      let outcome: string | undefined;
      void app.outcome(`os.mkdir('never')`).then((code) => (outcome = code));
      await app.blocked();
      await stop(keeper, 'SIGKILL');
      await remedy();
      return await eventually('the call to end', () => outcome, 20_000);
    } finally {
      process.kill(workerPid, 'SIGKILL');
    }
  }
}

export interface EngineOptions {
  flags?: string[];
  /** A program that runs the engine, such as `unshare`. */
  wrapper?: string[];
}

/** A state directory, and the engines that a test runs on it. */
export class TestNode {
  readonly name = uniqueName('node');
  readonly client: EngineClient;
  readonly #engines: EngineProcess[] = [];

  private constructor(readonly directory: string) {
    this.client = new EngineClient(directory);
  }

  /** With a first engine that is ready. */
  static async start(options?: EngineOptions) {
    const node = new TestNode(await mkdtemp(join(tmpdir(), 'cephlet-engine-')));
    await node.startEngine(options);
    return node;
  }

  /** Those that run. */
  get engines() {
    return this.#engines.filter(({ running }) => running);
  }

  /** The newest that runs. */
  get engine() {
    return this.#engines.findLast(({ running }) => running)!;
  }

  spawnEngine(options: EngineOptions = {}) {
    const engine = new EngineProcess(this.directory, options);
    this.#engines.push(engine);
    return engine;
  }

  async startEngine(options?: EngineOptions) {
    const engine = this.spawnEngine(options);
    await engine.logged('the engine is ready');
    return engine;
  }

  async becomes(volumeId: string, health: Health) {
    return eventually(`${volumeId} to be ${health}`, async () => {
      const status = await this.client.status(volumeId);
      assert.equal(status?.health, health, status?.problem);
      return status;
    });
  }

  /** Volumes go as after a crash, so that even those that are stuck or in use leave nothing behind. */
  async remove() {
    const volumes = this.engine ? await this.client.list() : undefined;
    for (const engine of this.#engines) await engine.kill();
    if (volumes?.length !== 0) {
      const engine = await this.startEngine();
      for (const { volumeId } of await this.client.list()) await this.client.detach(volumeId);
      await engine.kill();
    }
    await rm(this.directory, { recursive: true });
  }
}

export const BLOCK_BYTES = 4096;

/** Writes through the page cache, and returns once the device has acknowledged it. */
export async function writeDevice(device: string, offset: number, data: Buffer) {
  const file = await open(device, constants.O_WRONLY | constants.O_DSYNC);
  await file.write(data, 0, data.length, offset).finally(() => file.close());
}

export function exportImage(cluster: Cluster, image: string) {
  return runForBytes(cluster.command('rbd', 'export', '--no-progress', image, '-'));
}

/** Keeps writing to the start of a blank device, and remembers what was acknowledged. */
export class BlockLoad {
  readonly acknowledged = Buffer.alloc(6 * 2 ** 20);
  /** The longest that a write has taken, in milliseconds. */
  longestMs = 0;
  #writes = 0;
  #stopping = false;
  readonly #done: Promise<unknown>;

  constructor(device: string) {
    // Fewer than Node has threads, so that the test can go on while these wait.
    this.#done = Promise.all([0, 1].map((lane) => this.#write(device, lane)));
    this.#done.catch(() => (this.#stopping = true));
  }

  /** Waits for some more writes. Throws if one has failed. */
  async progress() {
    const target = this.#writes + 20;
    await eventually('writes to go on', () => this.#writes >= target || this.#stopping);
    if (this.#stopping) await this.#done;
  }

  /** Throws if a write has failed. */
  async stop() {
    this.#stopping = true;
    await this.#done;
  }

  async verify(cluster: Cluster, image: string) {
    await this.stop();
    const stored = (await exportImage(cluster, image)).subarray(0, this.acknowledged.length);
    assert.ok(stored.equals(this.acknowledged), 'the image differs from what was acknowledged');
  }

  async #write(device: string, lane: number) {
    const file = await open(device, constants.O_WRONLY | constants.O_DSYNC);
    try {
      while (!this.#stopping) {
        const offset = (2 * randomInt(this.acknowledged.length / BLOCK_BYTES / 2) + lane) * BLOCK_BYTES;
        const data = randomBytes(BLOCK_BYTES);
        const since = performance.now();
        await file.write(data, 0, data.length, offset);
        this.longestMs = Math.max(this.longestMs, performance.now() - since);
        data.copy(this.acknowledged, offset);
        this.#writes++;
      }
    } finally {
      await file.close();
    }
  }
}
