import { basename } from 'node:path';
import { Command, InvalidArgumentError } from 'commander';
import { connectByOptions, withCephOptions, type CephOptions } from './ceph-options.js';
import { createLog, withLogOption, type LogOptions } from './log.js';
import { stopSignal } from './stop-signal.js';

const OPEN_DEADLINE_MS = 30_000;
const CLOSE_DEADLINE_MS = 30_000;

interface ImageName {
  text: string;
  pool: string;
  namespace: string | undefined;
  image: string;
  snapshot: string | undefined;
}

interface Flags extends CephOptions, LogOptions {
  socket: string;
  readOnly?: boolean;
}

export function serveNbdCommand(): Command {
  return withLogOption(withCephOptions(new Command('serve-nbd')))
    .description('export one RBD image to NBD clients')
    .argument('<image>', 'POOL[/NAMESPACE]/IMAGE[@SNAPSHOT]', parseImageName)
    .requiredOption('--socket <path>', 'the Unix socket to listen on')
    .option('--read-only', 'refuse writes; a snapshot always does')
    .action(serve);
}

function parseImageName(text: string): ImageName {
  const [, pool, namespace, image, snapshot] = /^([^/@]+)\/(?:([^/@]+)\/)?([^/@]+)(?:@([^/@]+))?$/.exec(text) ?? [];
  if (!pool || !image) throw new InvalidArgumentError('Use POOL[/NAMESPACE]/IMAGE[@SNAPSHOT].');
  return { text, pool, namespace, image, snapshot };
}

async function serve({ text, pool, namespace, image: name, snapshot }: ImageName, flags: Flags): Promise<void> {
  const [{ RbdPool }, { NbdServer }, { tuneMemoryForData }] = await Promise.all([
    import('../ceph/rbd/index.js'),
    import('../nbd/server.js'),
    import('../linux/index.js'),
  ]);
  tuneMemoryForData();
  const log = createLog(flags);
  const signal = AbortSignal.timeout(OPEN_DEADLINE_MS);
  const lease = await connectByOptions(flags, log, { signal });
  try {
    const rbd = await RbdPool.open(lease.client, pool, { namespace, log, signal });
    const readOnly = flags.readOnly || snapshot !== undefined;
    const image = await rbd.openImage(name, { snapshot, readOnly, failIfLockBroken: true, signal });
    try {
      const stopped = stopSignal();
      const failed = new Promise<never>((_, reject) => image.onFailure(reject));
      const server = NbdServer.listen(flags.socket, image, { log, names: [text, basename(text)] });
      log.info({ image: text, size: image.size, socket: flags.socket }, 'serving');
      await Promise.race([stopped, failed]).finally(() => server.close());
    } finally {
      await image.close({ signal: AbortSignal.timeout(CLOSE_DEADLINE_MS) });
    }
  } finally {
    await lease.release();
  }
}
