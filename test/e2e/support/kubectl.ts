import { setTimeout as delay } from 'node:timers/promises';
import { eventually, run } from '../../harness/process.js';

/** The longest that any one step may take. A slow node needs a minute to start a pod, and more when it is busy. */
export const PATIENCE_MS = 900_000;

/** kubectl, in one namespace of the cluster that KUBECONFIG names. */
export class Kubectl {
  constructor(readonly namespace: string) {}

  command(...args: string[]) {
    return ['kubectl', `--namespace=${this.namespace}`, ...args];
  }

  run(...args: string[]) {
    return run(this.command(...args), { timeoutMs: PATIENCE_MS });
  }

  async get(...args: string[]) {
    return JSON.parse(await this.run('get', ...args, '--output=json'));
  }

  async list(...args: string[]) {
    return (await this.get(...args)).items as ReturnType<typeof JSON.parse>[];
  }

  apply(...items: object[]) {
    const input = JSON.stringify({ apiVersion: 'v1', kind: 'List', items });
    return run(this.command('apply', '--validate=strict', '--filename=-'), { input });
  }

  /** Waits for a `kubectl wait --for` condition. A failure carries the objects' descriptions, with their Events. */
  async wait(condition: string, ...objects: string[]) {
    try {
      await this.run('wait', `--for=${condition}`, `--timeout=${PATIENCE_MS - 10_000}ms`, ...objects);
    } catch (cause) {
      throw new Error(`never saw ${condition} on:\n${await this.run('describe', ...objects)}`, { cause });
    }
  }

  /** The first Warning about an object whose `reason: message` matches. */
  warning(name: string, pattern: RegExp) {
    return poll(`a warning about ${name} that matches ${pattern}`, async () => {
      const events = await this.list('events', `--field-selector=type=Warning,involvedObject.name=${name}`);
      const match = events.find(({ reason, message }) => pattern.test(`${reason}: ${message}`));
      if (!match) throw new Error(`so far: ${events.map(({ message }) => message).join('\n')}`);
      return match;
    });
  }
}

/** `eventually` for checks that cost a process or two, which must leave the cluster some of the machine. */
export function poll<T>(what: string, check: () => Promise<T>) {
  let tries = 0;
  return eventually(what, () => delay(tries++ === 0 ? 0 : 3000).then(check), PATIENCE_MS);
}
