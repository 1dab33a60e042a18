/**
 * Writing, appending and allocating. The caller holds the inode's lock for the range. A write is buffered only under
 * Fb, and only where nothing is known that would keep it from being stored. All else goes to the OSDs, after whatever
 * is buffered for its range. The counterparts are `ceph_write_iter` and `ceph_fallocate` in the kernel.
 */
import { EMPTY } from '../../encoding/encoder.js';
import { Operation } from '../../rados/index.js';
import { CephError, hasCode, tolerate } from '../../support/errors.js';
import { later, now } from '../cache/time.js';
import { fetchAttributes, refresh } from '../ops/attributes.js';
import { checkQuota, isQuotaNear } from '../ops/quota.js';
import { Cap, NOT_INLINE } from '../wire/constants.js';
import type { Handle } from './file-state.js';
import { capsGone } from './objects.js';
import { pieceAt } from './striping.js';

/** How a change reaches RADOS. A `hole` needs no space there. */
type Route = 'buffered' | 'direct' | 'hole';

/** Fails once the session under which a change began is lost: another client may have had the file since. */
type AssertWriter = () => void;

/** Runs `action` with the right to write up to `end`. */
async function withWriteCap<T>(
  handle: Handle,
  end: number,
  route: Route,
  action: (assertWriter: AssertWriter) => T | Promise<T>,
): Promise<T> {
  const { client, inode, state, caller } = handle;
  if (end > inode.size) {
    if (end > client.mds.map.maxFileSize)
      throw new CephError('EFBIG', `files end at ${client.mds.map.maxFileSize} bytes`);
    const checking = checkQuota(client, inode, { size: end });
    if (checking) await checking;
  }
  if (inode.inlineVersion !== NOT_INLINE)
    await state.waitingForMds(fetchAttributes(client, inode, Cap.Fs | Cap.Fr, caller));
  const acquiring = state.acquire(Cap.Fw, end, handle);
  if (acquiring) await acquiring;
  const cancelled = state.objects.writesCancelled;
  const assertWriter = (): void => {
    if (cancelled.aborted || !inode.caps.realm || inode.version === 0) throw capsGone(inode);
  };
  try {
    const preparing = state.objects.prepare();
    if (preparing) await preparing;
    if (route !== 'hole' || inode.inlineVersion !== NOT_INLINE) state.objects.assertSpace();
    const checking = route === 'buffered' && state.objects.checkWritable();
    if (checking) await checking;
    assertWriter();
    if (inode.inlineVersion !== NOT_INLINE) await moveInlineData(handle, assertWriter);
    else if (state.leavingInline) await state.leavingInline;
    assertWriter();
    return await action(assertWriter);
  } finally {
    state.release(Cap.Fw);
  }
}

/** The version guard stops us from overwriting what another client has moved there, and since changed. */
async function moveInlineData(handle: Handle, assertWriter: AssertWriter): Promise<void> {
  const { client, inode, state } = handle;
  const { inlineData, inlineVersion } = inode;
  if (inlineData.length > 0) {
    const move = new Operation()
      .compareXattr('inline_version', 'greater', inlineVersion)
      .write(0, inlineData, state.objects.truncation(0))
      .setXattr('inline_version', `${inlineVersion}`);
    await state.objects.operate(0, new Operation().create());
    await tolerate(state.objects.operate(0, move), 'ECANCELED');
    assertWriter();
  }
  inode.inlineVersion = NOT_INLINE;
  inode.inlineData = EMPTY;
  client.flusher.markDirty(inode, Cap.Fw);
  // Until the MDS has this, the file is its inline data, whatever we write to the objects.
  await (state.leavingInline = client.flusher.saveAttributes(inode)).finally(() => (state.leavingInline = undefined));
}

/** The size goes first, because marking the capability dirty may send it. */
function noteWritten(handle: Handle, end: number): void {
  const { client, inode } = handle;
  const grew = end > inode.size;
  if (grew) inode.size = end;
  inode.mtime = now();
  inode.ctime = later(inode.ctime, inode.mtime);
  client.flusher.markDirty(inode, Cap.Fw);
  // The MDS raises our limit, and counts us against quotas, by the size that we report.
  const halfUsed = inode.size * 2 >= inode.caps.maxSize + inode.reportedSize;
  if (grew && (halfUsed || isQuotaNear(inode))) client.flusher.check(inode, 'flush');
}

/** Changes a range in RADOS, and records that the file is then at least `size` bytes long. */
async function bypassCache(
  handle: Handle,
  { start, end, size = end }: { start: number; end: number; size?: number },
  assertWriter: AssertWriter,
  change: () => Promise<void>,
): Promise<void> {
  await handle.state.cache.bypass(start, end, () => {
    assertWriter();
    return change();
  });
  assertWriter();
  noteWritten(handle, size);
}

