/** Runs in a guest, for test/integration/csi/kernel-nbd.test.ts. Its argument is a file that holds a Storage. */
import assert from 'node:assert/strict';
import { readFile, statfs, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { Driver, fileSystem, MiB } from './driver.js';
import { eventually, run } from './process.js';

const driver = await Driver.start(JSON.parse(await readFile(process.argv[2], 'utf8')));
const volume = await driver.createVolume({ size: 32 * MiB });
const mounted = await driver.mount(volume, fileSystem('ext4'));
const file = join(mounted.targetPath, 'file');
assert.match(await run(['findmnt', '-no', 'SOURCE', mounted.targetPath]), /^\/dev\/nbd\d+$/m);
await writeFile(file, 'first', { flush: true });

await driver.expand(mounted, 128 * MiB);
const { blocks, bsize } = await statfs(mounted.targetPath);
assert.ok(blocks * bsize > 100 * MiB, `ext4 has ${blocks * bsize} bytes`);
console.log('ext4 grew while mounted');

const load = run(['dd', 'if=/dev/zero', `of=${file}.load`, 'bs=64k', 'count=200', 'oflag=dsync']);
await driver.node.engine.kill();
await driver.node.startEngine();
await load;
console.log('the node plugin gave the device to the next engine');

await driver.killWithEngine();
const waiting = run(['dd', `of=${file}`, 'conv=fsync'], { input: 'second' });
await driver.node.startEngine();
await driver.call('NodeStageVolume', mounted);
await waiting;
console.log('a write outlived the whole engine');

await driver.killWithEngine();
await driver.call('NodeUnpublishVolume', mounted);
await assert.rejects(driver.call('NodeUnstageVolume', mounted, 5000), /timed out waiting for .* to be unmounted/);
await driver.node.startEngine();
await eventually('the unstaging to end', () => driver.call('NodeUnstageVolume', mounted));
const again = await driver.mount(volume);
assert.equal(await readFile(join(again.targetPath, 'file'), 'utf8'), 'second');
console.log('a dead device was unstaged');

await driver.unmount(again);
assert.deepEqual(await driver.stop(), []);
