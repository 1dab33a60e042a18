/** The linter finds circles between the client's files. This keeps its folders in layers. */
import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { test } from 'node:test';
import { projectRoot } from '../../harness/process.js';

/** From the bottom up. */
const LAYERS = ['admin', 'wire', 'mds', 'cache', 'caps', 'requests', 'ops', 'data', '.'];

const root = join(projectRoot, 'src/ceph/cephfs');
const files = readdirSync(root, { recursive: true, encoding: 'utf8' }).filter((name) => name.endsWith('.ts'));
const imports = files.flatMap((file) =>
  Array.from(readFileSync(join(root, file), 'utf8').matchAll(/(?:from |import[ (])'(\.[^']*)'/g), ([, path]) => ({
    file,
    target: join(dirname(file), path),
  })).filter(({ target }) => !target.startsWith('..')),
);

function layerOf(file: string) {
  assert.ok(LAYERS.includes(dirname(file)), `${file} is in no layer`);
  return LAYERS.indexOf(dirname(file));
}

test('no folder of the CephFS client imports from one above it, not even a type', () => {
  assert.ok(imports.some(({ file, target }) => file === 'client.ts' && target === 'cache/inode.js'));
  assert.deepEqual(
    imports.filter(({ file, target }) => layerOf(target) > layerOf(file)),
    [],
  );
});

test("only caps/ can change an inode's cap state", () => {
  const editors = imports.filter(({ target }) => target === 'caps/edit.js');
  assert.deepEqual(new Set(editors.map(({ file }) => dirname(file))), new Set(['caps']));
});
