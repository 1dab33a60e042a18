import assert from 'node:assert/strict';
import { run } from '../../harness/process.js';
import type { Context } from '../support/context.js';
import { poll } from '../support/kubectl.js';
import { randomText } from '../support/workloads.js';
import { Writer } from '../support/writer.js';

/** Replaces some of the driver's pods while the shared pod writes to all its claims, and must see no error. */
async function underLoad(
  { sharedPod, release, t }: Context,
  victims: () => ReturnType<typeof release.pods>,
  disrupt: (names: string[]) => Promise<unknown>,
) {
  const pod = await sharedPod();
  const writer = new Writer(pod);
  t.after(() => writer.abandon());
  await writer.progress();

  const before = await victims();
  assert.ok(before.length > 0);
  await disrupt(before.map(({ metadata }) => `pod/${metadata.name}`));
  await poll('new pods to be ready, and the old ones gone', async () => {
    const now = await victims();
    const isNew = ({ metadata }: (typeof now)[0]) => before.every((old) => old.metadata.uid !== metadata.uid);
    return now.length === before.length && now.every(isNew);
  });
  await release.settle();

  await writer.progress();
  await writer.finish();
  await writer.verify(pod);
  t.diagnostic(`${writer.acknowledged} records; at most ${writer.longestPauseMs} ms between two`);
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

/** The engine dies with all its keys. The kubelet never stages a volume that is in use, so the driver has to. */
export async function engineKilled({ make, node, kubectl, release, clear }: Context) {
  await clear();
  const claims = await make.claims(['ext4', 'cephfs']);
  const text = randomText();
  // Nothing inside the engine's container can kill its first process.
  const first = await make.pod(node(0), claims, { hostPID: true });
  await first.write('file', text);

  const [{ metadata, status }] = await release.pods('engine', node(0));
  const [{ containerID, restartCount }] = status.containerStatuses;
  const [container] = /[0-9a-f]{64}$/.exec(containerID)!;
  await first.sh(`
    for process in /proc/[0-9]*; do
      while read -r group; do
        case $group in *${container}*) engine="$engine \${process#/proc/}"; break; esac
      done <$process/cgroup || continue
    done
    [ -n "$engine" ]
    # The others die with the first, perhaps before their turn.
    kill -KILL $engine || true`);
  await release.kubectl.wait(
    `jsonpath={.status.containerStatuses[0].restartCount}=${restartCount + 1}`,
    `pod/${metadata.name}`,
  );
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
