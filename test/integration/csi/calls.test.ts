import assert from 'node:assert/strict';
import { once } from 'node:events';
import { writeFile } from 'node:fs/promises';
import { createServer, type AddressInfo, type Socket } from 'node:net';
import { after, describe, it } from 'node:test';
import { silentLog } from '../../../src/ceph/support/log.js';
import { Call } from '../../../src/csi/call.js';
import { ConfigFile } from '../../../src/csi/config.js';
import { Connections } from '../../../src/csi/connections.js';
import { assertStatus, suiteDriver } from '../../harness/csi-checks.js';
import { CLUSTER_ID, Driver, fileSystem, rbdStorage } from '../../harness/driver.js';
import { attempt, cephletCommand, eventually } from '../../harness/process.js';
import { connectClient } from '../../harness/rados.js';
import { sharedCluster } from '../../harness/test-cluster.js';

const cluster = await sharedCluster();

describe('the driver', async () => {
  const sockets = new Set<Socket>();
  const mute = createServer((socket) => {
    sockets.add(
      socket
        .resume()
        .on('error', () => {})
        .on('close', () => sockets.delete(socket)),
    );
  });
  await once(mute.listen(0, '127.0.0.1'), 'listening');
  const address = `127.0.0.1:${(mute.address() as AddressInfo).port}`;
  const storage = await rbdStorage(cluster);
  const config = [...storage.config, { clusterID: 'mute', monitors: [`v2:${address}`] }];
  const driver = await suiteDriver({ ...storage, config }, { node: false });
  after(() => mute.close());

  const request = { name: 'stuck', volumeCapabilities: [fileSystem()], parameters: { clusterID: 'mute', pool: 'rbd' } };
  const connected = () => eventually('the driver to connect', () => sockets.size > 0);
  const hungUp = () => eventually('the driver to hang up', () => sockets.size === 0);

  it('tells a caller by its deadline which monitor did not answer', async () => {
    await assertStatus(
      driver.call('CreateVolume', request, 5000),
      'DEADLINE_EXCEEDED',
      new RegExp(`waiting for .*${address}`),
    );
    await hungUp();
  });

  it('tells a retry what the first call is waiting for, holds up no other volume, and ends that call on SIGTERM', async () => {
    const own = await Driver.start({ ...storage, config }, { node: false });
    const first = assertStatus(own.call('CreateVolume', request), 'UNAVAILABLE', /stopping/);
    try {
      await connected();
      await assertStatus(
        own.call('CreateVolume', request),
        'ABORTED',
        new RegExp(`CreateVolume began .* waiting for .*${address}`),
      );
      await own.deleteVolume(await own.createVolume());
    } finally {
      await own.stop();
    }
    await first;
    await hungUp();
  });

  it('reads config.json afresh, and says what is wrong with it', async () => {
    const withConfig = async (text: string) => {
      await writeFile(driver.configFile, text);
      return driver.createVolume();
    };
    await assertStatus(withConfig('[{'), 'FAILED_PRECONDITION', /config.json/);
    await assertStatus(withConfig('[]'), 'INVALID_ARGUMENT', /clusterID "test-cluster" is not in/);
    await driver.deleteVolume(await withConfig(JSON.stringify(config)));
  });

  it('neither advertises nor serves the calls that carry no secrets without a key of its own', async () => {
    const { capabilities } = await driver.call('ControllerGetCapabilities', {});
    assert.doesNotMatch(JSON.stringify(capabilities), /LIST_VOLUME|GET_/);
    await assertStatus(driver.call('ListVolumes', {}), 'UNIMPLEMENTED');
    await assertStatus(driver.call('NodeGetInfo', {}), 'UNIMPLEMENTED');
    await assertStatus(driver.call('ListSnapshots', { secrets: {} }), 'INVALID_ARGUMENT', /--secret-dir/);

    // ceph-csi's StorageClasses have no controller-publish Secret.
    const volume = await driver.createVolume();
    await driver.call('ControllerPublishVolume', {
      ...volume,
      nodeId: 'any',
      volumeCapability: fileSystem(),
      secrets: {},
    });
    await driver.deleteVolume(volume);
  });

  it('shares a Ceph client between calls, unless it was blocklisted or long idle', async (t) => {
    const connections = new Connections(new ConfigFile(driver.configFile, 'rbd'), undefined, silentLog, 50);
    const call = new Call('test', silentLog, new Map());
    t.after(() => connections.close());
    const open = async () => (await connections.open(CLUSTER_ID, storage, call)).rados;
    const [first, second] = await Promise.all([open(), open()]);
    assert.equal(second, first);

    await (await connectClient(t, cluster.admin)).blocklist(first.address, { seconds: 60 });
    await eventually('the client to learn that it is fenced', () =>
      first.waitForLatestMap().then(() => first.blocklisted),
    );
    const replacement = await open();
    assert.notEqual(replacement, first);
    call.end();
    await eventually('the idle client to be closed', () =>
      replacement.statfs().then(
        () => false,
        ({ code }) => code === 'ENOTCONN',
      ),
    );
  });

  it("has a health port for the kubelet's probes", async (t) => {
    // The driver gets the mute monitor's port, at another loopback address.
    const { port } = mute.address() as AddressInfo;
    const own = await Driver.start(storage, {
      node: false,
      flags: [`--health-port=${port}`],
      wrapper: ['env', 'POD_IP=127.0.0.2'],
    });
    t.after(() => own.stop());
    assert.equal((await fetch(`http://127.0.0.2:${port}/healthz`)).status, 200);
  });

  it('does not start with a bad flag, and names it', async () => {
    const base = ['csi', '--type=rbd', `--endpoint=unix://${driver.newPath('socket')}`];
    const cases: [string, RegExp][] = [
      ['--controllerserver=false', /--controllerserver, --nodeserver or both/],
      ['--nodeserver', /--nodeid/],
      ['--controllerserver --rbdsoftmaxclonedepth=9', /--rbdhardmaxclonedepth/],
      ['--controllerserver --maxsnapshotsonimage=501', /1 to 500/],
      [`--controllerserver --endpoint=unix://${driver.configFile}`, /not a socket/],
      ['--controllerserver --kubernetes', /only in a pod/],
    ];
    for (const [flags, message] of cases) {
      const { status, stderr } = await attempt([...cephletCommand, ...base, ...flags.split(' ')], {
        env: { KUBERNETES_SERVICE_HOST: '' },
      });
      assert.equal(status, 1);
      assert.match(stderr, message);
    }
  });
});
