import type { ChildProcess } from 'node:child_process';
import { closeSync, mkdirSync, openSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { projectRoot, run, start, stop } from '../../harness/process.js';
import { toolsModule } from './prerequisites.js';

/** Outlives the run, so that a failure can be looked into. */
export const logDirectory = join(projectRoot, 'build/e2e');

/** Kubernetes' programs that run on this machine, each with a log file. */
export class Daemons {
  readonly #children: ChildProcess[] = [];

  /** `prefix` is the command that puts a program where the API server is in reach. */
  constructor(
    readonly kubeconfig: string,
    private readonly prefix: string[] = [],
  ) {
    rmSync(logDirectory, { recursive: true, force: true });
    mkdirSync(logDirectory, { recursive: true });
  }

  start(program: string, flags: Record<string, string | number | boolean>) {
    const log = openSync(join(logDirectory, `${program}.log`), 'w');
    const args = Object.entries(flags).map(([name, value]) => `--${name}=${value}`);
    const child = start([...this.prefix, program, ...args], { stdio: ['ignore', log, log] });
    this.#children.push(child);
    child.on('exit', (status) => {
      if (child.killed) return;
      console.error(`${program} ended with ${status}: see its log in ${logDirectory}`);
      // The run cannot succeed now, and an interrupt makes it clean up.
      process.kill(process.pid, 'SIGINT');
    });
    closeSync(log);
  }

  kubectl(...args: string[]) {
    return run([...this.prefix, 'kubectl', `--kubeconfig=${this.kubeconfig}`, ...args], { timeoutMs: 900_000 });
  }

  /** The CRDs and their controller, which a Kubernetes distribution brings and a CSI driver does not. */
  async addSnapshotApi() {
    const client = 'github.com/kubernetes-csi/external-snapshotter/client/v8';
    const { Dir } = JSON.parse(await run(['go', 'mod', 'download', '-json', client], { cwd: toolsModule }));
    await this.kubectl('create', '--kustomize', join(Dir, 'config/crd'));
    this.start('snapshot-controller', { kubeconfig: this.kubeconfig, 'retry-interval-max': '10s' });
  }

  async stop() {
    await Promise.all(this.#children.map((child) => stop(child, 'SIGKILL')));
  }
}
