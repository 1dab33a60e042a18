import { holdsKey, optionName } from '../ceph/support/redact.js';
import { invalid } from './errors.js';

const CREDENTIAL = /(?:^|[\s,;:])-*([\w.-]*(?:secret|key|pass(?:word|wd|phrase)?|token))=/i;

/** Options are written to the node's records, shown by `cephlet status`, and given to mkfs as arguments. */
export function refuseCredentials(field: string, text: string): void {
  const name = CREDENTIAL.exec(text)?.[1];
  if (name === undefined && !holdsKey(text)) return;
  const found = name === undefined ? 'a cephx key' : `the option ${optionName(name)}`;
  throw invalid(field, `must not hold ${found}; credentials belong in the volume's Secrets`);
}
