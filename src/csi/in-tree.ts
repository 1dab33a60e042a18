/** Volumes of Kubernetes' own RBD plugin, as its CSI migration presents them. They are images with no journal entry. */
import { invalid } from './errors.js';

export interface InTreeHandle {
  /** The MD5 of the volume's monitors. */
  clusterId: string;
  pool: string;
  image: string;
}

const HANDLE = /^mig_mons-([^_]+)_image-(.+)_((?:[0-9a-f]{2})+)$/i;

export const isInTree = (id: string): boolean => id.startsWith('mig_');

export function decodeInTreeHandle(id: string): InTreeHandle {
  const [, clusterId, image, pool] = HANDLE.exec(id) ?? [];
  if (!clusterId || !pool) throw invalid('volume_id', 'must be an in-tree handle: mig_mons-CLUSTER_image-ID_HEXPOOL');
  return { clusterId, pool: Buffer.from(pool, 'hex').toString(), image: `kubernetes-dynamic-pvc-${image}` };
}
