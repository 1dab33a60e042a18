import assert from 'node:assert/strict';
import { chown } from 'node:fs/promises';
import { join } from 'node:path';
import { describe, it } from 'node:test';
import { NOBODY, POSTGRES_OPTIONS, postgresCommand, PostgresServer } from '../../harness/postgresql.js';
import { eventually, run } from '../../harness/process.js';
import { sharedCluster } from '../../harness/test-cluster.js';
import { amount, twoMounts } from '../../harness/two-mounts.js';

const cluster = await sharedCluster();

const CLIENTS = 2;
const HISTORY = 'SELECT count(*) FROM pgbench_history';
/** Each of pgbench's transactions adds one amount to all four tables. */
const DIFFERENT_SUMS = `SELECT count(DISTINCT sum) FROM (
  SELECT sum(abalance) FROM pgbench_accounts UNION ALL SELECT sum(tbalance) FROM pgbench_tellers UNION ALL
  SELECT sum(bbalance) FROM pgbench_branches UNION ALL SELECT sum(delta) FROM pgbench_history) sums`;

/** Returns how many transactions pgbench was told were committed. */
async function crashUnderLoad(server: PostgresServer, rowsBefore: number) {
  const load = server.pgbench('--no-vacuum', `--client=${CLIENTS}`, '--time=600');
  const enough = async () => Number(await server.query(HISTORY)) >= rowsBefore + amount(100, 200);
  await Promise.race([eventually('transactions', enough, 600_000), load.then(({ output }) => assert.fail(output))]);
  await server.crash();
  const { output } = await load;
  return Number(/actually processed: (\d+)/.exec(output)?.[1] ?? assert.fail(output));
}

describe('PostgreSQL with data checksums', { timeout: 1_800_000 }, () => {
  const newPlace = twoMounts(cluster);

  it('recovers on the other mount from a crash under load, with every commit and no bad page', async (t) => {
    const place = await newPlace();
    for (const path of [place.paths[0], place.local]) await chown(path, NOBODY, NOBODY);
    const data = (mount: number) => join(place.paths[mount % 2], 'data');
    const servers: PostgresServer[] = [];
    t.after(() => Promise.all(servers.map((each) => each.crash())));
    async function serve(mount: number) {
      const server = new PostgresServer(data(mount), place.local);
      servers.push(server);
      await server.ready();
      return server;
    }

    await run(
      postgresCommand('initdb', '--data-checksums', '--wal-segsize=1', '--auth=trust', data(0)),
      POSTGRES_OPTIONS,
    );
    let server = await serve(0);
    const filled = await server.pgbench('--initialize');
    assert.equal(filled.status, 0, filled.output);

    const crashes = amount(1, 2);
    for (let crash = 1, rows = 0; crash <= crashes; crash++) {
      const committed = rows + (await crashUnderLoad(server, rows));
      server = await serve(crash);
      assert.match(server.log, /automatic recovery in progress/);
      rows = Number(await server.query(HISTORY));
      // Each client may have had one commit whose answer the crash took.
      assert.ok(rows >= committed && rows <= committed + CLIENTS, `${committed} commits left ${rows} rows`);
      assert.equal(await server.query(DIFFERENT_SUMS), '1');
    }
    await server.shutDown();
    for (const { log } of servers) assert.doesNotMatch(log, /WARNING|ERROR|PANIC/);
    assert.match(
      await run(postgresCommand('pg_checksums', '--check', data(crashes + 1)), POSTGRES_OPTIONS),
      /Bad checksums: +0\n/,
    );
  });
});
