/** Runs on a node, in place of its kubelet and container runtime: `agent.ts NAME MAILBOX RUN_DIRECTORY CONFIG`. */
import type { ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { EngineClient } from '../../src/engine/client.js';
import { Rpc } from '../../src/engine/control/rpc.js';
import { CsiClient, StatusError } from '../harness/csi-client.js';
import { EngineProcess } from '../harness/engine.js';
import { cephletCommand, run, start, stop } from '../harness/process.js';
import { fileLink } from './file-link.js';
import type { Usage } from './usage.js';

const [name, mailbox, directory, config] = process.argv.slice(2);
const stateDirectory = join(directory, 'state');
mkdirSync(stateDirectory, { recursive: true });

let engine: EngineProcess | undefined;
const plugins = new Map<string, { child: ChildProcess; client: CsiClient }>();
const writers = new Map<string, { child: ChildProcess; ended: Promise<unknown> }>();

function usageOf(role: string, pid: number): Usage {
  const [, kib] = /^VmRSS:\s*(\d+)/m.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))!;
  return { role, pid, mib: Number(kib) / 1024, descriptors: readdirSync(`/proc/${pid}/fd`).length };
}

const orders = {
  /** If an engine runs, the new one takes over from it. */
  async startEngine() {
    const previous = engine;
    engine = new EngineProcess(stateDirectory, {});
    await engine.logged('the engine is ready');
    if (!previous?.running) return previous?.keeper.exitCode;
    return (await once(previous.keeper, 'exit'))[0] as number;
  },

  killEngine: () => engine!.kill(),

  killWorker: () => engine!.killWorker(),

  status: (volumeId: string) => new EngineClient(stateDirectory).status(volumeId),

  /** Ends the plugin that runs, if one does. */
  async startPlugin(type: string, signal: NodeJS.Signals = 'SIGKILL') {
    const previous = plugins.get(type);
    previous?.client.close();
    if (previous) await stop(previous.child, signal);
    const socket = join(directory, `${type}.sock`);
    const flags = { type, endpoint: `unix://${socket}`, nodeid: name, config, 'state-dir': stateDirectory };
    const command = ['csi', '--nodeserver', ...Object.entries(flags).map(([flag, value]) => `--${flag}=${value}`)];
    const child = start([...cephletCommand, ...command], { stdio: ['ignore', 'ignore', 'pipe'] });
    await new Promise((resolve, reject) => {
      child.on('exit', () => reject(new Error(`the ${type} plugin did not start`)));
      createInterface(child.stderr!).on('line', (line) => {
        console.error(line);
        if (line.includes('serving CSI')) resolve(line);
      });
    });
    plugins.set(type, { child, client: new CsiClient(socket) });
  },

  /** An error's `code` is the gRPC status. */
  async csi(type: string, ...call: Parameters<CsiClient['call']>): Promise<any> {
    try {
      return await plugins.get(type)!.client.call(...call);
    } catch (error) {
      throw error instanceof StatusError ? Object.assign(error, { code: error.status }) : error;
    }
  },

  startWriter(volume: string, ...args: string[]) {
    const script = new URL('writer.py', import.meta.url).pathname;
    const child = start(['/usr/bin/python3', script, volume, ...args], { stdio: ['pipe', 'inherit', 'inherit'] });
    writers.set(volume, { child, ended: once(child, 'exit') });
  },

  /** Does not wait, since a writer on a dead device cannot even be killed until the device is detached. */
  killWriter: (volume: string) => void writers.get(volume)?.child.kill('SIGKILL'),

  async endWriter(volume: string) {
    writers.get(volume)?.child.stdin!.end();
    await writers.get(volume)?.ended;
  },

  usage: () => [
    usageOf('keeper', engine!.keeper.pid!),
    usageOf('worker', engine!.workerPid),
    ...Array.from(plugins, ([type, { child }]) => usageOf(`${type} plugin`, child.pid!)),
  ],

  run,
};

export type Orders = typeof orders;

const handlers = Object.entries<(...args: any[]) => unknown>(orders).map(([order, obey]) => [
  order,
  (args: unknown[]) => obey(...args),
]);
await new Rpc(fileLink(mailbox, 'node'), 'the harness', Object.fromEntries(handlers)).closed;
