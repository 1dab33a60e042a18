import assert from 'node:assert/strict';
import { closeSync, existsSync, readFileSync, writeSync } from 'node:fs';
import { cp, mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { after, test } from 'node:test';
import { runProgram, socketPair, tryLockFile } from '../../../src/linux/index.js';
import { callInThread } from '../../../src/linux/system-call.js';
import { attempt, eventually, projectRoot, run } from '../../harness/process.js';

const directory = await mkdtemp(join(tmpdir(), 'cephlet-process-'));
after(() => rm(directory, { recursive: true }));

const isRunning = (pid: number) =>
  existsSync(`/proc/${pid}`) && !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, 'utf8'));

test("blocked calls starve neither each other nor Node's pool", async () => {
  const [reader, writer] = socketPair();
  const blocked = Array.from({ length: 200 }, () => callInThread('read', reader, Buffer.alloc(1), 1));
  await writeFile(join(directory, 'through the pool'), '');
  assert.equal(await callInThread('write', writer, Buffer.alloc(199), 199), 199);
  writeSync(writer, 'x');
  assert.deepEqual(await Promise.all(blocked), Array(200).fill(1));
  [reader, writer].forEach((socket) => closeSync(socket));
});

test('a file lock has one holder at a time', async () => {
  const path = join(directory, 'lock');
  const held = tryLockFile(path)!;
  assert.equal(tryLockFile(path), undefined);
  assert.equal((await attempt(['flock', '--nonblock', path, 'true'])).status, 1);
  closeSync(held);
  await run(['flock', '--nonblock', path, 'true']);
});

test('a program gets its arguments untouched, and its failure is explained', async () => {
  assert.equal((await runProgram(['echo', '$HOME; *'])).stdout, '$HOME; *\n');
  assert.equal((await runProgram(['false'], { accept: [1] })).status, 1);
  await assert.rejects(runProgram(['ls', join(directory, 'none')]), {
    code: 'EIO',
    message: /failed with status 2: .*No such file/,
  });
  await assert.rejects(runProgram(['cephlet-none']), /cannot run cephlet-none: it is not installed/);
});

test('an abort kills the program, and says what was running', async () => {
  const [pidFile, controller] = [join(directory, 'pid'), new AbortController()];
  const running = runProgram(['sh', '-c', 'echo $$ >"$0"; exec sleep 600', pidFile], { signal: controller.signal });
  const pid = await eventually('the program to start', async () => Number(await readFile(pidFile, 'utf8')));
  controller.abort();
  await assert.rejects(running, { code: 'ECANCELED', message: /waiting for sh -c .* to finish/ });
  await eventually('the program to end', () => !isRunning(pid));
});

test('without the addon the modules load, and the first call says how to build it', async () => {
  for (const folder of ['dist/linux', 'dist/ceph/support', 'dist/ceph/encoding', 'package.json']) {
    await cp(join(projectRoot, folder), join(directory, 'copy', folder), { recursive: true });
  }
  const script = `import('./dist/linux/index.js').then((linux) => { console.log('loaded'); linux.socketPair(); })`;
  const { stdout, stderr } = await attempt([process.execPath, '-e', script], { cwd: join(directory, 'copy') });
  assert.equal(stdout.toString(), 'loaded\n');
  assert.match(stderr, /native addon is not built.*"npx node-gyp rebuild" in \/.*copy/);
});
