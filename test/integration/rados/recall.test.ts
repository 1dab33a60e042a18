// A request that was given up on never arrives later. Each test holds one in the client, gives it up, lets the network
// deliver whatever is left, and looks for it in the daemon's socket, and with Ceph's tools for its effect.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { cpSync, mkdtempSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { after, describe, it, type TestContext } from 'node:test';
import { setTimeout as delay } from 'node:timers/promises';
import { CephFs } from '../../../src/ceph/cephfs/index.js';
import { Operation, type CallOptions, type RadosClient } from '../../../src/ceph/rados/index.js';
import { uniqueName } from '../../harness/cluster.js';
import { Cut, enterOwnNetwork, idlePorts } from '../../harness/own-network.js';
import { eventually, projectRoot, start, stop } from '../../harness/process.js';
import { connectClient } from '../../harness/rados.js';
import { privateCluster } from '../../harness/test-cluster.js';

await enterOwnNetwork();

const group = { vol_name: 'cephfs', group_name: 'csi' };
type Change = (client: RadosClient, name: string, options?: CallOptions) => Promise<unknown>;

/** For each kind of daemon, a request that makes something of a given name, and one that removes it. */
const REQUESTS: Record<string, { make: Change; remove: Change }> = {
  'mon.a': {
    make: (client, key, options) => client.monCommand({ prefix: 'config-key set', key, val: 'x' }, options),
    remove: (client, key) => client.monCommand({ prefix: 'config-key rm', key }),
  },
  'mgr.x': {
    make: (client, sub_name, options) =>
      client.mgrCommand({ prefix: 'fs subvolume create', ...group, sub_name }, options),
    remove: (client, sub_name) => client.mgrCommand({ prefix: 'fs subvolume rm', ...group, sub_name }),
  },
  'osd.0': {
    make: async (client, name, options) => (await client.pool('rbd')).operate(name, new Operation().create(), options),
    remove: async (client, name) => (await client.pool('rbd')).remove(name),
  },
};

// By default an OSD drops a request whose connection has ended by the time of its turn, which hides some that arrive.
const options = { osds: 1, store: 'memstore', config: { 'osd discard disconnected ops': false } } as const;
const clusters = await Promise.all([false, true].map((v1Only) => privateCluster({ ...options, v1Only })));

