import { CephError } from '../support/errors.js';
import { decodeText } from '../support/text.js';

/** Settings by section. Names are normalised, so `mon host`, `mon-host` and `mon_host` are one. */
export type IniFile = Map<string, Map<string, string>>;

const VALUE = /^(?:"((?:\\.|[^"\\])*)"|'((?:\\.|[^'\\])*)'|((?:\\.|[^#;\\])*))/;

/** Parses ceph.conf or a keyring. Errors give the line's number but not its text, which may be a key. */
export function parseIni(bytes: Buffer, path: string): IniFile {
  const file: IniFile = new Map();
  let sectionName = 'global';
  const lines = decodeText(bytes, path).split(/\r\n?|\n/);
  for (let index = 0; index < lines.length; index++) {
    const lineNumber = index + 1;
    let line = lines[index]!.trim();
    if (line === '' || /^[#;]/.test(line)) continue;
    while (line.endsWith('\\') && index + 1 < lines.length) line = line.slice(0, -1) + lines[++index]!.trim();

    const heading = /^\[([^\]]+)\]\s*(?:[#;].*)?$/.exec(line);
    if (heading) {
      sectionName = heading[1]!.trim();
      continue;
    }
    const equals = line.indexOf('=');
    if (equals < 1)
      throw new CephError('EINVAL', `${path}, line ${lineNumber}: expected "[section]" or "name = value"`);
    const name = line.slice(0, equals).trim();
    const [, doubleQuoted, singleQuoted, bare = ''] = VALUE.exec(line.slice(equals + 1).trim())!;
    const value = (doubleQuoted ?? singleQuoted ?? bare.trim()).replace(/\\(.)/g, '$1');
    const section = file.get(sectionName) ?? new Map<string, string>();
    file.set(sectionName, section.set(name.replace(/[\s_-]+/g, '_'), value));
  }
  return file;
}
