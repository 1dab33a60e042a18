import assert from 'node:assert/strict';
import { readdir, readFile, readlink, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { describe, test, type TestContext } from 'node:test';
import { Program } from '../../harness/cephfs.js';
import { assertStatus } from '../../harness/csi-checks.js';
import { cephfsStorage, Driver, rbdStorage, type Mounted } from '../../harness/driver.js';
import { eventually, start, stop } from '../../harness/process.js';
import { Release } from '../../harness/released.js';
import { sharedCluster } from '../../harness/test-cluster.js';

const [cluster, release] = await Promise.all([sharedCluster(), Release.build()]);

for (const [kind, prepare] of Object.entries({ RBD: rbdStorage, CephFS: cephfsStorage })) {
  describe(`a node's ${kind} volumes`, { concurrency: 2 }, () => {
    async function mountOne(t: TestContext) {
      const driver = await Driver.start(await prepare(cluster));
      const mounted = await driver.mount(await driver.createVolume());
      const app = new Program(mounted.targetPath);
      t.after(async () => {
        await stop(app.child, 'SIGKILL');
        assert.deepEqual(await driver.stop(), []);
      });
      await app.run(`fd = os.open('log', O_WRONLY | O_CREAT); fcntl.flock(fd, fcntl.LOCK_EX)`);
      const write = (text: string) => app.outcome(`os.write(fd, b'${text}'); os.fsync(fd)`);
      const holdsCopy = async () => {
        const directory = `/proc/${driver.pid}/fd`;
        const links = await Promise.all(
          (await readdir(directory)).map((fd) => readlink(join(directory, fd)).catch(() => '')),
        );
        return links.includes('/dev/fuse');
      };
      return { driver, node: driver.node, mounted, app, write, holdsCopy };
    }

    async function assertStored(driver: Driver, mounted: Mounted, app: Program, text: string) {
      await stop(app.child, 'SIGKILL');
      await driver.unmount(mounted);
      const again = await driver.mount(mounted as any);
      assert.equal(await readFile(join(again.targetPath, 'log'), 'utf8'), text);
      await driver.unmount(again);
    }

    test('only pause when the whole engine is killed, also after the plugin was, and keep no key on disk', async (t) => {
      const { driver, node, mounted, app, write, holdsCopy } = await mountOne(t);
      assert.equal(await write('a'), 'ok');
      for (const [text, before] of [
        ['b', () => {}],
        ['c', () => driver.restart()],
        ['d', () => node.startEngine()],
      ] as const) {
        await before();
        await eventually('the plugin to have its copy', holdsCopy);
        await eventually('one engine to be left', () => node.engines.length === 1);
        await node.engine.kill();
        const written = write(text);
        await node.startEngine();
        assert.equal(await written, 'ok');
      }
      for (const name of await readdir(node.directory, { recursive: true })) {
        const path = join(node.directory, name);
        if ((await stat(path)).isFile())
          assert.ok(!(await readFile(path, 'utf8')).includes(driver.storage.secrets.userKey), name);
      }
      await assertStored(driver, mounted, app, 'abcd');
      assert.equal(await holdsCopy(), false);
    });

    test('are unstaged only once a new engine has saved them, unless none comes', async (t) => {
      const { driver, node, mounted, app, write, holdsCopy } = await mountOne(t);
      await write('synced');
      await stop(app.child, 'SIGKILL');
      await eventually('the plugin to have its copy', holdsCopy);
      await node.engine.kill();
      await driver.call('NodeUnpublishVolume', mounted);
      await assertStatus(driver.call('NodeUnstageVolume', mounted), 'UNAVAILABLE', /waiting for the engine/);
      await eventually('the unstaging', () => driver.call('NodeUnstageVolume', mounted));
      assert.equal(await holdsCopy(), false);
      await node.startEngine();
      await eventually('the engine to let go', async () => (await node.client.list()).length === 0);
    });

    test('go back to the released engine, of which the plugin keeps no copy, and come forward again', async (t) => {
      const { driver, node, mounted, app, write, holdsCopy } = await mountOne(t);
      await write('a');
      await eventually('the plugin to have its copy', holdsCopy);
      await node.startEngine({ wrapper: release.wrapper });
      assert.equal(await write('b'), 'ok');
      await eventually('the copy to go', async () => !(await holdsCopy()));
      await node.startEngine();
      assert.equal(await write('c'), 'ok');
      await eventually('the plugin to have its copy', holdsCopy);
      await node.engine.kill();
      await node.startEngine();
      assert.equal(await write('d'), 'ok');
      await assertStored(driver, mounted, app, 'abcd');
    });

    test("are unstaged though another container has a private copy of the node's mounts", async (t) => {
      const { driver, mounted, app, write } = await mountOne(t);
      await write('a');
      // It keeps only this test's mounts, so that it holds up no other test.
      const keepOwn = `findmnt -rno TARGET | grep "^$TMPDIR/" | grep -v "^$0/" | sort -r | xargs -r -n1 umount -l; touch "$0/held"; exec sleep 300`;
      const bystander = start([
        'unshare',
        '--mount',
        '--propagation',
        'private',
        'sh',
        '-c',
        keepOwn,
        driver.directory,
      ]);
      t.after(() => stop(bystander, 'SIGKILL'));
      await eventually('the copy', () => stat(join(driver.directory, 'held')));
      await assertStored(driver, mounted, app, 'a');
      assert.ok((await stat(mounted.stagingTargetPath)).isDirectory());
    });
  });
}
