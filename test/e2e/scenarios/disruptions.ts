import assert from 'node:assert/strict';
import { run } from '../../harness/process.js';
import type { Context } from '../support/context.js';
import { poll } from '../support/kubectl.js';
import { randomText, type Pod } from '../support/workloads.js';
import { Writer } from '../support/writer.js';

/** Replaces some of the driver's pods under load. */
function underLoad(
  context: Context,
  victims: () => ReturnType<Context['release']['pods']>,
  disrupt: (names: string[]) => Promise<unknown>,
) {
  return whileWriting(context, async () => {
    const before = await victims();
    assert.ok(before.length > 0);
    await disrupt(before.map(({ metadata }) => `pod/${metadata.name}`));
    await poll('new pods to be ready, and the old ones gone', async () => {
      const now = await victims();
      const isNew = ({ metadata }: (typeof now)[0]) => before.every((old) => old.metadata.uid !== metadata.uid);
      return now.length === before.length && now.every(isNew);
    });
    await context.release.settle();
  });
}

function podDeleted(context: Context, component: 'node' | 'engine') {
  const { release, node } = context;
  return underLoad(
    context,
    () => release.pods(component, node(0)),
    (names) => release.kubectl.run('delete', ...names),
  );
}

export const pluginDeleted = (context: Context) => podDeleted(context, 'node');
export const engineDeleted = (context: Context) => podDeleted(context, 'engine');

/** Every pod of the release is replaced, the engines too. The new ones can then unmount what the old ones mounted. */
export async function upgrade(context: Context) {
  const { release, clear } = context;
  await underLoad(
    context,
    () => release.pods(),
    () => release.deploy({ podAnnotations: { upgraded: `${Date.now()}` } }),
  );
  await clear();
}

/** Runs `disrupt` while the shared pod writes to all its claims, and must see no error. */
async function whileWriting({ sharedPod, t }: Context, disrupt: () => Promise<unknown>) {
  const pod = await sharedPod();
  const writer = new Writer(pod);
  t.after(() => writer.abandon());
  await writer.progress();
  await disrupt();
  await writer.progress();
  await writer.finish();
  await writer.verify(pod);
  t.diagnostic(`${writer.acknowledged} records; at most ${writer.longestPauseMs} ms between two`);
}

/** The new engines have the volumes, and the old pods are still there, when the rollout is undone. */
export function rollback(context: Context) {
  const { release, node } = context;
  return whileWriting(context, async () => {
    const [{ metadata: kept }] = await release.pods('engine', node(0));
    const daemonSet = `daemonset/${kept.ownerReferences[0].name}`;
    const holdOldPods = (seconds: number) =>
      release.kubectl.run('patch', daemonSet, `--patch={"spec":{"minReadySeconds":${seconds}}}`);
    await holdOldPods(86_400);
    await release.kubectl.run('rollout', 'restart', daemonSet);
    await poll('the old engine to hand over', async () => (await release.logs(kept.name)).includes('"handed over"'));
    await release.kubectl.run('rollout', 'undo', daemonSet);
    await holdOldPods(0);
    await poll('only the old pod to be left', async () => {
      const pods = await release.pods('engine', node(0));
      return pods.length === 1 && pods[0].metadata.uid === kept.uid;
    });
    await release.settle();
  });
}

/** Kills every process of some containers at once, as the OOM killer does, and waits until the engine's has restarted. */
async function killContainers({ release, node }: Context, from: Pod, components: ('engine' | 'node')[]) {
  const pods = (await Promise.all(components.map((component) => release.pods(component, node(0))))).flat();
  const containers = pods
    // The plugins are sidecars, which count as init containers.
    .flatMap(({ status }) => [...status.containerStatuses, ...(status.initContainerStatuses ?? [])])
    .filter(({ name }) => !name.includes('registrar'));
  const patterns = containers.map(({ containerID }) => `*${/[0-9a-f]{64}$/.exec(containerID)![0]}*`);
  await from.sh(`
    for process in /proc/[0-9]*; do
      while read -r group; do
        case $group in ${patterns.join('|')}) victims="$victims \${process#/proc/}"; break; esac
      done <$process/cgroup || continue
    done
    [ -n "$victims" ]
    # The others die with the first, perhaps before their turn.
    kill -KILL $victims || true`);
  const [{ metadata, status }] = pods;
  const restarts = status.containerStatuses[0].restartCount + 1;
  await release.kubectl.wait(
    `jsonpath={.status.containerStatuses[0].restartCount}=${restarts}`,
    `pod/${metadata.name}`,
  );
}

/** The node plugin gives the volumes to the next engine, and a running pod keeps them. */
export async function engineKilled(context: Context) {
  const { make, node, clear } = context;
  await clear();
  const claims = await make.claims(['ext4', 'cephfs']);
  const [before, after] = [randomText(), randomText()];
  // Nothing inside the engine's container can kill its first process.
  const pod = await make.pod(node(0), claims, { hostPID: true });
  await pod.write('before', before);
  await killContainers(context, pod, ['engine']);
  await pod.write('after', after);
  assert.deepEqual(
    [await pod.read('before'), await pod.read('after')],
    [
      [before, before],
      [after, after],
    ],
  );
}

/** No copy of the keys is left. The kubelet never stages a volume that is in use, so the driver has to. */
export async function engineAndPluginKilled(context: Context) {
  const { make, node, kubectl, clear } = context;
  await clear();
  const claims = await make.claims(['ext4', 'cephfs']);
  const text = randomText();
  const first = await make.pod(node(0), claims, { hostPID: true });
  await first.write('file', text);
  await killContainers(context, first, ['engine', 'node']);
  for (const { name } of claims) await kubectl.warning(name, /^VolumeDead: /);

  const next = await make.pod(node(0), claims);
  assert.deepEqual(await next.read('file'), [text, text]);
  await next.write('file', randomText());
}

export async function powerCut({ make, node, kubectl, release, ceph, clear, powerOff, t }: Context) {
  assert.ok(powerOff, 'this scenario needs --power-off');
  await clear();
  // A lost controller is replaced too, but that would only add the wait for its lease.
  const [controller] = await release.pods('controller');
  const [victim, survivor] = controller.spec.nodeName === node(1) ? [node(0), node(1)] : [node(1), node(0)];
  const [engine] = await release.pods('engine', victim);
  const claims = await make.claims(['ext4', 'xfs', 'block', 'cephfs']);
  const writer = new Writer(await make.pod(victim, claims));
  t.after(() => writer.abandon());
  await writer.progress();
  const blockedBefore = await ceph.blocklist();

  await run([powerOff, victim]);
  const cutAt = Date.now();
  const taint = 'node.kubernetes.io/out-of-service';
  await kubectl.run('taint', 'node', victim, `${taint}=nodeshutdown:NoExecute`);
  const replacement = await make.pod(survivor, claims);
  await writer.abandon();
  await writer.verify(replacement);
  t.diagnostic(
    `${writer.acknowledged} records, all read on ${survivor} ${Math.round((Date.now() - cutAt) / 1000)} s after the cut`,
  );
  await replacement.write('later', randomText());

  const fenced = (await ceph.blocklist()).filter((address) => !blockedBefore.includes(address));
  assert.ok(fenced.length > 0, 'the lost node was not fenced');
  for (const address of fenced) assert.match(address, new RegExp(`^${engine.status.hostIP}:\\d+/[1-9]`));
}
