// With a key, every daemon has to prove that it knows it. The daemons are real. Where none would send a false proof,
// the test swaps the proof on its way from the handshake to the code that judges it.
import assert from 'node:assert/strict';
import { appendFile, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { describe, it, type TestContext } from 'node:test';
import { Authorizer } from '../../../src/ceph/auth/authorizer.js';
import { Key } from '../../../src/ceph/auth/key.js';
import { Login } from '../../../src/ceph/auth/login.js';
import type { EntityAddress } from '../../../src/ceph/encoding/address.js';
import { EMPTY, Encoder } from '../../../src/ceph/encoding/encoder.js';
import { parseMonitors } from '../../../src/ceph/mon/monitor-addresses.js';
import { loadCredentials, RadosClient, type ConnectOptions } from '../../../src/ceph/rados/index.js';
import { silentLog } from '../../../src/ceph/support/log.js';
import { deferred } from '../../../src/ceph/support/wait.js';
import type { Cluster } from '../../harness/cluster.js';
import { assertStatus } from '../../harness/csi-checks.js';
import { CLUSTER_ID, Driver } from '../../harness/driver.js';
import { eventually } from '../../harness/process.js';
import { connectClient } from '../../harness/rados.js';
import { NO_CEPHX, startCluster } from '../../harness/start-cluster.js';
import { privateCluster, sharedCluster } from '../../harness/test-cluster.js';
import { doctor, names } from '../doctor/doctor.js';

const small = { osds: 1, mds: 0, mgr: false, store: 'memstore' } as const;
const [real, open] = await Promise.all([sharedCluster(), privateCluster({ ...small, config: NO_CEPHX })]);
const UNPROVEN = /did not prove that it knows the key/;
const REFUSAL = { code: 'EACCES', message: /did not prove that it knows the key.*auth_client_required = none/ };

async function monitorOf(cluster: Cluster, protocol: string) {
  return new RegExp(`${protocol}:[\\d.:]+`).exec(await readFile(cluster.conf, 'utf8'))![0];
}

/** The deadline only ends a wait that is a failure already: a refusal has another code. */
async function assertRefused(options: ConnectOptions, refusal: object = REFUSAL) {
  const connecting = RadosClient.connect({ ...options, signal: AbortSignal.timeout(20_000) });
  await assert.rejects(
    connecting.then((client) => client.close()),
    refusal,
  );
}

/** The first attempt at a session with a daemon. */
async function knock(client: RadosClient, type: 'mon' | 'osd' | 'mds' | 'mgr', address: EntityAddress) {
  const ready = deferred();
  const connection = client.messenger.connect({
    peer: { type, name: type },
    addresses: [address],
    lossless: type === 'mds',
    login: type === 'mon' ? client.messenger.tickets.newLogin() : undefined,
    onMessage() {},
    onReady: ready.resolve,
    onAttemptFailed: ready.reject,
  });
  connection.open();
  await ready.promise.finally(() => connection.close());
}

function swapProof(t: TestContext, kind: typeof Login | typeof Authorizer, swap: (reply: Buffer) => Buffer) {
  const { finish } = kind.prototype;
  return t.mock.method(kind.prototype, 'finish', function (this: never, globalId: number, reply: Buffer) {
    return finish.call(this, globalId, swap(reply));
  });
}

const loginReply = (request: number) => new Encoder().u16(request).i32(0).u8(1).u32(0).u32(0).u32(0).finish();
const flipped = (reply: Buffer, at: number) => Buffer.from(reply).fill(reply[at] ^ 1, at, at + 1);

const FALSE_LOGINS: Record<string, (reply: Buffer) => Buffer> = {
  'no reply': () => EMPTY,
  'no ticket': () => loginReply(0x100),
  'the answer to a renewal, with no ticket': () => loginReply(0x200),
  'a ticket that the key does not open': (reply) => flipped(reply, 20),
};

const [osdMap, mgrMap, fsMap] = await Promise.all(['osd', 'mgr', 'fs'].map((map) => real.json('ceph', map, 'dump')));
const [mds] = Object.values<any>(fsMap.filesystems.find(({ mdsmap }) => mdsmap.fs_name === 'cephfs').mdsmap.info);
const vectors = { osd: osdMap.osds[0].public_addrs, mgr: mgrMap.active_addrs, mds: mds.addrs };

for (const protocol of ['v2', 'v1']) {
  describe(`messenger ${protocol}`, async () => {
    const [realMonitor, openMonitor] = await Promise.all([real, open].map((cluster) => monitorOf(cluster, protocol)));

    it('a monitor without cephx is refused at once, also beside one that is down', async () => {
      await assertRefused({ ...real.admin, monitors: [openMonitor] });
      await assertRefused({ ...real.admin, monitors: ['127.0.0.1:1', openMonitor] });
    });

    it('a monitor without cephx does not keep a client from the real one', async (t) => {
      const fsid = (await real.ceph('fsid')).trim();
      // Messenger v1 is tried last, so there the impostor is sure to have its turn first.
      const monitors = [await monitorOf(open, 'v2'), realMonitor];
      assert.equal((await connectClient(t, { ...real.admin, monitors })).fsid, fsid);
    });

    for (const [what, swap] of Object.entries(FALSE_LOGINS)) {
      it(`success with ${what} is refused, in a first login and in a later one`, async (t) => {
        const client = await connectClient(t, real.admin);
        swapProof(t, Login, swap);
        await assert.rejects(knock(client, 'mon', parseMonitors([realMonitor])[0]), UNPROVEN);
        await assertRefused({ ...real.admin, monitors: [realMonitor] });
      });
    }

    for (const type of ['osd', 'mds', 'mgr'] as const) {
      it(`an ${type} has to show that it read our ticket`, async (t) => {
        const { addr, nonce } = vectors[type].addrvec.find((address) => address.type === protocol);
        const [address] = parseMonitors([`${protocol}:${addr}/${nonce}`]);
        const earlier: Buffer[] = [];
        let swap = (reply: Buffer) => (earlier.push(reply), reply);
        swapProof(t, Authorizer, (reply) => swap(reply));
        const client = await connectClient(t, real.admin);
        await knock(client, type, address);
        for (swap of [() => EMPTY, (reply: Buffer) => flipped(reply, 4), () => earlier[0]]) {
          // An MDS keeps a client's connection after its socket has gone, and may hang up on that client's next.
          const next = type === 'mds' ? await connectClient(t, real.admin) : client;
          await assert.rejects(knock(next, type, address), UNPROVEN);
        }
      });
    }
  });
}

describe('a handshake that was tampered with', () => {
  it('is refused when its signature is wrong', async (t) => {
    const { sign } = Key.prototype;
    // Each side's transcript begins with a banner and a hello, whose first byte is the sender's entity type.
    const isOurs = (transcript: Buffer) => transcript[26 + 32] === 8;
    t.mock.method(Key.prototype, 'sign', function (this: Key, bytes: Buffer) {
      return sign.call(this, isOurs(bytes) ? flipped(bytes, 0) : bytes);
    });
    await assertRefused(real.admin, { code: 'EACCES', message: /the handshake has a bad signature/ });
  });

  it('does not fall back to messenger v1 at an address that says v2', async () => {
    const monitors = [(await monitorOf(real, 'v1')).replace('v1', 'v2')];
    await assertRefused({ ...real.admin, monitors }, { code: 'EPROTONOSUPPORT', message: /its address says v2/ });
  });
});

describe('a cluster without cephx', () => {
  async function confWith(line: string) {
    const conf = join(open.layout.directory, 'client.conf');
    await writeFile(conf, `mon_host = ${open.layout.monitors[0]}\nkey = ${real.admin.key}\n${line}`);
    return conf;
  }

  it('is used only if ceph.conf rules cephx out', async (t) => {
    for (const line of ['', 'auth_client_required = cephx', 'auth_client_required = cephx, none']) {
      await assertRefused(await loadCredentials({ conf: await confWith(line) }));
    }
    for (const line of ['auth_client_required = none', 'auth supported = none']) {
      await connectClient(t, await loadCredentials({ conf: await confWith(line) }));
    }
  });

  it('is left by a client that is given a key, until that is taken away again', async (t) => {
    const client = await connectClient(t, { ...open.admin, key: 'none' });
    client.replaceKey(real.admin.key);
    await eventually('the refusal', () => client.keyRefused);
    client.replaceKey('none');
    await client.monCommand({ prefix: 'osd stat' });
  });

  it('is named by the doctor, with the remedy', async () => {
    const refused = await doctor([], ['--only', 'ceph', '--conf', await confWith('')]);
    assert.deepEqual(names(refused.failed), ['mon mon']);
    assert.match(refused.failed[0].detail, /did not prove that it knows the key: it does not use cephx/);
    assert.match(refused.failed[0].fix!, /"none" as the key in the Secret.*auth_client_required = none/);
    const chosen = await doctor([], ['--only', 'ceph', '--conf', await confWith('auth_client_required = none')]);
    assert.deepEqual([chosen.failed, names(chosen.warnings)], [[], ['key client.admin', 'mgr mgr']]);
  });

  it('serves CSI volumes only with "none" as the key of the Secret', async (t) => {
    const config = [{ clusterID: CLUSTER_ID, monitors: open.layout.monitors }];
    const parameters = { clusterID: CLUSTER_ID, pool: 'rbd' };
    const secrets = { userID: 'admin', userKey: 'none' };
    const driver = await Driver.start({ type: 'rbd', config, parameters, secrets });
    t.after(() => driver.stop());
    const withKey = { ...secrets, userKey: real.admin.key };
    await assertStatus(driver.createVolume({ secrets: withKey }), 'INVALID_ARGUMENT', REFUSAL.message);
    const mounted = await driver.mount(await driver.createVolume());
    await writeFile(join(mounted.targetPath, 'file'), 'saved', { flush: true });
    await driver.unmount(mounted);
    await driver.deleteVolume(mounted);
  });
});

it("the doctor's report has no key that was given in place of a path", async () => {
  for (const flag of ['--conf', '--keyring', '--key-file', '--secret-dir', '--id']) {
    const { failed, text } = await doctor(real.command(), ['--only', 'ceph', flag, real.admin.key]);
    assert.deepEqual([failed.length, text.includes(real.admin.key.slice(16, 36))], [1, false], flag);
  }
});

it('daemons that stop using cephx are refused by a client that has logged in before', async (t) => {
  const cluster = await startCluster(small);
  t.after(() => cluster.stop());
  const errors: string[] = [];
  const log = { ...silentLog, error: (_, message: string) => errors.push(message) };
  const client = await connectClient(t, { ...cluster.admin, log });
  const pool = await client.pool('rbd');

  await cluster.ceph('tell', 'osd.0', 'config', 'set', 'auth_service_required', 'none');
  const writing = pool.write('object', 0, Buffer.from('x'));
  writing.catch(() => {});
  await eventually('the OSD to be refused', () => UNPROVEN.test(client.describeWaits().join()), 60_000);

  await appendFile(cluster.conf, '[mon]\nauth service required = none\n');
  await cluster.stopDaemon('mon.a');
  cluster.startDaemon('mon.a');
  await eventually('the monitor to be refused', () => REFUSAL.message.test(errors.join()), 60_000);
  client.close();
  await assert.rejects(writing, { code: 'ENOTCONN' });
});
