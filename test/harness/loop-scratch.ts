import { mkdir, mkdtemp, open, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { TestContext } from 'node:test';
import { attachLoop, detachLoop, listLoops, readMounts, unmount } from '../../src/linux/index.js';

/** A directory for one test. Whatever is mounted in it or attached to its files goes when the test ends. */
export async function loopScratch(t: TestContext) {
  const root = await mkdtemp(join(tmpdir(), 'cephlet-loop-'));
  t.after(async () => {
    const isOurs = (path: string) => path.startsWith(`${root}/`);
    const loops = (await listLoops()).filter(({ backingFile }) => isOurs(backingFile));
    for (const { mountPoint } of (await readMounts()).reverse())
      if (isOurs(mountPoint)) await unmount(mountPoint, { lazy: true });
    for (const { name } of loops) await detachLoop(`/dev/${name}`, { lazy: true });
    await rm(root, { recursive: true });
  });
  let files = 0;
  return {
    root,
    async directory(name: string) {
      await mkdir(join(root, name));
      return join(root, name);
    },
    /** A loop device over a sparse file, which is blank but for `text` at `offset`. */
    async device(size: number, text = '', offset = 0) {
      const file = join(root, `image${files++}`);
      const handle = await open(file, 'w');
      await handle.truncate(size);
      await handle.write(text, offset);
      await handle.close();
      return { file, device: await attachLoop(file) };
    },
  };
}
