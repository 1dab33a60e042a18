/** Runs in a guest, for test/integration/csi/kernel-nbd.test.ts. Its argument is a file with a Storage and an admin. */
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { mkdir, readFile, writeFile } from 'node:fs/promises';
import { createServer } from 'node:https';
import { join } from 'node:path';
import { selfSignedCertificate } from './certificate.js';
import { Driver, MiB } from './driver.js';
import { eventually, run } from './process.js';

const { storage, admin } = JSON.parse(await readFile(process.argv[2], 'utf8'));
const data = Buffer.alloc(100_000, 'x');

// A scripted API server, which has the one PersistentVolume and its Secret.
const account = '/run/secrets/kubernetes.io/serviceaccount';
await mkdir(account, { recursive: true });
await writeFile(join(account, 'token'), 'token');
const files = await selfSignedCertificate(join(account, 'ca'), '/CN=test', '127.0.0.1');
const csi = { driver: 'rbd.csi.cephlet', volumeHandle: '', nodeStageSecretRef: { namespace: 'ceph', name: 'stage' } };
const persistent = { metadata: { name: 'pv' }, spec: { csi } };
const secret = { data: { userID: btoa(storage.secrets.userID), userKey: btoa(storage.secrets.userKey) } };
const api = createServer(
  { key: await readFile(files.key), cert: await readFile(files.certificate) },
  ({ url = '' }, response) => {
    const reply = url.includes('/secrets/') ? secret : url.endsWith('/pv') ? persistent : { items: [persistent] };
    response.setHeader('content-type', 'application/json').end(JSON.stringify(reply));
  },
);
await once(api.listen(6443, '127.0.0.1'), 'listening');
const wrapper = ['env', 'KUBERNETES_SERVICE_HOST=127.0.0.1', 'KUBERNETES_SERVICE_PORT=6443'];
const driver = await Driver.start(storage, { flags: ['--kubernetes'], wrapper });

async function report(outcome: string, check: () => Promise<void>) {
  await check().then(
    () => console.log(outcome),
    (error) => console.log(`not so: ${outcome}:`, error.message),
  );
}

await report("the kernel's CephFS client saved its pages", async () => {
  const request = { volumeId: 'theirs', stagingTargetPath: driver.newPath('staging'), targetPath: '/mnt/pod' };
  const options = `name=admin,secret=${admin.key}`;
  const mount = (path: string) => run(['mount', '-i', '--mkdir', '-tceph', `${admin.monitor}:/`, path, '-o', options]);
  await mount(request.stagingTargetPath);
  await run(['mount', '--mkdir', '--bind', request.stagingTargetPath, request.targetPath]);
  await writeFile(join(request.targetPath, 'file'), data);
  await driver.unmount(request);
  await mount('/mnt/next');
  assert.ok((await readFile('/mnt/next/file').finally(() => run(['umount', '/mnt/next']))).equals(data));
});

await report('an image that krbd still had mapped was left to ceph-csi', async () => {
  const { volumeId, volumeContext } = await driver.createVolume({ parameters: { imageFeatures: 'layering' } });
  const request = { volumeId, stagingTargetPath: driver.newPath('staging') };
  const [note, image] = [join(request.stagingTargetPath, 'image-meta.json'), volumeContext.imageName];
  await mkdir(request.stagingTargetPath);
  await writeFile(note, JSON.stringify({ Version: 3, pool: 'rbd', radosNamespace: storage.namespace, image }));
  const options = `name=admin,secret=${admin.key},_pool_ns=${storage.namespace}`;
  await writeFile('/sys/bus/rbd/add_single_major', `${admin.monitor} ${options} rbd ${image} -`);
  await assert.rejects(driver.call('NodeUnstageVolume', request), /ceph-csi has volume .* mapped as \/dev\/rbd0/);
  await writeFile('/sys/bus/rbd/remove_single_major', '0');
  await driver.call('NodeUnstageVolume', request);
  assert.ok(!existsSync(note));
});

await report('a dead NBD device was revived to save its pages', async () => {
  const volume = await driver.createVolume({ size: 32 * MiB });
  csi.volumeHandle = volume.volumeId;
  const mounted = await driver.mount(volume);
  await writeFile(join(mounted.targetPath, 'file'), data);
  await driver.killWithEngine();
  await driver.call('NodeUnpublishVolume', mounted);
  await assert.rejects(driver.call('NodeUnstageVolume', mounted, 4000), /to be unmounted/);
  await driver.node.startEngine();
  await eventually('the unstaging to end', () => driver.call('NodeUnstageVolume', mounted));
  const again = await driver.mount(volume);
  assert.ok((await readFile(join(again.targetPath, 'file')).finally(() => driver.unmount(again))).equals(data));
});

assert.deepEqual(await driver.stop(), []);
api.close().closeAllConnections();
