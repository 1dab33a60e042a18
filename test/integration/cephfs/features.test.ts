import assert from 'node:assert/strict';
import { constants } from 'node:fs';
import { readFile, stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { test, type TestContext } from 'node:test';
import { findFileSystem } from '../../../src/ceph/cephfs/mds/map-watch.js';
import { MessageType } from '../../../src/ceph/cephfs/wire/constants.js';
import { missingFeatures } from '../../../src/ceph/cephfs/wire/features.js';
import { Encoder } from '../../../src/ceph/encoding/encoder.js';
import { RadosClient } from '../../../src/ceph/rados/index.js';
import { askMds, Scratch, withholdFeature } from '../../harness/cephfs.js';
import { eventually } from '../../harness/process.js';
import { connectClient } from '../../harness/rados.js';
import { privateCluster } from '../../harness/test-cluster.js';

const { O_RDONLY, O_RDWR, O_TRUNC, O_WRONLY } = constants;
const SQUASHED = { mon: 'allow r', osd: 'allow rw', mds: 'allow rw root_squash' };
const cluster = await privateCluster({ osds: 1, mgr: false, store: 'memstore' });
const listed: { index: number; name: string }[] = await cluster.json('ceph', 'fs', 'feature', 'ls');
const features = listed.filter(({ name }) => name !== 'reserved');

async function requireOfClients(t: TestContext, names: string[]) {
  const change = async (subop: string) => {
    const client = await connectClient(t, cluster.admin);
    for (const val of names)
      await client.monCommand({ prefix: 'fs required_client_features', fs_name: 'cephfs', subop, val });
    client.close();
    const { mdsmap } = await cluster.json('ceph', 'fs', 'get', 'cephfs');
    await eventually(
      'the MDS to hear',
      async () => (await askMds(cluster, 'a', 'status')).mdsmap_epoch >= mdsmap.epoch,
    );
    return Object.values(mdsmap.required_client_features);
  };
  assert.equal((await change('add')).length, names.length);
  return () => change('rm');
}

test('a file system that requires every feature of this release is served', async (t) => {
  const scratch = await Scratch.during(t, cluster);
  assert.ok(features.length >= 11);
  t.after(
    await requireOfClients(
      t,
      features.map(({ name }) => name),
    ),
  );
  const fs = await scratch.library();
  const file = await fs.create(fs.root, 'file', O_RDWR, 0o644, { caller: { uid: 1234, gid: 5678 } });
  await file.write(0, Buffer.from('before'));
  await fs.mkdir(await fs.resolve('.snap'), 'first');
  await file.write(0, Buffer.from('after!'));
  await file.close();

  const { directory } = await scratch.cephFuse();
  assert.equal(await readFile(join(directory, '.snap/first/file'), 'utf8'), 'before');
  assert.equal(await readFile(join(directory, 'file'), 'utf8'), 'after!');
  const { uid, gid } = await stat(join(directory, 'file'));
  assert.deepEqual([uid, gid], [1234, 5678]);
});

test('a required feature that the client lacks is named', async (t) => {
  const scratch = await Scratch.during(t, cluster);
  t.after(await requireOfClients(t, ['mimic', 'alternate_name']));
  // No release that runs here knows of a feature that we lack.
  withholdFeature(t, 'alternate_name');
  await assert.rejects(scratch.library(), { code: 'ENOTSUP', message: /what cephlet lacks: alternate_name \(/ });

  const named = (bits: bigint) => missingFeatures(`missing required features '0x${bits.toString(16)}'`);
  for (const { index, name } of features) assert.deepEqual(named(1n << BigInt(index)), [name]);
  assert.deepEqual(named((1n << 22n) | (1n << 70n)), ['charmap', 'feature 70']);
});

test('a user without MDS caps is told so, however the release refuses it', async (t) => {
  const scratch = await Scratch.during(t, cluster);
  const user = await cluster.createUser({ mon: 'allow r', osd: 'allow rw' });
  await assert.rejects(scratch.library({ ...user, signal: AbortSignal.timeout(60_000) }), {
    code: 'EACCES',
    message: /mds.a refused a session: .*caps/,
  });
});

test("a user with RBD's mon caps, whom the monitors never answer, is told what it lacks", async () => {
  const rados = await RadosClient.connect(await cluster.createUser({ mon: 'profile rbd' }));
  const finding = findFileSystem(rados, undefined, { signal: AbortSignal.timeout(1000) }).finally(() => rados.close());
  await assert.rejects(finding, { code: 'ETIMEDOUT', message: /needs mon caps with "allow r", from mon at / });
});

test('an entry with an alternate name is served under its ordinary one', async (t) => {
  const scratch = await Scratch.during(t, cluster);
  const [maker, fs] = [await scratch.library(), await scratch.library()];
  const session = maker.client.mds.sessions.get(0)!;
  const send = session.send.bind(session);
  // No tool makes one. A request ends with the alternate name and fscrypt's two fields.
  const ending = new Encoder().string('Other').u32(0).u32(0).finish();
  const sending = t.mock.method(session, 'send', (type: number, front: Buffer, extras) =>
    send(type, type === MessageType.request ? Buffer.concat([front.subarray(0, -12), ending]) : front, extras),
  );
  await maker.symlink(maker.root, 'named', 'target');
  sending.mock.restore();

  await fs.symlink(fs.root, 'plain', 'elsewhere');
  const entries: string[] = [];
  for await (const { name, inode } of fs.list(fs.root)) entries.push(`${String(name)} ${String(fs.readlink(inode))}`);
  assert.deepEqual(entries.sort(), ['named target', 'plain elsewhere']);
  await assert.rejects(fs.rename(fs.root, 'plain', fs.root, 'named'), { code: 'EINVAL' });
  await fs.unlink(fs.root, 'named');
  assert.equal(await maker.lookup(maker.root, 'named'), undefined);
});

test('the MDS is told how many files are open', async (t) => {
  const scratch = await Scratch.during(t, cluster);
  const fs = await scratch.library();
  const { inode } = await fs.create(fs.root, 'twice');
  await fs.open(inode);
  await fs.create(fs.root, 'once');
  const sessions = await askMds(cluster, 'a', 'session', 'ls');
  const { num_caps } = sessions.find(({ id }) => id === fs.client.rados.globalId);
  await askMds(cluster, 'a', 'config', 'set', 'debug_mds', '20');
  t.after(() => askMds(cluster, 'a', 'config', 'set', 'debug_mds', '1'));
  await eventually('the figures', async () => {
    const log = await readFile(join(cluster.layout.directory, 'log/mds.a.log'), 'utf8');
    const latest = (name: string) => Array.from(log.matchAll(RegExp(` ${name}=(\\d+)`, 'g'))).at(-1)?.[1];
    const figures = ['opened_files', 'opened_inodes', 'pinned_icaps', 'total_inodes'].map(latest).map(Number);
    assert.deepEqual(figures, [3, 2, num_caps, fs.client.inodes.size]);
    return true;
  });
});

test('root_squash holds even for a file whose capabilities the client has for another caller', async (t) => {
  const scratch = await Scratch.during(t, cluster);
  const fs = await scratch.library(await cluster.createUser(SQUASHED));
  const user = { caller: { uid: 1000, gid: 1000 } };
  const file = await fs.create(fs.root, 'file', O_RDWR, 0o644, user);
  await file.write(0, Buffer.from('theirs'));
  const { inode } = file;

  for (const caller of [
    { uid: 1000, gid: 0 },
    { uid: 0, gid: 1000 },
    { uid: 0, gid: 0 },
  ]) {
    const changes = {
      'open to write': () => fs.open(inode, O_WRONLY, { caller }),
      chmod: () => fs.setAttributes(inode, { mode: 0o777 }, { caller }),
      chown: () => fs.setAttributes(inode, { uid: 0 }, { caller }),
      extend: () => fs.setAttributes(inode, { size: 99 }, { caller }),
      truncate: () => fs.open(inode, O_RDONLY | O_TRUNC, { caller }),
      setxattr: () => fs.setXattr(inode, 'user.name', 'value', { caller }),
      create: () => fs.create(fs.root, 'other', O_RDWR, 0o644, { caller }),
      unlink: () => fs.unlink(fs.root, 'file', { caller }),
    };
    for (const [name, change] of Object.entries(changes)) {
      await file.write(0, Buffer.from('theirs'));
      await assert.rejects(change(), { code: 'EACCES' }, `${name} as ${caller.uid}:${caller.gid}`);
    }
    assert.equal(String(await (await fs.open(inode, O_RDONLY, { caller })).read(0, 99)), 'theirs');
  }
  await fs.setAttributes(inode, { mode: 0o640 }, user);
  await file.sync();

  // A new session has to ask again, and must do so for the writer although root was the last to open the file.
  const { globalId } = fs.client.rados;
  await askMds(cluster, 'a', 'session', 'evict', `${globalId}`);
  await eventually('a new client', () => fs.client.rados.globalId !== globalId);
  const reader = await fs.open(inode, O_RDONLY, { caller: { uid: 0, gid: 0 } });
  await file.append(Buffer.from(' still'));
  await file.sync();
  assert.equal(String(await reader.read(0, 99)), 'theirs still');

  const path = join((await scratch.cephFuse()).directory, 'file');
  const { uid, mode } = await stat(path);
  assert.deepEqual([await readFile(path, 'utf8'), uid, mode & 0o777], ['theirs still', 1000, 0o640]);
});

test('a mount with root_squash serves other users, and lets root only read', async (t) => {
  const scratch = await Scratch.during(t, cluster);
  const admin = await scratch.library();
  await admin.setAttributes(admin.root, { mode: 0o777 });
  await admin.unmount();
  const { user, key } = await cluster.createUser(SQUASHED);
  const keyring = join(scratch.directory, 'keyring');
  await writeFile(keyring, `[client.${user}]\nkey = ${key}\n`, { mode: 0o600 });
  const mount = await scratch.mount('--id', user, '--keyring', keyring);
  const [root, other] = [mount.program(), mount.program()];

  await other.run("os.setgid(1000); os.setuid(1000); fd = os.open('file', O_RDWR | O_CREAT); os.write(fd, b'theirs')");
  for (const change of ["put('new', b'')", "put('file', b'')", "os.chmod('file', 0)", "os.truncate('file', 99)"]) {
    assert.equal(await root.outcome(change), 'EACCES', change);
  }
  assert.equal(await root.run("get('file')"), 'theirs');
  // The kernel writes a mapping's pages back in nobody's name.
  await other.run("pages = mmap.mmap(fd, 0); pages[:1] = b'T'; pages.flush(); os.fsync(fd)");
  assert.equal(await (await scratch.cephFuse()).program().run("get('file')"), 'Theirs');
});
