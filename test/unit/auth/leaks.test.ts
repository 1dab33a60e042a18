// A key that lands in the wrong place, whole or damaged, is in no error of the parsers that come across it.
import assert from 'node:assert/strict';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { after, test } from 'node:test';
import { inspect } from 'node:util';
import fc from 'fast-check';
import { parseKey } from '../../../src/ceph/auth/key.js';
import { Tickets } from '../../../src/ceph/auth/tickets.js';
import { Encoder } from '../../../src/ceph/encoding/encoder.js';
import { parseMonitors } from '../../../src/ceph/mon/monitor-addresses.js';
import { CephError, loadCredentials, type CredentialSources } from '../../../src/ceph/rados/index.js';
import { damage } from '../../harness/damage.js';

const directory = mkdtempSync(join(tmpdir(), 'cephlet-leaks-'));
after(() => rmSync(directory, { recursive: true }));

const keyOf = (time: Uint8Array, secret: Uint8Array) =>
  new Encoder()
    .u16(secret.length / 16)
    .raw(Buffer.from(time))
    .u16(secret.length)
    .raw(Buffer.from(secret))
    .finish()
    .toString('base64');
const bytes = (length: number) => fc.uint8Array({ minLength: length, maxLength: length });
const keys = fc.tuple(bytes(8), fc.oneof(bytes(16), bytes(32))).map(([time, secret]) => keyOf(time, secret));
const KEY = keyOf(Buffer.from('timetime'), Buffer.from('sixteen byte key'));

/** The first 16 characters of a key are its type, time and length. */
const secretOf = (key: string) => key.slice(16, 36);

/** All that a client does with its settings before it opens a socket. Returns the error as a logger would print it. */
async function complaintAbout(conf: string | Buffer, sources: CredentialSources = {}) {
  writeFileSync(join(directory, 'ceph.conf'), conf);
  try {
    const { monitors, user, key } = await loadCredentials({ conf: join(directory, 'ceph.conf'), ...sources });
    parseMonitors(monitors);
    return void new Tickets(user, key === undefined ? undefined : parseKey(key));
  } catch (error) {
    assert.ok(error instanceof CephError, error as Error);
    return inspect(error);
  }
}

const MISTAKES: Record<string, (key: string) => [string, CredentialSources?]> = {
  'as the keyring': (key) => [`mon_host = a\nkeyring = ${key}`],
  'as the keyfile': (key) => [`mon_host = a\nkeyfile = ${key}`],
  'as --keyring': (key) => ['mon_host = a', { keyring: key }],
  'as --conf': (key) => ['', { conf: key }],
  'as --id': (key) => [`mon_host = a\nkeyring = ${directory}/ceph.conf`, { id: key }],
  'as the user of a good key': (key) => ['mon_host = a', { id: key, key: KEY }],
  'as a monitor': (key) => [`mon_host = a ${key}`, { key: KEY }],
  'as a monitor, without its padding': (key) => [`mon_host = ${key.replaceAll('=', '')}`, { key: KEY }],
  'after a stray backslash in mon_host': (key) => [`mon_host = a,\\\nkey=${key}`, { key: KEY }],
  'after a stray backslash in ms_client_mode': (key) => [
    `mon_host = a\nms_client_mode = crc\\\nkey = ${key}`,
    { key: KEY },
  ],
  'in a keyring on one line, as the keyring': (key) => [`mon_host = a\nkeyring = [client.admin] key = ${key}`],
};

for (const [mistake, settings] of Object.entries(MISTAKES)) {
  test(`a key ${mistake} is refused and not quoted`, async () => {
    const property = fc.asyncProperty(keys, fc.boolean(), async (key, twice) => {
      const given = twice ? Buffer.from(key).toString('base64') : key;
      const complaint = await complaintAbout(...settings(given));
      assert.ok(complaint && !complaint.includes(secretOf(given)), complaint);
    });
    await fc.assert(property, { seed: 1, numRuns: 50 });
  });
}

test('no damage to a ceph.conf brings its key into an error', async () => {
  const good = `mon_host = a\nkey = ${KEY}\nms_client_mode = crc\nkey=${KEY}\nkeyring = /absent\nkey = ${KEY}\n`;
  assert.equal(await complaintAbout(good), undefined);
  let refused = 0;
  const property = fc.asyncProperty(damage(['\\', '\\\n', '"', ' ', '=', '\n', 'file']), async (spoil) => {
    const complaint = await complaintAbout(spoil(Buffer.from(good)));
    if (complaint) refused++;
    assert.ok(!complaint?.includes(secretOf(KEY)), complaint);
  });
  await fc.assert(property, { seed: 1, numRuns: 2000 });
  assert.ok(refused > 100);
});

test('names, paths and handles are quoted as they are', () => {
  const text = 'pool rbd/AgBricultural: /var/lib/kubelet/plugins/kubernetes/csi/0001-0004-ceph-0000000000000003 a=b';
  assert.equal(new CephError('EINVAL', text).message, text);
});
