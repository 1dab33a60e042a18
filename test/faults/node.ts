/** A Kubernetes node as the harness sees it: an agent, an engine and both node plugins, behind a link that can be cut. */
import type { ChildProcess } from 'node:child_process';
import { closeSync, existsSync, openSync } from 'node:fs';
import { mkdir, mkdtemp } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { EngineClient } from '../../src/engine/client.js';
import { Rpc } from '../../src/engine/control/rpc.js';
import { EngineProcess } from '../harness/engine.js';
import type { Guest, GuestNetwork } from '../harness/guest.js';
import { removeLeftovers } from '../harness/leftovers.js';
import { run, start, stop } from '../harness/process.js';
import type { Orders } from './agent.js';
import { fileLink } from './file-link.js';

const ORDER_TIMEOUT_MS = 240_000;

export interface Place {
  network: GuestNetwork;
  /** Shared by all nodes. It holds config.json, the journals and the logs. */
  directory: string;
}

/** A network namespace with an address on the cluster's bridge. */
export class Host {
  readonly netns: string;
  readonly link: string;

  constructor(
    private readonly network: GuestNetwork,
    private readonly number: number,
  ) {
    this.netns = `${network.netns}-${number}`;
    this.link = `veth${number}`;
  }

  get wrapper() {
    return ['nsenter', `--net=/run/netns/${this.netns}`];
  }

  async create() {
    await run(['ip', 'netns', 'add', this.netns]);
    await this.network.ip('link', 'add', this.link, 'type', 'veth', 'peer', 'name', 'eth0', 'netns', this.netns);
    await this.network.ip('link', 'set', this.link, 'master', 'br0', 'up');
    await this.#ip('addr', 'add', `10.77.0.${this.number}/24`, 'dev', 'eth0');
    await this.#ip('link', 'set', 'eth0', 'up');
  }

  /** Runs `meanwhile` while nothing from here reaches these ports. */
  async without(ports: number[], meanwhile: () => Promise<unknown>) {
    const rules = (verb: string) =>
      Promise.all(ports.map((port) => this.#ip('rule', verb, 'ipproto', 'tcp', 'dport', `${port}`, 'unreachable')));
    await rules('add');
    await meanwhile().finally(() => rules('del'));
  }

  remove() {
    return run(['ip', 'netns', 'del', this.netns]);
  }

  #ip(...args: string[]) {
    return run(['ip', '-n', this.netns, ...args]);
  }
}

export abstract class Node {
  /** How its kernel attaches images. */
  abstract readonly transport: 'nbd' | 'loop';
  /** For sockets, state and mount points. */
  abstract readonly runDirectory: string;
  /** Its port on the bridge. */
  protected abstract readonly link: string;
  #agent: Rpc | undefined;

  constructor(
    readonly name: string,
    protected readonly place: Place,
  ) {}

  abstract remove(): Promise<void>;
  protected abstract launch(command: string[], logFile: string): Promise<void>;

  order<Order extends keyof Orders>(order: Order, ...args: Parameters<Orders[Order]>) {
    const signal = AbortSignal.timeout(ORDER_TIMEOUT_MS);
    return this.#agent!.call<Awaited<ReturnType<Orders[Order]>>>(order, args, { signal });
  }

  /** Runs a program that is meant to take `seconds`. */
  runFor(seconds: number, command: string[]) {
    const timeoutMs = seconds * 1000 + ORDER_TIMEOUT_MS;
    return this.#agent!.call<string>('run', [command, { timeoutMs }], { signal: AbortSignal.timeout(timeoutMs) });
  }

  async start() {
    const { directory } = this.place;
    const mailbox = await mkdtemp(join(directory, 'mailbox-'));
    const agent = [process.execPath, '--import', 'tsx', new URL('agent.ts', import.meta.url).pathname];
    const args = [this.name, mailbox, this.runDirectory, join(directory, 'config.json')];
    const environment = ['env', 'CEPHLET_TEST_LOG=1', `TMPDIR=${tmpdir()}`];
    await this.launch([...environment, ...agent, ...args], join(directory, 'logs', `${this.name}.log`));
    this.#agent = new Rpc(fileLink(mailbox, 'harness'), `node ${this.name}`);
    await Promise.all([
      this.order('startEngine'),
      this.order('startPlugin', 'rbd'),
      this.order('startPlugin', 'cephfs'),
    ]);
  }

  /** Runs `meanwhile` while every packet to or from the node is dropped, with no word to either side. */
  async cutOff<T>(meanwhile: () => Promise<T>) {
    const { network } = this.place;
    await network.ip('link', 'set', this.link, 'nomaster');
    return meanwhile().finally(() => network.ip('link', 'set', this.link, 'master', 'br0'));
  }

  protected hangUp() {
    this.#agent?.close();
  }
}

/** Uses this machine's kernel, in a network namespace. */
export class HostNode extends Node {
  get transport() {
    return existsSync('/sys/module/nbd') ? 'nbd' : 'loop';
  }

  readonly runDirectory = join(this.place.directory, this.name);
  readonly host = new Host(this.place.network, 3);
  protected readonly link = this.host.link;
  #process: ChildProcess | undefined;

  protected async launch(command: string[], logFile: string) {
    await this.host.create();
    const log = openSync(logFile, 'a');
    this.#process = start([...this.host.wrapper, ...command], { stdio: ['ignore', log, log] });
    closeSync(log);
  }

  async remove() {
    this.hangUp();
    if (!this.#process) return;
    await stop(this.#process, 'SIGKILL');
    await removeLeftovers(this.runDirectory);
    await this.#detachAll();
    await this.host.remove();
  }

  /** After a failed run. Only an engine knows which loop devices were the node's. */
  async #detachAll() {
    const stateDirectory = join(this.runDirectory, 'state');
    const [engine, client] = [new EngineProcess(stateDirectory, {}), new EngineClient(stateDirectory)];
    await engine.logged('the engine is ready');
    for (const { volumeId } of await client.list()) await client.detach(volumeId);
    await engine.kill();
  }
}

/** Has a kernel of its own, with NBD and a power switch. */
export class GuestNode extends Node {
  readonly transport = 'nbd';
  readonly runDirectory = '/run/node';
  protected readonly link = 'tap2';
  /** The guest can have sockets only in its memory, so this stands in for its disk across a reboot. */
  readonly #disk = join(this.place.directory, `${this.name}-disk`);
  #guest: Guest | undefined;

  protected async launch(command: string[], logFile: string) {
    await mkdir(this.#disk, { recursive: true });
    this.#guest = await this.place.network.boot({ number: 2, memory: '2G' });
    await this.#guest.run(['cp', '-aT', this.#disk, this.runDirectory]);
    await this.#guest.start(['bash', '-c', 'exec "$@" &>>"$0"', logFile, ...command]);
  }

  async reboot() {
    await this.#guest!.run(
      `rm -rf '${this.#disk}/state'; tar -cC ${this.runDirectory} state | tar -xC '${this.#disk}'`,
    );
    await this.remove();
    await this.start();
  }

  async remove() {
    this.hangUp();
    await this.#guest?.cutPower();
  }
}
