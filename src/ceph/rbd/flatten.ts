import { Decoder } from '../encoding/decoder.js';
import { forEachLimited } from '../support/parallel.js';
import { decodeParentSpec, encodeParentSpec, type Header } from './header.js';
import { betweenWrites, checkStillOwner, inTurn, type Maintenance, type ParentReleaser } from './maintenance.js';
import { addMetadataChanges, noteChange, updateMetadata } from './metadata.js';
import { headerObject } from './object-names.js';
import { addChange, encodeInput, type Store } from './store.js';

/** Fewer than the writer allows, which leaves room for the copy-ups of writes. */
const COPIES_AT_ONCE = 8;

/**
 * Copies up every object, then drops the parent, and tells the parent last: no client ever reads from a parent that
 * may be gone. A retry skips the objects that exist, and after the header has changed goes by the note left in it.
 */
export async function flatten(maintenance: Maintenance): Promise<void> {
  const { state, peers, releaseParent } = maintenance;
  const { reader } = state.view;
  await reader.parent?.load();
  await forEachLimited(reader.layout.extents(0, reader.overlap), COPIES_AT_ONCE, async (extent) => {
    if (!reader.inheritsHole(extent)) await copyUp(maintenance, extent.object);
  });

  await inTurn(maintenance, async () => {
    const { id, parent, overlap } = state.header;
    if (parent && overlap !== undefined) {
      const note = noteChange(
        'former-parent',
        encodeInput((input) => encodeParentSpec(input, parent)),
      );
      await betweenWrites(maintenance, () =>
        state.store.send(headerObject(id), (operation) =>
          addMetadataChanges(addChange(operation, 'parent_detach'), note),
        ),
      );
    }
    await peers.announceHeader();
  });
  await releaseFormerParent(state.store, state.header, releaseParent);
}

/** Takes its turn as a write does, so that snapshots and the lock's handover need not wait for the whole image. */
async function copyUp(maintenance: Maintenance, object: number): Promise<void> {
  const { state } = maintenance;
  while (state.paused && !state.failure)
    await state.changed.until(() => !state.paused || !!state.failure, 'writes to resume');
  checkStillOwner(maintenance);
  state.beginWrite();
  try {
    await state.view.writer.copyUp(object);
  } finally {
    state.endWrite();
  }
}

export async function releaseFormerParent(store: Store, header: Header, releaseParent: ParentReleaser): Promise<void> {
  const note = header.notes['former-parent'];
  if (!note) return;
  // Without deep-flatten, snapshots keep the parent. It is released with the last of them.
  if (!header.parent) await releaseParent(store, header.id, decodeParentSpec(new Decoder(note)));
  await updateMetadata(store, header.id, noteChange('former-parent', undefined));
}
