import { tolerate } from '../support/errors.js';
import { forEachLimited } from '../support/parallel.js';
import { checkUsable } from './features.js';
import { readHeader } from './header.js';
import { ObjectState } from './object-states.js';
import { dataPoolOf, loadStates, Reader } from './reader.js';
import type { Store } from './store.js';

export interface Range {
  offset: number;
  length: number;
}

const STATS_AT_ONCE = 64;

/** Asks the object map, or else the OSDs about each object. */
export async function allocatedExtents(store: Store, id: string, label: string): Promise<Range[]> {
  const header = await readHeader(store, id);
  checkUsable(label, header.features, 'read');
  const { layout, size, overlap = 0 } = header;
  const [dataPool, states] = await Promise.all([dataPoolOf(store, header), loadStates(store, header)]);
  const reader = new Reader(dataPool, header, undefined, undefined, states);

  const found: Range[] = overlap > 0 ? [{ offset: 0, length: overlap }] : [];
  await forEachLimited(layout.extents(overlap, size - overlap), STATS_AT_ONCE, async ({ object, offset, length }) => {
    const exists = states
      ? states.get(object) !== ObjectState.absent
      : await tolerate(dataPool.stat(reader.objectName(object), { signal: store.signal }), 'ENOENT');
    if (!exists) return;
    const start = layout.imageOffset(object, offset);
    found.push({ offset: start, length: layout.imageOffset(object, offset + length - 1) + 1 - start });
  });
  return merge(found);
}

function merge(ranges: Range[]): Range[] {
  const merged: Range[] = [];
  for (const { offset, length } of ranges.sort((a, b) => a.offset - b.offset)) {
    const last = merged.at(-1);
    if (last && offset <= last.offset + last.length) last.length = Math.max(last.length, offset + length - last.offset);
    else merged.push({ offset, length });
  }
  return merged;
}
