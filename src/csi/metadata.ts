import type { Fields } from './messages.js';
import type { Parameters } from './parameters.js';

/** Sidecars that run with --extra-create-metadata add these to the parameters. They are stored under the same keys. */
export const OWNER_KEY = 'csi.storage.k8s.io/pvc/namespace';
export const CLAIM_KEY = 'csi.storage.k8s.io/pvc/name';
export const VOLUME_KEYS = ['csi.storage.k8s.io/pv/name', CLAIM_KEY, OWNER_KEY];
export const SNAPSHOT_KEYS = [
  'csi.storage.k8s.io/volumesnapshot/name',
  'csi.storage.k8s.io/volumesnapshot/namespace',
  'csi.storage.k8s.io/volumesnapshotcontent/name',
];
export const CLUSTER_NAME_KEY = 'csi.ceph.com/cluster/name';

export function metadataOf(parameters: Parameters, keys: string[], clusterName: string | undefined): Fields {
  return { ...parameters.pick(keys), ...(clusterName ? { [CLUSTER_NAME_KEY]: clusterName } : {}) };
}

/** The class parameters that belong in a volume's context. */
export function classContext({ values }: Parameters): Fields {
  const kept = (key: string): boolean => !key.startsWith('csi.storage.k8s.io/') && key !== 'topologyConstrainedPools';
  return Object.fromEntries(Object.entries(values).filter(([key]) => kept(key)));
}
