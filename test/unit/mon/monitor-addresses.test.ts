import assert from 'node:assert/strict';
import { test } from 'node:test';
import { formatAddress } from '../../../src/ceph/encoding/address.js';
import { parseMonitors } from '../../../src/ceph/mon/monitor-addresses.js';

const parse = (text: string) =>
  parseMonitors([text])
    .map((seed) => `${seed.protocol}:${formatAddress(seed)}`)
    .join(' ');

const spellings = {
  '10.0.0.1': 'v2:10.0.0.1:3300/0 v1:10.0.0.1:6789/0',
  '10.0.0.1:4000': 'any:10.0.0.1:4000/0',
  '10.0.0.1:6789': 'v1:10.0.0.1:6789/0',
  'v1:10.0.0.1': 'v1:10.0.0.1:6789/0',
  'v2:10.0.0.1:6789/12': 'v2:10.0.0.1:6789/12',
  'mon-a.ceph.svc:3300; v2:mon-b  v1:mon-c,': 'any:mon-a.ceph.svc:3300/0 v2:mon-b:3300/0 v1:mon-c:6789/0',
  '[v2:10.0.0.1:3301/0, v1:10.0.0.1:6790/0] [v2:10.0.0.2]': 'v2:10.0.0.1:3301/0 v1:10.0.0.1:6790/0 v2:10.0.0.2:3300/0',
  'fd00::1': 'v2:[fd00::1]:3300/0 v1:[fd00::1]:6789/0',
  '[fd00::1],[fd00::2]:4000': 'v2:[fd00::1]:3300/0 v1:[fd00::1]:6789/0 any:[fd00::2]:4000/0',
  '[v2:[fd00::1]:3301,v1:[fd00::1]:6790],v2:[fd00::2]': 'v2:[fd00::1]:3301/0 v1:[fd00::1]:6790/0 v2:[fd00::2]:3300/0',
};

for (const [text, expected] of Object.entries(spellings)) {
  test(`"${text}" is understood`, () => assert.equal(parse(text), expected));
}

test('a bad address is quoted with its fault', () => {
  const faults = {
    '10.0.0.1:99999': /port above 65535/,
    '10.0.0.256': /malformed IPv4/,
    'tcp://10.0.0.1': /"tcp:\/\/10.0.0.1" is not of the form/,
    '[nope]:3300': /no IPv6 address/,
    '[v2:10.0.0.1:3300': /is not of the form/,
    ' ': /no monitor address/,
  };
  for (const [text, message] of Object.entries(faults)) assert.throws(() => parse(text), { code: 'EINVAL', message });
});
