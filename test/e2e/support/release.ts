import { appendFile, mkdir } from 'node:fs/promises';
import { join } from 'node:path';
import { attempt, projectRoot, run } from '../../harness/process.js';
import { logDirectory } from '../cluster/daemons.js';
import { Kubectl, PATIENCE_MS } from './kubectl.js';

const NAME = 'cephlet-e2e';
type Component = 'controller' | 'node' | 'engine';

/** The chart's installation. */
export class Release {
  readonly kubectl = new Kubectl(NAME);

  constructor(
    private readonly values: object,
    private readonly valuesFile: string | undefined,
  ) {}

  /** Installs or upgrades, and waits until every pod is of that revision and ready. */
  async deploy(overrides: object = {}) {
    const files = ['--values=-', ...(this.valuesFile ? [`--values=${this.valuesFile}`] : [])];
    await this.#helm(
      ['upgrade', '--install', '--create-namespace', NAME, join(projectRoot, 'charts/cephlet'), ...files],
      {
        ...this.values,
        ...overrides,
      },
    );
    await this.settle();
  }

  async settle() {
    await this.kubectl.run('rollout', 'status', 'daemonset,deployment');
    await this.kubectl.wait('condition=Ready', 'pods', '--all');
  }

  async uninstall() {
    await this.#helm(['uninstall', NAME]);
    await this.kubectl.run('delete', 'namespace', NAME, '--wait=false');
  }

  pods(component?: Component, node?: string) {
    return this.kubectl.list(
      'pods',
      ...(component ? [`--selector=app.kubernetes.io/component=${component}`] : []),
      ...(node ? [`--field-selector=spec.nodeName=${node}`] : []),
    );
  }

  async logs(pod: string) {
    const command = this.kubectl.command('logs', pod, '--all-containers', '--prefix', '--ignore-errors');
    return (await attempt(command, { timeoutMs: 30_000 })).stdout.toString();
  }

  async saveLogs(label: string) {
    await mkdir(logDirectory, { recursive: true });
    const save = async (pod: string) => appendFile(join(logDirectory, `${label}-${pod}.log`), await this.logs(pod));
    await Promise.all((await this.pods()).map(({ metadata }) => save(metadata.name)));
  }

  // The values hold the key, so they go through no file and no argument.
  #helm(args: string[], values: object = {}) {
    return run(['helm', `--namespace=${NAME}`, ...args], { input: JSON.stringify(values), timeoutMs: PATIENCE_MS });
  }
}
