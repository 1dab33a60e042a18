import { CephError } from '../support/errors.js';

/** In the order of their bits, spelled as the `rbd` tool spells them. */
const FEATURES = [
  'layering',
  'striping',
  'exclusive-lock',
  'object-map',
  'fast-diff',
  'deep-flatten',
  'journaling',
  'data-pool',
  'operations',
  'migrating',
  'non-primary',
  'dirty-cache',
] as const;

/** A bit that no release we know has named appears as `bit N`. */
export type Feature = (typeof FEATURES)[number] | `bit ${number}`;

/** What Ceph gives a new image, and all that a caller may ask for. */
export const DEFAULT_FEATURES: readonly Feature[] = [
  'layering',
  'exclusive-lock',
  'object-map',
  'fast-diff',
  'deep-flatten',
];

/** These follow from an image's layout and history. */
const IMPLIED: readonly Feature[] = ['striping', 'data-pool', 'operations'];
const WRITABLE: readonly Feature[] = [...DEFAULT_FEATURES, ...IMPLIED];
const READABLE: readonly Feature[] = [...WRITABLE, 'journaling', 'non-primary'];

const PREREQUISITES: readonly (readonly [Feature, Feature])[] = [
  ['fast-diff', 'object-map'],
  ['object-map', 'exclusive-lock'],
];

export function featuresOf(mask: bigint): Feature[] {
  const features: Feature[] = [];
  for (let bit = 0; mask >> BigInt(bit) !== 0n; bit++) {
    if ((mask >> BigInt(bit)) & 1n) features.push(FEATURES[bit] ?? `bit ${bit}`);
  }
  return features;
}

export function featureMask(features: readonly Feature[]): bigint {
  return FEATURES.reduce((mask, name, bit) => (features.includes(name) ? mask | (1n << BigInt(bit)) : mask), 0n);
}

/** Refuses an image that has a feature without which it cannot safely be read, or written. */
export function checkUsable(label: string, features: readonly Feature[], access: 'read' | 'write'): void {
  const lacking = features.filter((feature) => !(access === 'read' ? READABLE : WRITABLE).includes(feature));
  if (lacking.length > 0) {
    throw new CephError('ENOTSUP', `cannot ${access} image ${label}: unsupported features: ${lacking.join(', ')}`);
  }
}

/** Checks the names that a caller asked for. As in librbd, an object map brings fast-diff with it. */
export function chooseFeatures(names: readonly string[]): Feature[] {
  const refused = names.filter((name) => !WRITABLE.some((feature) => feature === name));
  if (refused.length > 0) {
    const choice = DEFAULT_FEATURES.join(', ');
    throw new CephError('EINVAL', `features: ${refused.join(', ')} cannot be used; choose from ${choice}`);
  }
  for (const [feature, prerequisite] of PREREQUISITES) {
    if (names.includes(feature) && !names.includes(prerequisite)) {
      throw new CephError('EINVAL', `features: ${feature} needs ${prerequisite}`);
    }
  }
  return DEFAULT_FEATURES.filter((feature) => names.includes(feature === 'fast-diff' ? 'object-map' : feature));
}