function store(
  handle: Handle,
  offset: number,
  data: Buffer,
  direct: boolean,
  assertWriter: AssertWriter,
): Promise<void> | void {
  const { client, inode, state } = handle;
  const end = offset + data.length;
  if (
    direct ||
    !(inode.caps.issued & Cap.Fb) ||
    inode.caps.pendingSnapshot ||
    !client.options.budget.admits(data.length)
  ) {
    return bypassCache(handle, { start: offset, end }, assertWriter, () => state.objects.write([{ offset, data }]));
  }
  state.cache.write(offset, data);
  noteWritten(handle, end);
}

/** Holds back a writer that is faster than the cluster. */
async function awaitRoom({ client, state }: Handle, length: number): Promise<void> {
  const { cache } = state;
  while ((cache.isCongested || !client.options.budget.admits(length)) && cache.oldestWriteBack)
    await cache.oldestWriteBack;
}

/** Keeps `data`. */
export async function write(handle: Handle, offset: number, data: Buffer, direct: boolean): Promise<void> {
  if (!direct) await awaitRoom(handle, data.length);
  await withWriteCap(handle, offset + data.length, direct ? 'direct' : 'buffered', (assertWriter) =>
    store(handle, offset, data, direct, assertWriter),
  );
}

/** Writes at the end of the file, and returns where that was. */
export async function append(handle: Handle, data: Buffer, direct: boolean): Promise<number> {
  const { client, inode, state, caller } = handle;
  if (!direct) await awaitRoom(handle, data.length);
  // Where the file ends at the least, if we cannot have it to ourselves.
  let shared: { end: number; truncateSequence: number } | undefined;
  for (;;) {
    const offset = Math.max(inode.size, shared?.end ?? 0);
    const route = direct ? 'direct' : 'buffered';
    const outcome = await withWriteCap(handle, offset + data.length, route, async (assertWriter) => {
      if (shared?.truncateSequence !== inode.truncateSequence) shared = undefined;
      if (offset !== Math.max(inode.size, shared?.end ?? 0)) return 'again';
      if (inode.caps.issued & Cap.Fx) await store(handle, offset, data, direct, assertWriter);
      else if (!shared) return 'ask';
      else if ((shared.end = await appendAmongOthers(handle, offset, data, assertWriter)) !== 0) return 'again';
      return 'done';
    });
    if (outcome === 'done') return offset;
    if (outcome !== 'ask') continue;
    await state.waitingForMds(fetchAttributes(client, inode, Cap.Fs, caller));
    shared = { end: 0, truncateSequence: inode.truncateSequence };
  }
}

const APPEND_MARK = 'cephlet.append';

/**
 * Two clients may both have learned the same size. So the object in which an append starts records where it ends, and
 * a write goes through only if that mark has not moved. Returns 0 on success, else the offset at which to try again.
 */
async function appendAmongOthers(
  handle: Handle,
  offset: number,
  data: Buffer,
  assertWriter: AssertWriter,
): Promise<number> {
  const { inode, state } = handle;
  const { objects } = state;
  const end = offset + data.length;
  const { object, objectOffset, length } = pieceAt(inode.layout, offset, end);
  for (;;) {
    const query = new Operation();
    const xattrs = query.getXattrs();
    try {
      await objects.operate(object, query);
    } catch (error) {
      if (!hasCode(error, 'ENOENT')) throw error;
      assertWriter();
      await objects.operate(object, new Operation().create());
      continue;
    }
    const mark = xattrs.value.get(APPEND_MARK) ?? EMPTY;
    const [sequence, taken = 0] = mark.toString().split(':').map(Number);
    if (sequence === inode.truncateSequence && taken > offset) return taken;

    const guardedWrite = new Operation()
      .compareXattr(APPEND_MARK, 'equal', mark)
      .setXattr(APPEND_MARK, `${inode.truncateSequence}:${end}`)
      .write(objectOffset, data.subarray(0, length), objects.truncation(object));
    try {
      await bypassCache(handle, { start: offset, end }, assertWriter, async () => {
        await objects.operate(object, guardedWrite);
        await objects.write([{ offset: offset + length, data: data.subarray(length) }]);
      });
      return 0;
    } catch (error) {
      if (!hasCode(error, 'ECANCELED')) throw error;
    }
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
export async function allocate(handle: Handle, { offset, length, zero, keepSize }: Allocation): Promise<void> {
  const { client, inode, state, caller } = handle;
  const end = offset + length;
  const refreshing = refresh(client, inode, Cap.Fs, caller);
  if (refreshing) await state.waitingForMds(refreshing);
  const grows = !keepSize && end > inode.size;
  if (!grows && !zero) return;
  // The MDS recovers a size from the objects. Once the last byte is in a hole, none of them shows it.
  if (zero && end >= inode.size && inode.caps.unsaved & Cap.Fw) await client.flusher.save(inode);
  await withWriteCap(handle, grows ? end : 0, grows ? 'direct' : 'hole', async (assertWriter) => {
    const hole = { start: offset, end: Math.min(end, inode.size), size: grows ? end : 0 };
    if (!zero || hole.end <= offset) return noteWritten(handle, hole.size);
    await bypassCache(handle, hole, assertWriter, () => state.objects.punch(offset, hole.end));
  });
  if (grows) await client.flusher.save(inode);
}
