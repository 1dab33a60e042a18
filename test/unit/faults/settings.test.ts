/** Fuzzes the parsers of what operators write. */
import assert from 'node:assert/strict';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, it } from 'node:test';
import fc from 'fast-check';
import { parseKey } from '../../../src/ceph/auth/key.js';
import { splitPath } from '../../../src/ceph/cephfs/ops/root.js';
import { parseMonitors } from '../../../src/ceph/mon/monitor-addresses.js';
import { parseIni } from '../../../src/ceph/rados/ini.js';
import { CephError } from '../../../src/ceph/support/errors.js';
import { parseClientOptions } from '../../../src/csi/client-options.js';
import { ConfigFile } from '../../../src/csi/config.js';
import { CsiError } from '../../../src/csi/errors.js';
import { decodeHandle, encodeHandle } from '../../../src/csi/handle.js';
import { Parameters, splitList } from '../../../src/csi/parameters.js';
import { parseConstrainedPools } from '../../../src/csi/topology.js';
import { parseMountOptions } from '../../../src/linux/index.js';
import { damage } from '../../harness/damage.js';

const SYNTAX = [
  'null',
  '[]',
  '{}',
  '1e999',
  '__proto__',
  'constructor',
  '\\u0000',
  ...'"\'[]{},;:=#\\/.\n\0'.split(''),
];
const KEY = 'AQAAAAAAAAAAABAAc2l4dGVlbiBieXRlcyEhIQ==';
const HANDLE = encodeHandle({ clusterId: 'cluster', location: 3, uuid: '0f8fad5b-d9cb-469f-a165-70867728950e' });

/** The good text must parse. Any other must parse too, or be refused in our own words, which quote no key. */
async function fuzz(good: string, parse: (bytes: Buffer) => unknown, numRuns = 1000) {
  await parse(Buffer.from(good));
  let refused = 0;
  const property = fc.asyncProperty(damage(SYNTAX), async (spoil) => {
    try {
      await parse(spoil(Buffer.from(good)));
    } catch (error) {
      if (!(error instanceof CephError || error instanceof CsiError)) throw error;
      assert.ok(!error.message.includes(KEY.slice(16, 26)), error.message);
      refused++;
    }
  });
  await fc.assert(property, { seed: 1, numRuns });
  assert.ok(refused > 0);
}

describe('damaged text is parsed or refused with a clear error', () => {
  it('config.json', async (t) => {
    const directory = mkdtempSync(join(tmpdir(), 'cephlet-config-'));
    t.after(() => rmSync(directory, { recursive: true }));
    const path = join(directory, 'config.json');
    const good = [{ clusterID: 'a', monitors: ['m:3300'], rbd: {}, cephFS: { kernelMountOptions: 'ro,noatime' } }];
    const parse = (bytes: Buffer | string) => (writeFileSync(path, bytes), new ConfigFile(path, 'cephfs').cluster('a'));
    await fuzz(JSON.stringify(good), parse, 200);
    const anyShape = fc.asyncProperty(fc.constantFrom('monitors', 'rbd', 'cephFS'), fc.jsonValue(), (key, value) =>
      parse(JSON.stringify([{ ...good[0], [key]: value }])).then(
        () => true,
        (error) => error instanceof CsiError,
      ),
    );
    await fc.assert(anyShape, { seed: 1 });
  });

  it('ceph.conf and keyrings', () =>
    fuzz(`[global]\nmon host = "a, \\\n b" ; c\n[client.admin]\n\tkey = ${KEY}\n`, (bytes) => parseIni(bytes, 'file')));

  it('monitor addresses', () =>
    fuzz('[v2:10.0.0.1:3300/0,v1:10.0.0.1:6789] [fd00::1]:3300;name', (bytes) => parseMonitors([bytes.toString()])));

  it('keys', () => fuzz(KEY, (bytes) => parseKey(bytes.toString())));

  it('map options', () =>
    fuzz('ms_mode=secure,queue_depth=8', (bytes) =>
      parseClientOptions('mapOptions', splitList(bytes.toString()), 'device'),
    ));

  it('mount flags', () => fuzz('ro,noatime,context="a,b"', (bytes) => parseMountOptions([bytes.toString()])));

  it('topology-constrained pools', () =>
    fuzz('[{"poolName":"a","domainSegments":[{"domainLabel":"zone","value":"b"}]}]', (bytes) =>
      parseConstrainedPools(new Parameters({ topologyConstrainedPools: bytes.toString() }, 'parameters')),
    ));
});

describe('no path is steered', () => {
  const steering = damage(['/', '..', '/../', '\0', '\n', '%2f']);
  const holds = (good: string, check: (text: string) => boolean) =>
    fc.assert(
      fc.property(steering, (spoil) => check(spoil(Buffer.from(good)).toString())),
      { seed: 1, numRuns: 2000 },
    );
  const unlessRefused = (check: (text: string) => boolean) => (text: string) => {
    try {
      return check(text);
    } catch (error) {
      return error instanceof CephError || error instanceof CsiError;
    }
  };

  it('by the part of a handle that names objects, images and subvolumes', () =>
    holds(HANDLE, (text) => /^[0-9a-f-]*$/.test(decodeHandle(text)?.uuid ?? '')));

  it('by a name prefix', () =>
    holds(
      'csi-vol-',
      unlessRefused((prefix) => !/^\.|[/\0]/.test(new Parameters({ prefix }, 'parameters').namePrefix('prefix') ?? '')),
    ));

  it("by a mount's root", () =>
    holds(
      '/volumes/csi/a',
      unlessRefused((path) => splitPath(path).every((name) => name !== '..' && !/[/\0]/.test(name))),
    ));
});
