// `npm run bench [-- [--rounds N] [--seconds S] GROUP...]`: prints a Markdown table of cephlet against its peers.
import { parseArgs } from 'node:util';
import type { Cluster } from '../harness/cluster.js';
import { startCluster } from '../harness/start-cluster.js';
import { randomBlocks, sequentialBlocks } from './block.js';
import { control } from './control.js';
import { fileData, smallFiles } from './files.js';
import { kernelNbd } from './kernel-nbd.js';
import { cores, fairness, memory } from './node.js';
import { watchStolenTime } from './probes.js';
import { printHeading, type Settings } from './report.js';

const GROUPS: Record<string, (cluster: Cluster, settings: Settings) => Promise<void>> = {
  random: randomBlocks,
  sequential: sequentialBlocks,
  'file-data': fileData,
  'small-files': smallFiles,
  fairness,
  cores,
  control,
  memory,
  'kernel-nbd': (_, settings) => kernelNbd(settings),
};

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { rounds: { type: 'string', default: '3' }, seconds: { type: 'string', default: '3' } },
});
const settings = { rounds: Number(values.rounds), seconds: Number(values.seconds) };
for (const [name, value] of Object.entries(settings)) {
  if (!(value > 0)) throw new Error(`--${name} must be a number above zero`);
}
const unknown = positionals.find((name) => !Object.hasOwn(GROUPS, name));
if (unknown) throw new Error(`there is no group ${unknown}; choose from ${Object.keys(GROUPS).join(', ')}`);

// In memory, so that the clients are measured rather than the disk's flushes.
const cluster = await startCluster({ parent: '/dev/shm', osds: 2, config: { 'bluestore block size': 4 * 2 ** 30 } });
try {
  printHeading();
  const thefts = [];
  for (const name of positionals.length > 0 ? positionals : Object.keys(GROUPS)) {
    const stolen = watchStolenTime();
    await GROUPS[name](cluster, settings);
    thefts.push(`${name} ${Math.round(100 * stolen())}%`);
  }
  console.log(`\nNode ${process.version}. CPU time that a hypervisor gave to others: ${thefts.join(', ')}.`);
} finally {
  await cluster.stop();
}
