import { tmpdir } from 'node:os';
import { resolve } from 'node:path';
import { Command, InvalidArgumentError } from 'commander';
import { cephCredentials, connectByOptions, withCephOptions, type CephOptions } from './ceph-options.js';
import { createLog, withLogOption, type LogOptions } from './log.js';
import { stopSignal } from './stop-signal.js';

const MOUNT_DEADLINE_MS = 30_000;

interface Flags extends CephOptions, LogOptions {
  fs?: string;
  path: string;
  readOnly?: boolean;
  options: string[];
  cacheSize: number;
}

export function mountCommand(): Command {
  return withLogOption(withCephOptions(new Command('mount')))
    .description('mount CephFS, and serve it until it is unmounted')
    .argument('<directory>', 'where to mount it')
    .option('--fs <name>', "the file system (default: the cluster's default)")
    .option('--path <path>', 'the directory of the file system to mount', '/')
    .option('--read-only', 'refuse changes; a path inside a snapshot always does')
    .option('-o, --options <list>', 'mount options, such as nosuid,nodev', (list, all: string[]) => [...all, list], [])
    .option('--cache-size <MiB>', 'the most file data kept in memory', parseMebibytes, 128)
    .action(serve);
}

function parseMebibytes(text: string): number {
  if (!/^[1-9]\d{0,6}$/.test(text)) throw new InvalidArgumentError('Use a whole number of MiB, at least 1.');
  return Number(text);
}

async function serve(directory: string, flags: Flags): Promise<void> {
  const [{ MemoryBudget }, { CephFsMount }, { setIoFlusher, tuneMemoryForData, unmount }] = await Promise.all([
    import('../ceph/cephfs/index.js'),
    import('../engine/cephfs/mount.js'),
    import('../linux/index.js'),
  ]);
  const log = createLog(flags);
  const credentials = await cephCredentials(flags);
  const mountPoint = resolve(directory);
  setIoFlusher();
  tuneMemoryForData();
  const mount = await CephFsMount.start(
    { fsName: flags.fs, path: flags.path, mountPoint, readOnly: flags.readOnly ?? false, mountOptions: flags.options },
    {
      connect: (options) => connectByOptions(flags, log, options),
      save: () => Promise.resolve(),
      stateDirectory: tmpdir(),
      budget: new MemoryBudget(flags.cacheSize * 2 ** 20),
      metadata: { entity_id: credentials.user },
      guardsQuota: false,
      syncfsByDefault: true,
      log,
    },
    { signal: AbortSignal.timeout(MOUNT_DEADLINE_MS) },
  );
  const stopped = stopSignal().then(() => {
    log.info({ mountPoint }, 'unmounting, as soon as nothing uses the mount');
    return unmount(mountPoint, { lazy: true });
  });
  log.info({ mountPoint, path: flags.path }, 'mounted');
  await Promise.race([mount.ended, stopped]);
  await mount.ended;
}
