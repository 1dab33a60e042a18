import assert from 'node:assert/strict';
import { join } from 'node:path';
import { attempt, projectRoot } from '../../harness/process.js';
import type { Context } from '../support/context.js';

/** The API server accepts the examples. The plain manifests are the chart's output, which the suite installs. */
export async function manifests({ kubectl }: Context) {
  await kubectl.run(
    'create',
    '--dry-run=server',
    '--validate=strict',
    `--filename=${join(projectRoot, 'deploy/examples')}`,
  );
}

/** The chart's RBAC is enough for all that was done so far, and keeps other people's Secrets out of reach. */
export async function permissions({ sharedPod, release }: Context) {
  await sharedPod();
  for (const { metadata, spec } of await release.pods()) {
    const logs = await release.logs(metadata.name);
    assert.notEqual(logs, '', `${metadata.name} has no logs`);
    assert.deepEqual(logs.match(/.*is forbidden.*/g), null, metadata.name);

    const account = `--as=system:serviceaccount:${metadata.namespace}:${spec.serviceAccountName}`;
    for (const request of [
      ['list', 'secrets'],
      ['get', 'secrets/another'],
    ]) {
      const { stdout } = await attempt(release.kubectl.command('auth', 'can-i', account, ...request));
      assert.equal(stdout.toString().trim(), 'no', `${metadata.name} may ${request.join(' ')}`);
    }
  }
}
