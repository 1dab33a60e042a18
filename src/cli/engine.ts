import { rmSync, writeFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { Command, InvalidArgumentError, Option } from 'commander';
import type { Log } from '../ceph/support/log.js';
import { createLog, withLogOption, type LogOptions } from './log.js';
import { stopSignal } from './stop-signal.js';

const MOST_WORKERS = 64;
const ABSENT_SECONDS = 5;
/** Requests die young, so a larger young generation saves no work. It would be a quarter of the engine's memory. */
const WORKER_NODE_FLAGS = ['--max-semi-space-size=4'];

interface Flags extends LogOptions {
  stateDir: string;
  readyFile?: string;
  linger?: boolean;
  workers: number;
  worker?: boolean;
}

export function stateDirectoryOption(): Option {
  return new Option('--state-dir <directory>', "the engine's state directory").default('/var/lib/cephlet');
}

export function engineCommand(): Command {
  return withLogOption(new Command('engine'))
    .description("serve this node's volumes, taking them over from an engine that is running")
    .addOption(stateDirectoryOption())
    .option('--workers <count>', 'how many processes share the volumes; each uses up to one core', workerCount, 1)
    .option('--ready-file <file>', 'create this file once this engine has all the volumes')
    .option('--linger', 'after handing the volumes over, stay until a signal comes or no engine runs')
    .addOption(new Option('--worker').hideHelp())
    .action(async (flags: Flags) => {
      const stateDirectory = resolve(flags.stateDir);
      if (!flags.worker) return runKeeper(stateDirectory, flags, createLog(flags));
      const { runWorker } = await import('../engine/worker/worker.js');
      await runWorker(stateDirectory, createLog(flags));
    });
}

function workerCount(text: string): number {
  if (/^[1-9]\d*$/.test(text) && Number(text) <= MOST_WORKERS) return Number(text);
  throw new InvalidArgumentError(`Use a whole number from 1 to ${MOST_WORKERS}.`);
}

async function runKeeper(stateDirectory: string, flags: Flags, log: Log): Promise<void> {
  const { readyFile, linger, logLevel } = flags;
  if (process.getuid?.() !== 0) throw new Error('the engine must run as root');
  if (readyFile) rmSync(readyFile, { force: true });
  // Every mount on the node ends with this process, so a bug in one call must not end it.
  process.on('uncaughtException', (error) => log.error({ error: error.stack }, 'the keeper met an unexpected error'));
  const firstSignal = stopSignal();
  const secondSignal = firstSignal.then(stopSignal);
  // Before the keeper's modules load, since it is loading them that makes the heap grow.
  const { tuneMemoryForWaiting } = await import('../linux/index.js');
  tuneMemoryForWaiting();
  const { Keeper } = await import('../engine/keeper/keeper.js');
  const program = [...WORKER_NODE_FLAGS, ...process.execArgv, ...process.argv.slice(1, 2)];
  const options = ['--worker', '--state-dir', stateDirectory, '--log-level', logLevel];
  const keeper = new Keeper({
    stateDirectory,
    workers: { command: [process.execPath, ...program, 'engine', ...options], size: flags.workers },
    log,
  });
  try {
    const started = keeper.start().then(() => {
      if (readyFile) writeFileSync(readyFile, '');
      log.info({ stateDirectory }, 'the engine is ready');
    });
    await Promise.race([
      started
        .then(() => keeper.handedOver)
        .then(() => (linger ? Promise.race([firstSignal, untilNoEngine(stateDirectory)]) : undefined)),
      firstSignal.then(() => Promise.race([keeper.idle(), secondSignal.then(() => keeper.flush())])),
    ]);
  } finally {
    keeper.close();
  }
  process.exit(0);
}

/** A successor that died in a pod which is being deleted never comes back, so this engine has to start again. */
async function untilNoEngine(stateDirectory: string): Promise<void> {
  const engine = new (await import('../engine/client.js')).EngineClient(stateDirectory);
  for (let missed = 0; missed < ABSENT_SECONDS; missed = engine.isListening ? 0 : missed + 1) await delay(1000);
}