for (const [index, cluster] of clusters.entries()) {
  describe(`messenger ${index === 0 ? 'v2' : 'v1'}`, () => {
    const cutTo = (daemon: string, sender = process.pid) => Cut.between(sender, cluster.daemons.get(daemon)!.pid!);

    /** Those of the names that exist. The mgr lists any directory of the group, so it tells of the MDS too. */
    async function existing(daemon: string, ...names: string[]) {
      const listing = { mon: 'ceph config-key ls', osd: 'rados -p rbd ls' }[daemon.slice(0, 3)];
      const text = await cluster.run((listing ?? 'ceph fs subvolume ls cephfs csi').split(' '));
      return names.filter((name) => text.includes(name));
    }

    for (const [daemon, { make, remove }] of Object.entries(REQUESTS)) {
      /** A client that has a connection to the daemon, and the name of what it made to get one. */
      async function connected(t: TestContext) {
        const client = await connectClient(t, cluster.admin);
        const first = uniqueName('first');
        await make(client, first);
        return { client, first, name: uniqueName('late') };
      }

      if (daemon !== 'osd.0') {
        it(`${daemon}: a command that is sent again after a silence is not followed by its first copy`, async (t) => {
          t.mock.timers.enable({ apis: ['setInterval'] });
          const { client, first, name } = await connected(t);
          const cut = await cutTo(daemon);
          let answered = false;
          const making = make(client, name).finally(() => (answered = true));
          await cut.holding();
          // The link counts its silence in ticks of 5 s. The other links get the time to answer their keepalives.
          for (let ticks = 0; ticks < 6; ticks++) await delay(100).then(() => t.mock.timers.tick(5000));
          await eventually('the command to be sent again', () => answered || void t.mock.timers.tick(250));
          await making;
          await remove(client, name);
          assert.equal(await cut.heal(), 'nothing');
          assert.deepEqual(await existing(daemon, first, name), [first]);
        });
      }

      it(`${daemon}: cancelled requests are recalled, corked or in the kernel, and others go on`, async (t) => {
        const { client, name } = await connected(t);
        const [corked, ahead, behind] = ['corked', 'ahead', 'behind'].map(uniqueName);
        const [early, late] = [new AbortController(), new AbortController()];
        const first = make(client, corked, early);
        // Microtasks let the request reach its link, which writes only in the next turn of the event loop.
        for (let step = 0; step < 10; step++) await Promise.resolve();
        early.abort();
        await assert.rejects(first, { code: 'ECANCELED' });

        await make(client, uniqueName('again'));
        const cut = await cutTo(daemon);
        const calls = [make(client, ahead), make(client, name, late), make(client, behind)];
        await cut.holding();
        late.abort();
        await assert.rejects(calls[1], { code: 'ECANCELED' });
        assert.equal(await cut.heal(), 'nothing');
        await Promise.all([calls[0], calls[2]]);
        assert.deepEqual(await existing(daemon, corked, ahead, name, behind), [ahead, behind]);
      });

      it(`${daemon}: what a close has failed does not arrive, corked or from the kernel`, async (t) => {
        const [one, other] = [await connected(t), await connected(t)];
        const corked = make(one.client, one.name);
        for (let step = 0; step < 10; step++) await Promise.resolve();
        one.client.close();
        await assert.rejects(corked, { code: 'ENOTCONN' });

        const cut = await cutTo(daemon);
        const queued = make(other.client, other.name);
        await cut.holding();
        other.client.close();
        await assert.rejects(queued, { code: 'ENOTCONN' });
        assert.equal(await cut.heal(), 'nothing');
        assert.deepEqual(await existing(daemon, one.first, one.name, other.name), [one.first]);
      });
    }

    it('mds.a: what an aborted mount had sent does not arrive', async (t) => {
      const fs = await CephFs.mount({ ...cluster.admin, path: '/volumes/csi' });
      t.after(() => fs.abort());
      const [first, name] = ['first', 'late'].map(uniqueName);
      await fs.sync(await fs.mkdir(fs.root, first));
      const cut = await cutTo('mds.a');
      const making = fs.mkdir(fs.root, name);
      await cut.holding(200);
      fs.abort();
      await assert.rejects(making, { code: 'ENOTCONN' });
      assert.equal(await cut.heal(), 'nothing');
      await cluster.ceph('tell', 'mds.a', 'client', 'evict', `client_metadata.pid=${process.pid}`);
      assert.deepEqual(await existing('mds.a', first, name), [first]);
    });

    it('a close still delivers an unwatch, even over a network that is cut for now', async (t) => {
      const client = await connectClient(t, cluster.admin);
      const pool = await client.pool('rbd');
      await pool.operate('watched', new Operation().create());
      const watch = await pool.watch('watched', { onNotify() {} });
      const cut = await cutTo('osd.0');
      watch.unwatch().catch(() => {});
      client.close();
      await cut.holding();
      assert.equal(await cut.heal(), 'delivered');
    });

    if (index > 0) return;

    it('a cancelled command that the daemon has already costs no other command a second run', async (t) => {
      const client = await connectClient(t, cluster.admin);
      const { make } = REQUESTS['mgr.x'];
      await make(client, uniqueName('first'));
      const mgr = cluster.daemons.get('mgr.x')!;
      const cancel = new AbortController();
      mgr.kill('SIGSTOP');
      t.after(() => mgr.kill('SIGCONT'));
      const cancelled = make(client, uniqueName('cancelled'), cancel);
      const other = make(client, uniqueName('other'));
      await delay(0);
      const ports = await idlePorts(process.pid, mgr.pid!);
      cancel.abort();
      await assert.rejects(cancelled, { code: 'ECANCELED' });
      assert.deepEqual(await idlePorts(process.pid, mgr.pid!), ports);
      mgr.kill('SIGCONT');
      await other;
    });

    /** The built library as it is installed when install scripts are skipped. */
    const withoutAddon = mkdtempSync(join(tmpdir(), 'cephlet-no-addon-'));
    after(() => rmSync(withoutAddon, { recursive: true }));
    for (const name of ['dist/ceph', 'package.json']) {
      cpSync(join(projectRoot, name), join(withoutAddon, name), { recursive: true });
    }
    symlinkSync(join(projectRoot, 'node_modules'), join(withoutAddon, 'node_modules'));

    const PROGRAM = `
      import { createInterface } from 'node:readline';
      import { loadCredentials, Operation, RadosClient } from './dist/ceph/rados/index.js';
      const client = await RadosClient.connect(await loadCredentials());
      const pool = await client.pool('rbd');
      const make = (name) => Promise.all([
        pool.operate(name, new Operation().create()),
        client.monCommand({ prefix: 'config-key set', key: name, val: 'x' }),
        client.mgrCommand({ prefix: 'fs subvolume create', ...${JSON.stringify(group)}, sub_name: name }),
      ]);
      for await (const line of createInterface(process.stdin)) {
        if (line === 'exit') process.exit(0);
        make(line).then(() => console.log('made'));
      }`;

    for (const [fate, cwd] of [
      ['is killed', projectRoot],
      ['exits', projectRoot],
      ['exits, and has no addon,', withoutAddon],
    ]) {
      it(`a process that ${fate} leaves no request in the kernel`, async (t) => {
        const command = cluster.command(process.execPath, '--input-type=module', '-e', PROGRAM);
        const child = start(command, { cwd, stdio: ['pipe', 'pipe', 'inherit'] });
        t.after(() => stop(child, 'SIGKILL'));
        const [first, name] = ['first', 'late'].map(uniqueName);
        child.stdin!.write(`${first}\n`);
        await once(createInterface(child.stdout!), 'line');
        const daemons = Object.keys(REQUESTS);
        const cuts = await Promise.all(daemons.map((daemon) => cutTo(daemon, child.pid)));
        child.stdin!.write(`${name}\n`);
        await Promise.all(cuts.map((cut) => cut.holding()));
        if (fate === 'is killed') child.kill('SIGKILL');
        else child.stdin!.write('exit\n');
        await once(child, 'exit');
        assert.deepEqual(await Promise.all(cuts.map((cut) => cut.heal())), ['nothing', 'nothing', 'nothing']);
        const found = await Promise.all(daemons.map((daemon) => existing(daemon, first, name)));
        assert.deepEqual(found, [[first], [first], [first]]);
      });
    }
  });
}
