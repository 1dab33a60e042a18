import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { selfSignedCertificate } from '../../harness/certificate.js';
import { eventually } from '../../harness/process.js';
import type { Daemons } from './daemons.js';

/** Starts Kubernetes at `host`, and writes the kubeconfig. Returns the one certificate that every component uses. */
export async function startControlPlane(daemons: Daemons, directory: string, host: string) {
  const { kubeconfig } = daemons;
  const admin = await selfSignedCertificate(join(directory, 'admin'), '/O=system:masters/CN=admin');
  const server = await selfSignedCertificate(join(directory, 'server'), '/CN=kubernetes', host);
  const config = {
    apiVersion: 'v1',
    kind: 'Config',
    'current-context': 'e2e',
    contexts: [{ name: 'e2e', context: { cluster: 'e2e', user: 'admin' } }],
    clusters: [{ name: 'e2e', cluster: { server: `https://${host}`, 'certificate-authority': server.certificate } }],
    users: [{ name: 'admin', user: { 'client-certificate': admin.certificate, 'client-key': admin.key } }],
  };
  await writeFile(kubeconfig, JSON.stringify(config));

  daemons.start('etcd', { 'data-dir': join(directory, 'etcd'), 'unsafe-no-fsync': true });
  daemons.start('kube-apiserver', {
    'etcd-servers': 'http://127.0.0.1:2379',
    'tls-cert-file': server.certificate,
    'tls-private-key-file': server.key,
    'client-ca-file': admin.certificate,
    // The "kubernetes" Service gets the range's first address, which is the server's own, so pods need no kube-proxy.
    'advertise-address': host,
    'secure-port': 443,
    'service-cluster-ip-range': host.replace(/1$/, '0/24'),
    'authorization-mode': 'RBAC',
    'allow-privileged': true,
    'service-account-issuer': 'e2e',
    'service-account-key-file': server.key,
    'service-account-signing-key-file': server.key,
    'kubelet-client-certificate': admin.certificate,
    'kubelet-client-key': admin.key,
    'kubelet-preferred-address-types': 'InternalIP',
  });
  await eventually('the API server', () => daemons.kubectl('get', '--raw', '/readyz'), 300_000);

  const alone = { kubeconfig, 'leader-elect': false, 'secure-port': 0 };
  daemons.start('kube-scheduler', alone);
  daemons.start('kube-controller-manager', {
    ...alone,
    'root-ca-file': server.certificate,
    'service-account-private-key-file': server.key,
    'flex-volume-plugin-dir': join(directory, 'flex'),
  });
  await daemons.addSnapshotApi();
  return admin.certificate;
}
