import { spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';

export const projectRoot = fileURLToPath(new URL('../..', import.meta.url));

/** The built program, as a command and its first argument. */
export const cephletCommand = [process.execPath, join(projectRoot, 'dist/cli/main.js')];

/** Where scripts/setup.sh puts the outside suites that it builds. */
export const toolsDirectory = join(process.env.XDG_CACHE_HOME ?? join(homedir(), '.cache'), 'cephlet/bin');

export interface RunOptions {
  input?: string | Buffer;
  env?: NodeJS.ProcessEnv;
  cwd?: string;
  timeoutMs?: number;
}

/** Starts a program that the kernel ends if this process dies, so that a crashed test leaves no daemon. */
export function start(command: readonly string[], options: Parameters<typeof spawn>[2] = {}) {
  const env = { ...process.env, PATH: `${toolsDirectory}:${process.env.PATH}`, ...options.env };
  return spawn('setpriv', ['--pdeathsig', 'KILL', '--', ...command], { ...options, env });
}

/** Signals a child and waits until it is gone. */
export async function stop(child: ChildProcess, signal: NodeJS.Signals = 'SIGTERM') {
  if (child.exitCode !== null || child.signalCode !== null) return;
  child.kill(signal);
  await once(child, 'exit');
}

/** Runs a program to its end, whatever its exit status. */
export async function attempt(command: readonly string[], { input, env, cwd, timeoutMs = 180_000 }: RunOptions = {}) {
  const child = start(command, { env, cwd, timeout: timeoutMs, killSignal: 'SIGKILL' });
  const stdout: Buffer[] = [];
  const stderr: Buffer[] = [];
  child.stdout!.on('data', (chunk) => stdout.push(chunk));
  child.stderr!.on('data', (chunk) => stderr.push(chunk));
  // A program may exit without reading its input; its status tells the story.
  child.stdin!.on('error', () => {}).end(input);
  const [code, signal] = await once(child, 'close');
  return { status: code ?? signal, stdout: Buffer.concat(stdout), stderr: Buffer.concat(stderr).toString() };
}

/** The output of a program that must succeed. */
export async function runForBytes(command: readonly string[], options?: RunOptions) {
  const { status, stdout, stderr } = await attempt(command, options);
  if (status !== 0)
    throw new Error(`${command.join(' ')} ended with ${status}:\n${stdout.subarray(-4000).toString()}${stderr}`);
  return stdout;
}

export async function run(command: readonly string[], options?: RunOptions) {
  return (await runForBytes(command, options)).toString();
}

/** Tries until `check` returns something truthy without throwing, and returns that. */
export async function eventually<T>(what: string, check: () => T | Promise<T>, timeoutMs = 120_000) {
  const deadline = Date.now() + timeoutMs;
  for (let pause = 20; ; pause = Math.min(pause * 2, 500)) {
    let cause;
    try {
      const value = await check();
      if (value) return value;
    } catch (error) {
      cause = error;
    }
    if (Date.now() > deadline) throw new Error(`timed out waiting for ${what}`, { cause });
    await delay(pause);
  }
}
