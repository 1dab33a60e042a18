import assert from 'node:assert/strict';
import { test } from 'node:test';
import { MdsCluster } from '../../../src/ceph/cephfs/mds/cluster.js';
import { decodeSession, SessionOp } from '../../../src/ceph/cephfs/wire/session.js';
import { Scratch } from '../../harness/cephfs.js';
import { sharedCluster } from '../../harness/test-cluster.js';

const cluster = await sharedCluster();

test("a session opens although the MDS's word of it is lost", async (t) => {
  const scratch = await Scratch.during(t, cluster);
  const handle = MdsCluster.prototype.handleSessionMessage;
  let lost = 0;
  t.mock.method(MdsCluster.prototype, 'handleSessionMessage', function (this: MdsCluster, session, message) {
    if (decodeSession(message.front, message.version).op === SessionOp.open) lost++;
    else handle.call(this, session, message);
  });

  const fs = await scratch.library({ signal: AbortSignal.timeout(60_000) });
  const file = await fs.create(fs.root, 'file');
  await file.write(0, Buffer.from('kept'));
  await file.sync();
  await file.close();
  assert.equal(lost, 1);
  assert.equal(await (await scratch.cephFuse()).program().run("open('file').read()"), 'kept');
});
