import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { promisify } from 'node:util';

export interface ImageContents {
  /** Like `localhost/cephlet:0.1.0`. */
  name: string;
  root: string;
  /** Paths below `root` that get a layer each, above the one that holds the rest: what changes most goes last. */
  layers?: string[];
  entrypoint: string[];
}

const tar = (...args: string[]): Promise<unknown> => promisify(execFile)('tar', args);

// The same files give the same layer, so that a node or registry that has it already skips it.
const REPRODUCIBLE = ['--sort=name', '--mtime=@0', '--owner=0', '--group=0', '--numeric-owner'];

/** Writes a directory as an image that `docker load`, `podman load`, `skopeo` and `ctr images import` accept. */
export async function writeImageArchive(file: string, image: ImageContents): Promise<void> {
  const { name, root, layers = [], entrypoint } = image;
  const staging = await mkdtemp(`${file}.`);
  try {
    const selections = ['.', ...layers.map((path) => `./${path}`)].map((path, index, all) => [
      ...all.slice(index + 1).map((later) => `--exclude=${later}`),
      path,
    ]);
    const members = selections.map((_, index) => `layer${index}.tar`);
    const digests = [];
    for (const [index, member] of members.entries()) {
      await tar('-cf', join(staging, member), '-C', root, ...REPRODUCIBLE, '--anchored', ...selections[index]!);
      digests.push(await digestOf(join(staging, member)));
    }
    const config = {
      os: 'linux',
      architecture: process.arch === 'x64' ? 'amd64' : process.arch,
      config: { Entrypoint: entrypoint, Env: ['PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin'] },
      rootfs: { type: 'layers', diff_ids: digests },
    };
    const manifest = [{ Config: 'config.json', RepoTags: [name], Layers: members }];
    await writeFile(join(staging, 'config.json'), JSON.stringify(config));
    await writeFile(join(staging, 'manifest.json'), JSON.stringify(manifest));
    await tar('-cf', file, '-C', staging, 'manifest.json', 'config.json', ...members);
  } finally {
    await rm(staging, { recursive: true });
  }
}

async function digestOf(file: string): Promise<string> {
  const hash = createHash('sha256');
  await pipeline(createReadStream(file), hash);
  return `sha256:${hash.digest('hex')}`;
}
