/**
 * A user may not read its own caps, so they are found by trying. Daemons check caps first, so each try is a request
 * that could not succeed anyway, and the kind of refusal tells whether it was allowed.
 */
import { randomUUID } from 'node:crypto';
import { hasCode } from '../ceph/support/errors.js';
import { about, commandLine, type Finding, type Remedy } from './finding.js';
import type { Inputs } from './inputs.js';

export type Service = 'mon' | 'mgr' | 'osd' | 'mds';

/** A name that nothing has. */
export const absentName = (): string => `cephlet-doctor-${randomUUID()}`;

/** `action` completes "may ...". An error other than a denial is thrown. */
export async function tryCap(
  inputs: Inputs,
  service: Service,
  action: string,
  attempt: Promise<unknown>,
): Promise<Finding> {
  try {
    await attempt;
    return about('caps', service).ok(`may ${action}`);
  } catch (error) {
    if (!isDenial(error)) throw error;
    return lacksCap(inputs, service, action);
  }
}

export const isDenial = (error: unknown): boolean => hasCode(error, 'EACCES', 'EPERM');

export function lacksCap(inputs: Inputs, service: Service, action: string): Finding {
  return about('caps', service).failed(`client.${inputs.credentials.user} may not ${action}`, capsRemedy(inputs));
}

/** The least caps with which the drivers serve the pool and the file system. */
function neededCaps({ pool, fileSystem }: Inputs): Record<Service, string[]> {
  const caps: Record<Service, string[]> = { mon: [], mgr: [], osd: [], mds: [] };
  if (pool) {
    const profile = (name: string): string =>
      `profile rbd pool=${name}${pool.namespace && ` namespace=${pool.namespace}`}`;
    caps.mon.push('profile rbd');
    caps.mgr.push(profile(pool.name));
    caps.osd.push(profile(pool.name));
    if (pool.dataPool) caps.osd.push(profile(pool.dataPool));
  }
  if (fileSystem) {
    const { name, group } = fileSystem;
    caps.mon.push(`allow r fsname=${name}`);
    caps.mgr = ['allow rw'];
    caps.osd.push(`allow rw tag cephfs metadata=${name}`, `allow rw tag cephfs data=${name}`);
    caps.mds.push(`allow r fsname=${name} path=/volumes`, `allow rws fsname=${name} path=/volumes/${group}`);
  }
  return caps;
}

function capsRemedy(inputs: Inputs): Remedy {
  const name = `client.${inputs.credentials.user}`;
  const caps = Object.entries(neededCaps(inputs)).flatMap(([service, grants]) =>
    grants.length > 0 ? [service, grants.join(', ')] : [],
  );
  if (caps.length === 0) return { fix: 'Run this again with --pool or --fs, to be given the caps that they need.' };
  const current = commandLine('ceph', 'auth', 'get', name);
  return {
    fix: `This replaces all of the user's caps. If it serves other pools or file systems too, add their caps from \`${current}\`.`,
    commands: [commandLine('ceph', 'auth', 'caps', name, ...caps)],
  };
}
