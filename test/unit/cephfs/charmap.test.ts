import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { foldCase, storedName } from '../../../src/ceph/cephfs/cache/charmap.js';
import { Directory } from '../../../src/ceph/cephfs/cache/directory.js';
import { run } from '../../harness/process.js';

test("every character that Python knows is folded as Python's `casefold` does", async () => {
  const program = `import json, unicodedata
print(json.dumps({c: c.casefold() for c in map(chr, range(0x20000)) if unicodedata.category(c) not in ('Cn', 'Cs', 'Co')}))`;
  const folded = Object.entries<string>(JSON.parse(await run(['python3', '-c', program])));
  assert.ok(folded.length > 50_000);
  assert.deepEqual(
    folded.filter(([character, expected]) => foldCase(character) !== expected),
    [],
  );
  assert.equal(foldCase('ΟΔΟΣ ᾼ'), 'οδοσ αι');
});

test('any bytes are stored or refused with EACCES, and the spelling is kept', () => {
  const charmap = { caseSensitive: false, normalization: 'nfd', encoding: 'utf8' };
  const names = fc.oneof(fc.uint8Array({ minLength: 1 }), fc.string({ unit: 'binary', minLength: 1 }));
  const property = fc.property(names, (given) => {
    const name = Buffer.from(given as string).toString('latin1');
    try {
      assert.equal(storedName(charmap, name).alternateName, name);
    } catch (error: any) {
      assert.deepEqual([error.code, typeof given], ['EACCES', 'object']);
    }
  });
  fc.assert(property, { seed: 1 });
});

test("a directory's sorted listing follows each change as a new sorting would", () => {
  const changes = fc.array(fc.tuple(fc.nat(20), fc.boolean()), { maxLength: 80 });
  const property = fc.property(changes, (list) => {
    const node = (): any => ({ number: 1n, caps: { issued: -1 }, links: [] });
    const [followed, fresh] = [new Directory<any>(node()), new Directory<any>(node())];
    followed.noteEmpty();
    assert.deepEqual(followed.sorted, []);
    for (const [name, exists] of list)
      for (const each of [followed, fresh]) each.set(`${name}`, exists ? node() : undefined, undefined);
    const names = ({ sorted }: Directory<any>) => sorted.map(({ name, position }) => [name, position]);
    assert.deepEqual(names(followed), names(fresh));
  });
  fc.assert(property, { seed: 1 });
});
