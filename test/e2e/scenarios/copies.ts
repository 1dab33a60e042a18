import assert from 'node:assert/strict';
import type { Context } from '../support/context.js';
import { poll } from '../support/kubectl.js';
import { fileOn, LARGE, pathOf, randomText, request, type Kind } from '../support/workloads.js';

// The source may have grown by the time it is copied.
const large = request(LARGE);

export async function snapshot({ sharedPod, sample, make }: Context) {
  const source = await sharedPod();
  const snapshots = await make.snapshots(source.claims);
  const later = (['ext4', 'xfs', 'cephfs'] as const).map((kind) => fileOn(kind, 'after-snapshot')).join(' ');
  await source.sh(`touch ${later}; sync ${later}`);

  const kinds = source.claims.map(({ kind }) => kind);
  // On the source's node, where XFS meets a second file system with the same UUID.
  const restored = await make.pod(
    source.node,
    await make.claims(kinds, (kind) => ({ ...large, dataSource: snapshots[kind] })),
  );
  assert.deepEqual(await restored.read('sample'), [sample, sample, sample, sample]);
  await restored.sh(`for file in ${later}; do test ! -e $file; done`);
  const bytes = Number(await restored.sh(`echo $(($(stat -f -c %b*%S ${pathOf('ext4')})))`));
  assert.ok(bytes > LARGE * 0.8, `the restored file system has ${bytes} bytes`);
}

export async function clone({ sharedPod, sample, make, node }: Context) {
  const source = await sharedPod();
  const dataSource = (kind: Kind) => ({ kind: 'PersistentVolumeClaim', name: source.claim(kind).name });
  const claims = await make.claims(['ext4', 'block', 'cephfs'], (kind) => ({ ...large, dataSource: dataSource(kind) }));
  const copy = await make.pod(node(0), claims);
  assert.deepEqual(await copy.read('sample'), [sample, sample, sample]);

  const changed = randomText();
  await copy.write('sample', changed);
  assert.deepEqual(await copy.read('sample'), [changed, changed, changed]);
  for (const { kind } of claims) {
    assert.equal(
      await source.sh(`dd if=${fileOn(kind, 'sample')} iflag=direct bs=4096 count=1 status=none`),
      sample,
      kind,
    );
  }
}

/** Parents go before their children here. After a whole run, it also answers for all that the others made. */
export async function deletion({ make, ceph, kubectl, clear, initialInventory }: Context) {
  const parents = await make.claims(['ext4', 'cephfs']);
  const snapshots = await make.snapshots(parents);
  await make.claims(['ext4', 'cephfs'], (kind) => ({ dataSource: snapshots[kind] }));
  const additions = async () => (await ceph.inventory()).filter((item) => !initialInventory.includes(item));
  const made = (await additions()).join('\n');
  for (const pattern of [/^image /m, /^subvolume /m, /^journal key csi\.snap/m, /^object csi\.volume/m]) {
    assert.match(made, pattern);
  }

  await kubectl.run('delete', ...parents.map(({ name }) => `pvc/${name}`));
  await clear();
  await poll('Ceph to be as it was', async () => {
    assert.deepEqual(await additions(), []);
    const volumes = await kubectl.list('pv');
    return !volumes.some(({ spec }) => spec.claimRef?.namespace === kubectl.namespace);
  });
}
