/** The flags of ceph-csi, and of its logging library, that `cephlet csi` has no use for. */
import { Option, type Command } from 'commander';
import { boolean } from './go-flags.js';

/** By the reason why they have no effect. A `?` marks a switch. */
const WITHOUT_EFFECT: Record<string, string> = {
  'reads always go to the primary OSD': 'enable-read-affinity? crush-location-labels',
  "no client of the kernel's is used": 'forcecephkernelclient? skipforceflatten?',
  'metadata is always written': 'setmetadata?',
  "config.json's cephFS.radosNamespace decides, as it does in ceph-csi": 'radosnamespacecephfs',
  'the kubelet names every path, and the engine keeps volumes attached': 'pluginpath stagingpath',
  'CSI-Addons is not served, so there is no such socket': 'csi-addons-endpoint',
  'there is no controller that rebuilds journals': 'drivernamespace',
  'there is no liveness sidecar; use --health-port': 'polltime timeout',
  'metrics are served with --metricsport, in fixed buckets': 'enablegrpcmetrics? histogramoption',
  'a call that reaches its deadline logs what it waits for': 'logslowopinterval',
  "it tunes ceph-csi's process": 'pidlimit enableprofiling? automaxprocs? feature-gates',
  'logs are JSON lines on standard error':
    'logtostderr? alsologtostderr? stderrthreshold vmodule log_dir log_file log_file_max_size log_backtrace_at ' +
    'add_dir_header? skip_headers? skip_log_headers? one_output?',
};

const IGNORED = Object.entries(WITHOUT_EFFECT).flatMap(([reason, names]) =>
  names.split(' ').map((name) => ({ name: name.replace('?', ''), isSwitch: name.endsWith('?'), reason })),
);

function optionOf({ name, isSwitch }: { name: string; isSwitch: boolean }): Option {
  return (isSwitch ? new Option(`--${name} [boolean]`).argParser(boolean) : new Option(`--${name} <value>`)).hideHelp();
}

export function withCephCsiFlags(command: Command): Command {
  for (const flag of [...IGNORED, { name: 'enable-fencing', isSwitch: true }]) command.addOption(optionOf(flag));
  return command;
}

/** Those that were given and have no effect. It throws for one that promises a protection. */
export function ignoredFlags(command: Command): { flag: string; reason: string }[] {
  if (command.getOptionValue('enableFencing')) {
    throw new Error(
      '--enable-fencing is not supported: nothing is blocklisted when a volume is unpublished. With --kubernetes, ' +
        'the node that next stages an RBD volume fences its out-of-service writer; CephFS clients are never fenced',
    );
  }
  const given = IGNORED.filter((flag) => command.getOptionValue(optionOf(flag).attributeName()) !== undefined);
  return given.map(({ name, reason }) => ({ flag: `--${name}`, reason }));
}
