import { once } from 'node:events';
import { dirname, join } from 'node:path';
import { attempt, projectRoot, start, toolsDirectory } from '../../harness/process.js';

export const toolsModule = join(projectRoot, 'test/e2e/tools');
export const cacheDirectory = dirname(toolsDirectory);

const began = Date.now();

export function say(message: string) {
  console.log(`[${Math.round((Date.now() - began) / 1000)} s] ${message}`);
}

/** Runs a program that must succeed, with its output on ours. */
export async function runVisibly(command: string[], env?: NodeJS.ProcessEnv) {
  const [status, signal] = await once(start(command, { stdio: 'inherit', cwd: projectRoot, env }), 'exit');
  if (status !== 0) throw new Error(`${command.join(' ')} ended with ${status ?? signal}`);
}

/** Installs whichever of the Debian packages and pinned Go tools are missing, besides those that every run needs. */
export async function install(packages: string[], tools: string[]) {
  if (process.getuid!() !== 0) throw new Error('run this as root: it installs packages and starts nodes');
  const wanted = ['ceph-common', 'ceph-mds', 'ceph-mgr', 'ceph-mon', 'ceph-osd', ...packages];
  const { stdout } = await attempt([
    'dpkg-query',
    '--show',
    '--showformat=${Package} ${db:Status-Status}\n',
    ...wanted,
  ]);
  const missing = wanted.filter((name) => !stdout.toString().split('\n').includes(`${name} installed`));
  if (missing.length > 0) {
    say(`installing ${missing.join(', ')}`);
    // One unreachable source fails the update, though the others may have all that is needed.
    await attempt(['apt-get', 'update']);
    await runVisibly(['apt-get', 'install', '-y', '--no-install-recommends', ...missing], {
      DEBIAN_FRONTEND: 'noninteractive',
    });
  }
  await runVisibly([join(toolsModule, 'build.sh'), 'helm', 'kubectl', 'snapshot-controller', ...tools]);
}
