import { constants } from 'node:os';
import { Decoder } from '../encoding/decoder.js';
import type { Pool } from '../rados/index.js';
import { CephError, hasCode, tolerate } from '../support/errors.js';
import { snapshotById, userSnapshot, type Header } from './header.js';
import { betweenWrites, inTurn, type Maintenance } from './maintenance.js';
import { addMetadataChanges, noteChange, updateMetadata } from './metadata.js';
import { headerObject, mapObject } from './object-names.js';
import { SnapshotFlag, type RequestId } from './peer-messages.js';
import type { EarlySnapshotId } from './snapshot-id.js';
import { encodeSnapshotScope } from './snapshot-scope.js';
import { addChange, encodeInput, type Store } from './store.js';

/** Together these outlast the watch of a client that has died. */
const QUIESCE_ATTEMPTS = 10;

/**
 * The header gains the snapshot only when its object map is there, so a snapshot that a retry finds is whole. Before
 * that a note names the id, by which the next snapshot or the image's removal clears up.
 */
export function createSnapshot(
  maintenance: Maintenance,
  name: string,
  flags: number,
  earlyId?: EarlySnapshotId,
): Promise<void> {
  const { state } = maintenance;
  return inTurn(maintenance, async () => {
    for (;;) {
      if (userSnapshot(state.header, name)) {
        throw new CephError('EEXIST', `snapshot ${state.target.label}@${name} exists already`);
      }
      const { store, header, view } = state;
      const { dataPool } = view.reader;
      await dropPendingSnapshot(store, header, dataPool);
      // This takes a round of the monitors, which writes need not wait for.
      const id = (await earlyId?.take(dataPool)) ?? (await dataPool.allocateSnapshotId({ signal: store.signal }));
      try {
        return await quiesced(maintenance, flags, () => takeSnapshot(maintenance, name, id));
      } catch (error) {
        if (state.failure) throw error;
        if (!snapshotById(state.header, id)) await dataPool.releaseSnapshotId(id, { signal: store.signal });
        // Without an exclusive lock, another client may have got in first with a later id.
        if (!hasCode(error, 'ESTALE')) throw error;
      }
    }
  });
}

async function takeSnapshot(maintenance: Maintenance, name: string, id: bigint): Promise<void> {
  const { state, peers } = maintenance;
  const { store, objectMap } = state;
  await betweenWrites(maintenance, async () => {
    const { header } = state;
    const mapped = objectMap.valid;
    if (mapped) {
      const [content] = await Promise.all([
        store.pool.query(mapObject(header.id), (operation) => operation.readAll(), { signal: store.signal }),
        updateMetadata(
          store,
          header.id,
          noteChange(
            'pending-snapshot',
            encodeInput((input) => input.u64(id)),
          ),
        ),
      ]);
      await store.send(mapObject(header.id, id), (operation) => operation.writeFull(content));
    }
    await store.send(headerObject(header.id), (operation) => {
      addChange(operation, 'snapshot_add', (input) =>
        encodeSnapshotScope(input.string(name).u64(id), { kind: 'user' }),
      );
      addMetadataChanges(operation, noteChange('pending-snapshot', undefined));
    });
    // If this never happens, fast-diff reports objects as changed that are not.
    if (header.features.includes('fast-diff')) await objectMap.rewrite('object_map_snap_add');
  });
  await peers.announceHeader();
}

/** Removes what an interrupted snapshot left. Only the owner of the lock may call it. */
export async function dropPendingSnapshot(store: Store, header: Header, dataPool: Pool): Promise<void> {
  const note = header.notes['pending-snapshot'];
  if (!note) return;
  const id = new Decoder(note).bigU64();
  if (snapshotById(header, id)) return;
  await store.remove(mapObject(header.id, id));
  await tolerate(dataPool.releaseSnapshotId(id, { signal: store.signal }), 'ENOENT');
}

/** Has the other clients finish their writes, and hold new ones back until `work` is done. */
async function quiesced(maintenance: Maintenance, flags: number, work: () => Promise<void>): Promise<void> {
  if (flags & SnapshotFlag.skipQuiesce) return work();
  const request = maintenance.peers.newRequest();
  try {
    const refusal = await quiesce(maintenance, request);
    if (refusal && !(flags & SnapshotFlag.ignoreQuiesceError)) throw refusal;
    await work();
  } finally {
    await maintenance.peers.tell({ op: 'unquiesce', request });
  }
}

async function quiesce({ state, peers, lock }: Maintenance, request: RequestId): Promise<Error | undefined> {
  const action = `quiescing image ${state.target.label} for a snapshot`;
  for (let attempt = 1; ; attempt++) {
    const { results, silent } = await peers.ask({ op: 'quiesce', request });
    const refusal = results.find((result) => result < 0 && result !== -constants.errno.EOPNOTSUPP);
    if (refusal !== undefined) return CephError.fromResult(refusal, action);
    // While we own the lock, a client that does not answer is not writing either.
    if (silent.length === 0 || lock.owned) return undefined;
    if (attempt === QUIESCE_ATTEMPTS)
      return new CephError('ETIMEDOUT', `${action}: no answer from ${silent.join(', ')}`);
  }
}
