/** Writing, appending and allocating. */
import { Operation } from '../../rados/index.js';
import { EMPTY } from '../../encoding/encoder.js';
import { CephError, hasCode, tolerate } from '../../support/errors.js';
import { later, now } from '../cache/time.js';
import { fetchAttributes, refresh } from '../ops/attributes.js';
import { checkQuota, isQuotaNear } from '../ops/quota.js';
import { Cap, NOT_INLINE } from '../wire/constants.js';
import type { OpenFile } from './open-file.js';
import { pieceAt } from './striping.js';

/** Runs `action` with the right to write up to `end`. The inode's lock must be held already. */
async function withWriteCap<T>(handle: OpenFile, end: number, action: () => T | Promise<T>): Promise<T> {
  const { client, inode, state, caller } = handle;
  if (end > inode.size) {
    if (end > client.mds.map.maxFileSize)
      throw new CephError('EFBIG', `files end at ${client.mds.map.maxFileSize} bytes`);
    const checking = checkQuota(client, inode, { size: end });
    if (checking) await checking;
  }
  if (inode.inlineVersion !== NOT_INLINE) await fetchAttributes(client, inode, Cap.Fs | Cap.Fr, caller);
  const acquiring = state.acquire(Cap.Fw, end, handle);
  if (acquiring) await acquiring;
  try {
    const preparing = state.objects.prepare();
    if (preparing) await preparing;
    if (inode.inlineVersion !== NOT_INLINE) await moveInlineData(handle);
    else if (state.leavingInline) await state.leavingInline;
    assertStillWriter(handle);
    return await action();
  } finally {
    state.release(Cap.Fw);
  }
}

function assertStillWriter({ inode }: OpenFile): void {
  if (!inode.realm || inode.version === 0)
    throw new CephError('ENOTCONN', `the capabilities for ${inode.toString()} are gone`);
}

function assertSpace({ state, inode }: OpenFile): void {
  if (state.objects.isFull) throw new CephError('ENOSPC', `the pool of ${inode.toString()} is full`);
}

/** The version guard stops us from overwriting what another client has moved there, and since changed. */
async function moveInlineData(handle: OpenFile): Promise<void> {
  const { client, inode, state } = handle;
  const { inlineData, inlineVersion } = inode;
  if (inlineData.length > 0) {
    const move = new Operation()
      .compareXattr('inline_version', 'greater', inlineVersion)
      .write(0, inlineData, state.objects.truncation(0))
      .setXattr('inline_version', `${inlineVersion}`);
    await state.objects.operate(0, new Operation().create());
    await tolerate(state.objects.operate(0, move), 'ECANCELED');
    assertStillWriter(handle);
  }
  inode.inlineVersion = NOT_INLINE;
  inode.inlineData = EMPTY;
  client.reporter.markDirty(inode, Cap.Fw);
  // Until the MDS has this, the file is its inline data, whatever we write to the objects.
  await (state.leavingInline = client.reporter.saveAttributes(inode)).finally(() => (state.leavingInline = undefined));
}

/** The size goes first, because marking the capability dirty may send it. */
function noteWritten(handle: OpenFile, end: number): void {
  const { client, inode } = handle;
  assertStillWriter(handle);
  const grew = end > inode.size;
  if (grew) inode.size = end;
  inode.mtime = now();
  inode.ctime = later(inode.ctime, inode.mtime);
  client.reporter.markDirty(inode, Cap.Fw);
  // The MDS raises our limit, and counts us against quotas, by the size that we report.
  const halfUsed = inode.size * 2 >= inode.maxSize + inode.reportedSize;
  if (grew && (halfUsed || isQuotaNear(inode))) client.reporter.check(inode, 'flush');
}

async function writeThrough({ state }: OpenFile, offset: number, data: Buffer): Promise<void> {
  const end = offset + data.length;
  state.cache.bypass(offset, end);
  try {
    await state.objects.write([{ offset, data }]);
  } finally {
    state.cache.dropClean(offset, end);
  }
}

function store(handle: OpenFile, offset: number, data: Buffer, direct: boolean): Promise<void> | void {
  const { client, inode, state } = handle;
  const end = offset + data.length;
  assertSpace(handle);
  if (direct || !(inode.issued & Cap.Fb) || inode.pendingSnapshot || !client.options.budget.admits(data.length)) {
    return writeThrough(handle, offset, data).then(() => noteWritten(handle, end));
  }
  state.cache.write(offset, data);
  noteWritten(handle, end);
}

