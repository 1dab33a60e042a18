// `npm run image`: builds the image with no container engine and no image registry.
import { Command } from 'commander';
import { spawnSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { writeImageArchive } from './archive.js';

const { version } = JSON.parse(readFileSync(new URL('../package.json', import.meta.url), 'utf8'));
const { tag, output, cache } = new Command('npm run image --')
  .option('--tag <name>', "the image's name", `localhost/cephlet:${version}`)
  .option('--output <file>', 'the archive to write', 'build/cephlet-image.tar')
  .option('--cache <directory>', "keep Debian's and npm's packages there between builds, and so miss their updates")
  .parse()
  .opts<{ tag: string; output: string; cache?: string }>();

const work = cache ?? mkdtempSync(join(tmpdir(), 'cephlet-image-'));
try {
  const { status } = spawnSync(fileURLToPath(new URL('assemble.sh', import.meta.url)), [work], { stdio: 'inherit' });
  if (status === 0) {
    mkdirSync(dirname(output), { recursive: true });
    const layers = ['opt/cephlet', 'opt/cephlet/dist'];
    await writeImageArchive(output, { name: tag, root: join(work, 'root'), layers, entrypoint: ['cephlet'] });
    console.error(`image: wrote ${tag} to ${output}`);
  }
  process.exitCode = status ?? 1;
} finally {
  if (!cache) rmSync(work, { recursive: true });
}
