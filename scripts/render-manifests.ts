// `npm run manifests`: renders deploy/manifests from the chart.
import { mkdir, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { manifestsDirectory, renderManifests } from '../test/harness/helm.js';

const files = await renderManifests();
await rm(manifestsDirectory, { recursive: true, force: true });
await mkdir(manifestsDirectory);
for (const [name, text] of Object.entries(files)) await writeFile(join(manifestsDirectory, name), text);
