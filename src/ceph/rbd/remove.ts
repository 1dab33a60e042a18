import { Backoff } from '../support/backoff.js';
import { CephError, hasCode, tolerate } from '../support/errors.js';
import { forEachLimited, settleAll } from '../support/parallel.js';
import { sleep } from '../support/wait.js';
import { childInput, childSpecOf } from './children.js';
import {
  freeName,
  lookUp,
  markName,
  readName,
  removeFromDirectory,
  type NameState,
  type Unfinished,
} from './directory.js';
import { releaseFormerParent } from './flatten.js';
import { refuseFormat1 } from './format1.js';
import { readHeader, snapshotById, type Header, type ParentSpec } from './header.js';
import { headerObject, mapObject, OLD_CHILDREN } from './object-names.js';
import { ObjectState } from './object-states.js';
import { Session } from './session.js';
import { dropPendingSnapshot } from './snapshot-create.js';
import type { Store } from './store.js';
import { addTrashEntry, readTrashEntry, removeTrashEntry, setTrashState } from './trash.js';
import { checkClosed, checkNotMirrored } from './usage.js';

/** `deferred`: clones still need the image, so it is in the trash and will go with the last of them. */
export type RemoveOutcome = 'removed' | 'deferred' | 'absent';

const REMOVALS_AT_ONCE = 64;
/** The clones of one parent that are removed together get in each other's way, but not for long. */
const TRIES_AT_A_BUSY_PARENT = 6;

/** Removes an image, or what an interrupted creation, removal or move to the trash has left under its name. */
export async function removeByName(store: Store, name: string): Promise<RemoveOutcome> {
  for (;;) {
    const found = await readName(store, name);
    // librbd writes the directory entry before the id object, and removes it after.
    const id = found?.id ?? (await lookUp(store, 'dir_get_id', name));
    if (id === undefined) {
      await refuseFormat1(store, name, 'removal');
      return 'absent';
    }
    if (found?.state === 'creating' || found?.state === 'abandoned') {
      if (await abandonCreation(store, name, found)) return 'removed';
    } else {
      const outcome = await tolerate(removeWhole(store, name, id, found), 'ERESTART');
      if (outcome) return outcome;
    }
  }
}

/** The name is hidden before anything is destroyed and freed last, so a retry finds it and repeats the rest. */
export async function removeWhole(
  store: Store,
  name: string,
  id: string,
  found: NameState | undefined,
): Promise<RemoveOutcome> {
  const removing: Unfinished = { state: 'removing', id };
  const hide = async (): Promise<void> => {
    if (found?.state === 'removing' || (await markName(store, name, found, removing))) return;
    throw new CephError('ERESTART', `the name ${store.label(name)} has changed hands`);
  };
  let gone = await destroy(store, id, store.label(name), hide);
  if (!gone) {
    await addTrashEntry(store, { id, name, source: 'user-parent', state: 'normal', keepSeconds: 0 });
    // Its last clone may have gone just before there was an entry for that clone to find.
    gone = await collectParent(store, id);
  }
  await settleAll([removeFromDirectory(store, name, id), gone ? removeTrashEntry(store, id) : undefined]);
  await freeName(store, name, removing);
  return gone ? 'removed' : 'deferred';
}

/** Clears away an image that was never finished, and so never open. False if another client has got in first. */
export async function abandonCreation(store: Store, name: string, found: Unfinished): Promise<boolean> {
  const abandoned: Unfinished = { state: 'abandoned', id: found.id };
  if (found.state === 'creating' && !(await markName(store, name, found, abandoned))) return false;
  await removeUnused(store, name, found.id);
  await freeName(store, name, abandoned);
  return true;
}

export async function removeUnused(store: Store, name: string, id: string): Promise<void> {
  const header = await tolerate(readHeader(store, id), 'ENOENT');
  if (header?.parent) await releaseParent(store, id, header.parent);
  await settleAll([store.remove(headerObject(id)), store.remove(mapObject(id)), removeFromDirectory(store, name, id)]);
}

/**
 * Removes an image's data, its link to its parent, its header and its object map, in that order: the header leads to
 * all that comes before it. `commit` runs once nothing stands against it. Returns false if clones need the image.
 */
async function destroy(store: Store, id: string, label: string, commit: () => Promise<void>): Promise<boolean> {
  await settleAll([checkClosed(store, id, label), checkNotMirrored(store, id, label)]);
  const session = await tolerate(openSession(store, id, label, true), 'ENOENT');
  if (!session) {
    // A data pool that is missing is ENOENT too, and takes the data with it.
    const header = await tolerate(readHeader(store, id), 'ENOENT');
    if (header) checkRemovable(header, label);
    await commit();
    if (header?.parent) await releaseParent(store, id, header.parent);
    for (const snapshot of header?.snapshots ?? []) await store.remove(mapObject(id, snapshot.id));
  } else {
    try {
      if (!(await destroyOpen(store, session, commit))) return false;
    } finally {
      await session.close({ signal: store.signal });
    }
  }
  await store.remove(headerObject(id));
  await store.remove(mapObject(id));
  return true;
}

