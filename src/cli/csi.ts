import { once } from 'node:events';
import { isIP } from 'node:net';
import { InvalidArgumentError, Option, type Command } from 'commander';
import { parseClientOptions } from '../csi/client-options.js';
import type { DriverOptions, DriverType, MetricsEndpoint } from '../csi/options.js';
import { splitList } from '../csi/parameters.js';
import { ignoredFlags, withCephCsiFlags } from './ceph-csi-flags.js';
import { boolean, GoStyleCommand } from './go-flags.js';
import { createLog, withLogOption, type LogOptions } from './log.js';
import { version } from './version.js';

interface Flags extends LogOptions {
  type: DriverType;
  endpoint: string;
  controllerserver?: boolean;
  nodeserver?: boolean;
  nodeid?: string;
  drivername?: string;
  config: string;
  stateDir: string;
  secretDir?: string;
  kubernetes?: boolean;
  healthPort?: number;
  metricsport?: number;
  metricspath: string;
  metricsaddress?: string;
  domainlabels?: string;
  instanceid: string;
  clustername?: string;
  rbdsoftmaxclonedepth: number;
  rbdhardmaxclonedepth: number;
  minsnapshotsonimage: number;
  maxsnapshotsonimage: number;
  kernelmountoptions?: string;
  fusemountoptions?: string;
  v?: number;
}

/** The verbosity at which ceph-csi logs every request. */
const DEBUG_VERBOSITY = 5;

export function csiCommand(): Command {
  return withCephCsiFlags(withLogOption(new GoStyleCommand('csi')))
    .description('serve the CSI controller service, the node service, or both')
    .addOption(new Option('--type <type>', 'the kind of volume').choices(['rbd', 'cephfs']).makeOptionMandatory())
    .option('--endpoint <unix://PATH>', 'the socket to listen on', 'unix:///tmp/csi.sock')
    .option('--controllerserver [boolean]', 'serve the controller service', boolean)
    .option('--nodeserver [boolean]', 'serve the node service', boolean)
    .option('--nodeid <name>', "this node's name; required with --nodeserver")
    .option('--drivername <name>', 'the name that StorageClasses use (default: "TYPE.csi.cephlet")')
    .option('--config <file>', "the clusters, in ceph-csi's config.json format", '/etc/ceph-csi-config/config.json')
    .option('--state-dir <directory>', "the engine's state directory", '/var/lib/cephlet')
    .option('--secret-dir <directory>', "a mounted Secret with the driver's own key; enables get, list and capacity")
    .option('--kubernetes [boolean]', 'use the Kubernetes API for nodes, Events and node-stage Secrets', boolean)
    .option('--domainlabels <labels>', 'node labels to report as topology, comma-separated; implies --kubernetes')
    .option('--health-port <port>', 'answer GET /healthz, on $POD_IP or else loopback', integer(1, 65_535))
    .option('--metricsport <port>', 'serve Prometheus metrics on this port', integer(1, 65_535))
    .option('--metricspath <path>', 'the URL path of the metrics', '/metrics')
    .option('--metricsaddress <ip>', 'the address to serve metrics on (default: $POD_IP, or else loopback)')
    .option('--instanceid <id>', "the suffix of the journal's directory objects", 'default')
    .option('--clustername <name>', 'a name for this Kubernetes cluster, recorded on volumes and snapshots')
    .option('--rbdsoftmaxclonedepth <n>', 'the clone depth that starts flattening', integer(0, 14), 4)
    .option('--rbdhardmaxclonedepth <n>', 'the clone depth at which calls wait for flattening', integer(1, 14), 8)
    .option('--minsnapshotsonimage <n>', "an image's snapshot count that starts flattening", integer(0, 500), 250)
    .option('--maxsnapshotsonimage <n>', 'the snapshot count at which calls wait for flattening', integer(1, 500), 450)
    .option('--kernelmountoptions <list>', 'client options for every CephFS volume, comma-separated')
    .option('--fusemountoptions <list>', 'the same')
    .option('--v <n>', `from ${DEBUG_VERBOSITY} on, makes debug the default --log-level`, integer(0, 100))
    .addOption(new Option('--version [boolean]').argParser(boolean).hideHelp())
    .on('option:version', (text: string | null) => {
      if (text !== null && !boolean(text)) return;
      process.stdout.write(`${version}\n`);
      process.exit(0);
    })
    .addHelpText('after', "\nceph-csi's other flags are accepted too. Those that have no effect are logged.")
    .action(serve);
}

