import { loadAllYaml } from '@kubernetes/client-node/dist/yaml.js';
import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { csiCommand } from '../../../src/cli/csi.js';
import { engineCommand } from '../../../src/cli/engine.js';
import { chartDirectory, helm, manifestsDirectory, renderManifests } from '../../harness/helm.js';
import { projectRoot } from '../../harness/process.js';

const ceph = { monitors: ['10.0.0.1:3300'], userID: 'kube', userKey: 'the-key' };
const EVERYTHING = {
  ceph: {
    ...ceph,
    extraClusters: [{ clusterID: 'other', monitors: ['10.1.0.1'] }],
    clusterMapping: [{ clusterIDMapping: { old: 'other' } }],
    extraSecrets: [
      { namespace: 'rook', name: 'a' },
      { namespace: 'rook', name: 'b' },
    ],
  },
  rbd: {
    radosNamespace: 'ns',
    domainLabels: ['a/zone', 'b/rack'],
    storageClass: { default: true, mountOptions: ['discard'] },
  },
  cephfs: { existingSecret: 'fs-key', snapshotClass: { default: true } },
  clusterName: 'east: 1',
  kubeletDir: '/data/kubelet',
  imageRegistry: 'mirror.example:5000',
  imagePullSecrets: ['pull'],
  podAnnotations: { a: 'b' },
  metrics: {
    enabled: true,
    podMonitor: { create: true, labels: { release: 'prometheus' } },
    rules: { create: true },
    dashboard: { create: true },
  },
  controller: { attacher: true, snapshotter: true, hostNetwork: true, affinity: { nodeAffinity: {} } },
};

const containersOf = (pod: ReturnType<typeof JSON.parse>) => [...(pod.initContainers ?? []), ...pod.containers];

async function render(values: object, ...flags: string[]) {
  const text = await helm('template', values, ...flags);
  // The parser makes instances of the API's classes, with every absent field set to undefined.
  const objects = loadAllYaml(text).map((object) => JSON.parse(JSON.stringify(object)));
  const all = (kind: string) => objects.filter((object) => object.kind === kind);
  const workloads = [...all('Deployment'), ...all('DaemonSet')];
  const workload = (name: string) => workloads.find(({ metadata }) => metadata.name === `cephlet-${name}`).spec;
  const pods = workloads.map(({ spec }) => spec.template.spec);
  const containers = pods.flatMap(containersOf);
  return { text, all, workload, pods, containers };
}
const names = (items: { name?: string; metadata?: { name: string } }[]) =>
  items.map((item) => item.metadata?.name ?? item.name!).sort();

const [plain, full] = await Promise.all([render({ ceph }), render(EVERYTHING)]);

test('Helm finds nothing to warn about', async () => {
  await Promise.all([{ ceph }, EVERYTHING].map((values) => helm('lint', values, '--strict')));
});

test("the chart has the package's version", () => {
  const { version } = JSON.parse(readFileSync(join(projectRoot, 'package.json'), 'utf8'));
  const [chart] = loadAllYaml(readFileSync(join(chartDirectory, 'Chart.yaml'), 'utf8'));
  assert.deepEqual([chart.version, chart.appVersion], [version, version]);
});

test('deploy/manifests is what `npm run manifests` would write', async () => {
  const read = (name: string) => [name, readFileSync(join(manifestsDirectory, name), 'utf8')];
  assert.deepEqual(Object.fromEntries(readdirSync(manifestsDirectory).map(read)), await renderManifests());
});

test('monitors and a key give StorageClasses that name the cluster and a Secret that exists', () => {
  const [cluster] = JSON.parse(plain.all('ConfigMap')[0].data['config.json']);
  assert.deepEqual(cluster.monitors, ceph.monitors);
  const [secret] = plain.all('Secret');
  assert.equal(atob(secret.data.userKey), ceph.userKey);
  assert.ok(!plain.text.includes(ceph.userKey));
  assert.deepEqual(names(plain.all('StorageClass')), ['cephlet-cephfs', 'cephlet-rbd']);
  for (const { provisioner, parameters } of plain.all('StorageClass')) {
    assert.ok(names(plain.all('CSIDriver')).includes(provisioner));
    assert.equal(parameters.clusterID, cluster.clusterID);
    assert.equal(parameters['csi.storage.k8s.io/node-stage-secret-name'], secret.metadata.name);
  }
});

test('a cluster mapping goes beside config.json', () => {
  const config = (chart: typeof plain) => chart.all('ConfigMap').find(({ data }) => data['config.json']).data;
  assert.deepEqual(Object.keys(config(plain)), ['config.json']);
  assert.deepEqual(JSON.parse(config(full)['cluster-mapping.json']), EVERYTHING.ceph.clusterMapping);
});

