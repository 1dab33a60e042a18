/** What the RBD driver needs of a pool. */
import { Operation, type Pool } from '../ceph/rados/index.js';
import { RbdPool, takesOmap, takesOverwrites } from '../ceph/rbd/index.js';
import { tolerate } from '../ceph/support/errors.js';
import { absentName, tryCap } from './caps.js';
import { guarded, type Examination } from './examination.js';
import { about, commandLine, softened, type Finding } from './finding.js';
import type { PoolTarget } from './inputs.js';
import { checkManagerModule } from './manager-module.js';
import { checkPoolState, tryPoolCap } from './pool.js';

/** `reachable` names the OSDs and the mgr that have answered. */
export async function checkRbd(
  examination: Examination,
  target: PoolTarget,
  reachable: ReadonlySet<string>,
): Promise<Finding[]> {
  const { name, dataPool } = target;
  const findings = await Promise.all([
    guarded(about('caps', 'mon'), async () => [await tryFencing(examination)]),
    guarded(about('pool', name), () => checkImagePool(examination, target, reachable)),
    dataPool ? guarded(about('pool', dataPool), () => checkDataPool(examination, dataPool, target, reachable)) : [],
  ]);
  return findings.flat();
}

/** The text has the form that `profile rbd` asks for, but is no address. */
function tryFencing(examination: Examination): Promise<Finding> {
  const command = { prefix: 'osd blocklist', blocklistop: 'add', addr: 'not-an-address/1' };
  const attempt = tolerate(examination.client.monCommand(command, examination.deadline()), 'EINVAL');
  return tryCap(examination, 'mon', 'blocklist a lost writer', attempt);
}

function openPool({ client, deadline }: Examination, name: string, namespace: string): Promise<Pool | undefined> {
  return tolerate(client.pool(name, { namespace, ...deadline() }), 'ENOENT');
}

function missingPool({ client }: Examination, name: string): Finding {
  const others = Array.from(client.osdMap.pools.values()).filter(({ applications }) => applications.has('rbd'));
  const known = others.map((pool) => pool.name).join(', ') || 'none';
  return about('pool', name).failed(`it does not exist; the cluster's RBD pools are: ${known}`, {
    fix: 'Correct the name in the StorageClass, or create the pool.',
    commands: [commandLine('ceph', 'osd', 'pool', 'create', name), commandLine('rbd', 'pool', 'init', name)],
  });
}

/** Needs the caps to read, to write, and to call RBD's class. Nothing past the first step is ever run. */
const imageChange = (): Operation => new Operation().assertExists().callWrite('rbd', 'set_id').remove();

async function checkImagePool(
  examination: Examination,
  { name, namespace }: PoolTarget,
  reachable: ReadonlySet<string>,
): Promise<Finding[]> {
  const pool = await openPool(examination, name, namespace);
  if (!pool) return [missingPool(examination, name)];
  if (!takesOmap(pool.info)) {
    const fix = "Give it as the StorageClass's dataPool, and a replicated pool as its pool.";
    return [about('pool', name).failed("it is erasure-coded, so it cannot hold images' headers", { fix })];
  }
  const state = checkPoolState(pool);
  if (state.status !== 'ok') return [state];
  const access = await tryPoolCap(examination, pool, imageChange(), reachable);
  const exists = namespace && access.status === 'ok' ? await checkNamespace(examination, pool) : [];
  if (exists.some(({ status }) => status !== 'ok')) return [state, access, ...exists];
  // Without the mgr, chains of clones are flattened only at the hard limit, while the caller waits.
  const flatten = await checkManagerModule('rbd_support', reachable, () => tryFlattening(examination, pool));
  return [state, access, ...exists, ...flatten.map(softened)];
}

function checkNamespace({ deadline }: Examination, pool: Pool): Promise<Finding[]> {
  const spec = `${pool.name}/${pool.namespace}`;
  const verdicts = about('pool', spec);
  return guarded(verdicts, async () => {
    if (await new RbdPool(pool).namespaceExists(deadline())) return [verdicts.ok('the namespace exists')];
    const fix = 'Correct rbd.radosNamespace in config.json, or create the namespace.';
    return [
      verdicts.failed('the namespace does not exist', {
        fix,
        commands: [commandLine('rbd', 'namespace', 'create', spec)],
      }),
    ];
  });
}

async function tryFlattening(examination: Examination, { name, namespace }: Pool): Promise<Finding[]> {
  const command = {
    prefix: 'rbd task add flatten',
    image_spec: [name, namespace, absentName()].filter(Boolean).join('/'),
  };
  const attempt = tolerate(examination.client.mgrCommand(command, examination.deadline()), 'ENOENT');
  return [await tryCap(examination, 'mgr', 'have images flattened in the background', attempt)];
}

async function checkDataPool(
  examination: Examination,
  name: string,
  { namespace }: PoolTarget,
  reachable: ReadonlySet<string>,
): Promise<Finding[]> {
  const pool = await openPool(examination, name, namespace);
  if (!pool) return [missingPool(examination, name)];
  if (!takesOverwrites(pool.info)) {
    const commands = [commandLine('ceph', 'osd', 'pool', 'set', name, 'allow_ec_overwrites', 'true')];
    return [
      about('pool', name).failed('it is erasure-coded, and refuses overwrites', { fix: 'Allow them.', commands }),
    ];
  }
  const state = checkPoolState(pool);
  return state.status === 'ok' ? [state, await tryPoolCap(examination, pool, imageChange(), reachable)] : [state];
}
