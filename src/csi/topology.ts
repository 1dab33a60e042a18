import { z } from 'zod';
import { toError } from '../ceph/support/errors.js';
import { CsiError } from './errors.js';
import { parseJsonText } from './json-text.js';
import type { Fields, Topology, TopologyRequirement } from './messages.js';
import type { Parameters } from './parameters.js';

const KEY = 'topologyConstrainedPools';

const constrainedPools = z
  .array(
    z.object({
      poolName: z.string().min(1),
      dataPool: z.string().optional(),
      domainSegments: z.array(z.object({ domainLabel: z.string().min(1), value: z.string() })).min(1),
    }),
  )
  .min(1);

type ConstrainedPool = z.infer<typeof constrainedPools>[number];

/** `topology.kubernetes.io/zone` is the domain `zone`. */
const domainOf = (label: string): string => label.slice(label.indexOf('/') + 1);

/** What a node reports: each of `domainLabels` under the driver's own prefix, as ceph-csi has it. */
export function nodeTopology(driverName: string, domainLabels: string[], labels: Fields): Topology {
  const segments: Fields = {};
  for (const label of domainLabels) {
    const value = labels[label];
    if (value === undefined) {
      throw new CsiError('FAILED_PRECONDITION', `this node lacks the label ${label}, which --domainlabels names`);
    }
    segments[`topology.${driverName}/${domainOf(label)}`] = value;
  }
  return { segments };
}

export function parseConstrainedPools(parameters: Parameters): ConstrainedPool[] | undefined {
  const text = parameters.values[KEY];
  if (!text) return undefined;
  try {
    return constrainedPools.parse(parseJsonText(text));
  } catch (error) {
    const issue = error instanceof z.ZodError ? error.issues[0] : undefined;
    const cause = issue ? `${issue.path.join('.')}: ${issue.message}` : toError(error).message;
    throw parameters.invalid(KEY, `must be a JSON list of { poolName, dataPool, domainSegments }: ${cause}`);
  }
}

/** The first pool that serves a preferred topology, or else a requisite one, and from where it can be reached. */
export function choosePool(
  pools: ConstrainedPool[],
  { preferred, requisite }: TopologyRequirement,
): ConstrainedPool & { topology: Topology } {
  for (const { segments } of [...preferred, ...requisite]) {
    for (const pool of pools) {
      const matches = pool.domainSegments.map(({ domainLabel, value }) =>
        Object.entries(segments).find((segment) => domainOf(segment[0]) === domainLabel && segment[1] === value),
      );
      if (matches.every((match) => match !== undefined)) {
        return { ...pool, topology: { segments: Object.fromEntries(matches) } };
      }
    }
  }
  const wanted = JSON.stringify([...preferred, ...requisite].map(({ segments }) => segments));
  throw new CsiError('RESOURCE_EXHAUSTED', `no pool of parameters.${KEY} serves any of ${wanted}`);
}