test('the examples use the classes that the chart makes', () => {
  const directory = join(projectRoot, 'deploy/examples');
  const examples = readdirSync(directory).flatMap((name) => loadAllYaml(readFileSync(join(directory, name), 'utf8')));
  const used = examples.flatMap(({ spec }) => spec?.storageClassName || spec?.volumeSnapshotClassName || []);
  assert.deepEqual([...new Set<string>(used)].sort(), names(full.all('StorageClass')));
});

test('cephlet knows every flag that the chart passes', () => {
  for (const { image, args } of [...plain.containers, ...full.containers]) {
    if (!image.includes('/cephlet:')) continue;
    const command = args[0] === 'engine' ? engineCommand() : csiCommand();
    assert.deepEqual(command.exitOverride().parseOptions(args), { operands: [command.name()], unknown: [] });
  }
});

test('the controller is unprivileged, and its sidecars elect leaders', () => {
  const pod = plain.workload('controller').template.spec;
  const { securityContext, volumes, hostNetwork } = pod;
  assert.equal(securityContext.runAsNonRoot, true);
  assert.equal(hostNetwork, undefined);
  assert.deepEqual(
    volumes.filter((volume: object) => 'hostPath' in volume),
    [],
  );
  for (const container of containersOf(pod)) {
    assert.deepEqual(container.securityContext, {
      allowPrivilegeEscalation: false,
      readOnlyRootFilesystem: true,
      capabilities: { drop: ['ALL'] },
    });
    assert.ok(container.args.includes(container.name.includes('-') ? '--leader-election' : '--controllerserver'));
  }
});

test('Secrets can be read by name only, and no rule has a wildcard', () => {
  const rules = (kind: string) =>
    full.all(kind).flatMap(({ metadata, rules }) => rules.map((rule: object) => ({ ...rule, in: metadata.namespace })));
  const all = [...rules('Role'), ...rules('ClusterRole')];
  assert.doesNotMatch(JSON.stringify(all), /\*/);
  const onSecrets = all.filter(({ resources }) => resources.includes('secrets'));
  assert.deepEqual(
    onSecrets.map((rule) => [rule.in, rule.verbs, rule.resourceNames]),
    [
      ['cephlet', ['get'], ['fs-key', 'cephlet-ceph']],
      ['rook', ['get'], ['a', 'b']],
    ],
  );
});

test('a new engine starts beside the old one, and nothing kills either', () => {
  const { updateStrategy, template } = plain.workload('engine');
  assert.deepEqual(updateStrategy.rollingUpdate, { maxSurge: 1, maxUnavailable: 0 });
  const [{ ports, livenessProbe, startupProbe, resources, args }] = template.spec.containers;
  assert.deepEqual([ports, livenessProbe, resources.limits], [undefined, undefined, undefined]);
  assert.ok(startupProbe.periodSeconds * startupProbe.failureThreshold > 30 * 86_400);
  assert.ok(args.includes('--linger') && args.includes(`--ready-file=${startupProbe.exec.command.at(-1)}`));
  assert.equal(template.spec.automountServiceAccountToken, false);
});

test('the engine can see the processes that use its mounts', () => {
  assert.equal(plain.workload('engine').template.spec.hostPID, true);
});

test('every pod has a priority and every container has requests, and mounts only volumes that exist', () => {
  for (const pod of [...plain.pods, ...full.pods]) {
    assert.match(pod.priorityClassName, /^system-/);
    for (const { resources, volumeMounts } of containersOf(pod)) {
      assert.ok(resources.requests.memory);
      for (const { name } of volumeMounts) assert.ok(names(pod.volumes).includes(name), name);
    }
  }
});

