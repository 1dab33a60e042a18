import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { existsSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { test, type TestContext } from 'node:test';
import { RadosClient } from '../../../src/ceph/rados/index.js';
import { RbdPool, type OpenOptions } from '../../../src/ceph/rbd/index.js';
import { uniqueName } from '../../harness/cluster.js';
import { exportImage } from '../../harness/engine.js';
import { cephletCommand, eventually, run, start, stop } from '../../harness/process.js';
import { assertSameBytes, MiB, OBJECT, patch, readAll } from '../../harness/rbd.js';
import { sharedCluster } from '../../harness/test-cluster.js';

const cluster = await sharedCluster();

const importOld = (name: string, input: Buffer) =>
  cluster.run(['env', 'RBD_FORCE_ALLOW_V1=1', 'rbd', 'import', '--image-format=1', '--object-size=64K', '-', name], {
    input,
  });

/** Format 1 knows no namespaces. */
async function oldImage(t: TestContext) {
  const [name, content] = [uniqueName('old'), randomBytes(MiB)];
  await importOld(name, content);
  const client = await RadosClient.connect(cluster.admin);
  const rbd = await RbdPool.open(client, 'rbd');
  const opened: { close(): Promise<void> }[] = [];
  t.after(async () => {
    for (const image of opened) await image.close();
    client.close();
    await cluster.rbd('snap', 'purge', name);
    await cluster.rbd('rm', name);
  });
  const open = async (options?: OpenOptions) => {
    const image = await rbd.openImage(name, options);
    opened.push(image);
    return image;
  };
  return { name, content, rbd, open };
}

test("an image of format 1 is read and written, and follows the rbd tool's snapshots and resizes", async (t) => {
  const { name, content, open } = await oldImage(t);
  await cluster.rbd('snap', 'create', `${name}@old`);
  const old = Buffer.from(content);
  const image = await open();
  assert.equal(image.info.format, 1);
  assertSameBytes(await readAll(image), content);
  await patch(image, content, 11 * OBJECT - 50);
  await cluster.rbd('snap', 'create', `${name}@meanwhile`);
  const meanwhile = Buffer.from(content);
  await patch(image, content, 0, 3 * OBJECT);
  await image.discard(4 * OBJECT - 1, 2 * OBJECT);
  content.fill(0, 4 * OBJECT - 1, 6 * OBJECT - 1);

  await cluster.rbd('resize', '--size=2M', name);
  assert.equal(image.size, 2 * MiB);
  await image.resize(3 * MiB);
  const grown = Buffer.concat([content], 3 * MiB);
  await patch(image, grown, 3 * MiB - 99);
  assertSameBytes(await exportImage(cluster, name), grown);
  await image.resize(MiB / 2, { allowShrink: true });
  await image.resize(MiB);
  assertSameBytes(await exportImage(cluster, name), grown.subarray(0, MiB).fill(0, MiB / 2));

  for (const [snapshot, expected] of Object.entries({ old, meanwhile })) {
    assertSameBytes(await exportImage(cluster, `${name}@${snapshot}`), expected, snapshot);
    const view = await open({ snapshot });
    assertSameBytes(await readAll(view), expected, snapshot);
    await assert.rejects(view.write(0, Buffer.of(1)), { code: 'EROFS' });
  }
});

test('what format 1 lacks is refused by name, and its id does not pass to a later image', async (t) => {
  const { name, content, rbd, open } = await oldImage(t);
  const image = await open();
  const refusal = { code: 'ENOTSUP', message: /format 1/ };
  await assert.rejects(image.createSnapshot('new'), refusal);
  await image.close();
  await assert.rejects(rbd.remove(name), refusal);
  await assert.rejects(rbd.moveToTrash(name), refusal);
  await assert.rejects(rbd.create(name, { size: MiB }), { code: 'EEXIST' });
  assertSameBytes(await rbd.withImage({ id: image.id }, readAll), content);

  await cluster.rbd('rm', name);
  await importOld(name, content);
  await assert.rejects(rbd.openImage({ id: image.id }), { code: 'ENOENT' });
  await rbd.pool.write(`${name}-cut.rbd`, 0, await rbd.pool.read(`${name}.rbd`, 0, 100));
  await assert.rejects(rbd.openImage(`${name}-cut`), { message: /header of image .*-cut is damaged/ });
  await rbd.pool.remove(`${name}-cut.rbd`);
});

test('serve-nbd exports an image of format 1', async (t) => {
  const { name, content } = await oldImage(t);
  const socket = join(tmpdir(), `${name}.sock`);
  const server = start(cluster.command(...cephletCommand, 'serve-nbd', `rbd/${name}`, '--socket', socket), {
    stdio: 'ignore',
  });
  try {
    await eventually('the socket', () => existsSync(socket));
    await run(['qemu-io', '-f', 'raw', '-c', 'write -P 0xaa 60000 70000', `nbd+unix:///?socket=${socket}`]);
  } finally {
    await stop(server);
  }
  assertSameBytes(await exportImage(cluster, name), content.fill(0xaa, 60_000, 130_000));
});
