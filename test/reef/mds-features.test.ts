import assert from 'node:assert/strict';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { test } from 'node:test';
import { MessageType } from '../../src/ceph/cephfs/wire/constants.js';
import { encodeSessionOpen, SESSION_OPEN_VERSION } from '../../src/ceph/cephfs/wire/session.js';
import { askMds, Scratch, withholdFeature } from '../harness/cephfs.js';
import { eventually } from '../harness/process.js';
import { privateCluster } from '../harness/test-cluster.js';

const cluster = await privateCluster({ osds: 1, mgr: false, store: 'memstore', config: { 'mds beacon interval': 1 } });

test('a key with root_squash does not put the cluster in HEALTH_ERR, as it would without the feature', async (t) => {
  const scratch = await Scratch.during(t, cluster);
  const user = await cluster.createUser({ mon: 'allow r', osd: 'allow rw', mds: 'allow rw root_squash' });
  await scratch.library(user);
  withholdFeature(t, 'client_mds_auth_caps');
  const control = await scratch.library(user);
  const check = async () => (await cluster.json('ceph', 'health', 'detail')).checks.MDS_CLIENTS_BROKEN_ROOTSQUASH;
  assert.match(
    JSON.stringify(await eventually('the complaint', check)),
    RegExp(`client_id: ${control.client.rados.globalId}`),
  );
  await control.unmount();
  await eventually('the complaint to go with the control', async () => !(await check()));
});

test('an MDS that had opened the session already says so, and how much it has sent', async (t) => {
  const scratch = await Scratch.during(t, cluster);
  const [fs, peer] = [await scratch.library(), await scratch.library()];
  const file = await fs.create(fs.root, 'file');
  await file.write(0, Buffer.from('kept'));
  await file.close();
  await peer.stat(await peer.resolve('file'));
  await peer.unmount();

  // As if the MDS had opened it for an import, and all that it sent had been lost.
  const session = fs.client.mds.sessions.get(0)!;
  assert.ok(session.pushes > 0);
  Object.assign(session, { state: 'opening', pushes: 0, features: 0 });
  t.mock.method(session, 'askWhetherOpen', () => {});
  session.send(MessageType.session, encodeSessionOpen({}), { version: SESSION_OPEN_VERSION });
  await eventually('the session to open', () => session.takesRequests, 30_000);
  assert.ok(session.hasFeature('notify_session_state'));
  // The MDS closes a session only for a client that has counted all its messages.
  await fs.unmount({ signal: AbortSignal.timeout(30_000) });
  assert.deepEqual(await askMds(cluster, 'a', 'session', 'ls'), []);
});

test("the MDS reads a request's owner and a count of retries beyond 255", async (t) => {
  const scratch = await Scratch.during(t, cluster);
  const fs = await scratch.library();
  const session = fs.client.mds.sessions.get(0)!;
  const send = session.send.bind(session);
  const WIDE_RETRIES_AT = 98;
  t.mock.method(session, 'send', (type: number, front: Buffer, extras) => {
    if (type === MessageType.request) front.writeUInt32LE(front.readUInt32LE(WIDE_RETRIES_AT) + 300, WIDE_RETRIES_AT);
    send(type, front, extras);
  });
  await askMds(cluster, 'a', 'config', 'set', 'debug_ms', '1');
  await fs.mkdir(fs.root, 'owned', 0o755, { caller: { uid: 1234, gid: 5678 } });
  await askMds(cluster, 'a', 'log', 'flush');
  const log = await readFile(join(cluster.layout.directory, 'log/mds.a.log'), 'utf8');
  assert.match(log, /mkdir owner_uid=1234, owner_gid=5678 \S+\/owned \S+ RETRY=300 /);
});
