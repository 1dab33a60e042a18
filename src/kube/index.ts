import { existsSync } from 'node:fs';
import { isIPv6 } from 'node:net';
import { join } from 'node:path';
import { Kubernetes, type KubernetesOptions } from './kubernetes.js';

export type { ClaimWarning, Kubernetes, KubernetesOptions, NodeState } from './kubernetes.js';
export type { PersistentVolume } from './volume-index.js';

const SERVICE_ACCOUNT_DIRECTORY = '/var/run/secrets/kubernetes.io/serviceaccount';

/**
 * The API server of the pod that this process runs in, or undefined outside a pod or in one without a service
 * account's token. Nothing is loaded or contacted until the first call.
 */
export function inClusterKubernetes(
  options: KubernetesOptions,
  env: NodeJS.ProcessEnv = process.env,
  credentialsDirectory: string = SERVICE_ACCOUNT_DIRECTORY,
): Kubernetes | undefined {
  const { KUBERNETES_SERVICE_HOST: host, KUBERNETES_SERVICE_PORT: port = '443' } = env;
  const tokenFile = join(credentialsDirectory, 'token');
  if (!host || !existsSync(tokenFile)) return undefined;
  const url = `https://${isIPv6(host) ? `[${host}]` : host}:${port}`;
  return new Kubernetes({ url, tokenFile, caFile: join(credentialsDirectory, 'ca.crt') }, options);
}