async function destroyOpen(store: Store, session: Session, commit: () => Promise<void>): Promise<boolean> {
  const { state, lock, peers } = session;
  const { id, label } = state.target;
  checkRemovable(state.header, label);
  // Taking the lock fences an owner that has lost its watch but could still write.
  if (!(await lock.tryAcquire(store.signal)))
    throw new CephError('EBUSY', `image ${label} is in use by ${lock.holder}`);
  await checkClosed(store, id, label, peers.self.cookie);
  checkRemovable(state.header, label);
  await commit();

  for (const snapshot of state.header.snapshots) {
    const removed = session.tasks.run({ op: 'removeSnapshot', name: snapshot.name, scope: snapshot }, store.signal);
    await tolerate(removed, 'EBUSY', 'ENOENT');
  }
  const { header, reader } = state.view;
  if (header.snapshots.length > 0) return false;

  const options = { snapContext: header.snapContext, signal: store.signal };
  await forEachLimited(possibleObjects(session), REMOVALS_AT_ONCE, (object) =>
    tolerate(reader.dataPool.remove(reader.objectName(object), options), 'ENOENT'),
  );
  await dropPendingSnapshot(store, header, reader.dataPool);
  await releaseFormerParent(store, header, releaseParent);
  if (header.parent) await releaseParent(store, id, header.parent);
  return true;
}

function* possibleObjects({ state: { header, objectMap } }: Session): Generator<number> {
  const count = header.layout.objectCount(header.size);
  for (let object = 0; object < count; object++) {
    if (objectMap.get(object) !== ObjectState.absent) yield object;
  }
}

function checkRemovable({ snapshots, inGroup }: Header, label: string): void {
  const kept = snapshots.filter(({ kind }) => kind !== 'trash').map(({ name }) => name);
  if (kept.length > 0) throw new CephError('ENOTEMPTY', `image ${label} has snapshots: ${kept.join(', ')}`);
  if (inGroup) throw new CephError('EMLINK', `image ${label} belongs to a group`);
}

function openSession(store: Store, id: string, label: string, keep: boolean): Promise<Session> {
  return Session.open(store, { id, label, snapshot: undefined, readOnly: false, lockPolicy: { keep }, releaseParent });
}

/** Each step is safe to repeat, and runs whether or not the one before it found anything to do. */
export async function releaseParent(childStore: Store, childId: string, parent: ParentSpec): Promise<void> {
  const { poolId, namespace, imageId, snapId } = parent;
  const store = await tolerate(childStore.inPool(poolId, namespace), 'ENOENT');
  if (!store) return;
  try {
    await store.change(headerObject(imageId), 'child_detach', childInput(snapId, childSpecOf(childStore, childId)));
  } catch (error) {
    if (!hasCode(error, 'ENOENT')) throw error;
    const format1 = childStore.change(OLD_CHILDREN, 'remove_child', (input) =>
      input.u64(poolId).string(imageId).u64(snapId).string(childId),
    );
    await tolerate(format1, 'ENOENT');
  }

  try {
    await removeSpentSnapshot(store, imageId, snapId);
    await collectParent(store, imageId);
  } catch (error) {
    // The child is free. Its removal must not fail for ever over a parent that we may not, or cannot, change.
    if (!hasCode(error, 'EPERM', 'EACCES', 'EROFS', 'ENOTSUP', 'EBUSY', 'EMLINK')) throw error;
    store.log.warn({ image: store.label(imageId), err: error }, 'cannot remove a parent that no clone needs any more');
  }
}

async function removeSpentSnapshot(store: Store, id: string, snapId: bigint): Promise<void> {
  const header = await tolerate(readHeader(store, id), 'ENOENT');
  const snapshot = header && snapshotById(header, snapId);
  if (snapshot?.kind !== 'trash' || snapshot.childCount > 0) return;
  const session = await tolerate(openSession(store, id, store.label(id), false), 'ENOENT');
  try {
    const removed = session?.tasks.run({ op: 'removeSnapshot', name: snapshot.name, scope: snapshot }, store.signal);
    if (removed) await tolerate(removed, 'ENOENT');
  } finally {
    await session?.close({ signal: store.signal });
  }
}

/** Removes an image that is in the trash only for its clones' sake, if it has none left. Returns whether it is gone. */
async function collectParent(store: Store, id: string): Promise<boolean> {
  const backoff = new Backoff(100, 2000);
  for (let tries = 1; ; tries++) {
    const [entry, header] = await Promise.all([readTrashEntry(store, id), tolerate(readHeader(store, id), 'ENOENT')]);
    if (!entry) return !header;
    const collectable = entry.source === 'user-parent' && (entry.state === 'normal' || entry.state === 'removing');
    if (!collectable || entry.keptUntil.getTime() > Date.now()) return false;
    if (header?.snapshots.some(({ kind, childCount }) => kind !== 'trash' || childCount > 0)) return false;
    try {
      return await destroyTrashed(store, id, store.label(entry.name));
    } catch (error) {
      if (!hasCode(error, 'EBUSY') || tries === TRIES_AT_A_BUSY_PARENT) throw error;
    }
    await sleep(backoff.next() * 2 * Math.random(), `image ${store.label(entry.name)} to be closed`, store.signal);
  }
}

/** The entry says `removing`, so that the image cannot be restored, and goes last. */
export async function destroyTrashed(store: Store, id: string, label: string): Promise<boolean> {
  const commit = (): Promise<void> => tolerate(setTrashState(store, id, 'normal', 'removing'), 'ENOENT');
  const gone = await destroy(store, id, label, commit);
  await (gone ? removeTrashEntry(store, id) : setTrashState(store, id, 'removing', 'normal'));
  return gone;
}
