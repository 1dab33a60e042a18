import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { attempt, start } from './process.js';

/**
 * Runs the calling test file anew in a private mount namespace, and returns only there. Call it before any test is
 * declared. The namespaces that the file then makes hold no copies of other files' mounts, which would keep those busy.
 */
export async function enterOwnMountNamespace() {
  if (!process.env.CEPHLET_TEST_OWN_MOUNTS) {
    const command = ['unshare', '--mount', '--propagation=private', process.execPath, ...process.execArgv];
    const env = { CEPHLET_TEST_OWN_MOUNTS: '1' };
    const [status] = await once(start([...command, ...process.argv.slice(1)], { stdio: 'inherit', env }), 'exit');
    process.exit(status ?? 1);
  }
  const copies = readFileSync('/proc/self/mountinfo', 'utf8').matchAll(
    /^(?:\S+ ){4}(\S*\/(?:tmp|shm)\/\S+) .* - (?:fuse\S* |\S+ \/dev\/(?:loop|nbd))/gm,
  );
  for (const [, path] of [...copies].toReversed()) await attempt(['umount', '--no-canonicalize', '--lazy', path]);
}
