/** The checks of Ceph, in the order in which each needs the one before. */
import { RadosClient } from '../ceph/rados/index.js';
import { CephError, toError } from '../ceph/support/errors.js';
import { tryCap } from './caps.js';
import { checkCephfs } from './cephfs.js';
import { checkManager, checkOsds } from './daemons.js';
import { guarded, type Deadline, type Examination } from './examination.js';
import { about, softened, type Finding } from './finding.js';
import { readInputs, type Inputs, type Sources } from './inputs.js';
import { MonitorSurvey, type MonitorLogin } from './monitors.js';
import { checkRbd } from './rbd.js';

export async function checkCluster(sources: Sources, deadline: Deadline): Promise<Finding[]> {
  const verdicts = about('config', sources.config ?? sources.conf ?? process.env.CEPH_CONF ?? 'ceph.conf');
  let inputs: Inputs;
  try {
    inputs = await readInputs(sources, deadline().signal);
  } catch (error) {
    const fix = 'Correct what the cause names. `cephlet doctor --help` lists the ways to give monitors and a key.';
    return [verdicts.failed(toError(error).message, { fix })];
  }
  const { monitors, user } = inputs.credentials;
  const config = verdicts.ok(`client.${user}, monitors ${monitors.join(' ')}`);
  return [config, ...(await guarded(about('mon', 'mon'), () => checkFromLogin(inputs, deadline)))];
}

async function checkFromLogin(inputs: Inputs, deadline: Deadline): Promise<Finding[]> {
  const survey = new MonitorSurvey(inputs.credentials, deadline);
  if (!(await survey.anyAccepts())) return survey.explainRefusal();
  const login = await survey.logIn();
  try {
    const findings = await Promise.all([
      survey.checkEach(login),
      guarded(about('mon', 'maps'), () => checkFromMaps(inputs, login, deadline)),
    ]);
    return [describeKey(inputs, login), ...findings.flat()];
  } finally {
    login.monitors.close(new CephError('ENOTCONN', 'the checks are over'));
  }
}

function describeKey({ credentials: { user } }: Inputs, { messenger, monitors }: MonitorLogin): Finding {
  const verdicts = about('key', `client.${user}`);
  if (messenger.tickets.usesCephx) return verdicts.ok(`accepted by cluster ${monitors.fsid}`);
  return verdicts.warning(`cephx is not in use, so anybody on the network can pose as cluster ${monitors.fsid}`, {
    fix: 'Turn cephx on in the cluster, and give the key of a user.',
  });
}

async function checkFromMaps(inputs: Inputs, { monitors }: MonitorLogin, deadline: Deadline): Promise<Finding[]> {
  // A monitor ignores a subscription that the caps do not allow, but it answers a command that needs the same.
  const reads = ['mon stat', 'osd stat'].map((prefix) => monitors.command({ prefix }, deadline()));
  const maps = await tryCap(inputs, 'mon', "read the cluster's maps", Promise.all(reads));
  if (maps.status !== 'ok') return [maps];
  const client = await RadosClient.connect({ ...inputs.credentials, ...deadline() });
  try {
    return [maps, ...(await checkStorage({ ...inputs, client, deadline }))];
  } finally {
    client.close();
  }
}

async function checkStorage(examination: Examination): Promise<Finding[]> {
  const { pool, fileSystem } = examination;
  const [osds, manager] = await Promise.all([
    guarded(about('osd', 'all'), () => checkOsds(examination)),
    guarded(about('mgr', 'mgr'), () => checkManager(examination)),
  ]);
  // Only CephFS cannot do without the mgr.
  const daemons = [...osds, ...(fileSystem ? manager : manager.map(softened))];
  const reachable = new Set(daemons.filter(({ status }) => status === 'ok').map(({ subject }) => subject));
  const storage = await Promise.all([
    pool ? checkRbd(examination, pool, reachable) : [about('pool', 'RBD').skipped('give --pool to check one')],
    fileSystem
      ? guarded(about('fs', fileSystem.name), () => checkCephfs(examination, fileSystem, reachable))
      : [about('fs', 'CephFS').skipped('give --fs to check one, and its MDSs')],
  ]);
  return [...daemons, ...storage.flat()];
}