/** Holds back a writer that is faster than the cluster. */
async function awaitRoom({ client, state }: OpenFile, length: number): Promise<void> {
  const { cache } = state;
  while ((cache.isCongested || !client.options.budget.admits(length)) && cache.oldestWriteBack)
    await cache.oldestWriteBack;
}

/** Keeps `data`. */
export async function write(handle: OpenFile, offset: number, data: Buffer, direct: boolean): Promise<void> {
  const { lock } = handle.state;
  if (!direct) await awaitRoom(handle, data.length);
  const locking = lock.acquire(false);
  if (locking) await locking;
  try {
    await withWriteCap(handle, offset + data.length, () => store(handle, offset, data, direct));
  } finally {
    lock.release();
  }
}

/** Writes at the end of the file, and returns where that was. */
export async function append(handle: OpenFile, data: Buffer, direct: boolean): Promise<number> {
  const { client, inode, state, caller } = handle;
  if (!direct) await awaitRoom(handle, data.length);
  return state.lock.exclusively(async () => {
    // Where the file ends at the least, if we cannot have it to ourselves.
    let shared: { end: number; truncateSequence: number } | undefined;
    for (;;) {
      const offset = Math.max(inode.size, shared?.end ?? 0);
      const outcome = await withWriteCap(handle, offset + data.length, async () => {
        if (shared?.truncateSequence !== inode.truncateSequence) shared = undefined;
        if (offset !== Math.max(inode.size, shared?.end ?? 0)) return 'again';
        if (inode.issued & Cap.Fx) await store(handle, offset, data, direct);
        else if (!shared) return 'ask';
        else if ((shared.end = await appendAmongOthers(handle, offset, data)) !== 0) return 'again';
        return 'done';
      });
      if (outcome === 'done') return offset;
      if (outcome !== 'ask') continue;
      await fetchAttributes(client, inode, Cap.Fs, caller);
      shared = { end: 0, truncateSequence: inode.truncateSequence };
    }
  });
}

const APPEND_MARK = 'cephlet.append';

/**
 * Two clients may both have learned the same size. So the object in which an append starts records where it ends, and
 * a write goes through only if that mark has not moved. Returns 0 on success, else the offset at which to try again.
 */
async function appendAmongOthers(handle: OpenFile, offset: number, data: Buffer): Promise<number> {
  const { inode, state } = handle;
  const { objects } = state;
  const end = offset + data.length;
  const { object, objectOffset, length } = pieceAt(inode.layout, offset, end);
  assertSpace(handle);
  for (;;) {
    const query = new Operation();
    const xattrs = query.getXattrs();
    try {
      await objects.operate(object, query);
    } catch (error) {
      if (!hasCode(error, 'ENOENT')) throw error;
      await objects.operate(object, new Operation().create());
      continue;
    }
    const mark = xattrs.value.get(APPEND_MARK) ?? EMPTY;
    const [sequence, taken = 0] = mark.toString().split(':').map(Number);
    if (sequence === inode.truncateSequence && taken > offset) return taken;

    const claim = new Operation()
      .compareXattr(APPEND_MARK, 'equal', mark)
      .setXattr(APPEND_MARK, `${inode.truncateSequence}:${end}`)
      .write(objectOffset, data.subarray(0, length), objects.truncation(object));
    state.cache.bypass(offset, end);
    try {
      await objects.operate(object, claim);
    } catch (error) {
      if (hasCode(error, 'ECANCELED')) continue;
      throw error;
    }
    await writeThrough(handle, offset + length, data.subarray(length));
    state.cache.dropClean(offset, end);
    noteWritten(handle, end);
    return 0;
  }
}

export interface Allocation {
  offset: number;
  length: number;
  /** Make the range read as zeros, and free its space. */
  zero: boolean;
  keepSize: boolean;
}

/** RADOS reserves nothing, so allocating only sets the size. */
export async function allocate(handle: OpenFile, { offset, length, zero, keepSize }: Allocation): Promise<void> {
  const { client, inode, state, caller } = handle;
  const end = offset + length;
  await state.lock.exclusively(async () => {
    await refresh(client, inode, Cap.Fs, caller);
    const grows = !keepSize && end > inode.size;
    if (!grows && !zero) return;
    await withWriteCap(handle, grows ? end : 0, async () => {
      if (grows) assertSpace(handle);
      const holeEnd = Math.min(end, inode.size);
      if (zero && offset < holeEnd) {
        state.cache.bypass(offset, holeEnd);
        await state.objects.punch(offset, holeEnd).finally(() => state.cache.dropClean(offset, holeEnd));
      }
      noteWritten(handle, grows ? end : 0);
    });
    // No object shows the new size, so the MDS could not recover it.
    if (grows) await client.reporter.save(inode);
  });
}
