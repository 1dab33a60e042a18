import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Driver } from '../../harness/driver.js';
import { attempt, cephletCommand, eventually } from '../../harness/process.js';

const HONOURED = `-drivername=rbd.csi.ceph.com -instanceid default --nodeserver=F -v=5 --clustername= --domainlabels=
  --rbdhardmaxclonedepth=8 -rbdsoftmaxclonedepth=0 --maxsnapshotsonimage=450 --minsnapshotsonimage=0 -version=false
  --enable-fencing=false --kernelmountoptions=ms_mode=secure --fusemountoptions= --metricspath=/metrics`;
const IGNORED = `-pidlimit -1 --csi-addons-endpoint=unix:///csi/csi-addons.sock -setmetadata --enableprofiling=false
  --logslowopinterval=30s --enable-read-affinity=true --crush-location-labels=topology.io/zone --skipforceflatten=1
  --forcecephkernelclient=True --pluginpath=/plugins --stagingpath /staging --drivernamespace=ceph --polltime=60s
  --timeout=3s --radosnamespacecephfs=csi --automaxprocs --feature-gates=A=true --logtostderr -log_file_max_size=0`;

test("ceph-csi's flags are taken in Go's spellings, and those without effect are logged", async (t) => {
  const storage = { type: 'rbd' as const, config: [], parameters: {}, secrets: {} };
  const driver = await Driver.start(storage, { node: false, flags: `${HONOURED} ${IGNORED}`.split(/\s+/) });
  t.after(() => driver.stop());
  assert.equal((await driver.call('GetPluginInfo', {})).name, 'rbd.csi.ceph.com');
  const entries = () => driver.lines.map((line) => JSON.parse(line));
  await eventually('-v=5 to log a call', () => entries().some(({ level }) => level === 'debug'), 10_000);
  assert.deepEqual(
    new Set(entries().flatMap(({ flag }) => flag ?? [])),
    new Set(Array.from(IGNORED.matchAll(/(?:^|\s)--?([a-z][\w-]*)/g), ([, name]) => `--${name}`)),
  );
});

test('a flag that promises what cephlet lacks is refused by name', async () => {
  const cases = {
    '-enable-fencing': /--enable-fencing is not supported/,
    '--type=nfs': /nfs.*rbd, cephfs/,
    '--kernelmountoptions=cephx_require_signatures': /--kernelmountoptions: cephx_require_signatures is not supported/,
    '--setmetadata=yes': /setmetadata.*true or false/,
  };
  for (const [flag, message] of Object.entries(cases)) {
    const flags = ['--type=cephfs', '--controllerserver', '--endpoint=unix:///nonexistent/csi.sock', flag];
    const { status, stderr } = await attempt([...cephletCommand, 'csi', ...flags], { timeoutMs: 60_000 });
    assert.equal(status, 1);
    assert.match(stderr, message);
  }
});
