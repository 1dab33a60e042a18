import assert from 'node:assert/strict';
import type { Context } from '../support/context.js';
import { poll } from '../support/kubectl.js';
import { fileOn, FS_GROUP, LARGE, pathOf, randomText, request, SMALL, type Pod } from '../support/workloads.js';

const NBD_MAJOR = 43;

export async function fileSystemClaims({ sharedPod, sample, ceph, requireNbd }: Context) {
  const pod = await sharedPod();
  const mounts = (await pod.sh('cat /proc/mounts')).split('\n').map((line) => line.split(' '));
  for (const kind of ['ext4', 'xfs', 'cephfs'] as const) {
    const [source, , type] = mounts.find(([, target]) => target === pathOf(kind))!;
    assert.match(type, kind === 'cephfs' ? /^fuse/ : new RegExp(`^${kind}$`));
    if (kind !== 'cephfs') assert.match(source, requireNbd ? /^\/dev\/nbd/ : /^\/dev\/(nbd|loop)/);
    assert.equal(await pod.sh(`dd if=${fileOn(kind, 'sample')} iflag=direct bs=4096 status=none`), sample);
  }
  const inode = BigInt(await pod.sh(`stat -c %i ${fileOn('cephfs', 'sample')}`));
  assert.equal((await ceph.readInode(inode)).toString(), sample);
}

export async function blockClaim({ sharedPod, sample, ceph, make, requireNbd }: Context) {
  const pod = await sharedPod();
  const [major, ...type] = (await pod.sh(`stat -c '%Hr %F' ${pathOf('block')}`)).split(' ');
  assert.equal(type.join(' '), 'block special file');
  if (requireNbd) assert.equal(Number(major), NBD_MAJOR);
  const { imageName } = (await make.volume(pod.claim('block'))).spec.csi.volumeAttributes;
  assert.equal((await ceph.readImage(imageName, sample.length)).toString(), sample);
}

/** Each pod at once sees what the other wrote over a file that it had read. */
export async function takeTurns(first: Pod, second: Pod) {
  const file = fileOn('cephfs', second.name);
  for (const [writer, reader] of [
    [first, second],
    [second, first],
    [first, second],
  ]) {
    const text = randomText();
    await writer.sh(`printf ${text} >${file}`);
    assert.equal(await reader.sh(`cat ${file}`), text);
  }
}

export async function sharedClaim({ sharedPod, make }: Context) {
  const first = await sharedPod();
  const second = await make.pod(first.node, [first.claim('cephfs')]);
  await takeTurns(first, second);
  await second.remove();
  await first.sh(`echo still mounted >>${fileOn('cephfs', second.name)}`);
}

export async function fsGroup({ make, node }: Context) {
  const pod = await make.pod(node(0), await make.claims(['ext4', 'cephfs']), { unprivileged: true });
  await pod.write('file', randomText());
  for (const { kind } of pod.claims) {
    assert.equal(await pod.sh(`stat -c %u:%g ${fileOn(kind, 'file')}`), `1000:${FS_GROUP}`, kind);
  }
}

export async function readOnly({ sharedPod, sample, make }: Context) {
  const writer = await sharedPod();
  const claims = writer.claims.filter(({ kind }) => kind !== 'xfs');
  const reader = await make.pod(writer.node, claims, { readOnly: true });
  assert.deepEqual(await reader.read('sample'), [sample, sample, sample]);
  for (const { kind } of claims) {
    const refusal = await reader.refusal(`dd if=/dev/zero of=${fileOn(kind, 'refused')} seek=100 count=1 conv=fsync`);
    assert.match(refusal, /Read-only file system|Operation not permitted/, kind);
  }
  await writer.write('sample', sample);
}

export async function expansion({ sharedPod, sample, kubectl }: Context) {
  const pod = await sharedPod();
  const sizes = async () => {
    const commands = pod.claims.map(({ kind }) =>
      kind === 'block' ? `blockdev --getsize64 ${pathOf(kind)}` : `echo $(($(stat -f -c %b*%S ${pathOf(kind)})))`,
    );
    return (await pod.sh(commands.join('\n'))).split('\n').map(Number);
  };
  for (const size of await sizes()) assert.ok(size <= SMALL, `${size} bytes before growing`);

  const claims = pod.claims.map(({ name }) => `pvc/${name}`);
  await kubectl.run('patch', ...claims, '--patch', JSON.stringify({ spec: request(LARGE) }));
  await poll('the claims to report their new size', async () => {
    // Any change to a pod makes the kubelet look at its volumes, which it otherwise does once a minute.
    await kubectl.run('annotate', '--overwrite', `pod/${pod.name}`, `nudged=${Date.now()}`);
    return (await kubectl.list(...claims)).every(
      ({ spec, status }) => status.capacity.storage === spec.resources.requests.storage,
    );
  });
  for (const size of await sizes()) assert.ok(size > LARGE * 0.8 && size <= LARGE, `${size} bytes after growing`);
  assert.deepEqual(await pod.read('sample'), [sample, sample, sample, sample]);
}
