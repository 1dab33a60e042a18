import assert from 'node:assert/strict';
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { describe, it } from 'node:test';
import { assertNothingRemains } from '../../harness/csi-checks.js';
import { cephfsStorage, Driver, MiB, rbdStorage } from '../../harness/driver.js';
import { attempt } from '../../harness/process.js';
import { sharedCluster } from '../../harness/test-cluster.js';

const cluster = await sharedCluster();

const CALLS_WITH_SECRETS = [
  ...'CreateVolume DeleteVolume ControllerPublishVolume ControllerUnpublishVolume ControllerExpandVolume'.split(' '),
  ...'ControllerValidateVolumeCapabilities NodeStageVolume CreateSnapshot DeleteSnapshot ListSnapshots'.split(' '),
];

/** csi-sanity's words for each capability that the driver does not advertise. */
const NOT_ADVERTISED = [
  'ControllerModifyVolume not supported',
  'ControllerPublishVolume.readonly field not supported',
  'GroupControllerService not supported',
  'Modify Volume not supported',
  'Modify volume not supported',
  'No MaxVolumesPerNode',
  'SNAPSHOT_ACCESSIBILITY_CONSTRAINTS not supported',
];

const RUNS = [
  { title: 'RBD, mounted', prepare: rbdStorage, access: 'mount', alsoSkipped: [] },
  { title: 'RBD, raw block', prepare: rbdStorage, access: 'block', alsoSkipped: [] },
  { title: 'CephFS', prepare: cephfsStorage, access: 'mount', alsoSkipped: ['NodeExpandVolume not supported'] },
];

describe('csi-sanity, with the least caps that ceph-csi documents', { concurrency: true }, () => {
  for (const { title, prepare, access, alsoSkipped } of RUNS) {
    it(title, async (t) => {
      const storage = await prepare(cluster);
      const driver = await Driver.start(storage, { ownKey: true });
      t.after(async () => assert.deepEqual(await driver.stop(), []));
      const path = (name: string) => join(driver.directory, name);
      const secrets = Object.fromEntries(CALLS_WITH_SECRETS.map((call) => [`${call}Secret`, storage.secrets]));
      await writeFile(path('secrets.yaml'), JSON.stringify(secrets), { mode: 0o600 });
      await writeFile(path('parameters.yaml'), JSON.stringify(storage.parameters));

      const command = [
        'csi-sanity',
        `--csi.endpoint=unix://${driver.socketPath}`,
        `--csi.secrets=${path('secrets.yaml')}`,
        `--csi.testvolumeparameters=${path('parameters.yaml')}`,
        `--csi.testvolumeaccesstype=${access}`,
        `--csi.testvolumesize=${64 * MiB}`,
        `--csi.testvolumeexpandsize=${128 * MiB}`,
        `--csi.mountdir=${path('mount')}`,
        `--csi.stagingdir=${path('staging')}`,
        '--csi.testnodevolumeattachlimit',
        '--ginkgo.no-color',
        '--ginkgo.silence-skips',
        `--ginkgo.json-report=${path('report.json')}`,
      ];
      const { status, stdout, stderr } = await attempt(command, { timeoutMs: 900_000 });
      assert.equal(status, 0, `${stdout.toString().slice(-20_000)}${stderr.slice(-2000)}`);

      const [{ SpecReports: specs }] = JSON.parse(await readFile(path('report.json'), 'utf8'));
      const skips = specs.filter(({ State }) => State === 'skipped').map(({ Failure }) => Failure.Message);
      assert.deepEqual(new Set(skips), new Set([...NOT_ADVERTISED, ...alsoSkipped]));
      t.diagnostic(`${specs.filter(({ State }) => State === 'passed').length} passed, ${skips.length} skipped`);
      await assertNothingRemains(cluster, storage);
    });
  }
});
