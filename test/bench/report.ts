/** Runs contestants in turn, and prints the medians, spreads and ratios of what they measure. */

export interface Metric {
  unit: string;
  better: 'higher' | 'lower';
}

export type Sample = Record<string, number>;

export interface Settings {
  rounds: number;
  seconds: number;
}

export function median(values: number[]) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

const format = (value: number) => Number(value.toPrecision(3)).toLocaleString('en');

function summary(values: number[]) {
  const spread = values.length > 1 ? ` (${format(Math.min(...values))}–${format(Math.max(...values))})` : '';
  return format(median(values)) + spread;
}

export function printHeading() {
  console.log('| Work | Unit | cephlet: median (range) | Peer | Peer: median (range) | Advantage |');
  console.log('| --- | --- | --- | --- | --- | --- |');
}

/**
 * The first contestant is ours, and is set against each of the others. The order reverses every round, so that a drift
 * of the machine favours nobody. An advantage above 1 means that ours is better, whichever way the metric runs.
 */
export async function compare(
  metrics: Record<string, Metric>,
  contestants: Record<string, () => Promise<Sample>>,
  rounds: number,
) {
  const names = Object.keys(contestants);
  const samples = new Map(names.map((name) => [name, [] as Sample[]]));
  for (let round = 0; round < rounds; round++) {
    for (const name of round % 2 ? names.toReversed() : names) samples.get(name)!.push(await contestants[name]());
  }
  for (const [work, { unit, better }] of Object.entries(metrics)) {
    const valuesOf = (name: string) => samples.get(name)!.flatMap((sample) => sample[work] ?? []);
    const ours = valuesOf(names[0]);
    for (const peer of names.slice(1)) {
      const theirs = valuesOf(peer);
      if (theirs.length === 0) continue;
      const ratio = median(ours) / median(theirs);
      const advantage = (better === 'higher' ? ratio : 1 / ratio).toFixed(2);
      console.log(`| ${work} | ${unit} | ${summary(ours)} | ${peer} | ${summary(theirs)} | ${advantage}× |`);
    }
  }
}
