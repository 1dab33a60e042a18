import { copyFile, mkdir } from 'node:fs/promises';
import { join } from 'node:path';
import { writeImageArchive } from '../../../image/archive.js';
import { run, toolsDirectory } from '../../harness/process.js';
import { cacheDirectory, runVisibly } from './prerequisites.js';

export const DRIVER_IMAGE = { registry: 'localhost', repository: 'cephlet', tag: 'e2e' };
export const imageName = ({ registry, repository, tag }: typeof DRIVER_IMAGE) => `${registry}/${repository}:${tag}`;

/** The programs of the chart's sidecar images, by their key in its values. */
export const SIDECARS = {
  provisioner: 'csi-provisioner',
  resizer: 'csi-resizer',
  snapshotter: 'csi-snapshotter',
  registrar: 'csi-node-driver-registrar',
};
export const PAUSE_IMAGE = imageName({ ...DRIVER_IMAGE, repository: 'pause' });

/** The chart's `images` for what this file builds. */
export const imageValues = Object.fromEntries(
  ['cephlet', ...Object.keys(SIDECARS)].map((repository) => [repository, { ...DRIVER_IMAGE, repository }]),
);

export async function buildDriverImage(directory: string) {
  const archive = join(directory, 'cephlet.tar');
  const options = ['--tag', imageName(DRIVER_IMAGE), '--output', archive, '--cache', join(cacheDirectory, 'image')];
  await runVisibly([process.execPath, '--import', 'tsx', 'image/build.ts', ...options]);
  return archive;
}

/** The sidecars and the pods' sandbox: images of one static program each. */
export function buildSupportImages(directory: string) {
  const build = async (repository: string, writeProgram: (path: string) => Promise<unknown>) => {
    const root = join(directory, repository);
    await mkdir(root);
    await writeProgram(join(root, 'program'));
    const name = imageName({ ...DRIVER_IMAGE, repository });
    await writeImageArchive(`${root}.tar`, { name, root, entrypoint: ['/program'] });
    return `${root}.tar`;
  };
  const input = '#include <unistd.h>\nint main(void) { for (;;) pause(); }';
  return Promise.all([
    build('pause', (path) => run(['cc', '-static', '-o', path, '-x', 'c', '-'], { input })),
    ...Object.entries(SIDECARS).map(([key, tool]) => build(key, (path) => copyFile(join(toolsDirectory, tool), path))),
  ]);
}
