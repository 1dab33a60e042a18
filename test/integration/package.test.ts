import assert from 'node:assert/strict';
import { cpSync, existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { after, test } from 'node:test';
import { eventually, projectRoot, run, start, stop } from '../harness/process.js';
import { sharedCluster } from '../harness/test-cluster.js';

const cluster = await sharedCluster();
const directory = mkdtempSync(join(tmpdir(), 'cephlet-package-'));
after(() => rmSync(directory, { recursive: true }));

// The work tree as a repository of its own, with nothing built.
const source = join(directory, 'source');
const listed = await run(['git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard'], { cwd: projectRoot });
for (const file of listed.split('\0').filter((name) => name && existsSync(join(projectRoot, name)))) {
  cpSync(join(projectRoot, file), join(source, file));
}
const git = (...args: string[]) => run(['git', '-c', 'user.name=test', '-c', 'user.email=', ...args], { cwd: source });
await git('init');
await git('add', '.');
await git('commit', '-m', 'Snapshot');

async function installsAndRuns(name: string, specifier: string) {
  const cwd = join(directory, name);
  mkdirSync(cwd);
  writeFileSync(join(cwd, 'package.json'), '{}');
  await run(['npm', 'install', '--prefer-offline', specifier], { cwd, timeoutMs: 400_000 });

  const cephlet = join(cwd, 'node_modules/.bin/cephlet');
  const { version } = JSON.parse(readFileSync(join(projectRoot, 'package.json'), 'utf8'));
  assert.equal((await run([cephlet, '--version'])).trim(), version);

  // The engine needs the native addon, and the driver needs the proto file.
  const [state, socket] = [join(cwd, 'state'), join(cwd, 'csi.sock')];
  const driverFlags = ['--type', 'rbd', '--nodeid', 'a', '--nodeserver', '--endpoint', `unix://${socket}`];
  const engine = start([cephlet, 'engine', '--state-dir', state], { stdio: 'ignore' });
  const driver = start([cephlet, 'csi', ...driverFlags, '--state-dir', state], { stdio: 'ignore' });
  try {
    await eventually('the engine to answer', () => run([cephlet, 'status', '--state-dir', state]));
    await eventually('the driver to listen', () => existsSync(socket));
  } finally {
    await Promise.all([stop(driver), stop(engine)]);
  }

  const program = `
    import { loadCredentials, RadosClient } from 'cephlet/rados';
    import 'cephlet/rbd';
    import 'cephlet/cephfs';
    const client = await RadosClient.connect(await loadCredentials());
    console.log(client.fsid);
    client.close();`;
  const printed = await cluster.run([process.execPath, '--input-type=module', '-e', program], { cwd });
  assert.equal(printed, await cluster.ceph('fsid'));
}

test('cephlet runs when installed from npm pack', async () => {
  const packed = await run(['npm', 'pack', '--json', '--ignore-scripts', '--pack-destination', directory], {
    cwd: projectRoot,
  });
  await installsAndRuns('packed', join(directory, JSON.parse(packed)[0].filename));
});

test('cephlet runs when installed from a git URL', () => installsAndRuns('cloned', `git+file://${source}`));
