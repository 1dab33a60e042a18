/** Both secrets are made up. One has the form of a cephx key, and the other has no form that gives it away. */
import assert from 'node:assert/strict';
import { writeFile } from 'node:fs/promises';
import { describe, it } from 'node:test';
import { suiteDriver } from '../../harness/csi-checks.js';
import { cephfsStorage, CLUSTER_ID, fileSystem, MiB, rbdStorage } from '../../harness/driver.js';
import { attempt, cephletCommand, run } from '../../harness/process.js';
import { sharedCluster } from '../../harness/test-cluster.js';

const cluster = await sharedCluster();
const KEY = 'AQBmadeupAAAABAAmadeupmadeupmadeupmade==';
const WORD = 'madeup-Sesame';
const LEAK = /madeup/;

const assertClean = (text: string) =>
  assert.equal(
    text.split('\n').find((line) => LEAK.test(line)),
    undefined,
  );
const assertRefused = (call: Promise<unknown>) =>
  assert.rejects(call, (error: Error) => (assertClean(error.message), true));

for (const prepare of [rbdStorage, cephfsStorage]) {
  const isRbd = prepare === rbdStorage;

  describe(`a secret in the wrong field, for ${isRbd ? 'RBD' : 'CephFS'}`, async () => {
    const storage = await prepare(cluster);
    const driver = await suiteDriver(storage, { flags: ['--log-level=debug'] });
    const volume = await driver.createVolume({ size: 16 * MiB });
    const withFlags = (...flags: string[]) => fileSystem('', 'SINGLE_NODE_WRITER', flags);
    const withContext = (fields: object) => ({ ...volume, volumeContext: { ...volume.volumeContext, ...fields } });
    const options = [`secret=${KEY}`, `sesame=${WORD}`, KEY, `ms_mode=${WORD}`, `${WORD}:x`];

    async function assertNoTrace() {
      assertClean([...driver.lines, ...driver.node.engine.lines].join('\n'));
      assertClean(await run([...cephletCommand, 'status', '--json', `--state-dir=${driver.node.directory}`]));
      assertClean((await attempt(['grep', '-r', '-Dskip', LEAK.source, driver.node.directory])).stdout.toString());
    }

    it('is refused among the parameters and the context, and not repeated', async () => {
      const lists = isRbd ? ['mapOptions', 'unmapOptions'] : ['kernelMountOptions', 'fuseMountOptions'];
      const faults = [
        ...lists.flatMap((list) => options.map((option) => ({ [list]: option }))),
        { encrypted: WORD },
        ...(isRbd ? [{ mkfsOptions: `--password=${WORD}` }, { mkfsOptions: `-L ${KEY}` }] : []),
      ];
      for (const fault of faults) {
        await assertRefused(driver.createVolume({ parameters: fault }));
        await assertRefused(driver.mount(withContext(fault)));
      }
      for (const parameters of [{ clusterID: KEY }, { pool: KEY }, { topologyConstrainedPools: `[{"a":${WORD}}]` }]) {
        await assertRefused(driver.createVolume({ parameters }));
      }
      await assertRefused(driver.mount(withContext({ staticVolume: 'true', pool: KEY, rootPath: `/${KEY}` })));
      for (const mkfsOptions of isRbd ? [`-E sesame=${WORD}`, `-O${WORD}`, `-b ${WORD}`, `-L ${WORD}\0`] : []) {
        await assertRefused(driver.mount(withContext({ mkfsOptions })));
      }
      await assertNoTrace();
    });

    it('is refused among the mount flags of a staging or a publication, and not repeated', async () => {
      const flags = [...options, `noatime,X-a=${WORD}`, `context="${WORD}`, `loop=${WORD}`, `a=${WORD}\0`];
      for (const flag of flags) await assertRefused(driver.mount(volume, withFlags(flag)));
      const mounted = await driver.mount(volume);
      for (const flag of flags) {
        const second = { ...mounted, targetPath: driver.newPath('target'), volumeCapability: withFlags(flag) };
        await assertRefused(driver.call('NodePublishVolume', second));
      }
      await assertNoTrace();
      await driver.unmount(mounted);
    });

    it('is not kept from a field that has no effect', async () => {
      const capability = withFlags(`noatime,x-note=${WORD}`, `comment=${KEY}`);
      const mounted = await driver.mount(withContext({ userKey: KEY, sesame: WORD }), capability);
      assert.match(await run(['findmnt', '-no', 'OPTIONS', mounted.targetPath]), /noatime/);
      await assertNoTrace();
      await driver.restart();
      for (const method of ['NodeStageVolume', 'NodePublishVolume'] as const) await driver.call(method, mounted);
      await driver.unmount(mounted);
    });

    it('is not repeated from the secrets or from config.json', async (t) => {
      for (const secrets of [
        { userID: KEY, userKey: storage.secrets.userKey },
        { userID: 'app', userKey: WORD },
        { ...storage.secrets, encryptionPassphrase: WORD },
      ]) {
        await assertRefused(driver.createVolume({ secrets, parameters: { pool: WORD } }));
      }
      t.after(() => writeFile(driver.configFile, JSON.stringify(storage.config)));
      for (const rest of [`"key": ${KEY}`, `"key": ${WORD}`, `"monitors": ["[${KEY}"]`]) {
        await writeFile(driver.configFile, `[{"clusterID": "${CLUSTER_ID}", ${rest}}]`);
        await assertRefused(driver.createVolume());
      }
      await assertNoTrace();
    });
  });
}

it('a secret in a flag that cephlet csi refuses is not repeated', async () => {
  for (const flag of [`--sesame=${WORD}`, `--kernelmountoptions=${KEY}`, `--v=${KEY}`, `--endpoint=${KEY}`]) {
    const { status, stderr } = await attempt([...cephletCommand, 'csi', '--type=cephfs', '--controllerserver', flag]);
    assert.equal(status, 1);
    assertClean(stderr);
  }
});
