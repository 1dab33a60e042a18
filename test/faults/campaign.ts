/** Which faults strike when, and what every one of them must leave true. */
import assert from 'node:assert/strict';
import { setTimeout as delay } from 'node:timers/promises';
import { CLUSTER_FAULTS } from './cluster-faults.js';
import type { Fault } from './fault.js';
import { NETWORK_FAULTS } from './network-faults.js';
import { NODE_FAULTS } from './node-faults.js';
import type { Node } from './node.js';
import type { Site } from './site.js';

export const FAULTS: Record<string, Fault> = { ...NODE_FAULTS, ...CLUSTER_FAULTS, ...NETWORK_FAULTS };

/**
 * The last act in which a process may be replaced. A leak shows only in a process that lives long, so keepers and
 * plugins live through the second and third acts, and workers through the third.
 */
const LAST_ACT = { keeper: 0, plugin: 0, worker: 1, none: 2 };

/** The named faults in their shares, `count` in all, shuffled. Each strikes at least once if the count allows. */
export function schedule(names: string[], count: number, random: (limit: number) => number) {
  const shuffled = <T>(items: T[]) =>
    items
      .map((item) => ({ item, rank: random(2 ** 30) }))
      .toSorted((a, b) => a.rank - b.rank)
      .map(({ item }) => item);
  const repeats = names.flatMap((name) => Array<string>(FAULTS[name].share - 1).fill(name));
  const deck = shuffled(names);
  while (deck.length < count) deck.push(...shuffled(repeats), ...shuffled(names));
  const acts: string[][] = [[], [], []];
  for (const name of deck.slice(0, count)) {
    const last = LAST_ACT[FAULTS[name].ends ?? 'none'];
    acts[random(2) === 0 ? last : random(last + 1)].push(name);
  }
  return acts.flatMap(shuffled);
}

export interface Strike {
  fault: string;
  target: string | undefined;
  /** By volume: the longest that one write took, retries after an error included. */
  pauses: Record<string, number>;
  /** As `volume lane code`, each once. */
  errors: string[];
}

/** Strikes, waits for every writer to go on, and fails on any error that the fault does not excuse, or any loss. */
export async function strike(site: Site, fault: string, node: Node = site.pickNode()): Promise<Strike> {
  // So that it does not always come just after a write.
  await delay(site.random(200));
  const { target, struck = site.workloads, mayFail } = await FAULTS[fault].strike(site, node);
  await site.progress();
  const pauses: Strike['pauses'] = {};
  const errors = new Set<string>();
  for (const workload of site.workloads) {
    const { pauseMs, failures } = workload.takeRecord();
    assert.deepEqual(workload.model.violations, []);
    if (struck.includes(workload)) pauses[workload.name] = pauseMs;
    for (const { lane, code } of failures) {
      assert.ok(mayFail?.(workload, lane), `${fault} (${target}) gave ${code} to the ${lane} lane of ${workload.name}`);
      errors.add(`${workload.name} ${lane} ${code}`);
    }
  }
  return { fault, target, pauses, errors: [...errors] };
}
