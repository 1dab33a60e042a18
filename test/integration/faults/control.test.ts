/** The engine's sockets, against other users and against damaged calls. */
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { chmod, readdir } from 'node:fs/promises';
import { connect } from 'node:net';
import { join } from 'node:path';
import { after, test } from 'node:test';
import fc from 'fast-check';
import { damage } from '../../harness/damage.js';
import { TestNode } from '../../harness/engine.js';
import { attempt, eventually } from '../../harness/process.js';

const node = await TestNode.start();
after(() => node.remove());
const SOCKETS = ['engine.sock', 'handover.sock'];

/** Sends bytes and the end of the stream, and returns all that comes back. */
async function exchange(name: string, bytes: Buffer) {
  const socket = connect(join(node.directory, name));
  const chunks: Buffer[] = [];
  socket.on('data', (chunk) => chunks.push(chunk)).on('error', () => {});
  socket.end(bytes);
  await once(socket, 'close').catch(() => {});
  return Buffer.concat(chunks).toString();
}

test('another user is refused, even if the modes of the directory and the sockets have been opened up', async () => {
  const script = `
import socket, sys
with socket.socket(socket.AF_UNIX) as link:
    link.connect(sys.argv[1])
    link.sendall(b'{"type":"call","id":1,"method":"status","params":{}}\\n')
    print(link.recv(99).decode())`;
  const callAs = (user: number, name: string) => {
    const identity = ['setpriv', `--reuid=${user}`, `--regid=${user}`, '--clear-groups'];
    return attempt([...identity, '/usr/bin/python3', '-c', script, join(node.directory, name)], { cwd: '/' });
  };
  assert.match((await callAs(0, 'engine.sock')).stdout.toString(), /"result"/);
  await chmod(node.directory, 0o755);
  for (const name of SOCKETS) {
    assert.match((await callAs(65_534, name)).stderr, /Permission denied/);
    await chmod(join(node.directory, name), 0o666);
    assert.equal((await callAs(65_534, name)).stdout.toString().trim(), '');
  }
});

test('damaged calls harm neither keeper nor worker, and leave nothing open', async () => {
  const { keeper, workerPid } = node.engine;
  const descriptors = async () => (await readdir(`/proc/${keeper.pid}/fd`)).length;
  const before = await descriptors();
  // No monitor is given, so that no damage can turn this into a call that reaches out.
  const spec = { kind: 'block', pool: 'rbd', image: 'image', access: 'single-writer', node: 'node' };
  const calls = Object.entries({
    attach: { volumeId: '../id', spec, credentials: { monitors: [], user: 'user', key: 'key' } },
    detach: { volumeId: '../id' },
    waitForSize: { volumeId: '../id', size: 1 },
    status: {},
  }).map(([method, params], id) => ({ type: 'call', id, method, params }));
  const others = ['cancel', 'result', 'error', 'waiting'].map((type) => ({ type, id: 1, code: '', message: '' }));
  const line = (message: object) => `${JSON.stringify(message)}\n`;
  const conversation = Buffer.from([...calls, ...others].map(line).join(''));
  const bytes = fc.oneof(
    damage(['null', '[]', '{}', '"', '\n', '-1', '1e999', '__proto__']).map((spoil) => spoil(conversation)),
    fc
      .tuple(fc.constantFrom(...calls), fc.constantFrom('id', 'method', 'params'), fc.jsonValue())
      .map(([call, field, value]) => Buffer.from(line({ ...call, [field]: value }))),
  );
  const property = fc.asyncProperty(fc.constantFrom(...SOCKETS), bytes, async (name, sent) => {
    await exchange(name, sent);
  });
  await fc.assert(property, { seed: 1, numRuns: 600 });

  assert.deepEqual(await node.client.list(), []);
  assert.deepEqual([node.engine.keeper.pid, node.engine.workerPid], [keeper.pid, workerPid]);
  assert.deepEqual(
    node.engine.lines.filter((text) => /unexpected error|worker failed/.test(text)),
    [],
  );
  await eventually('the connections to be closed', async () => (await descriptors()) <= before);
});
