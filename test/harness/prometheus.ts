import { loadYaml } from '@kubernetes/client-node/dist/yaml.js';
import { readFileSync } from 'node:fs';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { chartDirectory } from './helm.js';
import { run } from './process.js';

export const alertsFile = join(chartDirectory, 'files/alerts.yaml');
export const dashboardFile = join(chartDirectory, 'files/dashboard.json');

export const alertRules = loadYaml<{ groups: { rules: { alert: string; expr: string }[] }[] }>(
  readFileSync(alertsFile, 'utf8'),
).groups.flatMap(({ rules }) => rules);

type Labels = Record<string, string>;

/** What one scrape gave. */
export class Scrape {
  readonly samples: { series: string; name: string; labels: Labels; value: number }[];

  constructor(readonly text: string) {
    this.samples = Array.from(text.matchAll(/^((\w+)\{(.*)\}) (\S+)$/gm), ([, series, name, labels, value]) => ({
      series,
      name,
      labels: Object.fromEntries(Array.from(labels.matchAll(/(\w+)="((?:[^"\\]|\\.)*)"/g), (pair) => pair.slice(1))),
      value: Number(value),
    }));
  }

  static async of(url: string) {
    const response = await fetch(url);
    if (!response.ok) throw new Error(`${url} answered ${response.status}`);
    return new Scrape(await response.text());
  }

  /** The sum of the samples that have these labels. Undefined if there is none. */
  value(name: string, labels: Labels = {}) {
    const matches = (sample: Labels) => Object.entries(labels).every(([key, text]) => sample[key] === text);
    const found = this.samples.filter((sample) => sample.name === name && matches(sample.labels));
    return found.length > 0 ? found.reduce((sum, { value }) => sum + value, 0) : undefined;
  }
}

/** Has Prometheus's own engine evaluate the chart's rules. `tests` are those of `promtool test rules`. */
export async function testRules(tests: object[]) {
  const directory = await mkdtemp(join(tmpdir(), 'cephlet-rules-'));
  try {
    const file = join(directory, 'tests.json');
    await writeFile(file, JSON.stringify({ rule_files: [alertsFile], evaluation_interval: '1m', tests }));
    await run(['promtool', 'test', 'rules', file]);
  } finally {
    await rm(directory, { recursive: true });
  }
}

/** A check for `testRules`: at that time, the query gives something, or nothing. */
export function expectResult(query: string, time: string, expected = true) {
  const exp_samples = expected ? [{ labels: '{}', value: 1 }] : [];
  return { expr: `group(${query})`, eval_time: time, exp_samples };
}
