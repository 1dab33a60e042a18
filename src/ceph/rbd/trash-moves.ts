import { CephError, tolerate } from '../support/errors.js';
import { settleAll } from '../support/parallel.js';
import { addToDirectory, checkName, freeName, lookUp, nameTaken, readName, removeFromDirectory } from './directory.js';
import { refuseFormat1 } from './format1.js';
import { checkWhole } from './layout.js';
import { idObject } from './object-names.js';
import { destroyTrashed } from './remove.js';
import { addChange, type Store } from './store.js';
import { addTrashEntry, readTrashEntry, removeTrashEntry, setTrashState, type TrashEntry } from './trash.js';
import { checkClosed, checkNotMirrored } from './usage.js';

const TEN_YEARS = 10 * 365 * 86_400;

/** The id object goes last, so a retry finds the image by name until the move is complete. */
export async function moveToTrash(store: Store, name: string, keepSeconds: number): Promise<string> {
  checkWhole('keepSeconds', keepSeconds, 0, TEN_YEARS);
  const label = store.label(name);
  const found = await readName(store, name);
  const id = found ? (found.state === 'whole' ? found.id : undefined) : await lookUp(store, 'dir_get_id', name);
  if (id === undefined) {
    await refuseFormat1(store, name, 'the trash');
    throw new CephError('ENOENT', `image ${label} does not exist`);
  }
  await settleAll([checkClosed(store, id, label), checkNotMirrored(store, id, label)]);
  await addTrashEntry(store, { id, name, source: 'user', state: 'moving', keepSeconds });
  await finishMove(store, id, name);
  return id;
}

async function finishMove(store: Store, id: string, name: string): Promise<void> {
  await removeFromDirectory(store, name, id);
  await setTrashState(store, id, 'moving', 'normal');
  await dropIdObject(store, id, name);
}

async function dropIdObject(store: Store, id: string, name: string): Promise<void> {
  const found = await readName(store, name);
  if (found?.id === id) await freeName(store, name, found);
}

/** The entry of an image that is wholly in the trash, or on its way out of it. */
async function settledEntry(store: Store, id: string): Promise<TrashEntry> {
  const entry = await readTrashEntry(store, id);
  if (!entry) throw new CephError('ENOENT', `the trash has no image with the id ${store.label(id)}`);
  if (entry.source === 'migration' || entry.source === 'unknown') {
    throw new CephError('ENOTSUP', `image ${store.label(entry.name)} is in the trash for ${entry.source}`);
  }
  if (entry.state === 'restoring') return entry;
  if (entry.state === 'moving') {
    await finishMove(store, id, entry.name);
    return { ...entry, state: 'normal' };
  }
  await settleAll([removeFromDirectory(store, entry.name, id), dropIdObject(store, id, entry.name)]);
  return entry;
}

export async function removeFromTrash(store: Store, id: string, force: boolean): Promise<void> {
  const { name, state, keptUntil } = await settledEntry(store, id);
  const label = store.label(name);
  if (state === 'restoring') throw new CephError('EBUSY', `image ${label} is being restored`);
  if (!force && keptUntil.getTime() > Date.now()) {
    throw new CephError('EPERM', `image ${label} is to stay in the trash until ${keptUntil.toISOString()}`);
  }
  if (!(await destroyTrashed(store, id, label))) throw new CephError('ENOTEMPTY', `image ${label} still has clones`);
}

/** The entry says `restoring`, so that the image cannot be removed, and goes last. */
export async function restoreFromTrash(store: Store, id: string, newName: string | undefined): Promise<void> {
  const entry = await settledEntry(store, id);
  const name = newName ?? entry.name;
  checkName('image name', name);
  if (entry.state === 'removing' || entry.source === 'removing') {
    throw new CephError('EBUSY', `image ${store.label(entry.name)} is partly removed`);
  }
  await setTrashState(store, id, 'normal', 'restoring');
  const created = store.send(idObject(name), (operation) =>
    addChange(operation.create({ exclusive: true }), 'set_id', (input) => input.string(id)),
  );
  if (!(await tolerate(created, 'EEXIST')) && (await readName(store, name))?.id !== id) {
    await setTrashState(store, id, 'restoring', 'normal');
    throw nameTaken(store, name);
  }
  if ((await lookUp(store, 'dir_get_id', name)) !== id) await addToDirectory(store, name, id);
  await removeTrashEntry(store, id);
}
