import type { Operation } from '../rados/index.js';
import { CephError } from '../support/errors.js';
import { headerObject } from './object-names.js';
import { addCall, addChange, type Store } from './store.js';

/** Keys to set, or with undefined to remove. */
export type MetadataChanges = Readonly<Record<string, string | Buffer | undefined>>;

/** librbd leaves keys with this prefix out of a clone. */
export const PRIVATE_PREFIX = '.rbd';
const NOTE_PREFIX = `${PRIVATE_PREFIX}.cephlet/`;

/**
 * Notes are metadata that tell a later call what an interrupted one left to clear up, in hex.
 * - `former-parent`: the ParentSpec of a flattened image whose parent may still count it as a child.
 * - `pending-snapshot`: the id of a snapshot that may have an object map, but is not in the header.
 */
const NOTES = ['former-parent', 'pending-snapshot'] as const;
type Note = (typeof NOTES)[number];
export type Notes = Partial<Record<Note, Buffer>>;

export function addMetadataChanges(operation: Operation, changes: MetadataChanges): void {
  const values: [string, Buffer][] = [];
  for (const [key, value] of Object.entries(changes)) {
    if (key === '') throw new CephError('EINVAL', 'metadata: a key is empty');
    if (value === undefined) addChange(operation, 'metadata_remove', (input) => input.string(key));
    else values.push([key, Buffer.from(value)]);
  }
  if (values.length === 0) return;
  addChange(operation, 'metadata_set', (input) =>
    input.list(values, (_, [key, value]) => input.string(key).blob(value)),
  );
}

/** All the changes or none. */
export async function updateMetadata(store: Store, id: string, changes: MetadataChanges): Promise<void> {
  await store.send(headerObject(id), (operation) => {
    operation.assertExists();
    addMetadataChanges(operation, changes);
  });
}

export async function readMetadata(store: Store, id: string): Promise<[string, Buffer][]> {
  const entries = await store.list(headerObject(id), 'metadata_list', (decoder) => decoder.blob());
  return [...entries].filter(([key]) => !key.startsWith(NOTE_PREFIX));
}

export function noteChange(note: Note, value: Buffer | undefined): MetadataChanges {
  return { [NOTE_PREFIX + note]: value?.toString('hex') };
}

export function addNotesRead(operation: Operation): () => Notes {
  const reply = addCall(operation, 'metadata_list', (input) => input.string(NOTE_PREFIX).u64(NOTES.length));
  return () => {
    const decoder = reply();
    const entries = new Map(decoder.list(() => [decoder.string(), decoder.string()] as const));
    const notes: Notes = {};
    for (const note of NOTES) {
      const hex = entries.get(NOTE_PREFIX + note);
      if (hex !== undefined) notes[note] = Buffer.from(hex, 'hex');
    }
    return notes;
  };
}
