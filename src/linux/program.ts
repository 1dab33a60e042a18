import { spawn } from 'node:child_process';
import { once } from 'node:events';
import type { Readable } from 'node:stream';
import { CephError, hasCode } from '../ceph/support/errors.js';
import { redact } from '../ceph/support/redact.js';
import type { CallOptions } from '../ceph/support/wait.js';
import { abandonable } from './system-call.js';

const KEPT_CHARACTERS = 256 * 1024;
const QUOTED_CHARACTERS = 2000;

export interface ProgramOptions extends CallOptions {
  /** The exit statuses that are not failures. Only 0, unless given. */
  accept?: readonly number[];
  /** Parts of the arguments that no message may repeat. */
  hidden?: readonly string[];
}

export interface ProgramResult {
  status: number;
  stdout: string;
  stderr: string;
}

function collect(stream: Readable): () => string {
  let text = '';
  stream.setEncoding('utf8').on('data', (chunk: string) => (text = (text + chunk).slice(-KEPT_CHARACTERS)));
  return () => text;
}

/** Runs a program with no shell and no input. An abort kills it. A failure is EIO, and quotes what it printed. */
export function runProgram(
  command: readonly [program: string, ...args: string[]],
  { accept = [0], hidden, signal }: ProgramOptions = {},
): Promise<ProgramResult> {
  const [program, ...args] = command;
  const line = `${program} ${redact(args.join(' '), hidden)}`.trim();
  return abandonable(`${line} to finish`, signal, async () => {
    const env = { ...process.env, LC_ALL: 'C', PATH: `${process.env.PATH ?? '/usr/bin:/bin'}:/usr/sbin:/sbin` };
    const child = spawn(program, args, { env, stdio: ['ignore', 'pipe', 'pipe'], signal, killSignal: 'SIGKILL' });
    await once(child, 'spawn').catch((cause: Error) => {
      if (hasCode(cause, 'ENOENT'))
        throw new CephError('ENOEXEC', `cannot run ${program}: it is not installed`, { cause });
      throw new CephError('EIO', `cannot run ${program}: ${cause.message}`, { cause });
    });
    const [stdout, stderr] = [collect(child.stdout), collect(child.stderr)];
    const [status, killedBy] = (await once(child, 'close')) as [number | null, string | null];
    if (status !== null && accept.includes(status)) return { status, stdout: stdout(), stderr: stderr() };
    const outcome = status === null ? `was killed by ${killedBy}` : `failed with status ${status}`;
    const output = [stderr(), stdout()]
      .map((text) => redact(text, hidden).trim().slice(0, QUOTED_CHARACTERS))
      .filter(Boolean);
    throw new CephError('EIO', [`${line} ${outcome}`, ...output].join(': '));
  });
}
