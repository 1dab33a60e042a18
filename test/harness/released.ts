/** A build of the last release, from this repository's history, for the tests that hold this tree to its promises. */
import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, rename, rm, symlink } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { tolerate } from '../../src/ceph/support/errors.js';
import { attempt, projectRoot, run, runForBytes, toolsDirectory } from './process.js';

const RELEASED_COMMIT = '00982a041773ae5867ca4ee1474d066505ae419e';

export class Release {
  private constructor(
    /** Its tree, with `dist` and the addon built. */
    readonly root: string,
  ) {}

  /** Builds it on first use. Each checkout has a build of its own, because that borrows the checkout's packages. */
  static async build() {
    const checkout = createHash('sha256').update(projectRoot).digest('hex').slice(0, 8);
    const root = join(dirname(toolsDirectory), 'released', `${RELEASED_COMMIT.slice(0, 7)}-${checkout}`);
    if (!existsSync(root)) await buildInto(root);
    return new Release(root);
  }

  /** Its counterpart of `cephletCommand`. */
  get command() {
    return [process.execPath, join(this.root, 'dist/cli/main.js')];
  }

  /** A `wrapper` for an engine or a driver, which runs the release in place of the `cephletCommand` that follows. */
  get wrapper() {
    return ['sh', '-c', 'node=$1; shift 2; exec "$node" "$0" "$@"', this.command[1]];
  }

  /** One of its modules, by its path under `dist`. */
  import(path: string) {
    return import(pathToFileURL(join(this.root, 'dist', path)).href);
  }
}

/** The tree gets its name only once it is whole, so neither a failed build nor a concurrent one leaves half of it. */
async function buildInto(root: string) {
  const found = await attempt(['git', 'cat-file', '-e', `${RELEASED_COMMIT}^{commit}`], { cwd: projectRoot });
  if (found.status !== 0) {
    throw new Error(
      `${projectRoot} lacks the released commit ${RELEASED_COMMIT}, which this test builds. ` +
        `In a shallow clone, run "git fetch --unshallow". git said: ${found.stderr}`,
    );
  }
  await mkdir(dirname(root), { recursive: true });
  const cwd = await mkdtemp(`${root}.`);
  try {
    const archive = await runForBytes(['git', 'archive', RELEASED_COMMIT], { cwd: projectRoot });
    await run(['tar', '--extract'], { cwd, input: archive });
    await symlink(join(projectRoot, 'node_modules'), join(cwd, 'node_modules'));
    await run(['npx', '--no', '--', 'tsc', '--noCheck'], { cwd });
    await run(['npx', '--no', '--', 'node-gyp', 'rebuild', '--silent'], { cwd });
    await tolerate(rename(cwd, root), 'ENOTEMPTY');
  } finally {
    await rm(cwd, { recursive: true, force: true });
  }
}
