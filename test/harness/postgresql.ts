/** Debian's PostgreSQL as the user nobody, with a socket in a directory of the test's and no TCP port. */
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { attempt, eventually, run, start } from './process.js';

export const NOBODY = 65_534;

export const postgresCommand = (program: string, ...args: string[]) => [
  // A change of user clears the signal that ends a program with its parent.
  ...['setpriv', `--reuid=${NOBODY}`, `--regid=${NOBODY}`, '--clear-groups', '--pdeathsig=KILL'],
  ...[`/usr/lib/postgresql/15/bin/${program}`, ...args],
];

/** The user nobody may not be allowed into the test's working directory. */
export const POSTGRES_OPTIONS = { cwd: '/', env: { LC_ALL: 'C' }, timeoutMs: 600_000 };

/** With so little memory and log, pages go to the file system and come back from it all the time. */
const SETTINGS = ['listen_addresses=', 'shared_buffers=1MB', 'min_wal_size=2MB', 'max_wal_size=8MB', 'autovacuum=off'];

export class PostgresServer {
  log = '';
  readonly #child;
  readonly #closed;

  /** A crash leaves no process and no shared memory, since the server has namespaces of its own for both. */
  constructor(
    data: string,
    private readonly sockets: string,
  ) {
    const settings = [...SETTINGS, 'dynamic_shared_memory_type=sysv'].flatMap((setting) => ['-c', setting]);
    const server = postgresCommand('postgres', '-D', data, '-k', sockets, ...settings);
    const { cwd, env } = POSTGRES_OPTIONS;
    this.#child = start(['unshare', '--pid', '--ipc', '--kill-child', ...server], {
      cwd,
      env,
      stdio: ['ignore', 'ignore', 'pipe'],
    });
    this.#child.stderr!.on('data', (chunk) => (this.log += chunk));
    this.#closed = once(this.#child, 'close');
  }

  async ready() {
    const isReady = () => this.log.includes('ready to accept connections');
    await eventually('PostgreSQL to start', () => isReady() || this.#child.stderr!.closed, POSTGRES_OPTIONS.timeoutMs);
    assert.ok(isReady(), this.log);
  }

  async query(sql: string) {
    return (await run(this.#client('psql', '-XAtc', sql), POSTGRES_OPTIONS)).trim();
  }

  async pgbench(...args: string[]) {
    const { status, stdout, stderr } = await attempt(this.#client('pgbench', ...args), POSTGRES_OPTIONS);
    return { status, output: `${stdout.toString()}${stderr}` };
  }

  async crash() {
    this.#child.kill('SIGKILL');
    await this.#closed;
  }

  /** Writes a checkpoint, and ends. */
  async shutDown() {
    process.kill(Number(await run(['pgrep', '--parent', `${this.#child.pid}`])), 'SIGINT');
    await this.#closed;
    assert.match(this.log, /database system is shut down/);
  }

  #client(program: string, ...args: string[]) {
    return postgresCommand(program, '-h', this.sockets, ...args, 'postgres');
  }
}
