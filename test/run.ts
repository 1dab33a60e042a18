// `npm test [-- PATH...]`: runs the unit and integration tests, or those under the given paths, beside one cluster.
// Flags of Node's test runner, such as `--test-name-pattern=TEXT`, are passed on.
import { once } from 'node:events';
import { chmodSync, mkdtempSync, readdirSync, rmSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { removeLeftovers } from './harness/leftovers.js';
import { start } from './harness/process.js';
import { startCluster } from './harness/start-cluster.js';

const FILE_TIMEOUT_MS = 15 * 60_000;
/** More than a small machine has cores, because most files wait on Ceph's timers for much of their time. */
const FILES_AT_ONCE = 4;

function testFiles(path: string) {
  if (statSync(path).isFile()) return [path];
  const names = readdirSync(path, { recursive: true, encoding: 'utf8' });
  return names.filter((name) => name.endsWith('.test.ts')).map((name) => join(path, name));
}

const isRunnerFlag = (argument: string) => argument.startsWith('--test-');
const given = process.argv.slice(2).filter((argument) => !isRunnerFlag(argument));
const paths = given.length > 0 ? given : ['test/unit', 'test/integration'];
const files = Array.from(new Set(paths.flatMap(testFiles)));
if (files.length === 0) throw new Error(`there are no tests under ${paths.join(', ')}`);

const needsCluster =
  !process.env.CEPHLET_TEST_CLUSTER && files.some((file) => /integration|test\/(reef|tentacle)/.test(file));
const cluster = needsCluster ? await startCluster() : undefined;
// The tests get a temporary directory of their own, so that what they leave behind can be told from other people's.
const scratch = mkdtempSync(join(tmpdir(), 'cl'));
// Some tests act as other users.
chmodSync(scratch, 0o755);
const env = { TMPDIR: scratch, ...(cluster && { CEPHLET_TEST_CLUSTER: cluster.layout.directory }) };
const flags = ['--test-reporter=spec', `--test-concurrency=${FILES_AT_ONCE}`, `--test-timeout=${FILE_TIMEOUT_MS}`];
flags.push(...process.argv.filter(isRunnerFlag));
const runner = start([process.execPath, '--import', 'tsx', '--test', ...flags, ...files], { stdio: 'inherit', env });
for (const signal of ['SIGINT', 'SIGTERM'] as const) process.on(signal, () => runner.kill(signal));

const [status] = await once(runner, 'exit');
const leftovers = await removeLeftovers(scratch);
await cluster?.stop();
rmSync(scratch, { recursive: true, force: true });
for (const leftover of leftovers) console.error(`A test left ${leftover} behind.`);
process.exitCode = status === 0 && leftovers.length === 0 ? 0 : 1;