test("the kubelet's directory and the registry are replaced everywhere", () => {
  assert.match(plain.text, /\/var\/lib\/kubelet/);
  assert.doesNotMatch(full.text, /\/var\/lib\/kubelet/);
  for (const { image } of full.containers) assert.match(image, /^mirror\.example:5000\//);
});

test('the attacher and attachRequired go together', () => {
  for (const [chart, expected] of [
    [plain, false],
    [full, true],
  ] as const) {
    assert.equal(names(chart.containers).includes('rbd-attacher'), expected);
    for (const { spec } of chart.all('CSIDriver')) assert.equal(spec.attachRequired, expected);
  }
});

test('snapshots are on when the cluster has their API', async () => {
  assert.doesNotMatch(plain.text, /snapshot/i);
  const capable = await render({ ceph }, '--api-versions=snapshot.storage.k8s.io/v1');
  assert.equal(capable.all('VolumeSnapshotClass').length, 2);
  assert.ok(names(capable.containers).includes('cephfs-snapshotter'));
});

test('a disabled driver leaves no trace, and without classes no key is needed', async () => {
  const chart = await render({
    ceph: { monitors: ceph.monitors },
    rbd: { enabled: false },
    cephfs: { storageClass: { create: false } },
  });
  assert.doesNotMatch(chart.text, /rbd|secret(s|Name|-dir)/);
});

test('metrics are off by default', () => assert.doesNotMatch(plain.text, /metrics|monitoring|dashboard/));

test('the PodMonitor finds the port of every driver, and no two ports on a node collide', () => {
  const [{ metadata, spec }] = full.all('PodMonitor');
  assert.equal(metadata.labels.release, 'prometheus');
  const ports = full.containers.flatMap(({ ports = [] }) => ports).map(({ containerPort }) => containerPort);
  assert.equal(new Set(ports).size, 8);
  for (const { template } of [full.workload('controller'), full.workload('node')]) {
    assert.deepEqual({ ...template.metadata.labels, ...spec.selector.matchLabels }, template.metadata.labels);
    assert.equal(template.metadata.labels[spec.jobLabel], 'cephlet');
    for (const { ports, args } of template.spec.initContainers) {
      const scraped = ports.find(({ name }: any) => spec.podMetricsEndpoints.some(({ port }: any) => port === name));
      assert.ok(args.includes(`--metricsport=${scraped.containerPort}`));
    }
  }
});

test('the alerts and the dashboard are installed as their files have them', () => {
  const read = (name: string) => readFileSync(join(chartDirectory, 'files', name), 'utf8');
  assert.deepEqual(full.all('PrometheusRule')[0].spec, loadAllYaml(read('alerts.yaml'))[0]);
  const { data } = full.all('ConfigMap').find(({ metadata }) => metadata.labels.grafana_dashboard === '1');
  assert.deepEqual(JSON.parse(data['cephlet.json']), JSON.parse(read('dashboard.json')));
});

const REFUSED: [string, object, RegExp][] = [
  ['no monitors', { ceph: { ...ceph, monitors: [] } }, /set ceph\.monitors/],
  ['monitors as one string', { ceph: { ...ceph, monitors: 'a,b' } }, /ceph\/monitors.*want array/],
  ['no key', { ceph: { monitors: ceph.monitors } }, /classes need a key/],
  ['a user without a key', { ceph: { ...ceph, userKey: '' } }, /set both ceph\.userID and ceph\.userKey/],
  ['two keys', { ceph: { ...ceph, existingSecret: 'mine' } }, /not both/],
  ['a repeated cluster', { ceph: { ...ceph, extraClusters: [{ clusterID: 'ceph', monitors: ['a'] }] } }, /repeats/],
  ['a misspelt value', { rbd: { storageclass: {} } }, /storageclass.*not allowed/],
  ['a parameter that is not a string', { rbd: { storageClass: { parameters: { stripeCount: 4 } } } }, /stripeCount/],
  ['a relative directory', { kubeletDir: 'kubelet' }, /kubeletDir/],
  ['no surge for the engine', { engine: { maxSurge: 0 } }, /maxSurge/],
  ['too little time for a handover', { engine: { terminationGracePeriodSeconds: 30 } }, /terminationGrace/],
  ['no driver', { rbd: { enabled: false }, cephfs: { enabled: false } }, /set rbd\.enabled or cephfs\.enabled/],
  ['alerts without metrics', { metrics: { rules: { create: true } } }, /rules\.create needs metrics\.enabled/],
  [
    'one port for two uses',
    { metrics: { enabled: true }, rbd: { metricsPort: 9819 } },
    /cephfs\.healthPort and rbd\.metricsPort are both 9819/,
  ],
  [
    'a port that the controller takes too',
    { metrics: { enabled: true }, controller: { hostNetwork: true }, rbd: { metricsPort: 9828 } },
    /rbd\.healthPort plus 10.* both 9828/,
  ],
  ['one name for both drivers', { rbd: { driverName: 'cephfs.csi.cephlet' } }, /driverName must differ/],
];
for (const [name, values, message] of REFUSED) {
  test(`${name} is refused`, () => assert.rejects(helm('template', { ceph, ...values }), message));
}

test('the schema admits no unknown key, except in maps that are handed on', () => {
  const open: string[] = [];
  JSON.parse(readFileSync(join(chartDirectory, 'values.schema.json'), 'utf8'), (_, schema) => {
    if (schema?.properties && schema.additionalProperties !== false) open.push(Object.keys(schema.properties).join());
    return schema;
  });
  assert.deepEqual(open, ['clusterID,monitors']);
});
