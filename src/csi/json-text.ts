import { toError } from '../ceph/support/errors.js';
import { UNDECODED } from '../ceph/support/text.js';

export const NOT_UTF8 = 'has bytes that are not UTF-8; save the file as UTF-8';

/** What people leave in JSON, of which the parser says only that a token is unexpected. */
const SLIPS: [pattern: RegExp, problem: string][] = [
  [/```/, 'has a Markdown code fence'],
  [/\/[/*]|#/, 'has a comment, which JSON does not allow'],
  [/,\s*[\]}]/, 'has a comma after the last item, which JSON does not allow'],
  [/['\u2018\u2019\u201c\u201d]/, 'has a quote other than the straight double one'],
  [/[^\S \t\r\n]/, 'has a space that JSON does not allow, such as a no-break space'],
  [/(?<![\w.])(?!(true|false|null)\b)[a-zA-Z]/, 'has a word that lacks its quotes'],
];

/** JSON.parse for text that a person wrote. Its error names the line at fault where it can, and quotes nothing. */
export function parseJsonText(text: string, reviver?: (key: string, value: unknown) => unknown): unknown {
  let complaint: string;
  try {
    return JSON.parse(text, reviver);
  } catch (error) {
    complaint = toError(error).message;
  }
  // The parser quotes the text around an unexpected token, and that text may hold a key.
  throw new Error(findSlip(text) ?? (complaint.includes('"') ? 'it is not valid JSON' : complaint));
}

function findSlip(text: string): string | undefined {
  if (text.trim() === '') return 'the file is empty';
  const lineAt = (index: number): string => `line ${text.slice(0, index).split(/\r\n?|\n/).length}`;
  const outsideStrings = text.replace(/"(?:\\.|[^"\\\r\n])*"/g, (string) => '"'.repeat(string.length));
  for (const [pattern, problem] of SLIPS) {
    const index = outsideStrings.search(pattern);
    if (index >= 0) return `${lineAt(index)} ${problem}`;
  }
  return text.includes(UNDECODED) ? `${lineAt(text.indexOf(UNDECODED))} ${NOT_UTF8}` : undefined;
}
