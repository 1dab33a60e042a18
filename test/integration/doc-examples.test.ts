// Each `ts` block of the libraries' pages is a program. It is compiled and run as by a user of the package.
import assert from 'node:assert/strict';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { readdir, readFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { test, type TestContext } from 'node:test';
import { Scratch } from '../harness/cephfs.js';
import { projectRoot, run } from '../harness/process.js';
import { privateCluster } from '../harness/test-cluster.js';

// The examples choose their own names, so they get a cluster to themselves.
const cluster = await privateCluster({ osds: 1, mgr: false, store: 'memstore' });

/** What an example may leave to its reader. */
const given = { ...cluster.admin, pool: 'rbd' };

/** What each of a page's examples prints. */
async function runExamples(t: TestContext, page: string) {
  const cwd = mkdtempSync(join(tmpdir(), 'cephlet-examples-'));
  t.after(() => rmSync(cwd, { recursive: true }));
  mkdirSync(join(cwd, 'node_modules'));
  symlinkSync(projectRoot, join(cwd, 'node_modules/cephlet'));
  symlinkSync(join(projectRoot, 'node_modules/@types'), join(cwd, 'node_modules/@types'));

  const blocks = readFileSync(join(projectRoot, 'docs', page), 'utf8').matchAll(/^```ts\n(.*?)^```$/gms);
  const names = Array.from(blocks, ([, example], index) => {
    writeFileSync(join(cwd, `${index}.mts`), example);
    return `${index}`;
  });
  writeFileSync(join(cwd, 'given.d.ts'), 'declare const monitors: string[], user: string, key: string, pool: string;');
  writeFileSync(join(cwd, 'given.cjs'), 'Object.assign(globalThis, JSON.parse(process.env.GIVEN));');
  const compilerOptions = { strict: true, target: 'es2023', lib: ['es2023'], module: 'nodenext', types: ['node'] };
  writeFileSync(join(cwd, 'tsconfig.json'), JSON.stringify({ compilerOptions }));
  await run([join(projectRoot, 'node_modules/.bin/tsc')], { cwd });

  const printed: string[] = [];
  for (const name of names) {
    const command = [process.execPath, '--require', './given.cjs', `${name}.mjs`];
    printed.push(await cluster.run(command, { cwd, env: { GIVEN: JSON.stringify(given) } }));
  }
  return printed;
}

test('the examples of cephlet/rados', async (t) => {
  assert.deepEqual(await runExamples(t, 'rados.md'), ['hello (en)\n', 'ECANCELED\n', 'heard ping\n']);
  const rados = (...args: string[]) => cluster.rados('-p', 'rbd', '-N', 'example', ...args);
  assert.equal(await rados('get', 'greeting', '-'), 'hello');
  assert.match(await rados('getomapval', 'greeting', 'language'), /\|en\|/);
  assert.equal(await rados('get', 'settings', '-'), 'second');
  assert.equal(await rados('getxattr', 'settings', 'revision'), '2');
  assert.deepEqual((await rados('ls')).trim().split('\n').sort(), ['greeting', 'settings']);
});

test('the examples of cephlet/rbd', async (t) => {
  assert.deepEqual(await runExamples(t, 'rbd.md'), ['hello\n']);
  const { size, parent } = await cluster.json('rbd', 'info', 'copy');
  assert.deepEqual([size, parent.image, parent.snapshot], [2 ** 30, 'disk', 'first']);
  assert.match(await cluster.run(['rbd', 'export-diff', '--no-progress', 'copy', '-']), /hello/);
  assert.deepEqual((await cluster.json('rbd', 'status', 'copy')).watchers, []);
});

test('the examples of cephlet/cephfs', async (t) => {
  assert.deepEqual(await runExamples(t, 'cephfs.md'), ['hello\n', 'latest: 7 bytes\nEEXIST\n']);
  const scratch = await Scratch.at(cluster, '/');
  t.after(() => scratch.remove());
  const judge = await scratch.cephFuse();
  const at = (path: string) => join(judge.directory, path);
  assert.equal(await readFile(at('notes/first'), 'utf8'), 'howdy');
  assert.equal(await readFile(at('notes/.snap/monday/first'), 'utf8'), 'hello');
  assert.deepEqual(await readdir(at('reports')), ['latest']);
  assert.equal(await readFile(at('reports/latest'), 'utf8'), 'figures');
  assert.equal(await judge.program().run("os.getxattr('reports', 'ceph.quota.max_bytes')"), `${2 ** 30}`);
});
