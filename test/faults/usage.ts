/** The memory and descriptors of cephlet's processes, and whether they stay flat. */
import type { Node } from './node.js';
import type { Site } from './site.js';

export interface Usage {
  role: string;
  pid: number;
  /** Resident memory. */
  mib: number;
  descriptors: number;
}

/** A garbage-collected heap comes and goes by about this much. */
const SLACK_MIB = 32;
/** Connections to the daemons come and go too. */
const SLACK_DESCRIPTORS = 4;

export function median(values: number[]) {
  return values.toSorted((a, b) => a - b)[values.length >> 1];
}

/** Compares the last third of a process's samples with the middle third. In the first it is still warming up. */
export function trendOf(samples: Usage[]) {
  const third = Math.ceil(samples.length / 3);
  const thirds = [samples.slice(0, third), samples.slice(third, -third), samples.slice(-third)];
  const mib = thirds.map((part) => Math.round(median(part.map((sample) => sample.mib))));
  const descriptors = thirds.map((part) => median(part.map((sample) => sample.descriptors)));
  const flat = mib[2] <= mib[1] + SLACK_MIB && descriptors[2] <= descriptors[1] + SLACK_DESCRIPTORS;
  return { mib, descriptors, flat, peakMib: Math.round(Math.max(...samples.map((sample) => sample.mib))) };
}

export class UsageLog {
  /** By node and role: the samples of the newest process. */
  readonly #lives = new Map<string, Usage[]>();

  async sample({ nodes }: Site) {
    await Promise.all(nodes.map((node) => this.#sampleNode(node)));
  }

  async #sampleNode(node: Node) {
    for (const usage of await node.order('usage')) {
      const name = `${node.name} ${usage.role}`;
      const earlier = (this.#lives.get(name) ?? []).filter(({ pid }) => pid === usage.pid);
      this.#lives.set(name, [...earlier, usage]);
    }
  }

  /** Of the processes that have lived long enough to tell. */
  trends() {
    return [...this.#lives]
      .filter(([, samples]) => samples.length >= 9)
      .map(([name, samples]) => ({ name, samples: samples.length, ...trendOf(samples) }))
      .toSorted((a, b) => a.name.localeCompare(b.name));
  }
}
