import { formatAddress } from '../encoding/address.js';
import { formatEntityName } from '../encoding/entity.js';
import type { Watcher } from '../rados/index.js';
import { CephError, tolerate } from '../support/errors.js';
import { headerObject, MIRRORING } from './object-names.js';
import type { Store } from './store.js';

const MIRROR_MODES = ['journal', 'snapshot'] as const;
const MIRROR_STATES = ['disabling', 'enabled', 'disabled', 'creating'] as const;

export interface Mirroring {
  mode: (typeof MIRROR_MODES)[number] | 'unknown';
  state: (typeof MIRROR_STATES)[number] | 'unknown';
}

/** Undefined for an image that is not mirrored. */
export async function readMirroring(store: Store, id: string): Promise<Mirroring | undefined> {
  const reply = await tolerate(
    store.call(MIRRORING, 'mirror_image_get', (input) => input.string(id)),
    'ENOENT',
  );
  const mirroring = reply?.struct('MirrorImage', 2, (version): Mirroring => {
    reply.string();
    const state = MIRROR_STATES[reply.u8()] ?? 'unknown';
    return { state, mode: MIRROR_MODES[version < 2 ? 0 : reply.u8()] ?? 'unknown' };
  });
  return mirroring?.state === 'disabled' ? undefined : mirroring;
}

export function readWatchers(store: Store, id: string): Promise<Watcher[]> {
  return store.pool.listWatchers(headerObject(id), { signal: store.signal });
}

/** Refuses an image that anyone has open, apart from our own handle with that cookie. */
export async function checkClosed(store: Store, id: string, label: string, ownCookie?: bigint): Promise<void> {
  const { globalId } = store.pool.client;
  const watchers = (await tolerate(readWatchers(store, id), 'ENOENT')) ?? [];
  const users = watchers
    .filter(({ name, cookie }) => name.id !== globalId || cookie !== ownCookie)
    .map(({ name, address }) => `${formatEntityName(name)} at ${formatAddress(address)}`);
  if (users.length > 0) throw new CephError('EBUSY', `image ${label} is in use by ${users.join(', ')}`);
}

/** Removing it would take telling the other site, which is rbd-mirror's business. */
export async function checkNotMirrored(store: Store, id: string, label: string): Promise<void> {
  if (await readMirroring(store, id)) {
    throw new CephError('ENOTSUP', `image ${label} is mirrored: run \`rbd mirror image disable\` first`);
  }
}
