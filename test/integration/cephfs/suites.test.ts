import assert from 'node:assert/strict';
import { mkdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { after, before, describe, it } from 'node:test';
import { complaints, MIB, Scratch, type Mounted } from '../../harness/cephfs.js';
import { fsx } from '../../harness/fsx.js';
import { attempt, projectRoot, run } from '../../harness/process.js';
import { sharedCluster } from '../../harness/test-cluster.js';

const cluster = await sharedCluster();

const PJDFSTEST_CONFIG = `
[features]
posix_fallocate = {}
rename_ctime = {}
utime_now = {}
utimensat = {}
[settings]
naptime = 0.01
allow_remount = false
expected_failures = []
[dummy_auth]
entries = [["nobody", "nogroup"], ["daemon", "daemon"]]
`;

describe('outside suites and programs on a mount', { timeout: 900_000 }, () => {
  let scratch: Scratch;
  let ours: Mounted;
  let theirs: Mounted;

  before(async () => {
    scratch = await Scratch.create(cluster);
    // The small cache makes the suites evict, and write past it.
    [ours, theirs] = await Promise.all([scratch.mount('--cache-size', '4'), scratch.cephFuse()]);
  });
  after(() => scratch.remove());

  async function pjdfstest({ directory }: Mounted, name: string, ...only: string[]) {
    const config = join(scratch.directory, 'pjdfstest.toml');
    await writeFile(config, PJDFSTEST_CONFIG);
    await mkdir(join(directory, name));
    const command = ['pjdfstest', '-c', config, '-p', join(directory, name), ...only];
    const output = (await attempt(command, { env: { NO_COLOR: '1' }, timeoutMs: 600_000 })).stdout.toString();
    const withResult = (result: string) =>
      Array.from(output.matchAll(new RegExp(`^(\\S+::\\S+)\\s+${result}$`, 'gm')), (match) => match[1]);
    return { passed: withResult('ok'), failed: withResult('FAILED'), output };
  }

  it('fails no case of pjdfstest that ceph-fuse passes', async (t) => {
    const { passed, failed, output } = await pjdfstest(ours, 'pjd-ours');
    t.diagnostic(`${passed.length} passed; failed: ${failed.join(', ') || 'none'}`);
    assert.ok(passed.length >= 370, output);
    const shared = failed.length > 0 ? (await pjdfstest(theirs, 'pjd-theirs', ...failed)).failed : [];
    const oursAlone = failed.filter((name) => !shared.includes(name));
    assert.deepEqual(oursAlone, [], output.replaceAll(/^.* ok\n/gm, ''));
  });

  for (const [name, options] of Object.entries({
    'a small file': { fileLength: 262_144, largestOperation: 65_536, operations: 4000 },
    'a file of several objects': { fileLength: 10 * MIB, largestOperation: MIB, operations: 600 },
  })) {
    it(`passes fsx on ${name}`, () =>
      fsx(join(ours.directory, `fsx-${options.operations}`), scratch.directory, options));
  }

  it('holds a git clone that both clients find sound', async () => {
    // A repository of its own, since the tests may run from a tree that has no history.
    const origin = join(scratch.directory, 'origin');
    await run(['cp', '-r', join(projectRoot, 'src/ceph'), origin]);
    const identity = ['-c', 'user.name=test', '-c', 'user.email=test@example.invalid'];
    for (const command of [['init'], ['add', '.'], ['commit', '-m', 'first']])
      await run(['git', '-C', origin, ...identity, ...command]);

    await run(['git', 'clone', '--no-local', origin, join(ours.directory, 'clone')]);
    await run(['git', '-C', join(ours.directory, 'clone'), 'gc']);
    for (const { directory } of [ours, theirs]) {
      await run(['git', '-C', join(directory, 'clone'), 'fsck', '--full', '--strict']);
      await run(['diff', '-r', '--exclude=.git', origin, join(directory, 'clone')]);
    }
  });

  it('keeps an SQLite database sound while both clients write to it', async () => {
    const sqlite = ({ directory }: Mounted, sql: string) =>
      run(['sqlite3', '-bail', join(directory, 'data.db')], { input: `.timeout 300000\n${sql}` });
    await sqlite(ours, 'CREATE TABLE t(id INTEGER PRIMARY KEY, who TEXT, body BLOB); CREATE INDEX by_body ON t(body);');
    const load = (who: string) =>
      `BEGIN IMMEDIATE; INSERT INTO t(who, body) SELECT '${who}', randomblob(900) FROM generate_series(1, 40); COMMIT;\n`.repeat(
        5,
      );
    await Promise.all([sqlite(ours, load('ours')), sqlite(theirs, load('theirs'))]);
    // The write-ahead log needs shared memory, so it is for one client at a time.
    await sqlite(ours, `PRAGMA journal_mode=WAL; ${load('wal')} PRAGMA journal_mode=DELETE; VACUUM;`);
    for (const mount of [ours, theirs]) {
      assert.equal(
        await sqlite(mount, 'PRAGMA integrity_check; SELECT who, count(*) FROM t GROUP BY who;'),
        'ok\nours|200\ntheirs|200\nwal|200\n',
      );
    }
  });

  it('logs no complaint, and ends cleanly when unmounted', async () => {
    assert.equal(await ours.unmount(), 0);
    assert.deepEqual(complaints(ours), []);
  });
});
