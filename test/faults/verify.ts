/** Reads volumes with Ceph's own tools, and has the models judge what is there. */
import assert from 'node:assert/strict';
import { mkdir, open, readFile, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { tolerate } from '../../src/ceph/support/errors.js';
import { askMds } from '../harness/cephfs.js';
import { attempt, eventually, run } from '../harness/process.js';
import { activeMds } from './cluster-faults.js';
import type { Site } from './site.js';
import type { Workload } from './workload.js';

/** The raw writer stays below this. */
const RAW_BYTES = 20 * 2 ** 20;

const FSCK = { ext4: ['e2fsck', '-fn'], xfs: ['xfs_repair', '-nf'] };

export function imageOf({ volume }: Workload) {
  const { pool, radosNamespace, imageName } = volume.volumeContext;
  return `${pool}/${radosNamespace}/${imageName}`;
}

async function checkFiles({ model }: Workload, directory: string) {
  for (const file of model.files) {
    model.check(file, (await tolerate(readFile(join(directory, file)), 'ENOENT')) ?? Buffer.alloc(0));
  }
}

/** `rbd object-map check` exits with 0 whatever it finds, but flags a map that lacks an object. */
async function checkObjectMap({ cluster }: Site, image: string) {
  await cluster.rbd('object-map', 'check', '--no-progress', image);
  return (await cluster.json('rbd', 'info', image)).flags.map((flag: string) => `${image}: ${flag}`) as string[];
}

async function checkImage(site: Site, workload: Workload) {
  const { name, format, model } = workload;
  const copy = join(site.directory, `${name}.export`);
  const findings = await checkObjectMap(site, imageOf(workload));
  await rm(copy, { force: true });
  await site.cluster.rbd('export', '--no-progress', imageOf(workload), copy);
  if (format === 'raw') {
    const file = await open(copy);
    model.check('direct', (await file.read(Buffer.alloc(RAW_BYTES)).finally(() => file.close())).buffer);
    return findings;
  }
  const { status, stdout, stderr } = await attempt([...FSCK[format], copy]);
  if (status !== 0) return [...findings, `${name} is not clean:\n${stdout.toString()}${stderr}`];
  await mkdir(`${copy}.mount`, { recursive: true });
  await run(['mount', '-o', 'loop,ro', copy, `${copy}.mount`]);
  await checkFiles(workload, `${copy}.mount`).finally(() => run(['umount', `${copy}.mount`]));
  return findings;
}

async function scrub(site: Site) {
  const { name } = await activeMds(site);
  const ask = (...command: string[]) => askMds(site.cluster, name, ...command);
  await ask('flush', 'journal');
  assert.equal((await ask('scrub', 'start', '/', 'recursive,force')).return_code, 0);
  await eventually('the scrub to end', async () => (await ask('scrub', 'status')).status.includes('no active scrubs'));
  return (await ask('damage', 'ls')).map((damage: object) => `the MDS found damage: ${JSON.stringify(damage)}`);
}

/** Everything that is wrong with the volumes, which must have been unstaged. */
export async function verify(site: Site): Promise<string[]> {
  const { workloads } = site;
  for (const workload of workloads) workload.catchUp();
  const checkShared = async () => {
    await site.restartCephFuse();
    for (const workload of workloads.filter(({ isBlock }) => !isBlock)) {
      await checkFiles(workload, site.pathOf(workload));
    }
  };
  const findings = await Promise.all([
    ...workloads.filter(({ isBlock }) => isBlock).map((workload) => checkImage(site, workload)),
    checkShared().then(() => scrub(site)),
  ]);
  return [...findings.flat(), ...workloads.flatMap(({ model }) => model.violations.splice(0))];
}