async function serve(flags: Flags, command: Command): Promise<void> {
  const ignored = ignoredFlags(command);
  const options = driverOptions(flags);
  const { driverName, nodeId: nodeName, domainLabels } = options;
  const verbose = (flags.v ?? 0) >= DEBUG_VERBOSITY && command.getOptionValueSource('logLevel') === 'default';
  const log = createLog(verbose ? { logLevel: 'debug' } : flags);
  for (const { flag, reason } of ignored) log.info({ flag }, `${flag} has no effect: ${reason}`);
  const stopping = Promise.race([once(process, 'SIGTERM'), once(process, 'SIGINT')]);
  const [{ startDriver }, { inClusterKubernetes }] = await Promise.all([
    import('../csi/driver.js'),
    import('../kube/index.js'),
  ]);
  const wantsApi = flags.kubernetes || (nodeName !== undefined && domainLabels.length > 0);
  const kubernetes = wantsApi ? inClusterKubernetes({ driverName, nodeName, log }) : undefined;
  if (wantsApi && !kubernetes) {
    throw new Error("--kubernetes and --domainlabels work only in a pod that has a service account's token");
  }
  const stop = await startDriver(options, log, kubernetes);
  await stopping;
  await stop();
}

function integer(least: number, most: number): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
    throw new InvalidArgumentError(`Use a whole number from ${least} to ${most}.`);
  };
}

function metricsEndpoint(flags: Flags): MetricsEndpoint | undefined {
  const { metricsport: port, metricspath: path, metricsaddress: address } = flags;
  if (!/^\/[\w./~-]*$/.test(path)) throw new Error(`--metricspath must be a URL path such as /metrics, not "${path}"`);
  if (address !== undefined && !isIP(address))
    throw new Error(`--metricsaddress must be an IP address, not "${address}"`);
  if (port === undefined) return undefined;
  if (port === flags.healthPort) throw new Error('--metricsport must differ from --health-port');
  return { address: address ?? (process.env.POD_IP || '127.0.0.1'), port, path };
}

function driverOptions(flags: Flags): DriverOptions {
  const driverName = flags.drivername ?? `${flags.type}.csi.cephlet`;
  const socketPath = /^unix:(?:\/\/)?(\/.+)$/.exec(flags.endpoint)?.[1];
  const domainLabels = flags.domainlabels?.split(/\s*,\s*/).filter(Boolean) ?? [];
  if (!socketPath) throw new Error('--endpoint must be unix:// and an absolute path');
  if (!flags.controllerserver && !flags.nodeserver) throw new Error('give --controllerserver, --nodeserver or both');
  if (flags.nodeserver && !flags.nodeid) throw new Error('--nodeserver needs --nodeid');
  if (!flags.instanceid) throw new Error('--instanceid must not be empty');
  if (!/^[a-z\d]([a-z\d.-]{0,61}[a-z\d])?$/i.test(driverName)) {
    throw new Error(`--drivername must be a domain name of at most 63 characters, not "${driverName}"`);
  }
  if (flags.rbdsoftmaxclonedepth > flags.rbdhardmaxclonedepth) {
    throw new Error('--rbdsoftmaxclonedepth must not exceed --rbdhardmaxclonedepth');
  }
  if (flags.minsnapshotsonimage > flags.maxsnapshotsonimage) {
    throw new Error('--minsnapshotsonimage must not exceed --maxsnapshotsonimage');
  }
  return {
    type: flags.type,
    driverName,
    version,
    socketPath,
    controller: flags.controllerserver ?? false,
    nodeId: flags.nodeserver ? flags.nodeid : undefined,
    configFile: flags.config,
    stateDirectory: flags.stateDir,
    instanceId: flags.instanceid,
    clusterName: flags.clustername || undefined,
    limits: {
      softDepth: flags.rbdsoftmaxclonedepth,
      hardDepth: flags.rbdhardmaxclonedepth,
      softSnapshots: flags.minsnapshotsonimage,
      hardSnapshots: flags.maxsnapshotsonimage,
    },
    mountOptions: (['kernelmountoptions', 'fusemountoptions'] as const).map((flag) =>
      parseClientOptions(`--${flag}`, splitList(flags[flag] ?? ''), 'mount'),
    ),
    domainLabels,
    healthPort: flags.healthPort,
    metrics: metricsEndpoint(flags),
    secretDirectory: flags.secretDir,
  };
}
