import { mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { run } from './process.js';

/** A small seeded generator (mulberry32), for inputs too large and too interlinked to shrink. */
export class Dice {
  constructor(private state: number) {}

  /** From `least` to `most`, both included. */
  between(least: number, most: number) {
    this.state = (this.state + 0x6d2b79f5) | 0;
    let word = Math.imul(this.state ^ (this.state >>> 15), this.state | 1);
    word ^= word + Math.imul(word ^ (word >>> 7), word | 61);
    return least + Math.floor((((word ^ (word >>> 14)) >>> 0) / 2 ** 32) * (most - least + 1));
  }

  chance(percent: number) {
    return this.between(1, 100) <= percent;
  }

  pick<T>(options: readonly T[]) {
    return options[this.between(0, options.length - 1)];
  }
}

export const range = (length: number) => Array.from({ length }, (_, index) => index);

/** Gives `use` the path of a file that holds `content`, for tools that take nothing else. */
export async function withFile<T>(content: string | Buffer, use: (path: string) => Promise<T>) {
  const directory = await mkdtemp(join(tmpdir(), 'cephlet-map-'));
  try {
    await writeFile(join(directory, 'map'), content);
    return await use(join(directory, 'map'));
  } finally {
    await rm(directory, { recursive: true });
  }
}

export function compileCrush(source: string) {
  return withFile(source, async (path) => {
    await run(['crushtool', '--enable-unsafe-tunables', '-c', path, '-o', `${path}.bin`]);
    return readFile(`${path}.bin`);
  });
}

/** A list as Ceph's tools print it, without its brackets. */
export const parseOsds = (list: string) => (list ? list.split(',').map(Number) : []);

export const ALGORITHMS = ['uniform', 'list', 'tree', 'straw', 'straw2'];

const TUNABLES = [
  'choose_local_tries',
  'choose_local_fallback_tries',
  'choose_total_tries',
  'chooseleaf_descend_once',
  'chooseleaf_vary_r',
  'chooseleaf_stable',
  'straw_calc_version',
];

/** Values for TUNABLES. Hammer's equal Firefly's, and `odd` is no release's. */
export const PROFILES: Record<string, number[]> = {
  argonaut: [2, 5, 19, 0, 0, 0, 0],
  bobtail: [0, 0, 50, 1, 0, 0, 0],
  firefly: [0, 0, 50, 1, 1, 0, 1],
  jewel: [0, 0, 50, 1, 1, 1, 1],
  odd: [1, 0, 4, 0, 3, 1, 1],
};

/** Each is a rule's steps. Those with an `indep` step become erasure rules. */
export const RULES = [
  'take top; chooseleaf firstn 0 type host; emit',
  'take top; choose firstn 0 type osd; emit',
  'take top; chooseleaf firstn 0 type osd; emit',
  'take top; chooseleaf firstn 0 type rack; emit',
  'take top; choose firstn 2 type rack; chooseleaf firstn 2 type host; emit',
  'take top; choose firstn 0 type host; choose firstn 1 type osd; emit',
  'take top class ssd; chooseleaf firstn 1 type host; emit; take top class hdd; chooseleaf firstn -1 type host; emit',
  'set_choose_tries 3; set_chooseleaf_tries 2; take top; chooseleaf firstn 0 type host; emit',
  'set_choose_local_tries 3; set_choose_local_fallback_tries 0; take top; chooseleaf firstn 0 type host; emit',
  'set_choose_local_tries 0; set_choose_local_fallback_tries 1; take top; chooseleaf firstn 0 type rack; emit',
  'set_chooseleaf_vary_r 2; set_chooseleaf_stable 0; take top; chooseleaf firstn 0 type host; emit',
  'set_chooseleaf_vary_r 0; set_chooseleaf_stable 1; set_choose_tries 0; take top; chooseleaf firstn 9 type host; emit',
  'take osd.1; emit; take host0; chooseleaf firstn 0 type rack; emit; take rack0; chooseleaf firstn -2 type host; emit',
  'set_chooseleaf_tries 5; set_choose_tries 100; take top; chooseleaf indep 0 type host; emit',
  'take top; choose indep 0 type osd; emit',
  'set_choose_tries 2; take top; chooseleaf indep 0 type osd; emit',
  'take top class hdd; chooseleaf indep 0 type rack; emit',
  'take top; choose indep 3 type rack; chooseleaf indep 2 type host; emit',
  'take top; choose indep 0 type host; choose indep 1 type osd; emit',
  'take host0; choose indep 1 type rack; emit; take top class ssd; chooseleaf indep -1 type host; emit',
];

/** Only Ceph 19 and later compile these. Each begins with the rule's type. */
export const MSR_RULES = [
  'take top; choosemsr 0 type host; choosemsr 1 type osd; emit',
  'take top; choosemsr 0 type osd; emit',
  'take top; choosemsr 3 type host; choosemsr 3 type osd; emit',
  'take top; choosemsr 2 type host; choosemsr 2 type osd; emit',
  'take top; choosemsr 2 type rack; choosemsr 2 type host; choosemsr 2 type osd; emit',
  'take top class hdd; choosemsr 4 type rack; choosemsr 0 type osd; emit',
  'set_msr_descents 2; take top; choosemsr 4 type host; choosemsr 2 type osd; emit',
  'set_msr_collision_tries 1; set_msr_descents 9; take top; choosemsr 5 type rack; choosemsr 4 type osd; emit',
  'take top class ssd; choosemsr 1 type host; choosemsr 2 type osd; emit; take top; choosemsr 0 type osd; emit',
].flatMap((steps) => [`msr_firstn: ${steps}`, `msr_indep: ${steps}`]);

export const isErasureRule = (steps: string) => steps.includes('indep');

function ruleSource(id: number, steps: string) {
  const [, msrType, rest] = /^(?:(msr_\w+): )?(.*)/.exec(steps)!;
  const type = msrType ?? (isErasureRule(steps) ? 'erasure' : 'replicated');
  const lines = rest.split('; ').map((step) => `step ${step}\n`);
  return `rule rule${id} {\nid ${id}\ntype ${type}\nmin_size 1\nmax_size 20\n${lines.join('')}}\n`;
}

export interface CrushShape {
  osds: number;
  /** Each bucket takes one of these at random. */
  algorithms: string[];
  profile: string;
  /** The pool ids that get a weight set; -1 is the compat one. */
  weightSets?: number[];
  /** MSR_RULES in place of RULES, and the values of `msr_descents` and `msr_collision_tries`. */
  msr?: [number, number];
}

/** A random hierarchy of racks and hosts under the bucket `top`, with RULES, in the text form that crushtool compiles. */
export function crushSource(dice: Dice, { osds, algorithms, profile, weightSets = [], msr }: CrushShape) {
  const buckets: { id: number; algorithm: string; size: number; source: string }[] = [];
  const randomWeight = () => (dice.chance(5) ? 0 : dice.between(100, 16_000) / 1000).toFixed(3);

  function addBucket(type: string, name: string, items: string[]) {
    // Gaps in the ids leave vacant slots, which the device classes' buckets then partly fill.
    const id = (buckets.at(-1)?.id ?? 0) - dice.between(1, 2);
    const algorithm = items.length > 0 ? dice.pick(algorithms) : 'straw2';
    // In a tree of no weight at all, Ceph reads past the last item.
    const weights = items.map((_, index) => (algorithm === 'uniform' || index === 0 ? '2.000' : randomWeight()));
    const lines = items.map((item, index) => `item ${item} weight ${weights[index]}\n`);
    const source = `${type} ${name} {\nid ${id}\nalg ${algorithm}\nhash 0\n${lines.join('')}}\n`;
    buckets.push({ id, algorithm, size: items.length, source });
    return name;
  }

  function group(type: string, items: string[], most: number) {
    const names: string[] = [];
    while (items.length > 0)
      names.push(addBucket(type, `${type}${names.length}`, items.splice(0, dice.between(1, most))));
    return names;
  }

  // Ceph cannot split a uniform bucket by class, and leaves uninitialised memory in the weights of a split tree.
  const classes = !algorithms.includes('uniform') && !algorithms.includes('tree');
  const classOf = (id: number) => (classes ? `class ${id % 3 === 0 ? 'ssd' : 'hdd'}` : '');
  const devices = range(osds).map((id) => `osd.${id}`);
  const hosts = group('host', [...devices], 12);
  // Ceph aborts when an MSR rule meets an empty bucket.
  if (!msr) hosts.splice(1, 0, addBucket('host', 'vacant', []));
  addBucket('root', 'top', group('rack', hosts, Math.ceil(hosts.length / 3)));

  function weightSetSource(poolId: number) {
    const positions = poolId === -1 ? 1 : dice.between(2, 3);
    const list = (size: number, value: () => string | number) => `[ ${range(size).map(value).join(' ')} ]`;
    const entries = buckets
      .filter(({ algorithm, size }) => algorithm === 'straw2' && size > 0 && dice.chance(80))
      .map(({ id, size }) => {
        const weights = `weight_set [ ${range(positions)
          .map(() => list(size, randomWeight))
          .join(' ')} ]`;
        const ids = `ids ${list(size, () => dice.between(-5000, -1))}`;
        return `{\nbucket_id ${id}\n${dice.pick([weights, weights, ids, `${weights}\n${ids}`])}\n}\n`;
      });
    return `choose_args ${BigInt.asUintN(64, BigInt(poolId))} {\n${entries.join('')}}\n`;
  }

  return [
    ...TUNABLES.map((name, index) => `tunable ${name} ${PROFILES[profile][index]}\n`),
    'tunable allowed_bucket_algs 62\n',
    msr ? `tunable msr_descents ${msr[0]}\ntunable msr_collision_tries ${msr[1]}\n` : '',
    ...devices.map((name, id) => `device ${id} ${name} ${classOf(id)}\n`),
    'type 0 osd\ntype 1 host\ntype 3 rack\ntype 11 root\n',
    ...buckets.map(({ source }) => source),
    ...(msr ? MSR_RULES : RULES).map((steps, id) => ruleSource(id, classes ? steps : steps.replace(/ class \w+/g, ''))),
    ...weightSets.map(weightSetSource),
  ].join('');
}

/** One straw2 bucket of equal OSDs, `top`, with the given rules. */
export function flatCrushSource(osds: number, rules: string[]) {
  return [
    ...TUNABLES.map((name, index) => `tunable ${name} ${PROFILES.jewel[index]}\n`),
    ...range(osds).map((id) => `device ${id} osd.${id}\n`),
    'type 0 osd\ntype 1 root\nroot top {\nid -1\nalg straw2\nhash 0\n',
    ...range(osds).map((id) => `item osd.${id} weight 1\n`),
    '}\n',
    ...rules.map((steps, id) => ruleSource(id, steps)),
  ].join('');
}
