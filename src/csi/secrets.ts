import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { parseKey } from '../ceph/auth/key.js';
import { parseUser } from '../ceph/encoding/entity.js';
import { toError, tolerate } from '../ceph/support/errors.js';
import { holdsKey } from '../ceph/support/redact.js';
import { decodeText } from '../ceph/support/text.js';
import { CsiError, invalid } from './errors.js';
import type { Fields } from './messages.js';

export interface Login {
  user: string;
  key: string;
  /** Where the key came from, for error messages. */
  keyField: string;
}

/** ceph-csi's pairs of keys, in the order in which it tries them. */
const PAIRS = [
  ['userID', 'userKey'],
  ['adminID', 'adminKey'],
] as const;

/** The Secret of Kubernetes' own RBD plugin has `key`, and `adminId` unless the user is admin. */
function fromInTreeSecret(secrets: Fields): Fields {
  if (!secrets.key || secrets.userKey || secrets.adminKey) return secrets;
  return { userID: secrets.adminId || 'admin', userKey: secrets.key };
}

export function parseSecrets(given: Fields, source = 'secrets'): Login {
  const secrets = fromInTreeSecret(given);
  const [userField, keyField] = PAIRS.find((pair) => pair.some((field) => field in secrets)) ?? PAIRS[0];
  const user = parseUser(secrets[userField] ?? '');
  const key = secrets[keyField]?.trim();
  if (!user) throw invalid(`${source}.${userField}`, 'is required');
  if (holdsKey(user)) throw invalid(`${source}.${userField}`, "holds a key, where the user's name belongs");
  if (!key) throw invalid(`${source}.${keyField}`, 'is required');
  try {
    parseKey(key);
  } catch (error) {
    throw invalid(`${source}.${keyField}:`, toError(error).message);
  }
  return { user, key, keyField: `${source}.${keyField}` };
}

const PUBLIC_FIELDS = new Set(['userID', 'adminID', 'adminId', 'monitors']);
/** Hiding a shorter value would garble every message, and show which value it is. */
const SHORTEST_SECRET = 6;

/** The values of a request's secrets that no message may repeat, whichever other field holds them too. */
export function secretValues(secrets: Fields = {}): string[] {
  return Object.entries(secrets)
    .filter(([field]) => !PUBLIC_FIELDS.has(field))
    .map(([, value]) => value.trim())
    .filter((value) => value.length >= SHORTEST_SECRET);
}

/** The driver's own key for a cluster. It is read on every use, so that a rotated Secret takes effect. */
export async function readOwnLogin(directory: string, clusterId: string): Promise<Login> {
  for (const prefix of clusterId.includes('/') ? [''] : [`${clusterId}.`, '']) {
    const secrets: Fields = {};
    for (const field of PAIRS.flat()) {
      const path = join(directory, prefix + field);
      const bytes = await tolerate(readFile(path), 'ENOENT');
      if (bytes) secrets[field] = decodeText(bytes, path);
    }
    if (Object.keys(secrets).length > 0) return parseSecrets(secrets, '--secret-dir');
  }
  throw new CsiError('FAILED_PRECONDITION', `--secret-dir ${directory} has no files userID and userKey`);
}
