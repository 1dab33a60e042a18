// `npm run faults`: many faults under load, and then the verdict of Ceph's own tools. See docs/guarantees.md.
import { cp, mkdtemp, writeFile } from 'node:fs/promises';
import { loadavg, tmpdir } from 'node:os';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { Command, InvalidArgumentError, Option } from 'commander';
import { FAULTS, schedule, strike, type Strike } from './campaign.js';
import { flood } from './flood.js';
import { describeStrike, pauseTable, usageTable } from './report.js';
import { settled, Site } from './site.js';
import { UsageLog } from './usage.js';
import { verify } from './verify.js';

/** What docs/guarantees.md promises. */
const LONGEST_PAUSE_MS = { handover: 2000, 'worker-kill': 10_000 };

function whole(text: string) {
  if (/^\d+$/.test(text)) return Number(text);
  throw new InvalidArgumentError('Use a whole number.');
}

interface Flags {
  seed: number;
  count: number;
  minutes: number;
  only?: string[];
  moreVolumes: number;
  floodSeconds: number;
  flood: boolean;
}

const flags = new Command('npm run faults --')
  .option('--seed <n>', 'chooses the faults, their targets and the writes', whole, 1)
  .option('--count <n>', 'how many faults strike', whole, 200)
  .option('--minutes <n>', 'strike no more after this long, verify, and fail if faults were left', whole, Infinity)
  .addOption(new Option('--only <fault...>', 'strike with these alone').choices(Object.keys(FAULTS)))
  .option('--more-volumes <n>', 'gives the host this many more volumes, raw block and CephFS by turns', whole, 0)
  .option('--flood-seconds <n>', 'how long the writers that are faster than the cluster go on', whole, 300)
  .option('--no-flood', 'leave out the writers that are faster than the cluster')
  .parse()
  .opts<Flags>();

const site = new Site({ seed: flags.seed, monitors: 3, osds: 3, moreVolumes: flags.moreVolumes });
const began = Date.now();
const say = (text: string) => console.log(`${Math.round((Date.now() - began) / 1000)} s: ${text}`);
const strikes: Strike[] = [];
const usage = new UsageLog();

const failures: string[] = [];

/** A fault that goes wrong fails the run, but ends it only if the writers do not go on. */
async function strikeOrNote(fault: string) {
  const number = strikes.length + failures.length + 1;
  try {
    strikes.push(await strike(site, fault));
    say(`${number}. ${describeStrike(strikes.at(-1)!)} (load ${loadavg()[0].toFixed(1)})`);
  } catch (error) {
    failures.push(`fault ${number}, ${fault}, failed`);
    say(`${number}. ${fault} FAILED: ${inspect(error)}`);
    await site.progress();
    for (const workload of site.workloads) workload.takeRecord();
  }
}

/** Returns what was not as promised. */
async function campaign() {
  await site.start();
  say(`seed ${flags.seed}; the logs are in ${site.logDirectory}`);
  for (const fault of schedule(flags.only ?? Object.keys(FAULTS), flags.count, site.random)) {
    if (Date.now() - began > flags.minutes * 60_000) {
      failures.push(`the time ran out after ${strikes.length + failures.length} of ${flags.count} faults`);
      break;
    }
    await strikeOrNote(fault);
    await usage.sample(site);
  }
  const names = site.workloads.map(({ name }) => name);
  console.log(`\nPauses in seconds, median / longest:\n${pauseTable(strikes, names)}\n\n${usageTable(usage)}\n`);
  const trends = usage.trends();
  if (flags.flood) {
    const flooded = await flood(site, flags.floodSeconds);
    console.log(
      `Under a flood of ${Math.round(flooded.bytes / 2 ** 20)} MiB in ${flags.floodSeconds} s:\n${usageTable(flooded.usage)}\n`,
    );
    trends.push(...flooded.usage.trends());
  }
  await settled(site.workloads.map((workload) => workload.stop()));
  const findings = await verify(site);
  const writes = site.workloads.reduce((sum, { model }) => sum + model.acknowledged, 0);
  say(`${writes} acknowledged writes were checked, with ${findings.length} findings`);
  const slow = strikes.filter(({ fault, pauses }) => Math.max(...Object.values(pauses)) > LONGEST_PAUSE_MS[fault]);
  return [
    ...failures,
    ...findings,
    ...trends.filter(({ flat }) => !flat).map(({ name }) => `the ${name} grew`),
    ...slow.map((each) => `too slow: ${describeStrike(each)}`),
  ];
}

async function keepLogs() {
  const directory = await mkdtemp(join(tmpdir(), 'cephlet-fault-logs-'));
  await cp(site.logDirectory, directory, { recursive: true });
  if (site.cluster) await cp(join(site.cluster.layout.directory, 'log'), directory, { recursive: true });
  await writeFile(
    join(directory, 'controllers.log'),
    [site.rbd, site.cephfs].flatMap((each) => each?.lines).join('\n'),
  );
  say(`the logs are kept in ${directory}`);
}

const interrupted = new Promise<string[]>((resolve) => {
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => resolve([`stopped by ${signal}`]));
});
const problems = await Promise.race([campaign(), interrupted]).catch((error: unknown) => [error]);
for (const problem of problems) console.error(problem);
if (problems.length > 0) await keepLogs();
await site.remove();
say(problems.length > 0 ? 'FAILED' : 'passed');
process.exit(problems.length > 0 ? 1 : 0);
