import { isDeepStrictEqual } from 'node:util';
import type { AttachmentKind } from '../attachment.js';
import { blockKind } from '../block/index.js';
import type { VolumeSpec } from '../control/protocol.js';

/** The CephFS client is loaded only on a node that mounts CephFS. */
const KINDS: { [Spec in VolumeSpec as Spec['kind']]: () => Promise<AttachmentKind<Spec>> } = {
  block: () => Promise.resolve(blockKind),
  cephfs: async () => (await import('../cephfs/index.js')).cephfsKind,
};

export const kindOf = (spec: VolumeSpec): Promise<AttachmentKind<VolumeSpec>> => KINDS[spec.kind]();

/** A file system may have been renamed since its volume was mounted. The volume's id and path tell it from others. */
export function isSameIdentity(a: VolumeSpec, b: VolumeSpec): boolean {
  return isDeepStrictEqual({ ...a, fsName: undefined }, { ...b, fsName: undefined });
}
