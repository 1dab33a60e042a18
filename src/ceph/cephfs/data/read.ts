/**
 * Reading. A read holds Fr, goes through the cache only under Fc, and takes the file's size once. Inline data is read
 * in place. The counterpart is `ceph_read_iter` in the kernel.
 */
import { fetchAttributes, isFresh } from '../ops/attributes.js';
import { Cap, NOT_INLINE } from '../wire/constants.js';
import type { Handle } from './file-state.js';
import { STREAM_BYTES } from './page-cache.js';

const MIB = 2 ** 20;
const FIRST_WINDOW = MIB / 2;
/** The kernel's own read-ahead arrives slightly out of order. */
const SEQUENTIAL_SLACK = MIB;

/** Reads ahead of one sequential reader, twice as far each time that it has used half. */
export class ReadAhead {
  #expected = 0;
  #began = 0;
  #streak = 0;
  #window = 0;
  #reached = 0;

  /** What a long sequential reader will not come back to. */
  get passed(): [number, number] | undefined {
    const [from, to] = [this.#began + STREAM_BYTES, this.#expected - 2 * SEQUENTIAL_SLACK];
    return from < to ? [from, to] : undefined;
  }

  /** The range to fetch ahead of this read, if any. */
  after(start: number, end: number, largestWindow: number): [number, number] | undefined {
    const sequential = Math.abs(start - this.#expected) <= (this.#window ? SEQUENTIAL_SLACK : 0);
    this.#expected = sequential ? Math.max(end, this.#expected) : end;
    this.#streak = sequential ? this.#streak + 1 : 0;
    if (!sequential) this.#began = start;
    if (!sequential) this.#window = this.#reached = 0;
    if (this.#streak < 2 || this.#reached - end > this.#window / 2) return undefined;
    this.#window = Math.min(Math.max(this.#window * 2, FIRST_WINDOW), largestWindow);
    const from = Math.max(this.#reached, end);
    const unit = Math.min(FIRST_WINDOW * 4, this.#window);
    this.#reached = Math.ceil((end + this.#window) / unit) * unit;
    return [from, this.#reached];
  }
}

/** Short only at the end of the file. The pieces are shared with the cache. */
export async function read(
  handle: Handle & { readAhead: ReadAhead },
  offset: number,
  length: number,
  direct: boolean,
  sizeChecked: boolean,
): Promise<Buffer[]> {
  const { client, inode, state, caller } = handle;
  // Without Fs, others may be making the file longer. That it got shorter, the MDS would have told us.
  const mayHaveGrown = offset + length > inode.size && !(sizeChecked && inode.version > 0);
  if ((mayHaveGrown || !inode.isLive) && !isFresh(inode, Cap.Fs)) {
    await state.waitingForMds(fetchAttributes(client, inode, Cap.Fs, caller));
  }
  if (inode.inlineVersion === 0 || (inode.inlineVersion !== NOT_INLINE && !inode.caps.holds(Cap.Fs | Cap.Fc))) {
    await state.waitingForMds(fetchAttributes(client, inode, Cap.Fs | Cap.Fr, caller));
  }

  const acquiring = state.acquire(Cap.Fr, 0, handle);
  if (acquiring) await acquiring;
  try {
    const preparing = state.objects.prepare();
    if (preparing) await preparing;
    const { size } = inode;
    const end = Math.min(offset + length, size);
    if (end <= offset) return [];
    if (inode.inlineVersion !== NOT_INLINE && inode.inlineData.length > 0) {
      return [Buffer.concat([inode.inlineData.subarray(offset, end)], end - offset)];
    }
    if (direct || (inode.isLive && !(inode.caps.issued & Cap.Fc))) {
      const storing = state.cache.writeBackRange(offset, end);
      if (storing) await storing;
      return await state.objects.readRange(offset, end);
    }
    const pieces = state.cache.read(offset, end);
    const ahead = handle.readAhead.after(offset, end, Math.min(STREAM_BYTES, client.options.budget.limit / 8));
    if (ahead && ahead[0] < size) state.cache.readAhead(ahead[0], Math.min(ahead[1], size));
    const { passed } = handle.readAhead;
    if (passed) state.cache.dropPassed(...passed);
    return await pieces;
  } finally {
    state.release(Cap.Fr);
  }
}
