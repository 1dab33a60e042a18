import { invalid } from './errors.js';
import type { AccessMode, Fields, VolumeCapability } from './messages.js';

interface Sharing {
  readOnly: boolean;
  multiNode: boolean;
}

const MODES: Record<AccessMode, Sharing> = {
  SINGLE_NODE_WRITER: { readOnly: false, multiNode: false },
  SINGLE_NODE_SINGLE_WRITER: { readOnly: false, multiNode: false },
  SINGLE_NODE_MULTI_WRITER: { readOnly: false, multiNode: false },
  SINGLE_NODE_READER_ONLY: { readOnly: true, multiNode: false },
  MULTI_NODE_READER_ONLY: { readOnly: true, multiNode: true },
  MULTI_NODE_SINGLE_WRITER: { readOnly: false, multiNode: true },
  MULTI_NODE_MULTI_WRITER: { readOnly: false, multiNode: true },
};

/**
 * Kubernetes lets several nodes have a volume if any of its access modes does, but the kubelet stages with the first
 * mode alone. This key of the volume's context then says what the capability does not.
 */
export const MULTI_NODE_KEY = 'multiNode';

export function multiNodeContext(accesses: Access[]): Fields {
  const isMixed = new Set(accesses.map(({ multiNode }) => multiNode)).size > 1;
  return isMixed ? { [MULTI_NODE_KEY]: 'true' } : {};
}

/** A volume capability that has been checked for completeness. */
export interface Access extends Sharing {
  mode: AccessMode;
  block: boolean;
  /** Empty when the caller has no wish. */
  fsType: string;
  mountFlags: string[];
}

export function parseCapability(capability: VolumeCapability | null, field = 'volume_capability'): Access {
  if (!capability) throw invalid(field, 'is required');
  if (!capability.block && !capability.mount) throw invalid(field, 'must ask for either block or mount access');
  const mode = capability.accessMode?.mode;
  if (typeof mode !== 'string' || mode === 'UNKNOWN') throw invalid(`${field}.access_mode`, 'is missing or unknown');
  const { fsType = '', mountFlags = [] } = capability.mount ?? {};
  return { mode, ...MODES[mode], block: Boolean(capability.block), fsType, mountFlags };
}

export function parseCapabilities(capabilities: VolumeCapability[]): Access[] {
  if (capabilities.length === 0) throw invalid('volume_capabilities', 'is required');
  return capabilities.map((capability) => parseCapability(capability, 'volume_capabilities'));
}
