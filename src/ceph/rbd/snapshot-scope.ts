import type { Decoder } from '../encoding/decoder.js';
import type { Encoder } from '../encoding/encoder.js';

const KINDS = ['user', 'group', 'trash', 'mirror'] as const;

/** Ceph's snapshot namespace. A removed snapshot that clones still need lives on in `trash`, under a random name. */
export type SnapshotScope =
  | { kind: 'user' | 'group' | 'unknown' }
  | { kind: 'trash'; originalName: string; originalKind: number }
  | { kind: 'mirror'; primary: boolean };

const MIRROR_STATE_PRIMARY = 0;

export function decodeSnapshotScope(decoder: Decoder): SnapshotScope {
  return decoder.struct('snapshot namespace', 1, () => {
    const kind = KINDS[decoder.u32()] ?? 'unknown';
    if (kind === 'trash') return { kind, originalName: decoder.string(), originalKind: decoder.u32() };
    if (kind === 'mirror') return { kind, primary: decoder.u8() === MIRROR_STATE_PRIMARY };
    return { kind };
  });
}

/** Only user and trash snapshots are ever named by us. */
export function encodeSnapshotScope(encoder: Encoder, scope: SnapshotScope): Encoder {
  return encoder.struct(1, 1, () => {
    if (scope.kind === 'trash') encoder.u32(KINDS.indexOf('trash')).string(scope.originalName).u32(scope.originalKind);
    else encoder.u32(KINDS.indexOf('user'));
  });
}
