import { run } from './process.js';

/** Writes `base`.crt and `base`.key. The certificate is its own authority, and is valid for `address` if given. */
export async function selfSignedCertificate(base: string, subject: string, address?: string) {
  const files = { certificate: `${base}.crt`, key: `${base}.key` };
  const key = ['-newkey', 'rsa:2048', '-nodes', '-keyout', files.key];
  const names = address ? ['-addext', `subjectAltName=IP:${address}`] : [];
  await run(['openssl', 'req', '-x509', ...key, '-subj', subject, ...names, '-out', files.certificate]);
  return files;
}
