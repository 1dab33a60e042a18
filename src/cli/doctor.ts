import { Command, InvalidArgumentError, Option } from 'commander';
import { redact } from '../ceph/support/redact.js';
import type { DoctorOptions } from '../doctor/index.js';
import { withCephOptions } from './ceph-options.js';

const LONGEST_TIMEOUT = 3600;

/** Flags that would be ignored without another. */
const COMPANIONS = [
  ['clusterId', 'config', '--cluster-id needs --config'],
  ['dataPool', 'pool', '--data-pool needs --pool'],
  ['namespace', 'pool', '--namespace needs --pool'],
  ['subvolumeGroup', 'fs', '--subvolume-group needs --fs'],
] as const;

export function doctorCommand(): Command {
  const option = (flags: string, description: string, ...conflicts: string[]): Option =>
    new Option(flags, description).conflicts(conflicts);
  return withCephOptions(new Command('doctor'))
    .description('check the configuration, the key, the cluster and this node, and say how to mend what fails')
    .addOption(option('--config <file>', "the driver's config.json, in place of ceph.conf", 'conf'))
    .option('--cluster-id <id>', 'the entry of config.json (default: its only one)')
    .addOption(
      option('--secret-dir <directory>', 'a mounted Secret, with userID and userKey', 'id', 'keyring', 'keyFile'),
    )
    .addOption(option('--key-file <file>', "a file with the user's key alone, or - for standard input", 'keyring'))
    .option('--pool <name>', 'check this RBD pool')
    .option('--data-pool <name>', "and the StorageClass's dataPool")
    .addOption(option('--namespace <name>', "the pool's RADOS namespace, where no config.json gives it", 'config'))
    .option('--fs <name>', 'check this CephFS file system')
    .addOption(option('--subvolume-group <name>', 'its group, where no config.json gives it (default: csi)', 'config'))
    .addOption(new Option('--only <part>', 'check only Ceph, or only this node').choices(['ceph', 'node']))
    .option('--timeout <seconds>', 'how long each step may take', parseSeconds, 10)
    .option('--json', 'print JSON')
    .action(diagnose);
}

function parseSeconds(text: string): number {
  const seconds = Number(text);
  if (seconds > 0 && seconds <= LONGEST_TIMEOUT) return seconds;
  throw new InvalidArgumentError(`Give a number above 0, and at most ${LONGEST_TIMEOUT}.`);
}

async function diagnose(flags: DoctorOptions & { json?: boolean }, command: Command): Promise<void> {
  for (const [flag, companion, problem] of COMPANIONS) {
    if (flags[flag] !== undefined && !flags[companion]) command.error(`error: ${problem}`);
  }
  const { examine, formatReport } = await import('../doctor/index.js');
  const findings = await examine(flags);
  const ok = findings.every(({ status }) => status !== 'failed');
  // Findings quote paths and names as they were given, and people paste reports into tickets.
  const hide = (_: string, value: unknown): unknown => (typeof value === 'string' ? redact(value) : value);
  const report = flags.json ? JSON.stringify({ ok, findings }, hide, 2) : redact(formatReport(findings));
  // Attempts whose answers are no longer needed, such as a monitor's second port, would keep the process waiting.
  process.stdout.write(`${report}\n`, () => process.exit(ok ? 0 : 1));
}
