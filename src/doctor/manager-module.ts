import { hasCode, toError } from '../ceph/support/errors.js';
import { guarded } from './examination.js';
import { about, commandLine, type Finding } from './finding.js';

/** Runs a check that sends commands to one of the mgr's modules, unless the mgr is known to be out of reach. */
export async function checkManagerModule(
  module: string,
  reachable: ReadonlySet<string>,
  check: () => Promise<Finding[]>,
): Promise<Finding[]> {
  const verdicts = about('mgr', `module ${module}`);
  if (!Array.from(reachable).some((name) => name.startsWith('mgr.'))) return [verdicts.skipped('no mgr answered')];
  return guarded(verdicts, async () => {
    try {
      return await check();
    } catch (error) {
      const { message } = toError(error);
      if (!hasCode(error, 'ENOTSUP', 'EOPNOTSUPP') && !message.includes('No handler found')) throw error;
      const fix = "Enable the module. If it is on and has failed to load, the mgr's log says why.";
      return [verdicts.failed(message, { fix, commands: [commandLine('ceph', 'mgr', 'module', 'enable', module)] })];
    }
  });
}
