import assert from 'node:assert/strict';
import type { Finding } from '../../../src/doctor/index.js';
import type { Cluster } from '../../harness/cluster.js';
import { attempt, cephletCommand, type RunOptions } from '../../harness/process.js';

/** Runs the built command behind `prefix`, and checks that its exit status agrees with what it found. */
export async function doctor(prefix: string[], args: string[], options?: RunOptions) {
  const command = [...prefix, ...cephletCommand, 'doctor', '--json', '--timeout', '60', ...args];
  const { status, stdout, stderr } = await attempt(command, options);
  assert.equal(stderr, '');
  const { ok, findings }: { ok: boolean; findings: Finding[] } = JSON.parse(stdout.toString());
  const having = (wanted: string) => findings.filter((finding) => finding.status === wanted);
  const failed = having('failed');
  assert.deepEqual([status, ok], failed.length === 0 ? [0, true] : [1, false]);
  for (const problem of [...failed, ...having('warning')]) assert.ok(problem.fix);
  return { findings, failed, passed: having('ok'), warnings: having('warning'), text: stdout.toString() };
}

export const names = (findings: Finding[]) => findings.map(({ check, subject }) => `${check} ${subject}`);

/** Pastes a finding's commands into a shell, as an operator would, and returns what they print. */
export function applyFix(cluster: Cluster, { commands }: Finding) {
  assert.ok(commands?.length);
  return cluster.run(['sh', '-ec', commands.join('\n')]);
}
