/**
 * Guests with a Linux kernel of their own, for what this machine's kernel may lack: `nbd`, a power switch, and the
 * behaviour of an older release. A guest sees the host's files read-write, but /dev, /run and /mnt are its own, and
 * sockets work only there.
 */
import { spawnSync, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, existsSync, openSync, readFileSync, rmSync } from 'node:fs';
import { mkdir, mkdtemp, readFile, rename, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { uniqueName } from './cluster.js';
import { GUEST_KERNELS, type GuestKernel, type KernelName } from './guest-kernels.js';
import { eventually, run, start } from './process.js';

const quote = (word: string) => `'${word.replaceAll("'", `'\\''`)}'`;

/** A network namespace with a bridge. Start the cluster in it: `startCluster({ netns, host })`. */
export class GuestNetwork {
  readonly netns = uniqueName('cephlet');
  readonly host = '10.77.0.1';
  readonly #guests = new Set<Guest>();

  // Also at exit, so that a test file that fails before its hooks leaves nothing behind.
  readonly #removeFiles = () => {
    for (const { directory } of this.#guests) rmSync(directory, { recursive: true, force: true, maxRetries: 5 });
    spawnSync('ip', ['netns', 'del', this.netns]);
  };

  static async create() {
    const network = new GuestNetwork();
    await run(['ip', 'netns', 'add', network.netns]);
    process.once('exit', network.#removeFiles);
    await network.ip('link', 'set', 'lo', 'up');
    await network.ip('link', 'add', 'br0', 'up', 'type', 'bridge');
    await network.ip('addr', 'add', `${network.host}/24`, 'dev', 'br0');
    return network;
  }

  ip(...args: string[]) {
    return run(['ip', '-n', this.netns, ...args]);
  }

  /** The command line that runs a program of the host inside the namespace. */
  command(...command: string[]) {
    return ['nsenter', `--net=/run/netns/${this.netns}`, ...command];
  }

  /** Boots a guest at 10.77.0.`number`. The number of a guest whose power was cut may be booted again. */
  async boot({ number = 2, memory = '1G', modules = ['nbd', 'fuse', 'loop'], kernel = '6.1-uml' }: GuestOptions = {}) {
    const tap = `tap${number}`;
    if (!(await this.ip('link')).includes(` ${tap}:`)) await this.ip('tuntap', 'add', tap, 'mode', 'tap');
    await this.ip('link', 'set', tap, 'master', 'br0', 'up');
    const guest = new Guest(`10.77.0.${number}`, await mkdtemp(join(tmpdir(), 'cephlet-guest-')));
    this.#guests.add(guest);
    await guest.powerOn(this, { tap, memory, modules, number, kernel });
    return guest;
  }

  /** Cuts every guest's power, and removes their files and the namespace. */
  async remove() {
    for (const guest of this.#guests) await guest.cutPower();
    process.off('exit', this.#removeFiles);
    this.#removeFiles();
  }
}

export interface GuestOptions {
  /** From 2 to 254. */
  number?: number;
  memory?: string;
  modules?: string[];
  kernel?: KernelName;
}

export interface GuestJob {
  /** The host's file that gets the job's output, of both kinds. */
  outputFile: string;
  /** Waits for the job's end. */
  finished(timeoutMs?: number): Promise<{ status: number; output: string }>;
}

export class Guest {
  #kernel: ChildProcess | undefined;
  #jobs = 0;
  #queue = Promise.resolve();

  constructor(
    readonly address: string,
    /** Shared by host and guest, and removed with the network. */
    readonly directory: string,
  ) {}

  async powerOn(network: GuestNetwork, options: Required<GuestOptions> & { tap: string }) {
    const { tap, memory, modules, number } = options;
    const kernel = GUEST_KERNELS[options.kernel];
    const init = join(this.directory, 'init');
    await mkdir(join(this.directory, 'jobs'));
    await writeFile(init, this.#initScript(kernel, modules, network.host), { mode: 0o755 });
    const mac = `02:00:00:00:00:${number.toString(16).padStart(2, '0')}`;
    const command = await kernel.command({ directory: this.directory, init, memory, tap, mac });
    const console = openSync(join(this.directory, 'console'), 'a');
    // A user-mode kernel is many host processes. In a PID namespace of their own, all of them end with the first.
    const contained = ['unshare', '--pid', '--kill-child', 'setsid', ...command];
    this.#kernel = start(network.command(...contained), { stdio: ['ignore', console, console] });
    closeSync(console);
    await this.run('true');
  }

  /** The kernel's messages so far. */
  get console() {
    return readFileSync(join(this.directory, 'console'), 'utf8');
  }

  /** Starts a bash script (with `set -euo pipefail`) or a command in the guest, and does not wait for it. */
  async start(script: string | readonly string[]): Promise<GuestJob> {
    const job = join(this.directory, 'jobs', `${++this.#jobs}`);
    const text = typeof script === 'string' ? script : `exec ${script.map(quote).join(' ')}`;
    // The guest takes jobs by number, so they must appear whole and in order.
    await (this.#queue = this.#queue.then(async () => {
      await writeFile(`${job}.new`, `${text}\n`);
      await rename(`${job}.new`, `${job}.sh`);
    }));
    const finished = async (timeoutMs = 180_000) => {
      const ended = () => existsSync(`${job}.status`);
      await eventually(`the guest to finish: ${text}`, () => ended() || !this.#running, timeoutMs);
      if (!ended()) throw new Error(`the guest went down during: ${text}\n${this.console.slice(-4000)}`);
      return { status: Number(await readFile(`${job}.status`, 'utf8')), output: await readFile(`${job}.out`, 'utf8') };
    };
    return { outputFile: `${job}.out`, finished };
  }

  /** The output of a script or command that must succeed. */
  async run(script: string | readonly string[], { timeoutMs }: { timeoutMs?: number } = {}) {
    const { status, output } = await (await this.start(script)).finished(timeoutMs);
    if (status !== 0) throw new Error(`in the guest, ${script.toString()} ended with ${status}:\n${output}`);
    return output;
  }

  /** Stops the kernel at once. Nothing is flushed, and its peers are told nothing. */
  async cutPower() {
    if (!this.#running) return;
    this.#kernel!.kill('SIGKILL');
    await once(this.#kernel!, 'exit');
  }

  /** The process to kill for a power cut from outside this one, while the guest runs. */
  get pid() {
    return this.#running ? this.#kernel!.pid : undefined;
  }

  get #running() {
    return this.#kernel?.exitCode === null && this.#kernel.signalCode === null;
  }

  #initScript({ device, modules: moduleFiles, prepare = [] }: GuestKernel, modules: string[], gateway: string) {
    return `#!/bin/bash
export PATH=${quote(process.env.PATH!)} HOME=/run MODPROBE_OPTIONS='-d /run'
mount -t proc proc /proc; mount -t sysfs sys /sys; mount -t tmpfs run /run; mount -t tmpfs mnt /mnt
ln -s /proc/self/fd /dev/fd; mkdir /dev/shm; mount -t tmpfs shm /dev/shm
mkdir -p /run/lib; ln -s ${quote(moduleFiles)} /run/lib/modules
printf '#!/bin/sh\\nexec /sbin/modprobe -d /run "$@"\\n' >/run/modprobe; chmod +x /run/modprobe
echo /run/modprobe >/proc/sys/kernel/modprobe
${modules.length > 0 ? `modprobe -a ${modules.map(quote).join(' ')}` : ''}
ip link set lo up; ip addr add ${this.address}/24 dev ${device}; ip link set ${device} up; ip route add default via ${gateway}
${prepare.map(quote).join(' ')}
cd ${quote(process.cwd())}
mkfifo /run/never; exec 9<>/run/never
for ((number = 1; ; number++)); do
  job=${quote(join(this.directory, 'jobs'))}/$number
  until [[ -e $job.sh ]]; do read -rt 0.05 -u 9; done
  (bash -euo pipefail "$job.sh" </dev/null &>"$job.out" 9>&-; echo $? >"$job.end"; sync "$job.out" "$job.end"; mv "$job.end" "$job.status") &
done
`;
  }
}
