import { CephError } from '../../support/errors.js';
import type { Inode } from '../cache/inode.js';
import { Cap } from '../wire/constants.js';
import type { OpsHost } from './host.js';

/** Throws, once, a loss that happened while no file was open to hear of it. */
export function takeFailure(client: OpsHost, inode: Inode): void {
  const failure = inode.unreportedFailure;
  if (!failure) return;
  inode.unreportedFailure = undefined;
  client.losses.assessRisk(inode);
  throw failure;
}

/** Makes an inode's changes durable. Data that is lost on the way is recorded on the inode, and does not fail this. */
export async function saveInode(client: OpsHost, inode: Inode, dataOnly: boolean): Promise<void> {
  const onlyTimes =
    inode.size === inode.reportedSize &&
    !inode.caps.flushes &&
    !(inode.caps.dirty & Cap.Fx) &&
    !inode.caps.pendingSnapshot;
  // Side by side: a size that is durable before its data shows zeros after a crash, as an unsynced write may.
  await Promise.all([
    inode.file?.cache.writeBack(),
    dataOnly && onlyTimes ? undefined : client.flusher.save(inode),
    client.requests.journaled(inode),
  ]);
  await inode.caps.writerCheck;
}

export async function syncInode(client: OpsHost, inode: Inode, dataOnly: boolean): Promise<void> {
  try {
    await saveInode(client, inode, dataOnly);
  } finally {
    takeFailure(client, inode);
  }
}

/** Makes everything durable, and returns the inodes that have lost changes without anybody having been told. */
export async function syncAll(client: OpsHost): Promise<Inode[]> {
  const inodes = Array.from(client.inodes.all());
  const unwritten = inodes.flatMap(({ file }) => (file?.cache.hasUnwritten ? [file.cache.writeBack()] : []));
  await Promise.all(unwritten);
  // Each failure that loses something is recorded on its inode.
  await Promise.allSettled([client.flusher.saveAll(), client.requests.journaled()]);
  for (const { caps } of inodes) if (caps.writerCheck) await caps.writerCheck;
  return inodes.filter((inode) => inode.unreportedFailure);
}

/** As `syncAll`, but it fails while a loss fails an open file or has yet to be reported. It uses no report up. */
export async function syncFileSystem(client: OpsHost): Promise<void> {
  client.assertOpen();
  await syncAll(client);
  client.assertOpen();
  for (const inode of client.inodes.all()) {
    const writers = Array.from(inode.file?.handles ?? []).filter(({ writable }) => writable);
    const cause = inode.unreportedFailure ?? writers.find(({ failure }) => failure)?.failure;
    if (cause) throw new CephError('EIO', `not everything was saved: ${cause.message}`, { cause });
  }
}
