import assert from 'node:assert/strict';
import { once } from 'node:events';
import { mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import type { ServerResponse } from 'node:http';
import { createServer } from 'node:https';
import type { AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { after, test, type TestContext } from 'node:test';
import { silentLog } from '../../../src/ceph/support/log.js';
import { deferred } from '../../../src/ceph/support/wait.js';
import { EventLimiter } from '../../../src/kube/event-limiter.js';
import { inClusterKubernetes } from '../../../src/kube/index.js';
import { selfSignedCertificate } from '../../harness/certificate.js';

// These tests script an HTTPS server's replies. The end-to-end tests make the same calls on a real API server.
const directory = await mkdtemp(join(tmpdir(), 'cephlet-kube-'));
after(() => rm(directory, { recursive: true }));
const files = await selfSignedCertificate(join(directory, 'ca'), '/CN=test', '127.0.0.1');
await writeFile(join(directory, 'token'), 'first');
const options = { driverName: 'ours', nodeName: 'here', log: silentLog };

async function serve(t: TestContext, routes: Record<string, object | ((response: ServerResponse) => unknown)>) {
  const requests: { url: string; token?: string; body: string }[] = [];
  const warnings: object[] = [];
  const tls = { key: await readFile(files.key), cert: await readFile(files.certificate) };
  const server = createServer(tls, async (request, response) => {
    const url = request.url!.replace('/api/v1/', '');
    requests.push({ url, token: request.headers.authorization, body: await text(request) });
    response.setHeader('content-type', 'application/json');
    const route = routes[url];
    if (typeof route === 'function') route(response);
    else response.writeHead(route ? 200 : 404).end(JSON.stringify(route ?? { message: 'not found' }));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.after(() => server.close().closeAllConnections());
  const { port } = server.address() as AddressInfo;
  const env = { KUBERNETES_SERVICE_HOST: '127.0.0.1', KUBERNETES_SERVICE_PORT: `${port}` };
  const log = { ...silentLog, warn: (fields: object) => warnings.push(fields) };
  return { kube: inClusterKubernetes({ ...options, log }, env, directory)!, requests, warnings, server, port };
}

const volume = (name: string, volumeHandle: string, driver = 'ours') => ({
  metadata: { name },
  spec: {
    claimRef: { namespace: 'shop', name: `claim-${name}`, uid: `uid-${name}` },
    csi: { driver, volumeHandle, volumeAttributes: { pool: 'p' }, nodeStageSecretRef: { namespace: 'n', name: 's' } },
  },
});
const FIRST_PAGE = 'persistentvolumes?limit=250';

test('there is no API server outside a pod, or in a pod without a token', () => {
  assert.equal(inClusterKubernetes(options, {}, directory), undefined);
  assert.equal(
    inClusterKubernetes(options, { KUBERNETES_SERVICE_HOST: '127.0.0.1' }, join(directory, 'no')),
    undefined,
  );
});

test('a node shows its labels, and only the out-of-service taint declares it dead', async (t) => {
  const tainted = (key: string) => ({ spec: { taints: [{ key: `node.kubernetes.io/${key}`, effect: 'NoExecute' }] } });
  const { kube } = await serve(t, {
    'nodes/a': { metadata: { labels: { zone: 'east' } }, ...tainted('unreachable') },
    'nodes/b': tainted('out-of-service'),
  });
  assert.deepEqual(await kube.node('a'), { labels: { zone: 'east' }, outOfService: false });
  assert.deepEqual(await kube.node('b'), { labels: {}, outOfService: true });
  assert.equal(await kube.node('gone'), undefined);
});

test('a rotated token is used at once', async (t) => {
  const { kube, requests } = await serve(t, { 'nodes/a': {} });
  await writeFile(join(directory, 'token'), 'old');
  await kube.node('a');
  await writeFile(join(directory, 'token'), 'new\n');
  await kube.node('a');
  assert.deepEqual(
    requests.map(({ token }) => token),
    ['Bearer old', 'Bearer new'],
  );
});

test('a volume is found on any page, under our driver only, and later by its name alone', async (t) => {
  const { kube, requests } = await serve(t, {
    [FIRST_PAGE]: { metadata: { continue: 'more' }, items: [{ metadata: { name: 'nfs' } }, volume('a', 'h1')] },
    'persistentvolumes?continue=more&limit=250': { items: [volume('b', 'h2'), volume('c', 'h2', 'theirs')] },
    'persistentvolumes/a': volume('a', 'h1'),
    'namespaces/n/secrets/s': { data: { userID: btoa('admin') } },
  });
  const found = await kube.volume('h2');
  assert.deepEqual(found, {
    name: 'b',
    attributes: { pool: 'p' },
    multiNode: false,
    claim: { namespace: 'shop', name: 'claim-b', uid: 'uid-b' },
    stageSecret: { namespace: 'n', name: 's' },
  });
  assert.deepEqual(await kube.stageSecrets(found), { userID: 'admin' });
  requests.length = 0;
  assert.equal((await kube.volume('h1'))?.name, 'a');
  assert.deepEqual(
    requests.map(({ url }) => url),
    ['persistentvolumes/a'],
  );
  assert.equal(await kube.volume('unknown'), undefined);
});

test("a name that now belongs to another volume does not yield that volume's Secret", async (t) => {
  const routes = { [FIRST_PAGE]: { items: [volume('a', 'h1')] }, 'persistentvolumes/a': volume('a', 'other') };
  const { kube } = await serve(t, routes);
  await kube.volume('h1');
  routes[FIRST_PAGE] = { items: [volume('a', 'other')] };
  assert.equal(await kube.volume('h1'), undefined);
});

test('a warning reaches the claim once, however often it is raised', async (t) => {
  const { kube, requests } = await serve(t, {
    [FIRST_PAGE]: { items: [volume('a', 'h')] },
    'namespaces/shop/events': {},
  });
  await Promise.all([1, 2, 3].map(() => kube.warnClaim('h', { reason: 'Stalled', message: 'x'.repeat(5000) })));
  const events = requests.filter(({ url }) => url.endsWith('events')).map(({ body }) => JSON.parse(body));
  assert.equal(events.length, 1);
  const [{ involvedObject, type, reason, message, source }] = events;
  assert.deepEqual([involvedObject.kind, involvedObject.uid], ['PersistentVolumeClaim', 'uid-a']);
  assert.deepEqual([type, reason, message.length], ['Warning', 'Stalled', 1024]);
  assert.deepEqual(source, { component: 'ours', host: 'here' });
});

test('a warning that cannot be delivered is logged, not thrown', async (t) => {
  const { kube, warnings } = await serve(t, {});
  await kube.warnClaim('h', { reason: 'Stalled', message: 'm' });
  assert.deepEqual(warnings, [{ volume: 'h', reason: 'Stalled', error: 'list PersistentVolumes: not found' }]);
});

test('warnings are limited in number, and return after five minutes', () => {
  const limiter = new EventLimiter();
  const admitted = (now: number) => Array.from({ length: 80 }, (_, n) => limiter.admit(`${n}`, now)).filter(Boolean);
  assert.deepEqual(
    [0, 299_999, 300_000].map((now) => admitted(now).length),
    [50, 0, 50],
  );
});

test('failures name the request and the cause, and quote nothing of a Secret', async (t) => {
  const { kube, server, port } = await serve(t, {
    'nodes/denied': (response) => response.writeHead(403).end('{"message":"cannot get resource nodes"}'),
    'nodes/busy': (response) => response.writeHead(429).end(),
    'nodes/proxied': (response) => response.writeHead(502).end('<html>'),
    'namespaces/n/secrets/s': (response) => response.end('{"data": hunter2'),
  });
  await assert.rejects(kube.node('denied'), { code: 'EACCES', message: 'read Node denied: cannot get resource nodes' });
  await assert.rejects(kube.node('busy'), { code: 'EHOSTUNREACH' });
  await assert.rejects(kube.node('proxied'), { code: 'EHOSTUNREACH', message: 'read Node proxied: HTTP status 502' });
  const pv = {
    name: 'a',
    attributes: {},
    multiNode: false,
    claim: undefined,
    stageSecret: { namespace: 'n', name: 's' },
  };
  await assert.rejects(kube.stageSecrets(pv), {
    code: 'EIO',
    message: /^read Secret n\/s: .* is not the expected JSON$/,
  });
  await assert.rejects(kube.stageSecrets({ ...pv, stageSecret: undefined }), /has no nodeStageSecretRef/);
  await once(server.close(), 'close');
  await assert.rejects(kube.node('a'), { code: 'EHOSTUNREACH', message: new RegExp(`127.0.0.1:${port}`) });
});

test('neither an Event nor a failure repeats a key or a malformed token', async (t) => {
  const routes = { [FIRST_PAGE]: { items: [volume('a', 'h')] }, 'namespaces/shop/events': {} };
  const { kube, requests } = await serve(t, routes);
  await kube.warnClaim('h', { reason: 'Failed', message: 'no pool AQBmadeupAAAABAAmadeupmadeupmadeupmade==' });
  assert.equal(JSON.parse(requests.at(-1)!.body).message, 'no pool <hidden>');
  t.after(() => writeFile(join(directory, 'token'), 'first'));
  await writeFile(join(directory, 'token'), 'madeup\nmadeup');
  await assert.rejects(kube.node('a'), { message: /^read Node a: \S+token does not hold a token$/ });
});

test('cancelling a call closes its connection, and says what it was waiting for', async (t) => {
  const held = deferred<ServerResponse>();
  const { kube } = await serve(t, { 'nodes/a': held.resolve });
  const controller = new AbortController();
  const call = kube.node('a', { signal: controller.signal });
  const closed = once(await held.promise, 'close');
  controller.abort();
  await assert.rejects(call, { code: 'ECANCELED', message: /the Kubernetes API server at .* to read Node a/ });
  await closed;
});

test('lookups that miss at the same time share a listing', async (t) => {
  const handles = Array.from({ length: 30 }, (_, index) => `h${index}`);
  const { kube, requests } = await serve(t, {
    [FIRST_PAGE]: { items: handles.map((handle) => volume(`pv-${handle}`, handle)) },
  });
  const found = await Promise.all([...handles, 'absent', 'absent too'].map((handle) => kube.volume(handle)));
  assert.deepEqual(
    found.map((each) => each?.name),
    [...handles.map((handle) => `pv-${handle}`), undefined, undefined],
  );
  assert.equal(requests.length, 2);
});
