import { NO_SNAPSHOT } from '../rados/index.js';
import { CephError, hasCode, tolerate } from '../support/errors.js';
import { settleAll } from '../support/parallel.js';
import { childInput, readChildren } from './children.js';
import { snapshotById, type SnapshotInfo } from './header.js';
import { betweenWrites, inTurn, type Maintenance } from './maintenance.js';
import { flagInvalid, loadMap, MAP_FAULTS, updateSnapshotMap } from './object-map.js';
import { headerObject, mapObject } from './object-names.js';
import type { Input } from './store.js';

/**
 * The snapshot moves to the trash first, where it can gain no more clones, and stays there if it has any. Otherwise
 * its entry in the header goes last, so a retry finds it in the trash and repeats the other steps.
 */
export function removeSnapshot(maintenance: Maintenance, kind: 'user' | 'trash', name: string): Promise<void> {
  const { state, peers } = maintenance;
  return inTurn(maintenance, async () => {
    const label = `${state.target.label}@${name}`;
    const found = state.header.snapshots.find((snapshot) => snapshot.kind === kind && snapshot.name === name);
    if (!found) throw new CephError('ENOENT', `snapshot ${label} does not exist`);
    if (kind === 'user') {
      await state.store
        .change(headerObject(state.target.id), 'snapshot_trash_add', (input) => input.u64(found.id))
        .catch((error: unknown) => {
          if (hasCode(error, 'EBUSY')) throw new CephError('EBUSY', `snapshot ${label} is protected`);
          if (!hasCode(error, 'EEXIST')) throw error;
        });
    }
    // Whoever has it open stops reading before its data goes.
    await settleAll([peers.announceHeader(), state.refresh()]);
    const snapshot = snapshotById(state.header, found.id);
    if (!snapshot) return;
    if (snapshot.childCount === 0 || !(await hasLiveChildren(maintenance, snapshot)))
      await purge(maintenance, snapshot);
    else if (kind === 'trash') throw new CephError('EBUSY', `snapshot ${label} still has clones`);
  });
}

/** A clone whose pool has been deleted never gets to detach itself. */
async function hasLiveChildren({ state: { store, target } }: Maintenance, snapshot: SnapshotInfo): Promise<boolean> {
  let live = false;
  for (const child of await readChildren(store, target.id, snapshot.id)) {
    if (await tolerate(store.inPool(child.poolId, child.namespace), 'ENOENT')) live = true;
    else
      await tolerate(store.change(headerObject(target.id), 'child_detach', childInput(snapshot.id, child)), 'ENOENT');
  }
  return live;
}

async function purge(maintenance: Maintenance, snapshot: SnapshotInfo): Promise<void> {
  const { state, peers, releaseParent } = maintenance;
  const { store, header, view } = state;
  const inheritors = [header, ...header.snapshots].filter(({ overlap }) => overlap !== undefined);
  if (header.parent && inheritors.every(({ id }) => id === snapshot.id)) {
    await releaseParent(store, header.id, header.parent);
  }
  // An object that is written in the meantime is at worst cloned for a snapshot that the OSD knows to be gone.
  await tolerate(view.reader.dataPool.releaseSnapshotId(snapshot.id, { signal: store.signal }), 'ENOENT');
  await betweenWrites(maintenance, async () => {
    if (header.features.includes('fast-diff')) await passOnChanges(maintenance, snapshot);
    if (header.features.includes('object-map')) await store.remove(mapObject(header.id, snapshot.id));
    const removed = store.change(headerObject(header.id), 'snapshot_remove', (input) => input.u64(snapshot.id));
    await tolerate(removed, 'ENOENT');
  });
  await peers.announceHeader();
}

/** Objects that changed in this snapshot now count as changed in the revision after it. */
async function passOnChanges({ state }: Maintenance, snapshot: SnapshotInfo): Promise<void> {
  const { store, header, objectMap } = state;
  const next = header.snapshots.find(({ id }) => id > snapshot.id);
  if (!(next ?? header).objectMapValid) return;
  let input: Input;
  try {
    if (!snapshot.objectMapValid) throw new CephError('EINVAL', 'the object map of the snapshot before is invalid');
    const bytes = await loadMap(store, header.id, snapshot.id);
    input = (encoder) => encoder.raw(bytes);
  } catch (error) {
    if (!hasCode(error, ...MAP_FAULTS)) throw error;
    // A map that is gone was passed on by an earlier try.
    if (!hasCode(error, 'ENOENT')) await flagInvalid(store, header, next?.id ?? NO_SNAPSHOT, error);
    return;
  }
  if (next) await updateSnapshotMap(store, header, next.id, 'object_map_snap_remove', input);
  else await objectMap.rewrite('object_map_snap_remove', input);
}
