/**
 * Directories that normalise names or ignore their case, since Ceph 19.2.3. The MDS knows nothing of either: each client
 * stores a name in its normal form, with the spelling that it was given as the alternate name. The counterparts are
 * `_wrap_name` and `_unwrap_name` in libcephfs.
 */
import { isUtf8 } from 'node:buffer';
import { CephError } from '../../support/errors.js';
import type { ByteString } from '../wire/fields.js';
import type { Charmap } from '../wire/reply.js';

const NORMAL_FORMS = new Set(['nfc', 'nfd', 'nfkc', 'nfkd']);
const DOTLESS_I = '\u0131';

/** Unicode's full case folding. By way of capitals, `ß` becomes `ss`; one letter at a time, no sigma counts as final. */
export function foldCase(text: string): string {
  return text.replace(/[A-Z]|\P{ASCII}/gu, (letter) => {
    if (letter === DOTLESS_I) return letter;
    // Cherokee had only capitals at first, and a folding never changes.
    if (/\p{Script=Cherokee}/u.test(letter)) return letter.toUpperCase();
    return Array.from(letter.toLowerCase().toUpperCase(), (capital) => capital.toLowerCase()).join('');
  });
}

/** The name under which the MDS has an entry, and what to keep beside it. A name that has no such form is EACCES. */
export function storedName(
  charmap: Charmap | undefined,
  name: ByteString,
): { name: ByteString; alternateName?: ByteString } {
  if (!charmap) return { name };
  const { encoding, normalization, caseSensitive } = charmap;
  const refuse = (problem: string): CephError => new CephError('EACCES', `this directory ${problem}`);
  const bytes = Buffer.from(name, 'latin1');
  if (encoding !== '' && encoding !== 'utf8') throw refuse(`has the unknown encoding "${encoding}"`);
  if (encoding !== '' && !isUtf8(bytes)) throw refuse('takes only names in UTF-8');
  if (normalization === '' && caseSensitive) return { name };
  if (encoding === '' || !NORMAL_FORMS.has(normalization)) throw refuse(`cannot normalise names to "${normalization}"`);
  const normal = bytes.toString().normalize(normalization.toUpperCase());
  return { name: Buffer.from(caseSensitive ? normal : foldCase(normal)).toString('latin1'), alternateName: name };
}

export function listedName(charmap: Charmap | undefined, name: ByteString, alternateName: ByteString): ByteString {
  return charmap?.caseSensitive === false && alternateName !== '' ? alternateName : name;
}
