import { CephError } from './errors.js';

/** What decoding leaves in place of bytes that are not UTF-8. They are harmless in a comment or an unused field. */
export const UNDECODED = '\uFFFD';

/** The text of a file that a person saved: UTF-8, unless a byte-order mark says UTF-16. */
export function decodeText(bytes: Buffer, path: string): string {
  const mark = bytes.toString('hex', 0, 2);
  const text = new TextDecoder(mark === 'fffe' ? 'utf-16le' : mark === 'feff' ? 'utf-16be' : 'utf-8').decode(bytes);
  if (!text.includes('\0')) return text;
  const cause = 'it is binary, UTF-32, or UTF-16 without a byte-order mark';
  throw new CephError('EINVAL', `${path} has NUL characters, so ${cause}; save it as UTF-8`);
}
