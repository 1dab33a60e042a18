import assert from 'node:assert/strict';
import * as fs from 'node:fs/promises';
import { join } from 'node:path';
import { after, before, describe, test } from 'node:test';
import { python, TestMount, type FuseWorker } from '../../harness/fuse-mount.js';
import { run } from '../../harness/process.js';

describe("invalidating the kernel's caches", () => {
  let mount: TestMount;
  let worker: FuseWorker;
  const at = (name: string) => join(mount.path, name);
  const exists = (name: string) =>
    fs.access(at(name)).then(
      () => true,
      () => false,
    );

  before(async () => {
    mount = await TestMount.create();
    worker = await mount.startWorker();
    await worker.ask('setOpenFlags', { keepCache: true });
    await worker.ask('serveMemory');
  });
  after(() => mount.remove());

  test('attributes stay until they are invalidated', async () => {
    await fs.writeFile(at('grows'), 'old');
    assert.equal((await fs.stat(at('grows'))).size, 3);
    await worker.ask('store', 'grows', 3, 'er');
    assert.equal((await fs.stat(at('grows'))).size, 3);
    assert.equal(await worker.ask('invalidateAttributes', 'grows'), true);
    assert.equal((await fs.stat(at('grows'))).size, 5);
  });

  test('pages stay until their range is invalidated', async () => {
    await fs.writeFile(at('pages'), 'a'.repeat(8192));
    const firstOfEachPage = async () => (await fs.readFile(at('pages'), 'utf8')).replace(/(.).{4095}/g, '$1');
    assert.equal(await firstOfEachPage(), 'aa');
    await worker.ask('store', 'pages', 0, 'b'.repeat(8192));
    await worker.ask('invalidateData', 'pages', 4096, 4096);
    assert.equal(await firstOfEachPage(), 'ab');
    await worker.ask('invalidateData', 'pages');
    assert.equal(await firstOfEachPage(), 'bb');
  });

  test('names, present and missing, stay until they are invalidated', async () => {
    const [old, renamed] = ['old', 'new'];
    await fs.writeFile(at(old), '');
    const seen = async () => [await exists(old), await exists(renamed)];
    await seen();
    await worker.ask('rename', '', old, renamed);
    assert.deepEqual(await seen(), [true, false]);
    await worker.ask('invalidateEntries', '', ['never looked up', old, renamed]);
    assert.deepEqual(await seen(), [false, true]);
  });

  test('a node that the kernel has forgotten needs no invalidation', async () => {
    await fs.mkdir(at('forgotten'));
    await worker.ask('invalidateEntries', '', ['forgotten']);
    assert.equal(await worker.ask('invalidateAttributes', 'forgotten'), false);
    await worker.ask('invalidateData', 'forgotten');
    await worker.ask('invalidateEntries', 'forgotten', ['name']);
  });

  test('invalidations that wait for our own requests hold up neither serving nor other invalidations', async () => {
    const directories = Array.from({ length: 20 }, (_, index) => `busy${index}`);
    for (const name of directories) await fs.mkdir(at(name));
    await fs.writeFile(at('bystander'), '');
    await worker.ask('hold', 'symlink');
    const script = `
from concurrent.futures import ThreadPoolExecutor
list(ThreadPoolExecutor(20).map(lambda index: os.symlink('x', f'busy{index}/link'), range(20)))`;
    const linking = run(python(mount.path, script));
    await worker.called('symlink', 20);
    let finished = 0;
    const blocked = directories.map((name) => worker.ask('invalidateEntries', name, ['link']).then(() => finished++));
    await worker.blockedInKernel(20);
    await worker.ask('invalidateData', 'bystander');
    await fs.writeFile(at('bystander'), 'served');
    assert.equal(finished, 0);
    await worker.ask('release', 'symlink');
    await Promise.all([linking, ...blocked]);
  });
});
