import { join } from 'node:path';
import { projectRoot, run } from './process.js';

export const chartDirectory = join(projectRoot, 'charts/cephlet');

/** Runs `helm template` or `helm lint` on the chart. Neither contacts a cluster. */
export function helm(action: 'template' | 'lint', values: object, ...flags: string[]) {
  const release = action === 'template' ? ['cephlet'] : [];
  const command = ['helm', action, ...release, chartDirectory, '--namespace=cephlet', '--kube-version=1.37.0'];
  return run([...command, '--values=-', ...flags], { input: JSON.stringify(values) });
}

export const manifestsDirectory = join(projectRoot, 'deploy/manifests');

/** What deploy/manifests should hold, by file name. Each file is one template's output. */
export async function renderManifests() {
  const values = { ceph: { monitors: ['mon-a.example:3300'], existingSecret: 'cephlet-ceph' } };
  const documents = (await helm('template', values)).split(/^---\n# Source: cephlet\/templates\//m).slice(1);
  const files: Record<string, string> = {};
  for (const document of documents) {
    const [template, ...lines] = document.trimEnd().split('\n');
    const name = template.replace('/', '-');
    files[name] ??= `# Rendered from charts/cephlet/templates/${template} by \`npm run manifests\`.\n`;
    files[name] += `---\n${lines.join('\n')}\n`;
  }
  return files;
}
