import type { Decoder } from '../encoding/decoder.js';
import { timestampOf } from '../encoding/encoder.js';
import { tolerate } from '../support/errors.js';
import { dateOf } from './header.js';
import { TRASH } from './object-names.js';
import type { Store } from './store.js';

const SOURCES = ['user', 'mirroring', 'migration', 'removing', 'user-parent'] as const;
const STATES = ['normal', 'moving', 'removing', 'restoring'] as const;
type TrashState = (typeof STATES)[number];

export interface TrashEntry {
  id: string;
  name: string;
  /** A `user-parent` was removed while clones needed it, and goes with the last of them. */
  source: (typeof SOURCES)[number] | 'unknown';
  state: TrashState | 'unknown';
  deletedAt: Date;
  /** It may not be removed before this. */
  keptUntil: Date;
}

function decodeEntry(decoder: Decoder): Omit<TrashEntry, 'id'> {
  return decoder.struct('TrashImageSpec', 2, (version) => ({
    source: SOURCES[decoder.u8()] ?? 'unknown',
    name: decoder.string(),
    deletedAt: dateOf(decoder.time()),
    keptUntil: dateOf(decoder.time()),
    state: version < 2 ? 'normal' : (STATES[decoder.u8()] ?? 'unknown'),
  }));
}

export async function listTrash(store: Store): Promise<TrashEntry[]> {
  const entries = await tolerate(store.list(TRASH, 'trash_list', decodeEntry), 'ENOENT');
  return Array.from(entries ?? [], ([id, entry]) => ({ id, ...entry }));
}

export async function readTrashEntry(store: Store, id: string): Promise<TrashEntry | undefined> {
  const reply = await tolerate(
    store.call(TRASH, 'trash_get', (input) => input.string(id)),
    'ENOENT',
  );
  return reply && { id, ...decodeEntry(reply) };
}

/** A parent that is removed goes to the trash, whose object could not be made once the pool is full. */
export async function prepareTrash(store: Store): Promise<void> {
  const created = store.send(TRASH, (operation) => operation.create());
  await tolerate(created, 'EPERM', 'EACCES', 'EDQUOT', 'ENOSPC');
}

/** An entry that is there already stays as it is. */
export async function addTrashEntry(
  store: Store,
  entry: { id: string; name: string; source: 'user' | 'user-parent'; state: TrashState; keepSeconds: number },
): Promise<void> {
  const now = Date.now();
  // Whoever removes the last clone compares this with a clock of its own, which may be behind ours.
  const keptUntil = entry.source === 'user-parent' ? 0 : now + entry.keepSeconds * 1000;
  const added = store.change(TRASH, 'trash_add', (input) =>
    input.string(entry.id).struct(2, 1, () => {
      input.u8(SOURCES.indexOf(entry.source)).string(entry.name);
      input.time(timestampOf(now)).time(timestampOf(keptUntil)).u8(STATES.indexOf(entry.state));
    }),
  );
  await tolerate(added, 'EEXIST');
}

/** ESTALE if the entry is in neither state. */
export function setTrashState(store: Store, id: string, from: TrashState, to: TrashState): Promise<void> {
  return store.change(TRASH, 'trash_state_set', (input) =>
    input.string(id).u8(STATES.indexOf(to)).u8(STATES.indexOf(from)),
  );
}

export async function removeTrashEntry(store: Store, id: string): Promise<void> {
  await tolerate(
    store.change(TRASH, 'trash_remove', (input) => input.string(id)),
    'ENOENT',
  );
}
