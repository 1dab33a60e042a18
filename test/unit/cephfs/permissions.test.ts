import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import {
  aclWithMode,
  decodeAcl,
  encodeAcl,
  inherit,
  modeWithAcl,
  Tag,
} from '../../../src/engine/cephfs/permissions/acl.js';
import {
  hasIdMappedMount,
  NO_CREDENTIALS,
  parseCredentials,
} from '../../../src/engine/cephfs/permissions/credentials.js';
import { modeAfterEmptyChange, modeAfterWrite, modeForAcl } from '../../../src/engine/cephfs/permissions/set-id.js';

const entries = (tag: number, minLength: number, maxLength: number) =>
  fc.array(fc.record({ tag: fc.constant(tag), rights: fc.nat(7), id: fc.nat() }, { noNullPrototype: true }), {
    minLength,
    maxLength,
  });
const one = (tag: number) => entries(tag, 1, 1);
const acls = fc
  .oneof(
    fc.tuple(one(Tag.owner), one(Tag.owningGroup), one(Tag.other)),
    fc.tuple(
      one(Tag.owner),
      entries(Tag.user, 0, 3),
      one(Tag.owningGroup),
      entries(Tag.group, 0, 3),
      one(Tag.mask),
      one(Tag.other),
    ),
  )
  .map((parts) => parts.flat());
const modes = fc.nat(0o177777);

test('an ACL survives encoding, and follows any mode', () => {
  const property = fc.property(acls, modes, (acl, mode) => {
    assert.deepEqual(decodeAcl(encodeAcl(acl)), acl);
    assert.equal(modeWithAcl(mode ^ 0o777, aclWithMode(acl, mode)), mode);
    assert.deepEqual(aclWithMode(aclWithMode(acl, mode), modeWithAcl(0, acl)), acl);
  });
  fc.assert(property, { seed: 1 });
});

test('a new inode has the rights that both its maker and the default ACL give, whatever the umask', () => {
  const property = fc.property(acls, modes, fc.nat(0o777), (defaultAcl, requested, umask) => {
    const { mode, acl } = inherit(defaultAcl, requested, umask);
    assert.equal(mode, requested & (0o177000 | modeWithAcl(0, defaultAcl)));
    assert.equal(acl?.length, defaultAcl.length > 3 ? defaultAcl.length : undefined);
    if (acl) assert.equal(modeWithAcl(mode, acl), mode);
    assert.deepEqual(inherit(undefined, requested, umask), { mode: requested & ~umask });
  });
  fc.assert(property, { seed: 2 });
});

test('a damaged ACL is EINVAL, or is read as exactly its bytes', () => {
  const outcomes = new Set<string>();
  const property = fc.property(acls, fc.nat(), fc.nat(255), fc.option(fc.nat(90)), (acl, at, byte, length) => {
    const bytes = encodeAcl(acl);
    bytes[at % bytes.length] = byte;
    const value = bytes.subarray(0, length ?? undefined);
    let decoded;
    try {
      decoded = decodeAcl(value);
    } catch (error: any) {
      assert.equal(error.code, 'EINVAL');
      return void outcomes.add(error.message.replace(/\d+/g, ''));
    }
    assert.ok(decoded ? encodeAcl(decoded).equals(value) : value.length <= 4);
  });
  fc.assert(property, { seed: 3, numRuns: 2000 });
  assert.equal(outcomes.size, 4);
});

const status = (id: number) =>
  `Name:\tUid:\t0 0 0 0\nUid:\t1\t2\t3\t${id}\nGid:\t1\t2\t3\t${id}\nGroups:\t \nCapEff:\t000001ffffffffff\n`;
const inNamespace = (id: number, map: string, mapped: boolean) =>
  parseCredentials({ status: status(id), namespace: { uidMap: map, gidMap: map, hasIdMappedMount: mapped } })!;
const ROOTS_TOOL = { mode: 0o106755, uid: 0, gid: 0 };
const CLOSED = { isOpenForWriting: false, lostCapabilities: false };

test("being root in a user namespace of one's own gives no power over root's files", () => {
  assert.equal(modeAfterEmptyChange(ROOTS_TOOL, inNamespace(200_000, '0 200000 65536\n', true), CLOSED), 0o100755);
  for (const [caller, outcome] of [
    [inNamespace(1000, '0 1000 1\n', false), 'refused'],
    [inNamespace(100_000, '0 100000 65536\n', false), 'refused'],
    [inNamespace(200_005, '0 200005 1\n', true), ROOTS_TOOL.mode],
  ] as const) {
    assert.equal(modeAfterEmptyChange(ROOTS_TOOL, caller, CLOSED), outcome);
    assert.equal(modeForAcl(ROOTS_TOOL, caller), 0o104755);
  }
});

test('an unknown caller leaves no set-id bit on what it writes, and clears none by chown(-1, -1)', () => {
  const property = fc.property(fc.nat(0o7777), fc.boolean(), (bits, isOpenForWriting) => {
    const file = { ...ROOTS_TOOL, mode: 0o100000 | bits };
    assert.equal(modeAfterWrite(file, NO_CREDENTIALS), file.mode & ~0o6000);
    assert.equal(modeAfterEmptyChange(file, NO_CREDENTIALS, { ...CLOSED, isOpenForWriting }), file.mode);
  });
  fc.assert(property, { seed: 4 });
});

test('no text that a process chooses passes for its credentials or for an id-mapped mount', () => {
  assert.equal(parseCredentials({ status: status(7) })?.uid, 7);
  assert.equal(parseCredentials({ status: status(7).replace('Name:\t', 'Name:\t\r') })?.uid, 7);
  const line = (point: string, options: string) => `30 20 0:50 / ${point} ${options} shared:1 - fuse.cephlet a:/ rw\n`;
  assert.equal(hasIdMappedMount(line('/data', 'rw,idmapped'), /cephlet/), true);
  assert.equal(hasIdMappedMount(line('/data,idmapped', 'rw'), /cephlet/), false);
  const damaged = fc.tuple(fc.nat(90), fc.string()).map(([at, text]) => status(7).slice(0, at) + text);
  const property = fc.property(damaged, fc.string(), (text, map) => {
    const found = parseCredentials({ status: text, namespace: { uidMap: map, gidMap: map, hasIdMappedMount: false } });
    assert.ok(!found || [found.uid, found.capabilities, ...found.groups].every(Number.isInteger));
  });
  fc.assert(property, { seed: 5, numRuns: 1000 });
});
