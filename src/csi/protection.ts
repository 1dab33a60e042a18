/** What ceph-csi may have protected a volume with. Serving, copying or growing such a volume would lift or break that. */
import { CsiError } from './errors.js';
import type { Entry } from './journal.js';

/** Older images have these with a leading dot. */
const ENCRYPTION_KEYS = ['rbd.csi.ceph.com/encrypted', 'rbd.csi.ceph.com/dek'].flatMap((key) => [key, `.${key}`]);

function refuse(id: string, protection: string): never {
  throw new CsiError('FAILED_PRECONDITION', `${id} is ${protection}, which is not supported`);
}

export function refuseEncrypted({ id, encryptKms, encryptionType }: Entry): void {
  if (encryptKms) refuse(id, `encrypted (csi.volume.encryptKMS is "${encryptKms}")`);
  if (encryptionType) refuse(id, `encrypted (csi.volume.encryptionType is "${encryptionType}")`);
}

/** An administrator can keep a volume to certain service accounts. */
export async function refuseRestriction(
  id: string,
  driver: 'rbd' | 'cephfs',
  metadata: (key: string) => Promise<string | undefined> | string | undefined,
): Promise<void> {
  const key = `.${driver}.csi.ceph.com/serviceaccount`;
  if (await metadata(key)) refuse(id, `restricted by ${key}`);
}

export async function refuseProtectedImage(id: string, metadata: ReadonlyMap<string, string>): Promise<void> {
  const key = ENCRYPTION_KEYS.find((candidate) => metadata.has(candidate));
  if (key) refuse(id, `encrypted (${key})`);
  await refuseRestriction(id, 'rbd', (name) => metadata.get(name));
}
