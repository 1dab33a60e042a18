import assert from 'node:assert/strict';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { after, test } from 'node:test';
import { ConfigFile } from '../../../src/csi/config.js';
import { parseSecrets, readOwnLogin } from '../../../src/csi/secrets.js';

const directory = mkdtempSync(join(tmpdir(), 'cephlet-saved-'));
after(() => rmSync(directory, { recursive: true }));

const KEY = Buffer.concat([Buffer.from('010000000000000000001000', 'hex'), Buffer.alloc(16, 7)]).toString('base64');
const CONFIG =
  '[{\n"clusterID": "a",\n"note": "see http://wiki, ]",\n"monitors": ["m"],\n"rbd": {"radosNamespace": "café"}\n}]';

const utf16 = (text: string) => Buffer.from(`\ufeff${text}`, 'utf16le');

function read(content: string | Buffer) {
  writeFileSync(join(directory, 'config.json'), content);
  return new ConfigFile(join(directory, 'config.json'), 'rbd').cluster('a');
}

test('config.json reads the same however it was saved', async () => {
  for (const content of [
    CONFIG,
    `\ufeff${CONFIG}`,
    CONFIG.replaceAll('\n', ' \r\n'),
    utf16(CONFIG),
    utf16(CONFIG).swap16(),
  ]) {
    assert.equal((await read(content)).namespace, 'café');
  }
  const strayByteInNote = Buffer.from(CONFIG.replace('café', 'cafe').replace('see', 'sée'), 'latin1');
  assert.equal((await read(strayByteInNote)).namespace, 'cafe');
});

test('a config.json that cannot be read gets one line that names the cause', async () => {
  const cases: [string | Buffer, RegExp][] = [
    [Buffer.from(CONFIG, 'latin1'), /rbd.radosnamespace has bytes that are not UTF-8/],
    [Buffer.from(CONFIG, 'utf16le'), /UTF-16 without a byte-order mark/],
    [`// exported\n${CONFIG}`, /line 1 has a comment/],
    [CONFIG.replace('["m"]', '["m",]'), /line 4 has a comma after the last item/],
    [CONFIG.replace('"a"', '“a”'), /line 2 has a quote/],
    [CONFIG.replace(': "a"', ':\u00a0"a"'), /line 2 has a space/],
    [`\`\`\`json\n${CONFIG}\n\`\`\``, /line 1 has a Markdown code fence/],
    [CONFIG.replace('"a"', 'NaN'), /line 2 has a word that lacks its quotes/],
    ['\n', /the file is empty/],
  ];
  for (const [content, message] of cases) await assert.rejects(read(content), { message });
});

test('a Secret may have stray white space, a byte-order mark and a client. prefix', async () => {
  for (const [userID, userKey] of [
    ['client.app', `${KEY}\n`],
    [' client.app\r\n', `\t${KEY} \r\n`],
    ['\ufeffapp\u00a0', `\ufeff${KEY}`],
  ]) {
    assert.deepEqual(parseSecrets({ userID, userKey }), { user: 'app', key: KEY, keyField: 'secrets.userKey' });
  }
  writeFileSync(join(directory, 'userID'), utf16('client.app\r\n'));
  writeFileSync(join(directory, 'userKey'), utf16(`${KEY}\r\n`));
  assert.deepEqual(await readOwnLogin(directory, 'a'), { user: 'app', key: KEY, keyField: '--secret-dir.userKey' });
});

test('a key that was base64-encoded twice is named, even with the line end that echo adds', () => {
  const userKey = Buffer.from(`${KEY}\n`).toString('base64');
  assert.throws(() => parseSecrets({ userID: 'app', userKey }), /secrets.userKey: the key was base64-encoded twice/);
});
