import { readdirSync, readFileSync } from 'node:fs';
import { run } from '../harness/process.js';

/** The CPU time of all of a process's threads, in user and kernel mode. */
export function cpuMicroseconds(pid: number) {
  const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ');
  return (Number(fields[11]) + Number(fields[12])) * 10_000;
}

/** Returns a function that tells what share of the cores' time a hypervisor has given to others since. */
export function watchStolenTime() {
  const read = () => {
    const ticks = readFileSync('/proc/stat', 'utf8').split(/\s+/).slice(1, 9).map(Number);
    return { all: ticks.reduce((sum, each) => sum + each), stolen: ticks[7] };
  };
  const before = read();
  return () => {
    const now = read();
    return (now.stolen - before.stolen) / (now.all - before.all);
  };
}

/** Proportional set size: shared pages are divided among those who share them. */
export function pssMiB(pid: number) {
  return Number(/^Pss:\s+(\d+)/m.exec(readFileSync(`/proc/${pid}/smaps_rollup`, 'utf8'))![1]) / 1024;
}

export function withChildren(pid: number): number[] {
  const children = readdirSync(`/proc/${pid}/task`).flatMap((task) =>
    readFileSync(`/proc/${pid}/task/${task}/children`, 'utf8').split(' ').filter(Boolean),
  );
  return [pid, ...children.flatMap((child) => withChildren(Number(child)))];
}

export type FioJob = Record<string, string | number>;

export const fioCommand = (job: FioJob) => [
  'fio',
  '--name=bench',
  '--output-format=json',
  ...Object.entries(job).map(([name, value]) => `--${name}=${value}`),
];

export const timed = (seconds: number) => ({ time_based: 1, runtime: `${seconds * 1000}ms` });

export function parseFio(output: string) {
  const [job] = JSON.parse(output.slice(output.indexOf('{'))).jobs;
  if (job.error) throw new Error(`fio failed with error ${job.error}`);
  const side = job.read.total_ios > 0 ? job.read : job.write;
  const percentile = (name: string) => side.clat_ns.percentile[name] / 1000;
  return {
    operations: side.total_ios as number,
    iops: side.iops as number,
    mibPerSecond: side.bw_bytes / 2 ** 20,
    medianMicroseconds: percentile('50.000000'),
    p99Microseconds: percentile('99.000000'),
  };
}

export async function fio(job: FioJob) {
  return parseFio(await run(fioCommand(job)));
}
