/** Keeping secrets out of messages. A secret may stand in any field, so these go by what the text looks like. */

export const HIDDEN = '<hidden>';

const BASE64 = '[A-Za-z0-9+/]';
const KEY_FORMS = [
  // A cephx key begins with its type, 1 or 2, and has a fixed length.
  `AQ${BASE64}{36}==`,
  `Ag${BASE64}{57}=`,
  // Without its padding, which a parser of `name=value` takes off, a key is known by the length that it states.
  `AQ${BASE64}{11}[BRhx]AA${BASE64}{22}`,
  `Ag${BASE64}{11}[CSiy]AA${BASE64}{43}`,
  // Encoded again, as in a Kubernetes Secret.
  `(?:QVF|QW[cd])${BASE64}{50,81}={0,2}`,
];
const DAMAGED_FORMS = [
  // Joined to the word before it or cut short, as by a stray backslash or line break in a ceph.conf.
  `A[Qg][A-D]${BASE64}{10}[BRhxCSiy]AA${BASE64}+={0,2}`,
  // The end of an aes key whose start is damaged. After a backslash it would take the letter of a JSON escape along.
  `(?<!${BASE64}|\\\\)${BASE64}{22,}==`,
];
const KEY = new RegExp(`(?<![A-Za-z0-9])(?:${KEY_FORMS.join('|')})`, 'g');
const DAMAGED_KEY = new RegExp(DAMAGED_FORMS.join('|'), 'g');

export const holdsKey = (text: string): boolean => text.search(KEY) >= 0 || text.search(DAMAGED_KEY) >= 0;

/** The text without anything that has the form of a cephx key, and without the given secrets. */
export function redact(text: string, secrets: readonly string[] = []): string {
  const longestFirst = secrets.filter(Boolean).toSorted((a, b) => b.length - a.length);
  const withoutSecrets = longestFirst.reduce((rest, secret) => rest.replaceAll(secret, HIDDEN), text);
  return withoutSecrets.replace(KEY, HIDDEN).replace(DAMAGED_KEY, HIDDEN);
}

/** What a message may say of `name=value`: never the value, nor a name that does not look like an option's. */
export function optionName(option: string): string {
  const [name = ''] = option.split('=', 1);
  return /^(X-)?[a-z_][a-z\d_.-]{0,31}$/.test(name) ? name : HIDDEN;
}
