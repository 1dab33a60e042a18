import assert from 'node:assert/strict';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { after, test } from 'node:test';
import { loadCredentials } from '../../../src/ceph/rados/index.js';

const directory = mkdtempSync(join(tmpdir(), 'cephlet-conf-'));
after(() => rmSync(directory, { recursive: true }));

function file(name: string, content: string | Buffer) {
  writeFileSync(join(directory, name), content);
  return join(directory, name);
}

file(
  'ceph.client.app.keyring',
  '[client.admin]\n\tkey = AAAA\n[client.app]\n\tkey = BBB=\n\tcaps mon = "profile rbd"\n',
);
const text = `# a comment
[global]
  mon-host = a,\\
    b  ; the monitors
  ms client mode = crc
[client]
  keyring = /absent, ${directory}/$cluster.$name.keyring
[client.app]
  ms_client_mode = "secure crc"
`;
const expected = { monitors: ['a,b'], user: 'app', key: 'BBB=', modes: ['secure', 'crc'] };

test('the most specific section wins, however the file was saved', async () => {
  const saved = [text, `\ufeff${text}`, text.replaceAll('\n', '\r\n'), Buffer.from(`\ufeff${text}`, 'utf16le')];
  for (const content of saved) {
    assert.deepEqual(await loadCredentials({ conf: file('ceph.conf', content), id: 'client.app' }), expected);
  }
});

test('what is missing or malformed is named, and a line is never quoted', async () => {
  const conf = file('good.conf', text);
  await assert.rejects(loadCredentials({ conf: '/absent.conf' }), { message: 'found no ceph.conf at /absent.conf' });
  await assert.rejects(loadCredentials({ conf: file('empty.conf', '') }), /empty.conf sets no mon_host/);
  await assert.rejects(loadCredentials({ conf, id: 'other' }), /found no keyring at \/absent, .*client.other.keyring/);
  await assert.rejects(
    loadCredentials({ conf, keyring: file('other', '[client.x]\nkey=A') }),
    /no key for client.admin/,
  );
  const keyring = file('bare', '[client.admin]\nSECRET');
  await assert.rejects(loadCredentials({ conf, keyring }), {
    message: `${keyring}, line 2: expected "[section]" or "name = value"`,
  });
});

test('a keyring and a keyfile read the same however they were saved', async () => {
  const saved = (text: string) => [
    `\ufeff${text}`,
    text.replaceAll('\n', ' \r\n'),
    Buffer.from(`\ufeff${text}`, 'utf16le'),
  ];
  const conf = file('keyfile.conf', `mon_host = a\nkeyfile = ${directory}/keyfile`);
  const ring = '# café\n[client.admin]\n\tkey = CCC= ; new\n';
  for (const content of [...saved(ring), Buffer.from(ring, 'latin1')]) {
    assert.equal((await loadCredentials({ conf, keyring: file('saved', content) })).key, 'CCC=');
  }
  for (const content of saved('DDD=\n')) {
    file('keyfile', content);
    assert.equal((await loadCredentials({ conf })).key, 'DDD=');
  }
  const keyring = file('unmarked', Buffer.from(ring, 'utf16le'));
  await assert.rejects(loadCredentials({ conf, keyring }), /unmarked has NUL characters.*save it as UTF-8/);
});
